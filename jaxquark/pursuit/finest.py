"""A fit by all B-splines of the finest levels, for values that few terms cannot follow."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from jaxquark.frame.indices import Kind
from jaxquark.pursuit.axis import AxisCandidates
from jaxquark.pursuit.exchange import RIDGE
from jaxquark.pursuit.grid import Grid, GridValues
from jaxquark.pursuit.rounds import SparseFit

MAX_ELEMENTS = 2**17 + 5  # on one axis; each takes a kilobyte when it is evaluated
ORDER = 6  # of the differences that show what no smooth function follows
ROUGH = 1.5  # goals that half of them exceed, if nearly every sample needs a term
STEPS = 300  # of conjugate gradients


def is_incompressible(given: GridValues, goal: float) -> bool:
    """Whether most samples stand out from their neighbours by more than the goal."""
    details = given.values[np.ix_(given.measured.any(axis=1), given.measured.any(axis=0))]
    for axis, length in enumerate(details.shape[:2]):
        order = min(ORDER, length - 1)
        details = np.diff(details, order, axis) / math.sqrt(math.comb(2 * order, order))
    return bool(np.median(np.linalg.norm(details, axis=-1)) > ROUGH * goal)


def finest_fit(grid: Grid) -> SparseFit:
    """The least-squares fit, and then the least change of it that meets the goal on the data."""
    elements = list(map(_finest, grid.axes))
    terms = np.stack(np.meshgrid(*elements, indexing="ij"), axis=-1).reshape(-1, 2)
    grams = [products.gram(own) for products, own in zip(grid.products, elements)]
    x, y = (splu((g + sparse.diags_array(RIDGE * g.diagonal())).tocsc()) for g in grams)
    measured, roots = grid.given.measured, np.sqrt(grid.weights)

    def solved(values: np.ndarray) -> np.ndarray:
        """For values that have been multiplied by their weights."""
        sides = grid.correlations(terms, list(map(grid.axes[0].analyse, values)))
        columns = (y.solve(x.solve(c.reshape(len(elements[0]), -1)).T).T.ravel() for c in sides.T)
        return np.stack(list(columns), axis=1)

    def for_multipliers(multipliers: np.ndarray) -> np.ndarray:
        values = np.zeros_like(grid.residual)
        values[:, measured] = multipliers.reshape(grid.channels, -1)
        return solved(values * roots)

    def on_data(values: np.ndarray) -> np.ndarray:
        return (values * roots)[:, measured].ravel()

    coefficients = np.zeros((len(terms), grid.channels))
    for _ in range(2):  # the second time for the bias of the ridge
        grid.reset(terms, coefficients)
        coefficients += solved(grid.residual * grid.weights)
    grid.reset(terms, coefficients)
    can_interpolate = all(len(e) >= len(a.sites) for e, a in zip(elements, grid.given.axes))
    if grid.measured_sq > grid.goal_sq and can_interpolate:
        misses = on_data(grid.residual)
        system = LinearOperator(
            (len(misses),) * 2,
            lambda m: on_data(grid.values(terms, for_multipliers(m))),
            dtype=float,
        )
        multipliers, _ = cg(system, misses, rtol=0, atol=math.sqrt(grid.goal_sq), maxiter=STEPS)
        coefficients += for_multipliers(multipliers)
        grid.reset(terms, coefficients)
    return SparseFit(terms, coefficients, grid.measured_sq)


def _finest(axis: AxisCandidates) -> np.ndarray:
    """The B-splines of the last complete level and of all finer ones, as far as they are few."""
    _, level, _, kind = axis.rows.T
    is_spline = np.isin(kind, (Kind.QUARK, Kind.WRAPPED))
    counts = np.bincount(level[is_spline], minlength=1)
    is_complete = (counts >= 2.0 ** np.arange(len(counts))) & (counts <= MAX_ELEMENTS)
    if not is_complete.any():
        return np.flatnonzero(axis.is_smooth)
    return np.flatnonzero(is_spline & (level >= np.flatnonzero(is_complete)[-1]))[:MAX_ELEMENTS]
