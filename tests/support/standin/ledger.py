"""What the stand-in has been asked to do, and the work that its one stream has not finished."""

import threading
from functools import wraps

calls = {}  # CuPy's name for a function -> the ways it was called: (positional count, keywords)
downloads = []  # (bytes, whether into pinned memory)
uploads = []
pinned_pool = set()  # the sizes of the blocks that CuPy would keep after staging uploads
copies = []  # bytes, from one device array to another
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
    """Asynchronous copies take effect as late as CUDA allows, so that a missing wait shows."""

    def __init__(self):
        self.to_host, self.to_device, self.busy = [], [], False

    def touch(self):
        self.busy = True
        while self.to_device:
            target, source = self.to_device.pop(0)
            target[...] = source

    def finish(self, copies=None):
        self.touch()
        for copy in self.to_host if copies is None else copies:
            if copy:
                target, values = copy.pop()
                target[...] = values
        if copies is None:
            self.to_host, self.busy = [], False


queue = Queue()
