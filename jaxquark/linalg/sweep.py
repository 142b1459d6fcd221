"""Few terms for one Kronecker product of two triangular factors, by a sweep over the rows.

The rows of the coefficients are fitted from the last to the first, as in back substitution. In
each, backward elimination keeps the terms that gain more than a penalty, and the row's error
passes to the rows above. A secant search sets the penalty so that it uses up the goal.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.linalg.greedy import backward_elimination
from jaxquark.linalg.kronecker import Part, Subset
from jaxquark.linalg.least_squares import Factor
from jaxquark.linalg.stepwise import Goal

WINDOW = 64  # terms of a row that compete at a time; the work grows with its square
NEAR = 0.1  # in the logarithm of the squared error: about 1 % of the terms
TINY = 1e-300  # keeps logarithms finite
MAX_SWEEPS = 16
# If all products together miss the goal, this share of their squared error is added, to save terms.
FLOOR_SHARE = 0.2


def sweep_selection(part: Part, goal: Goal) -> Subset:
    """Few terms that are within the goal, or else the best `goal.max_columns`, row by row."""
    budget = spendable(goal.error_sq / part.weight, part.floor_sq)
    return search_penalty(partial(_sweep, part), part.coordinates, budget, goal.max_columns)


def spendable(error_sq: float, floor_sq: float) -> float:
    """The squared error that dropping terms may add to the floor."""
    return error_sq - floor_sq if error_sq > floor_sq else FLOOR_SHARE * floor_sq


def search_penalty(
    sweep: Callable[[float], tuple[np.ndarray, float]],
    coordinates: np.ndarray,
    budget: float,
    most: int,
) -> Subset:
    """The best sweep in a secant search for the penalty that uses up the budget, or `most` terms.

    `sweep` takes a penalty, and gives dense coefficients and their squared error beyond the floor.
    """
    best = 0 * coordinates
    rank = max(float(np.sum(coordinates**2)), budget), 0
    tried: list[tuple[float, float]] = []
    log_penalty: float | None = np.log(first_penalty(coordinates, budget, most) + TINY)
    while log_penalty is not None and rank > (budget, 0):
        coefficients, error_sq = sweep(np.exp(log_penalty))
        terms = int(coefficients.any(axis=-1).sum())
        if terms <= most and (max(error_sq, budget), terms) <= rank:
            best, rank = coefficients, (max(error_sq, budget), terms)
        # Both rise with the penalty, and each is within ±NEAR where its limit is nearly used up.
        overspent = np.log(error_sq + TINY) - np.log(budget + TINY) + NEAR
        unused = 2 * np.log(most / max(terms, 0.5)) - NEAR
        tried.append((log_penalty, min(overspent, unused)))
        log_penalty = _secant_step(tried)
    positions = np.nonzero(best.any(axis=-1))
    return Subset(positions, best[positions], rank[0] > budget and best[..., 0].size > most)


def first_penalty(coordinates: np.ndarray, budget: float, most: int) -> float:
    """The penalty that would meet the budget, or the limit, if the elements were orthonormal."""
    squares = np.sort(np.sum(coordinates**2, axis=-1), axis=None)
    dropped = max(int(np.sum(np.cumsum(squares) <= budget)), len(squares) - most)
    last = squares[min(dropped, len(squares) - 1)]
    return float(min(last, budget) if len(squares) - dropped < most else last)


def _secant_step(tried: list[tuple[float, float]]) -> float | None:
    """A step toward the zero of a rough, rising function, or None if it is near enough."""
    x, y = tried[-1]
    low = max((at for at, value in tried if value < 0), default=-np.inf)
    high = min((at for at, value in tried if value > 0), default=np.inf)
    if abs(y) <= NEAR or high - low < NEAR / 3 or len(tried) == MAX_SWEEPS:
        return None
    slope = (y - tried[-2][1]) / (x - tried[-2][0]) if len(tried) > 1 else 1
    x -= np.clip(y / np.clip(slope, 0.1, 2), -6, 6)
    return x if low < x < high else (low + high) / 2


def _sweep(part: Part, term_penalty: float) -> tuple[np.ndarray, float]:
    """Dense coefficients, and their squared error beyond the floor."""
    across, along = part.r_factors
    coefficients, fitted = np.zeros((2, *part.coordinates.shape))
    error_sq = 0.0
    for i in reversed(range(len(across))):
        row = part.coordinates[i] - np.tensordot(across[i, i + 1 :], fitted[i + 1 :], 1)
        coefficients[i] = fit_row(along, row, term_penalty)
        fit = along @ coefficients[i]
        error_sq += np.sum((row - fit) ** 2)
        coefficients[i] /= across[i, i]
        fitted[i] = fit / across[i, i]
    return coefficients, error_sq


def fit_row(r: np.ndarray, row: np.ndarray, term_penalty: float) -> np.ndarray:
    """Sparse coefficients for a triangular factor, by backward elimination in windows."""
    coefficients = np.zeros(row.shape)
    for start in reversed(range(0, len(r), WINDOW)):
        window, later = slice(start, start + WINDOW), slice(start + WINDOW, None)
        rest = row[window] - r[window, later] @ coefficients[later]
        places, values = _penalised_fit(r[window, window], rest, term_penalty)
        coefficients[start + places] = values
    return coefficients


def _penalised_fit(r: np.ndarray, row: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """The places and values of the terms that each gain more than the penalty."""
    count = int(np.sum(np.cumsum(norms_sq(row)[::-1]) >= penalty))  # later ones cannot, together
    if count:
        factor = Factor(r[:count, :count], row[:count], row[:0])
        places = np.delete(np.arange(count), backward_elimination(factor, max_cost=penalty)[0])
        if len(places):
            return places, factor.take(places).solve()
    return np.zeros(0, int), row[:0]
