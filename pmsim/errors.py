"""The kinds of failure that get a plain message instead of a traceback."""


class InputError(ValueError):
    """A parameter, file or launch that cannot work. The message names the cause and the remedy.

    Under MPI it is raised on every rank. It is a `ValueError`.

    Examples
    --------
    >>> pmsim.Config(box={"size": 200, "particles": 15})
    Traceback (most recent call last):
    pmsim.errors.InputError: box.particles ... must be even...
    """


class RunError(RuntimeError):
    """A failure during a run, such as a full disk or a position that became NaN.

    Under MPI it is raised on every rank. It is a `RuntimeError`.

    Examples
    --------
    >>> config = pmsim.Config(preset="pm", box={"size": 200, "particles": 16})
    >>> try:
    ...     finished = pmsim.run(config)
    ... except pmsim.RunError as error:
    ...     print("Resume the run once this is mended:", error)
    """


class Stalled(RunError):
    """Other ranks have stopped answering. Raised only on those that wait for them."""
