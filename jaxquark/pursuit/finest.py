"""A fit by all B-splines of the finest levels, for values that few terms cannot follow."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxquark.frame.indices import Kind
from jaxquark.pursuit.grid_problem import GridAxis, GridValues
from jaxquark.pursuit.masks import DEGREE
from jaxquark.pursuit.pyramid import AxisCandidates

MOST_CELLS = 2**17  # about as many B-splines on one axis; each takes a kilobyte when evaluated
ORDER = 6  # of the differences that show what no smooth function follows
ROUGH = 1.5  # goals that half of them exceed, if nearly every sample needs a term
GUESSES, RIDGE = 1e-5, 1e-13  # factors on the weights between the sites, and on the diagonal
STEPS = 6  # each gains about as many digits as the first of those has


def is_incompressible(given: GridValues, goal: float) -> bool:
    """Whether most samples stand out from their neighbours by more than the goal."""
    details, used = given.values, [given.measured.any(axis=1), given.measured.any(axis=0)]
    for n, (axis, own) in enumerate(zip(given.axes, used)):
        lines = np.moveaxis(details, n, 0)[own]
        differences = _differences(axis.points[own]) @ lines.reshape(len(lines), -1)
        details = np.moveaxis(differences.reshape(-1, *lines.shape[1:]), 0, n)
    return bool(np.median(np.linalg.norm(details, axis=-1)) > ROUGH * goal)


def _differences(t: np.ndarray) -> sparse.dia_array:
    """The matrix of divided differences of a high order, with rows of unit length."""
    windows = np.lib.stride_tricks.sliding_window_view(t, min(ORDER + 1, len(t))).T
    weights = np.ones(windows.shape)
    for i, j in itertools.permutations(range(len(windows)), 2):
        weights[i] *= (windows[-1] - windows[0]) / (windows[i] - windows[j])
    weights /= np.linalg.norm(weights, axis=0)
    shape = windows.shape[1], len(t)
    return sparse.diags_array(list(weights), offsets=range(len(weights)), shape=shape)


class FinestSplines:
    """The finest B-splines that the sites of an axis bring, and their matrix at its points."""

    def __init__(self, given: GridAxis) -> None:
        axis = AxisCandidates(given.points, given.sites, given.is_periodic, MOST_CELLS)
        elements, self._weights = _finest(axis, given.is_periodic), given.weights
        self.rows, self.matrix = axis.rows[elements], axis.values(elements)

    def fit(self, values: Float[np.ndarray, "point line"]) -> Float[np.ndarray, "element line"]:
        """The splines nearest to the values among those that fit best at the points of weight 1.

        The method is the augmented Lagrangian.
        """
        is_site = self._weights == 1
        weighted = self.matrix.T @ sparse.diags_array(np.where(is_site, 1, GUESSES * self._weights))
        gram = weighted @ self.matrix
        factors = splu((gram + sparse.diags_array(RIDGE * gram.diagonal())).tocsc())
        targets, fitted = values.copy(), np.zeros_like(values)
        coefficients = np.zeros((len(self.rows), values.shape[1]))
        for _ in range(STEPS):
            coefficients += factors.solve(weighted @ (targets - fitted))
            fitted = self.matrix @ coefficients
            targets[is_site] += (values - fitted)[is_site]
        return coefficients


def _finest(axis: AxisCandidates, is_periodic: bool) -> np.ndarray:
    """The B-splines of the last complete level and of all finer ones."""
    _, level, _, kind = axis.rows.T
    is_spline = np.isin(kind, (Kind.QUARK, Kind.WRAPPED))
    counts = np.bincount(level[is_spline], minlength=1)
    is_complete = counts == 2.0 ** np.arange(len(counts)) + DEGREE * (not is_periodic)
    if not is_complete.any():
        return np.flatnonzero(axis.is_smooth)
    return np.flatnonzero(is_spline & (level >= np.flatnonzero(is_complete)[-1]))
