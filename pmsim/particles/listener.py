"""The interface of objects that the main loop calls before and after each step."""

from ..stepping.schedule import Step
from .state import State


class Listener:
    """The main loop calls each of its listeners, on every rank, around every step."""

    def before_step(self, step: Step, state: State) -> None:
        """Look at the particles at the start of the step."""

    def after_step(self, step: Step, state: State) -> None:
        """Look at the particles at the end of the step."""
