"""A fit by all B-splines of the finest levels, for values that few terms cannot follow."""

import math

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxquark.frame.indices import Kind
from jaxquark.pursuit.axis import AxisCandidates
from jaxquark.pursuit.grid import GridValues

MAX_ELEMENTS = 2**17 + 5  # on one axis; each takes a kilobyte when it is evaluated
ORDER = 6  # of the differences that show what no smooth function follows
ROUGH = 1.5  # goals that half of them exceed, if nearly every sample needs a term
GUESSES, RIDGE = 1e-5, 1e-13  # factors on the weights between the sites, and on the diagonal
STEPS = 6  # each gains about as many digits as the first of those has


def is_incompressible(given: GridValues, goal: float) -> bool:
    """Whether most samples stand out from their neighbours by more than the goal."""
    details = given.values[np.ix_(given.measured.any(axis=1), given.measured.any(axis=0))]
    for axis, length in enumerate(details.shape[:2]):
        order = min(ORDER, length - 1)
        details = np.diff(details, order, axis) / math.sqrt(math.comb(2 * order, order))
    return bool(np.median(np.linalg.norm(details, axis=-1)) > ROUGH * goal)


def finest_fit(
    axis: AxisCandidates, weights: np.ndarray, values: Float[np.ndarray, "point line"]
) -> tuple[np.ndarray, Float[np.ndarray, "element line"]]:
    """The elements, and the splines nearest to the values that interpolate at the sites.

    The sites are the points of weight 1. The method is the augmented Lagrangian.
    """
    elements, is_site = _finest(axis), weights == 1
    matrix = axis.values(elements)
    weighted = matrix.T @ sparse.diags_array(np.where(is_site, 1, GUESSES * weights))
    gram = weighted @ matrix
    factors = splu((gram + sparse.diags_array(RIDGE * gram.diagonal())).tocsc())
    targets, coefficients = values.copy(), np.zeros((len(elements), values.shape[1]))
    fitted = np.zeros_like(values)
    for _ in range(STEPS):
        coefficients += factors.solve(weighted @ (targets - fitted))
        fitted = matrix @ coefficients
        targets[is_site] += (values - fitted)[is_site]
    return elements, coefficients


def _finest(axis: AxisCandidates) -> np.ndarray:
    """The B-splines of the last complete level and of all finer ones, as far as they are few."""
    _, level, _, kind = axis.rows.T
    is_spline = np.isin(kind, (Kind.QUARK, Kind.WRAPPED))
    counts = np.bincount(level[is_spline], minlength=1)
    is_complete = (counts >= 2.0 ** np.arange(len(counts))) & (counts <= MAX_ELEMENTS)
    if not is_complete.any():
        return np.flatnonzero(axis.is_smooth)
    return np.flatnonzero(is_spline & (level >= np.flatnonzero(is_complete)[-1]))[:MAX_ELEMENTS]
