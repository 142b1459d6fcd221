"""Sobol's indices: the shares of a function's variance that each variable causes.

Each variance is the squared norm of its tensor train after a projection along every axis: on the
constants, on their complement, or on everything. So it is exact, and no squares are subtracted.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import along
from jaxquark._util.status import callers_level
from jaxquark.formats.host_forms import HostForm
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.cores import frobenius
from jaxquark.poly.series import CellSeries

VISIBLE = 10  # times the error: a smaller variation has indices without a correct digit
ROUNDINGS = 10  # the error of a result that knows none


class SobolIndices(NamedTuple):
    """Two arrays with a row for each axis, and the outputs trailing."""

    first_order: Float[np.ndarray, "axes *outputs"]
    total: Float[np.ndarray, "axes *outputs"]


def sobol_indices(fit: HostForm, error: float | None, precision: float) -> SobolIndices:
    (factors, cores), shape = fit.as_train(), fit.channels.shape
    parts = [[along(m, core, 1) for m in _split(u)] for u, core in zip(factors, cores)]
    outputs = zip(*(np.split(last, math.prod(shape), axis=2) for last in parts[-1]))
    variances = np.array([_variances([*parts[:-1], list(own)]) for own in outputs]).T
    first_order, total, variance = variances[:, 0], variances[:, 1], variances[:, 2].sum(axis=0)
    noise = max(error or 0, ROUNDINGS * precision) * fit.norm()
    if np.any(variance <= (VISIBLE * noise) ** 2):
        warnings.warn(
            "The function varies by little more than its error, so its indices have no "
            "correct digit. Subtract its mean, or build it with a smaller tol.",
            stacklevel=callers_level(),
        )
    with np.errstate(invalid="ignore"):
        return SobolIndices(*((v / variance).reshape(-1, *shape) for v in (first_order, total)))


def _split(u: CellSeries) -> list[np.ndarray]:
    """Coordinates of the functions' means, of what varies in them, and of the whole functions."""
    one = np.zeros(u.coefficients.shape[:2])
    one[:, 0] = np.sqrt(u.volume)
    means = one.reshape(1, -1) @ u.matrix
    varying = r_factor(u.matrix - one.reshape(-1, 1) * means)
    return [means, varying, np.r_[means, varying]]


def _variances(parts: list[list[np.ndarray]]) -> Float[np.ndarray, "3 axes"]:
    """Those of the terms of the ANOVA decomposition with only, with, and first with each axis."""
    means, varying, whole = map(list, zip(*parts))
    return np.array(
        [
            [frobenius([*before[:n], varying[n], *after[n + 1 :]]) ** 2 for n in range(len(parts))]
            for before, after in ((means, means), (whole, whole), (means, whole))
        ]
    )
