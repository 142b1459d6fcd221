"""A fit by all B-splines of the finest levels, for values that few terms cannot follow."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxquark.poly.dictionary import Dictionary
from jaxquark.pursuit import masks
from jaxquark.pursuit.grid_problem import GridAxis, GridValues
from jaxquark.pursuit.masks import DEGREE, FRAME
from jaxquark.pursuit.pyramid import halved_cells, quarks_on, smooth_rows

MOST_CELLS = 2**17  # about as many B-splines on one axis; each takes a kilobyte when evaluated
ORDER = 6  # of the differences that show what no smooth function follows
ROUGH = 1.5  # goals that half of them exceed, if nearly every sample needs a term
GUESSES, RIDGE = 1e-5, 1e-13  # factors on the weights between the sites, and on the diagonal
STEPS = 5  # each gains about as many digits as the first of those has
ROUNDINGS = 8  # of the largest value, within which the sites are met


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
        self._weights, rows, matrices = given.weights, list[np.ndarray](), list[Any]()
        for level, halved in [*enumerate(halved_cells(given.sites, MOST_CELLS), 1)][::-1]:
            shifts = quarks_on(level, halved)
            own, matrix = masks.quarks_at(given.points, level, shifts, given.is_periodic)
            rows, matrices = [own, *rows], [matrix, *matrices]
            if len(own) == 2**level + DEGREE * (not given.is_periodic):
                break  # these span all coarser ones
        else:
            rows = [smooth_rows(given.points, given.sites, given.is_periodic)]
            matrices = [sparse.csr_array(Dictionary(FRAME, rows[0]).sample(given.points))]
        self.rows, self.matrix = np.concatenate(rows), sparse.hstack(matrices, "csr")

    def fit(self, values: Float[np.ndarray, "point line"]) -> Float[np.ndarray, "element line"]:
        """The splines nearest to the values among those that fit best at the points of weight 1.

        The method is the augmented Lagrangian.
        """
        from scipy.sparse.linalg import splu

        is_site = self._weights == 1
        weighted = self.matrix.T @ sparse.diags_array(np.where(is_site, 1, GUESSES * self._weights))
        gram = weighted @ self.matrix
        factors = splu((gram + sparse.diags_array(RIDGE * gram.diagonal())).tocsc())
        at_sites, measured = self.matrix[is_site], values[is_site]
        loads, rounding = weighted @ values, ROUNDINGS * np.finfo(float).eps * abs(measured).max()
        coefficients = factors.solve(loads)
        for _ in range(STEPS):
            if abs(misses := measured - at_sites @ coefficients).max() <= rounding:
                break
            loads += at_sites.T @ misses
            coefficients += factors.solve(loads - gram @ coefficients)
        return coefficients
