"""Stepwise regression: few columns for a goal, by forward selection and backward elimination.

Adding alone keeps early choices that later ones make needless, and dropping alone from all
candidates is cubic in their number. Here each round overshoots the goal and then drops back to it.
Once the goal is met, a last round by relevance determination escapes from the local minimum.

Among nearly dependent columns every single one is cheap to drop, so greedy steps end in a poor
local minimum. Here each column has a ridge penalty of its own, and all are adapted together.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxquark._util.arrays import capacity, norms_sq
from jaxquark.linalg.greedy import backward_elimination, forward_selection
from jaxquark.linalg.least_squares import BLOCK_SIZE, BlockMatrix, Factor

ITERATIONS = 30
RELEVANT = 0.01  # of the largest relevance; a column below a tenth of it leaves the iteration
TINY = np.finfo(float).tiny

POOL = 128  # the least number of candidates that a round looks at exactly
MAX_POOL = 512  # a larger one costs more in the greedy kernel than it saves in rounds
PROBES = 12  # random vectors that estimate each candidate's distance from the chosen ones
# A round is cubic in the chosen columns. With more than so many blocks of rows, searches on
# windows of them come first, and leave it only a few rounds.
MANY_BLOCKS, WINDOW = 48, 16
OVERSHOOT = 1e-3  # a round adds while the gain exceeds this share of the goal
SLACK = 1.05  # while the goal is out of reach, elimination may raise the squared error so much
PROGRESS = 0.97  # a round has made progress if it leaves this share of the error or the columns
FEW_COLUMNS = 256  # among more, relevance determination would take most of a build's time
VARIANCE = 0.03  # of its noise, as a share of the squared error that may be spent


def relevant_columns(factor: Factor, variance: float) -> np.ndarray:
    """The columns whose coefficients the targets determine, if their noise has this variance."""
    columns = np.arange(len(factor.r_factor))
    ridge = np.full(len(columns), variance / max(np.sum(factor.coordinates**2), variance))
    for _ in range(ITERATIONS):
        n, targets = len(columns), factor.coordinates
        r, *q, _ = scipy.linalg.lapack.dtpqrt(
            n, min(BLOCK_SIZE, n), factor.r_factor, np.diag(np.sqrt(ridge))
        )
        inverse = scipy.linalg.lapack.dtrtri(r)[0]
        coefficients = (
            inverse @ scipy.linalg.lapack.dtpmqrt(n, *q, targets, 0 * targets, trans="T")[0]
        )
        relevance = np.clip(1 - ridge * norms_sq(inverse), 1e-6, 1)  # its share of a parameter
        ridge = variance * relevance / np.maximum(norms_sq(coefficients), 1e-12 * variance + TINY)
        live = np.flatnonzero(relevance >= RELEVANT / 10 * relevance.max())
        if len(live) < 0.8 * n:  # fewer do not repay a new factorisation
            columns, ridge, relevance = columns[live], ridge[live], relevance[live]
            factor = factor.take(live)
    return columns[relevance >= RELEVANT * relevance.max()]


class Goal(NamedTuple):
    """The squared error to reach, and the most columns for it."""

    error_sq: float
    max_columns: int


def stepwise_selection(
    matrix: BlockMatrix,
    targets: np.ndarray,
    damping: np.ndarray,
    start: np.ndarray,
    goal: Goal,
    polish: int = 1,
) -> np.ndarray:
    """Few columns that fit the targets within the goal, or else the best that it has seen.

    `polish` bounds the last rounds, whose fewer columns have coefficients that cancel more.
    """
    if len(matrix.blocks) > MANY_BLOCKS:
        found = [start]
        for rows, window in matrix.windows(WINDOW):
            share = len(window.blocks) / len(matrix.blocks)
            part = Goal(share * goal.error_sq, max(int(share * goal.max_columns), 1))
            found.append(_search(window, targets[rows], damping, start, part, polish))
        start = np.unique(np.concatenate(found))
    return _search(matrix, targets, damping, start, goal, polish)


def shrink(factor: Factor, goal: Goal) -> tuple[np.ndarray, float]:
    """The columns that backward elimination leaves within the goal, and their squared error.

    The first column stays if all could go, so that the problem is never empty.
    """
    allowed = goal.error_sq if factor.error_sq < goal.error_sq else SLACK * factor.error_sq
    gone, costs = backward_elimination(factor, allowed - factor.error_sq, keep=goal.max_columns)
    last = len(factor.r_factor) - 1
    return np.delete(np.arange(last + 1), gone[:last]), factor.error_sq + costs[:last].sum()


def _search(
    matrix: BlockMatrix,
    targets: np.ndarray,
    damping: np.ndarray,
    start: np.ndarray,
    goal: Goal,
    polish: int,
) -> np.ndarray:
    probes = np.random.default_rng(0).normal(size=(len(targets), PROBES))
    with_probes = np.c_[targets, probes]
    # Below this squared distance from the chosen columns, an estimated gain is rounding noise.
    noise_sq = np.finfo(float).eps ** 2 * np.sum(targets**2) / goal.error_sq
    best, least_sq = start, np.inf
    while True:
        chosen = best[np.argsort(matrix.last_block[best], kind="stable")]  # cheapest to factor
        columns = np.r_[chosen, _screen(matrix, with_probes, damping, chosen, noise_sq)]
        factor = matrix.factor(columns, targets, damping[columns])
        spare = goal.error_sq - factor.error_sq
        is_met = least_sq <= goal.error_sq and spare > 0
        is_polishing = polish > 0 and is_met and len(columns) <= FEW_COLUMNS
        polish -= is_polishing
        grown = (
            relevant_columns(factor, VARIANCE * spare)
            if is_polishing
            else _grow(factor, len(chosen), goal)
        )
        kept, error_sq = shrink(factor.take(grown), goal)
        chosen, error_sq = columns[grown[kept]], max(error_sq, goal.error_sq)
        closer = error_sq < PROGRESS * least_sq or error_sq == goal.error_sq < least_sq
        smaller = error_sq <= least_sq and len(chosen) < PROGRESS * len(best)
        if (is_polishing and not polish) or not (closer or smaller):
            return chosen if (error_sq, len(chosen)) <= (least_sq, len(best)) else best
        best, least_sq = chosen, error_sq


def _screen(
    matrix: BlockMatrix,
    targets: np.ndarray,
    damping: np.ndarray,
    chosen: np.ndarray,
    noise_sq: float,
) -> np.ndarray:
    """The candidates with the largest estimated gains. The last targets are the random probes."""
    others = np.delete(np.arange(len(damping)), chosen)
    size = min(capacity(len(chosen), POOL), MAX_POOL)
    if len(others) <= size:
        return others
    fit = matrix.combine(chosen, matrix.factor(chosen, targets, damping[chosen]).solve())
    products = matrix.correlate(targets - fit)[others]
    distances_sq = norms_sq(products[:, -PROBES:]) / PROBES + damping[others] ** 2 + noise_sq
    return others[np.argsort(-norms_sq(products[:, :-PROBES]) / distances_sq, kind="stable")[:size]]


def _grow(factor: Factor, count: int, goal: Goal) -> np.ndarray:
    """The first `count` columns, and those of the rest that are worth adding."""
    rest, targets = factor.r_factor[count:, count:], factor.coordinates[count:]
    added, _ = forward_selection(
        rest, targets, OVERSHOOT * goal.error_sq, max(len(rest), POOL) // 2
    )
    return np.r_[:count, count + added]
