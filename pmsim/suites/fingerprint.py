"""A digest of a user's function, so that one suite never mixes the results of two."""

import inspect
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import xxhash

PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
LIBRARIES = (f"{sysconfig.get_path('stdlib')}/", f"{Path(__file__).parents[1]}/")


def fingerprint(function: Any, is_fresh: bool) -> str:
    """The digest of a function's code, and of the user's own code and constants that it names.

    Comments do not count. Lists and dicts count only if the function `is_fresh` from its file,
    because otherwise its earlier calls may have filled them.
    """
    parts = _Walk(is_fresh).parts_of(function)
    return xxhash.xxh3_64_hexdigest("\n".join(parts).encode(errors="replace"))


class _Walk:
    def __init__(self, is_fresh: bool) -> None:
        self._is_fresh = is_fresh
        self._seen: dict[Any, Any] = {}  # which keeps them alive, so that no id is used twice

    def parts_of(self, value: Any, names: tuple[str, ...] = ()) -> Iterator[str]:
        """Texts that tell a value from others. Of a module, only these `names` count."""
        if isinstance(value, PLAIN):
            yield repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield xxhash.xxh3_64_hexdigest(value.tobytes())
        elif (id(value), names) not in self._seen:
            self._seen[id(value), names] = value
            names = _names_in(value.__code__) if isinstance(value, FunctionType) else names
            for member in self._members(value, names):
                yield from self.parts_of(member, names)

    def _members(self, value: Any, names: tuple[str, ...]) -> list[Any]:
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, partial):
            return [value.func, value.args, *value.keywords.items()]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, frozenset):  # whose order differs between processes
            return sorted(map(repr, value))
        if isinstance(value, tuple) or (self._is_fresh and isinstance(value, list | dict)):
            return list(value.items() if isinstance(value, dict) else value)
        if not _is_the_users(value):
            return list(filter(None, [getattr(value, "__wrapped__", None)]))  # as by numba.jit
        if isinstance(value, FunctionType):
            return _used_by(value, names)
        if isinstance(value, ModuleType):
            return [vars(value)[name] for name in names if name in vars(value)]
        if isinstance(value, type):
            return [item for item in vars(value).values() if callable(item)]
        return [type(value), *getattr(value, "__dict__", {}).values()]


def _used_by(function: FunctionType, names: tuple[str, ...]) -> list[Any]:
    """A function's code, its defaults, and the values around it that it names."""
    used = [function.__code__, function.__defaults__, *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            used.append(cell.cell_contents)
    return used + [function.__globals__[name] for name in names if name in function.__globals__]


def _names_in(code: CodeType) -> tuple[str, ...]:
    inner = (_names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return sum(inner, code.co_names)


def _is_the_users(value: Any) -> bool:
    """Whether a function, module or class, or an object's class, is from no installed library."""
    owner = value if isinstance(value, FunctionType | ModuleType | type) else type(value)
    try:
        file = inspect.getfile(owner)
    except (TypeError, OSError):  # it is built in, or a class of a script that has no module
        return getattr(owner, "__module__", "").startswith(("__main__", "pmsim_each_"))
    return not (file.startswith(LIBRARIES) or "-packages" in file)
