"""Automatic relevance determination: sparse Bayesian learning with MacKay's fixed-point rule.

Among nearly dependent columns every single one is cheap to drop, so greedy steps end in a poor
local minimum. Here each column has a ridge penalty of its own, and all are adapted together.
"""

import numpy as np
from scipy.linalg import lapack

from jaxquark._util.arrays import norms_sq
from jaxquark.linalg.least_squares import BLOCK_SIZE, Factor

ITERATIONS = 30
RELEVANT = 0.01  # of the largest relevance; a column below a tenth of it leaves the iteration
TINY = np.finfo(float).tiny


def relevant_columns(factor: Factor, variance: float) -> np.ndarray:
    """The columns whose coefficients the targets determine, if their noise has this variance."""
    columns = np.arange(len(factor.r_factor))
    ridge = np.full(len(columns), variance / max(np.sum(factor.coordinates**2), variance))
    for _ in range(ITERATIONS):
        n, targets = len(columns), factor.coordinates
        r, *q, _ = lapack.dtpqrt(n, min(BLOCK_SIZE, n), factor.r_factor, np.diag(np.sqrt(ridge)))
        inverse = lapack.dtrtri(r)[0]
        coefficients = inverse @ lapack.dtpmqrt(n, *q, targets, 0 * targets, trans="T")[0]
        relevance = np.clip(1 - ridge * norms_sq(inverse), 1e-6, 1)  # its share of a parameter
        ridge = variance * relevance / np.maximum(norms_sq(coefficients), 1e-12 * variance + TINY)
        live = np.flatnonzero(relevance >= RELEVANT / 10 * relevance.max())
        if len(live) < 0.8 * n:  # fewer do not repay a new factorisation
            columns, ridge, relevance = columns[live], ridge[live], relevance[live]
            factor = factor.take(live)
    return columns[relevance >= RELEVANT * relevance.max()]
