"""Checks of the numbers that users pass as options."""

import math
from typing import Any

import numpy as np


def count(name: str, value: Any, default: int | None = None, least: int = 1) -> int:
    """Check a whole number, which may be written as a float like 1e6. None gives any default."""
    if value is None and default is not None:
        return default
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    is_whole = float(value).is_integer() if is_number else type(value) is int  # of any size
    if not is_whole or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up; got {value!r}.")
    return int(value)


def real(name: str, value: Any) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not math.isfinite(value):
        raise ValueError(f"{name} must be one finite number; got {value!r}.")
    return float(value)
