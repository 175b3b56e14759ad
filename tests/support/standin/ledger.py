"""What the stand-in has been asked to do, and the work that its main stream has not finished."""

import threading
from functools import wraps

calls = {}  # CuPy's name for a function -> the ways it was called: (positional count, keywords)
downloads = []  # (bytes, whether into pinned memory)
uploads = []
pinned_pool = set()  # the sizes of the blocks that CuPy would keep after staging uploads
copies = []  # bytes, from one device array to another
launches = []  # the names of the kernels
lookups = []  # the names of the kernels that were taken from their modules


def api(name):
    """Mark a function as standing for `cupy.<name>`, and record how it is called."""

    def decorate(function):
        @wraps(function)
        def recorded(*args, **kwargs):
            assert threading.current_thread() is threading.main_thread(), "no device is current"
            calls[name].add((len(args), tuple(kwargs)))
            return function(*args, **kwargs)

        calls[name] = set()
        return recorded

    return decorate


class Queue:
    """The stream of the kernels. `serial` counts the times that it has touched an array."""

    def __init__(self):
        self.to_device, self.busy, self.serial = [], False, 0

    def touch(self):
        """An upload takes effect as late as CUDA allows, so that a missing wait shows."""
        self.busy = True
        self.serial += 1
        while self.to_device:
            target, source = self.to_device.pop(0)
            target[...] = source

    def finish(self):
        self.touch()
        self.busy = False


queue = Queue()
