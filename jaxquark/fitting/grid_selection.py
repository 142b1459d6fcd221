"""From values on a grid to sparse terms, with no basis for each axis in between.

Measured data have detail everywhere, and each place wants other elements. A basis that serves all
lines of an image gives two to five times the terms, and its dense factors suit no long series.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import unfold
from jaxquark._util.status import Status
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.source import Terms
from jaxquark.formats.spaces import Space
from jaxquark.frame.indices import Rows
from jaxquark.pursuit.descent import descend
from jaxquark.pursuit.finest import FinestSplines, is_incompressible
from jaxquark.pursuit.grid_problem import Grid, GridValues
from jaxquark.pursuit.masks import FRAME
from jaxquark.pursuit.rounds import Pursuit

FEW_SAMPLES = 200  # that a pursuit fits quickly, even if it needs a term for each
MOST_TERMS = 50_000  # from where a pursuit gives up; a round may double them
BETTER = 0.7  # of its error, at which all B-splines replace a pursuit that has failed


class _Choice(NamedTuple):
    rows: Sequence[Rows]  # for each axis, the element of each term
    coefficients: np.ndarray
    misses: np.ndarray  # at the measured points
    error: float  # theirs, or more if the guesses are missed


def select_by_pursuit(given: GridValues, goal: float, settings: Settings) -> Terms:
    """Few terms within the goal where the values are measured, or else all finest B-splines."""
    most, choices = settings.budget.limits.terms, []
    if not given.keeps_all and (
        given.measured.sum() <= FEW_SAMPLES
        or most < MOST_TERMS
        or not is_incompressible(given, goal)
    ):
        choices.append(_few_products(given, goal, min(most, MOST_TERMS)))
    if (
        not choices
        or choices[0].error > goal
        or len(choices[0].coefficients) > given.measured.sum()
    ):
        finest = list(map(FinestSplines, given.axes))
        if not choices or math.prod(len(axis.rows) for axis in finest) <= 2 * most:
            choices.append(_all_products(given, finest))
    enough = max(goal, min(choice.error for choice in choices) / BETTER)
    best = min(
        choices, key=lambda own: (own.error > goal, own.error > enough, len(own.coefficients))
    )
    rows, error_sq = np.stack(best.rows[: settings.axes], axis=1), np.mean(best.misses**2)
    sizes = None if given.keeps_all else np.linalg.norm(best.coefficients, axis=1)
    order = slice(None) if sizes is None else np.argsort(-sizes, kind="stable")
    limit = Status.ROUGH_DATA if len(rows) >= MOST_TERMS else Status.NOISY_DATA
    status = limit if error_sq > goal**2 and len(rows) >= min(most, MOST_TERMS) else None
    space = Space(FRAME, settings.domain, rows[order])
    return Terms(space, best.coefficients[order], np.array([error_sq]), status, misses=best.misses)


def _few_products(given: GridValues, goal: float, most: int) -> _Choice:
    grid = Grid(given, goal)
    terms, coefficients, _ = descend(Pursuit(grid), grid.goal_sq, given.measured.size, most)
    error = np.sqrt(grid.reset(terms, coefficients) / given.measured.sum())
    misses = np.linalg.norm(grid.residual[:, given.measured], axis=0)
    return _Choice(
        [axis.rows[at] for axis, at in zip(grid.axes, terms.T)], coefficients, misses, error
    )


def _all_products(given: GridValues, axes: list[FinestSplines]) -> _Choice:
    """Those of the finest B-splines, by a fit along each axis in turn."""
    coefficients = given.values
    for axis in axes:
        coefficients = _turned(axis.fit(unfold(coefficients, 0)), coefficients)
    values, used = coefficients, [given.measured.any(axis=1), given.measured.any(axis=0)]
    for axis, at in zip(axes, used):
        values = _turned(axis.matrix[at] @ unfold(values, 0), values)
    sites = np.ix_(*used)
    misses = np.linalg.norm((values - given.values[sites])[given.measured[sites]], axis=1)
    first, second = (axis.rows for axis in axes)
    rows = first.repeat(len(second), axis=0), np.tile(second, (len(first), 1))
    return _Choice(
        rows, coefficients.reshape(len(rows[0]), -1), misses, np.sqrt(np.mean(misses**2))
    )


def _turned(lines: np.ndarray, before: np.ndarray) -> np.ndarray:
    """New lines along the first axis of an array, with the two axes swapped."""
    return lines.reshape(len(lines), *before.shape[1:]).swapaxes(0, 1)
