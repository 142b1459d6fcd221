"""Checks of the arguments that say when to stop."""

import math
from typing import Any

import numpy as np


def limit(name: str, value: Any, least: int) -> float:
    """A user's limit on a count, or infinity for None."""
    return math.inf if value is None else count(name, value, least)


def count(name: str, value: Any, least: int) -> int:
    if not (is_scalar(value, "iu") and value >= least):
        raise ValueError(f"{name} must be an integer from {least} up; got {value!r}.")
    return int(value)


def allowed_error(tol: Any, total: float) -> float:
    """The squared error that a user's relative tolerance allows, or 0 for None."""
    if tol is None:
        return 0.0
    if not (is_scalar(tol, "iuf") and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a finite number from 0 up, such as 1e-6; got {tol!r}.")
    return float(tol) * (float(tol) * float(total))


def is_scalar(value: Any, kinds: str) -> bool:
    """Whether a value is one number of any of these NumPy kinds."""
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in kinds
