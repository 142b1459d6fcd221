"""From values on a grid to sparse terms, with no basis for each axis in between.

Measured data have detail everywhere, and each place wants other elements. A basis that serves all
lines of an image gives two to five times the terms, and its dense factors suit no long series.
"""

import numpy as np

from jaxquark._util.arrays import unfold
from jaxquark._util.status import Status
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.terms import Terms
from jaxquark.formats.space import Space
from jaxquark.pursuit.descent import descend
from jaxquark.pursuit.finest import finest_fit, is_incompressible
from jaxquark.pursuit.grid import Grid, GridValues
from jaxquark.pursuit.masks import FRAME
from jaxquark.pursuit.rounds import Pursuit, SparseFit

FEW_SAMPLES = 1500  # that a pursuit fits quickly, even if it needs a term for each
MOST_TERMS = 50_000  # from where a pursuit gives up; a round may double them


def select_by_pursuit(given: GridValues, goal: float, settings: Settings) -> Terms:
    """Few terms within the goal where the values are measured, or else all finest B-splines."""
    grid, fits = Grid(given, goal), []
    if given.measured.sum() <= FEW_SAMPLES or not is_incompressible(given, goal):
        fits.append(descend(Pursuit(grid), grid.goal_sq, MOST_TERMS))
    if not fits or fits[0].error_sq > grid.goal_sq:
        fits.append(_all_products(grid))
    terms, coefficients, _ = min(fits, key=lambda fit: fit.error_sq)
    grid.reset(terms, coefficients)
    misses = np.linalg.norm(grid.residual[:, given.measured], axis=0)
    error_sq = np.mean(misses**2)

    used = list(zip(grid.axes, terms.T))[: settings.axes]
    sizes = np.linalg.norm(coefficients, axis=1) * np.prod([a.heights[at] for a, at in used], 0)
    order = np.argsort(-sizes, kind="stable")
    space = Space(FRAME, settings.domain, np.stack([a.rows[at[order]] for a, at in used], axis=1))
    is_limited = error_sq > goal**2 and len(terms) >= MOST_TERMS
    status = Status.ROUGH_DATA if is_limited else None
    return Terms(space, coefficients[order], np.array([error_sq]), status, misses=misses)


def _all_products(grid: Grid) -> SparseFit:
    """Those of the finest B-splines, by a fit along each axis in turn."""
    values, elements = grid.given.values, []
    for axis, given in zip(grid.axes, grid.given.axes):
        own, lines = finest_fit(axis, given.weights, unfold(values, 0))
        values = lines.reshape(len(own), *values.shape[1:]).swapaxes(0, 1)
        elements.append(own)
    terms = np.stack(np.meshgrid(*elements, indexing="ij"), axis=-1).reshape(-1, 2)
    coefficients = values.reshape(len(terms), -1)
    grid.reset(terms, coefficients)
    return SparseFit(terms, coefficients, grid.measured_sq)
