"""Check and convert the arguments that users pass. A wrong argument raises `InputError`."""

from .arrays import UserArray, real_array
from .values import axis_number, instance, number, one_of, whole

__all__ = ["UserArray", "axis_number", "instance", "number", "one_of", "real_array", "whole"]
