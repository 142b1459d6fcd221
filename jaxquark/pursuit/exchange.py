"""Forward selection (orthogonal least squares) and backward elimination, with penalised terms.

Both are its own, not those of `space`: it has only Gram matrices, and a penalty for each column.

The data are too many to factor. The Gram matrix would limit the accuracy to 1e-8 if it gave the
coefficients; here it only gives their change, from a true residual.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy.linalg import cholesky, lapack, solve_triangular

RIDGE = 1e-11  # on the diagonal of unit columns; it covers the rounding of their products
MIN_DISTANCE_SQ = 1e-7  # of a new column from the span of the others; it bounds cancellation
ENTRY_SHARE = 0.5  # of its penalty, at which a term may enter: it may make others needless


def exchange(
    gram: Float[np.ndarray, "n n"],
    products: Float[np.ndarray, "n channels"],
    held: Float[np.ndarray, "held channels"],
    penalties: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "n channels"]:
    """Lower the sum of squared error and penalties: select forward, refit, eliminate backward.

    Args:
        gram: The inner products of the columns. Those in use come first.
        products: Their inner products with the residual.
        held: The coefficients of the columns in use.
        penalties: By how much each column must lower the squared error.

    Returns:
        The new coefficients, with zeros for the columns that are left out.
    """
    n, norms = len(held), np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))[:, None]
    gram, products = gram / norms / norms.T + RIDGE * np.eye(len(gram)), products / norms
    lower = cholesky(gram[:n, :n], lower=True, check_finite=False)
    solved = solve_triangular(
        lower, np.c_[gram[:n, n:], products[:n]], lower=True, check_finite=False
    )
    overlaps, fitted = np.split(solved, [len(gram) - n], axis=1)
    rest = gram[n:, n:] - overlaps.T @ overlaps
    added, _ = _pivot(
        rest, products[n:] - overlaps.T @ fitted, ENTRY_SHARE * penalties[n:], adding=True
    )

    chosen, result = np.r_[:n, n + added], np.zeros_like(products)
    if len(chosen):
        factor = cholesky(gram[chosen][:, chosen], lower=True, check_finite=False)
        duals = lapack.dtrtri(factor, lower=True)[0]
        result[:n] = held * norms[:n]
        best = result[chosen] + duals.T @ (duals @ products[chosen])
        dropped, result[chosen] = _pivot(duals.T @ duals, best, penalties[chosen], adding=False)
        result[chosen[dropped]] = 0
    return result / norms


def _pivot(
    matrix: np.ndarray, sides: np.ndarray, penalties: np.ndarray, adding: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Run a pivoted Cholesky elimination while the penalised error falls.

    With a Gram matrix and the products with a residual, side²/diagonal is the fall of the squared
    error on adding a column. With its inverse and the coefficients, the same ratio is the rise on
    dropping one. Returns the pivots, and what is left of the right-hand sides.
    """
    diagonal, factor, sides = np.diag(matrix).copy(), np.empty_like(matrix), sides.T.copy()
    pivots: list[int] = []
    # A score is the change over the penalty, with a sign such that the largest is the best.
    sign, is_open = (1 if adding else -1), (penalties > 0) & (diagonal > MIN_DISTANCE_SQ)
    rates, closed = sign / np.abs(penalties), np.where(is_open, 0, -np.inf)
    for step in range(len(matrix)):
        scores = (sides * sides).sum(axis=0) if len(sides) > 1 else sides[0] * sides[0]
        scores *= rates
        scores /= np.maximum(diagonal, MIN_DISTANCE_SQ)
        scores += closed
        if scores[best := int(scores.argmax())] <= sign:
            break
        root = math.sqrt(diagonal[best])
        factor[step] = row = (matrix[best] - factor[:step, best] @ factor[:step]) / root
        sides -= sides[:, best, None] / root * row
        diagonal -= row * row
        closed[diagonal <= MIN_DISTANCE_SQ] = closed[best] = -np.inf
        pivots.append(best)
    return np.array(pivots, int), sides.T
