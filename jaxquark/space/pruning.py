"""Least squares on a subset of the products of two dictionaries, with the choice of the subset.

With each axis factored as QR, the coefficients C have the coordinates Rx C Ryᵀ in an orthonormal
basis. The rows of C are fitted from the last to the first. Each row keeps the terms that gain more
than a price, and passes its error on to the rows above it, so the total error is known exactly.
One axis is the case of a single row.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxquark.space import greedy
from jaxquark.space.system import Factor

WINDOW = 64  # terms of a row that compete at a time; the work grows with its square
FAINT = 1 / 30  # share of the price that a row's last coordinates must reach to be looked at
HOPELESS = 4  # times the price: dropping stops at this cost, as later costs seldom make up for it
NEAR = 0.1  # in the logarithm of the squared error: about 1 % of the terms
TINY = 1e-300  # keeps logarithms finite
PASSES = 16

Coordinates = Float[np.ndarray, "*elements channels"]


class Pruned(NamedTuple):
    coefficients: Coordinates
    kept: Bool[np.ndarray, "*elements"]
    error: float  # squared


def prune(
    triangles: list[np.ndarray],
    coordinates: Coordinates,
    allowed: Bool[np.ndarray, "*elements"],
    budget: float,
    max_terms: int,
) -> Pruned:
    """Few of the allowed terms with a squared error within the budget, or the best `max_terms`."""
    if len(triangles) == 1:
        row = prune(
            [np.ones((1, 1)), *triangles], coordinates[None], allowed[None], budget, max_terms
        )
        return Pruned(row.coefficients[0], row.kept[0], row.error)
    best = Pruned(0 * coordinates, np.zeros_like(allowed), float(np.sum(coordinates**2)))
    if best.error <= budget:
        return best
    tried: list[tuple[float, float]] = []
    log_price: float | None = np.log(threshold(coordinates, budget, max_terms) + TINY)
    while log_price is not None:
        fit = _sweep(triangles, coordinates, allowed, np.exp(log_price))
        terms = fit.kept.sum()
        if terms <= max_terms:
            best = min(fit, best, key=lambda f: (max(f.error, budget), f.kept.sum()))
        # Both rise with the price, and each is within ±NEAR where its limit is nearly used up.
        overspent = np.log(fit.error + TINY) - np.log(budget + TINY) + NEAR
        unused = 2 * np.log(max_terms / max(terms, 0.5)) - NEAR
        tried.append((log_price, min(overspent, unused)))
        log_price = _next(tried)
    return best


def _next(tried: list[tuple[float, float]]) -> float | None:
    """A secant step toward the zero of a rough, rising function, or None if it is near enough."""
    x, y = tried[-1]
    low = max((at for at, value in tried if value < 0), default=-np.inf)
    high = min((at for at, value in tried if value > 0), default=np.inf)
    if abs(y) <= NEAR or high - low < NEAR / 3 or len(tried) == PASSES:
        return None
    slope = (y - tried[-2][1]) / (x - tried[-2][0]) if len(tried) > 1 else 1
    x -= np.clip(y / np.clip(slope, 0.1, 2), -6, 6)
    return x if low < x < high else (low + high) / 2


def threshold(coordinates: Coordinates, budget: float, max_terms: int) -> float:
    """The price that would meet the budget, or the limit, if the elements were orthonormal."""
    squares = np.sort(np.sum(coordinates**2, axis=-1), axis=None)
    dropped = max(int(np.sum(np.cumsum(squares) <= budget)), len(squares) - max_terms)
    last = squares[min(dropped, len(squares) - 1)]
    return float(min(last, budget) if len(squares) - dropped < max_terms else last)


def _sweep(
    triangles: list[np.ndarray], coordinates: Coordinates, allowed: np.ndarray, price: float
) -> Pruned:
    across, along = triangles
    coefficients, fitted = np.zeros((2, *coordinates.shape))
    kept, error = np.zeros_like(allowed), 0.0
    for i in reversed(range(len(across))):
        row = coordinates[i] - np.tensordot(across[i, i + 1 :], fitted[i + 1 :], 1)
        for start in reversed(range(0, len(along), WINDOW)):
            window, later = slice(start, start + WINDOW), slice(start + WINDOW, None)
            part = row[window] - along[window, later] @ coefficients[i, later]
            places, values = _choose(along[window, window], part, allowed[i, window], price)
            kept[i, start + places], coefficients[i, start + places] = True, values
        fit = along @ coefficients[i]
        error += np.sum((row - fit) ** 2)
        coefficients[i] /= across[i, i]
        fitted[i] = fit / across[i, i]
    return Pruned(coefficients, kept, error)


def _choose(
    triangle: np.ndarray, row: np.ndarray, allowed: np.ndarray, price: float
) -> tuple[np.ndarray, np.ndarray]:
    """The places and values that come near the least sum of squared error and price paid."""
    n = len(row) - np.argmin(np.r_[0, np.cumsum(np.sum(row[::-1] ** 2, axis=1) - FAINT * price)])
    places = np.flatnonzero(allowed[:n])
    if len(places):
        factor = Factor(triangle[:n, :n], row[:n], row[:0])
        factor = factor if len(places) == n else factor.take(places)
        order, costs = greedy.drop(factor, HOPELESS * price)
        left = np.delete(
            np.arange(len(places)), order[: np.argmin(np.r_[0, np.cumsum(costs - price)])]
        )
        if len(left):
            return places[left], factor.take(left).solve()
    return places[:0], row[:0]
