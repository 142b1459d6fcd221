"""Fewer terms for a sum of Kronecker products, by the adaptive Galerkin loop.

Each round estimates what every product would gain, enlarges the terms, solves, and coarsens by
backward elimination. No QR for each axis makes the products orthonormal in such a sum, so the terms
are coupled by a Gram matrix. That only preconditions: residuals come from the axes' R factors, and
iterative refinement with them wins back the digits that the Gram matrix loses.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxquark._util.arrays import norms_sq, scatter
from jaxquark.linalg.kronecker import KroneckerProblem, Subset
from jaxquark.linalg.least_squares import Factor
from jaxquark.linalg.stepwise import PROBES, Goal, shrink

DENSE_TERMS = 3500  # with more, polishing would take ten times as long as the sweeps
# A round adds this share of the terms, and at least so many. More cost time and save no terms.
GROWTH, FEWEST_ADDED = 0.25, 64
MAX_ROUNDS = 12  # later ones seldom save a term
CLOSER = 0.95  # a round makes progress if it gets below this share of the squared error,
SAVING = 3e-5  # or else saves this share of the terms for each term, as larger rounds cost more
# So many rounds in a row without progress end the loop, as each draws other products. With many
# terms the draws differ little, and one is enough.
PATIENCE, MANY_TERMS = 3, 800
STRIP = 64  # rows of the Gram matrix that are formed at a time, to stay in the cache
SHIFT = 1e-13  # on the unit diagonal of a Gram matrix: well above the rounding errors of Cholesky
ROUNDINGS = 4  # the shift is also at least so many of them
REFINEMENTS = 3  # each takes out most of what the shift and rounding have left


class _Solution(NamedTuple):
    """The best fit by some products, which are numbered as in a flattened dense array."""

    terms: np.ndarray
    coefficients: Float[np.ndarray, "terms channels"]  # of the products scaled to unit norm
    error_sq: float
    cholesky: Float[np.ndarray, "terms terms"]  # the lower factor of their shifted Gram matrix


class Galerkin:
    """Fits by subsets of the products."""

    def __init__(self, problem: KroneckerProblem) -> None:
        self._problem, self._norms = problem, problem.norms().reshape(-1, 1)

    def polish(self, start: Subset, goal: Goal) -> Subset:
        """Fewer terms within the goal, or else a smaller error, with their Galerkin solution."""

        def rank(fit: _Solution) -> tuple[float, int]:
            return max(fit.error_sq, goal.error_sq), len(fit.terms)

        terms = np.ravel_multi_index(start.positions, self._problem.shape)
        best = fit = self._solve(terms, start.coefficients * self._norms[terms])
        random, idle = np.random.default_rng(0), 0
        for _ in range(MAX_ROUNDS):
            fit, count = self._coarsen(self._enlarge(best, random), goal), len(best.terms)
            if best.error_sq > goal.error_sq:
                has_progressed = fit.error_sq <= max(CLOSER * best.error_sq, goal.error_sq)
            else:
                has_progressed = rank(fit) < (goal.error_sq, (1 - SAVING * count) * count)
            best, idle = min(fit, best, key=rank), 0 if has_progressed else idle + 1
            if idle >= (PATIENCE if count < MANY_TERMS else 1):
                break
        positions = np.unravel_index(best.terms, self._problem.shape)
        limited = start.limited or len(fit.terms) == goal.max_columns
        return Subset(positions, best.coefficients / self._norms[best.terms], limited)

    def _enlarge(self, fit: _Solution, random: np.random.Generator) -> _Solution:
        """Add products, drawn in proportion to what each alone would take off the residual.

        Taking simply the best would bring many that all mend the same fault.
        """
        others = np.delete(np.arange(len(self._norms)), fit.terms)
        count = max(int(GROWTH * len(fit.terms)), FEWEST_ADDED)
        if len(others) > count:
            residual = self._descent(self._problem, fit.terms, fit.coefficients)
            gains = norms_sq(residual) / (self._distances_sq(fit, random) + SHIFT)
            gains /= random.exponential(size=len(gains))
            others = others[np.argsort(-gains[others], kind="stable")[:count]]
        start = np.pad(fit.coefficients, ((0, len(others)), (0, 0)))
        return self._solve(np.r_[fit.terms, others], start)

    def _distances_sq(self, fit: _Solution, random: np.random.Generator) -> np.ndarray:
        """Each product's squared distance from the span of the terms, by fitting random targets."""
        size, parts = (*self._problem.shape, PROBES), self._problem.parts
        noise = KroneckerProblem(
            [p._replace(coordinates=random.normal(0, p.weight**-0.5, size)) for p in parts]
        )
        fitted = self._refine(noise, fit.terms, np.zeros((len(fit.terms), PROBES)), fit.cholesky)
        return norms_sq(self._descent(noise, fit.terms, fitted)) / PROBES

    def _coarsen(self, fit: _Solution, goal: Goal) -> _Solution:
        r, remainder = fit.cholesky.T, np.zeros_like(fit.coefficients[:1])
        remainder[0, 0] = np.sqrt(fit.error_sq)
        kept, _ = shrink(Factor(r, r @ fit.coefficients, remainder), goal)
        return self._solve(fit.terms[kept], fit.coefficients[kept])

    def _solve(self, terms: np.ndarray, start: np.ndarray) -> _Solution:
        cholesky = self._cholesky(terms)
        for _ in range(REFINEMENTS):
            start = self._refine(self._problem, terms, start, cholesky)
        error_sq = self._problem.errors_sq(self._dense(terms, start)).sum()
        return _Solution(terms, start, error_sq, cholesky)

    def _cholesky(self, terms: np.ndarray) -> np.ndarray:
        positions, norms = np.unravel_index(terms, self._problem.shape), self._norms[terms]
        gram = np.zeros((len(terms),) * 2)
        for first in range(0, len(terms), STRIP):
            strip, rest = slice(first, first + STRIP), slice(first, None)
            pairs = (tuple(at[part] for at in positions) for part in (strip, rest))
            gram[strip, rest] = self._problem.gram(*pairs) / norms[strip] / norms[rest].T
        # Rounding errors can push the eigenvalues down in proportion to the largest.
        rounding = np.finfo(float).eps * np.abs(gram).sum(axis=1).max(initial=0)
        gram.flat[:: len(terms) + 1] += max(SHIFT, ROUNDINGS * rounding)
        return scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)

    def _refine(
        self, problem: KroneckerProblem, terms: np.ndarray, start: np.ndarray, cholesky: np.ndarray
    ) -> np.ndarray:
        """One step of iterative refinement."""
        descent = self._descent(problem, terms, start)[terms]
        return start + scipy.linalg.cho_solve((cholesky, True), descent, check_finite=False)

    def _descent(
        self, problem: KroneckerProblem, terms: np.ndarray, scaled: np.ndarray
    ) -> np.ndarray:
        descent = problem.descent(self._dense(terms, scaled))
        return descent.reshape(len(self._norms), -1) / self._norms

    def _dense(self, terms: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        shape = self._problem.shape
        return scatter(scaled / self._norms[terms], np.unravel_index(terms, shape), shape)
