"""The kinds of failure that get a plain message instead of a traceback."""


class InputError(ValueError):
    """A parameter, file or launch that cannot work. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run that cannot go on, such as one with a full disk or a NaN. Raised on every rank."""


class Stalled(RunError):
    """Other ranks have stopped answering. Raised only on those that wait for them."""
