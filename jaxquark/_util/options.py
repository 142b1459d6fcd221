"""Checks of the numbers that users pass as options."""

import math
from numbers import Integral
from typing import Any

import numpy as np


def count(name: str, value: Any, default: int, least: int = 1) -> int:
    """Check a whole number, which may be written as a float like 1e6."""
    if value is None:
        return default
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up; got {value!r}.")
    return int(value)


def real(name: str, value: Any) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not math.isfinite(value):
        raise ValueError(f"{name} must be one finite number; got {value!r}.")
    return float(value)
