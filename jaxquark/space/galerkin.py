"""The adaptive Galerkin loop: estimate the residual, enlarge the terms, solve, and coarsen."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.linalg.lapack import dpotri

from jaxquark.axis.dictionary import Dictionary
from jaxquark.frame.indices import Rows
from jaxquark.space import greedy
from jaxquark.space.objective import Objective, Positions
from jaxquark.space.refit import TREE_SHARE
from jaxquark.space.selection import POOL, PROBES
from jaxquark.space.system import Factor, triangle_of
from jaxquark.tree import Tree, near_best_tree

MAX_TERMS = 5000  # their Gram matrix is dense, and factoring it takes seconds
MAX_POOL = 2000  # a round doubles the terms, but adds no more than these
FAR = 30  # times the goal: a squared error that the last MAX_POOL terms will not make up
SMALL = 2e6  # entries of a problem that is solved for all products at once, and by QR
STRIP = 64  # rows of the Gram matrix that are formed at a time, to stay in the cache
SAFETY = 0.99  # share of its budget that an elimination uses, as its costs are a little off
SLACK = 1.05  # while the goal is out of reach, coarsening may raise the squared error so much
PATIENCE = 2  # rounds without progress before the loop ends
CLOSER = 0.8  # progress is to get below this share of the squared error,
SAVING = 0.95  # or, once the goal is met, below this share of the terms
SHIFT = 1e-13  # on the unit diagonal of a Gram matrix: well above the rounding errors of Cholesky
ROUNDINGS = 4  # the shift is also at least so many of them
CORRECTIONS = 3  # each takes out most of what the shift and rounding have left


class Solution(NamedTuple):
    """The best fit by some products. Products are numbered as in a flattened dense array."""

    terms: np.ndarray
    coefficients: Float[np.ndarray, "terms channels"]  # of the products scaled to unit norm
    error: float  # squared
    cholesky: Float[np.ndarray, "terms terms"]  # the lower factor of their shifted Gram matrix


class Adapted(NamedTuple):
    """Terms with coefficients in the paper's scaling, and the tree that they lie in."""

    rows: Rows
    coefficients: Float[np.ndarray, "terms channels"]
    tree: Tree
    errors: np.ndarray  # squared, for each part of the objective
    capped: bool  # whether the limit on the terms kept it from its goal


class _Round(NamedTuple):
    """What is kept of a round. An error below the goal counts as the goal."""

    error: float
    terms: np.ndarray
    coefficients: np.ndarray
    tree: Any

    def improves_on(self, other: "_Round", goal: float) -> bool:
        if other.error > goal:
            return self.error <= max(CLOSER * other.error, goal)
        return self.error == goal and len(self.terms) < SAVING * len(other.terms)


class Galerkin:
    """Fits by subsets of the products of the axes' elements.

    Coefficients are damped, so that they stay small although the elements are nearly dependent.
    """

    def __init__(self, objective: Objective, axes: Sequence[Dictionary], damping: float) -> None:
        self.objective, self.axes, self.damping = objective, axes, damping
        self.norms = objective.norms().reshape(-1, 1)
        self.shape = tuple(map(len, axes))
        self.shift = max(damping**2, SHIFT)
        self.is_small = len(objective.parts) * len(self.norms) ** 2 <= SMALL or len(axes) == 1

    def adapt(self, goal: float, max_terms: int, dtype: np.dtype) -> Adapted:
        """Few terms with a squared error within the goal, or the best that the loop has seen.

        The largest terms come first. Errors are those of coefficients that are rounded to `dtype`.
        """
        channels = self.objective.parts[0].coordinates.shape[-1]
        fit = self._solve(np.zeros(0, int), np.zeros((0, channels)))
        best = _Round(np.inf, fit.terms, fit.coefficients, None)
        idle, most = 0, min(max_terms, MAX_TERMS)
        futile = False
        while idle < (1 if self.is_small else PATIENCE) and not futile:
            fit, tree = self._coarsen(self._enlarge(fit), goal, most)
            latest = _Round(max(fit.error, goal), fit.terms, fit.coefficients, tree)
            idle = 0 if latest.improves_on(best, goal) and not self.is_small else idle + 1
            best = min(best, latest, key=lambda r: (r.error, len(r.terms)))
            futile = len(fit.terms) > MAX_TERMS - MAX_POOL and fit.error > FAR * goal
        order = np.argsort(-np.sum(best.coefficients**2, axis=1), kind="stable")
        terms, norms = best.terms[order], self.norms[best.terms[order]]
        coefficients = best.coefficients[order] / norms
        digits, exponents = np.frexp(coefficients)
        rounded = np.ldexp(digits.astype(dtype).astype(float), exponents)
        errors = self.objective.errors(self._dense(terms, rounded * norms))
        capped = futile or len(terms) == most
        return Adapted(self._rows(terms), coefficients, best.tree, errors, capped)

    def _enlarge(self, fit: Solution) -> Solution:
        """Add products, drawn in proportion to what each alone would take off the residual.

        Taking simply the best would bring many that all mend the same fault.
        """
        others = np.delete(np.arange(len(self.norms)), fit.terms)
        count = np.clip(len(fit.terms), 2 * POOL, MAX_POOL)
        if len(others) > count and not self.is_small:
            random = np.random.default_rng(len(fit.terms))
            residual = self._descent(self.objective, fit.terms, fit.coefficients)
            gains = np.sum(residual**2, axis=1) / (self._distances(fit, random) + self.shift)
            gains /= random.exponential(size=len(gains))
            others = others[np.argsort(-gains[others], kind="stable")[:count]]
        start = np.pad(fit.coefficients, ((0, len(others)), (0, 0)))
        return self._solve(np.r_[fit.terms, others], start)

    def _distances(self, fit: Solution, random: np.random.Generator) -> np.ndarray:
        """Each product's squared distance from the span of the terms, by fitting random targets."""
        size, parts = (*self.shape, PROBES), self.objective.parts
        noise = Objective(
            [p._replace(coordinates=random.normal(0, p.weight**-0.5, size)) for p in parts]
        )
        fitted = self._correct(noise, fit.terms, np.zeros((len(fit.terms), PROBES)), fit.cholesky)
        return np.mean(self._descent(noise, fit.terms, fitted) ** 2, axis=1)

    def _coarsen(self, fit: Solution, goal: float, most: int) -> tuple[Solution, Tree]:
        """Keep the terms in the near-best tree, and then drop the cheapest of those."""
        allowed = goal if fit.error < goal else SLACK * fit.error
        spare = TREE_SHARE * np.sqrt(allowed - fit.error)
        tol = spare / max(float(np.linalg.norm(fit.coefficients)), 2 * spare)
        tree = near_best_tree(self._rows(fit.terms), fit.coefficients, self.axes[0].frame, tol=tol)
        budget = SAFETY * (allowed - fit.error)
        if self.is_small:
            return self._shrink(fit, tree.kept, budget, most), tree
        kept, coefficients = _eliminate(fit, ~tree.kept, budget, most)
        return self._solve(fit.terms[kept], coefficients[kept]), tree

    def _shrink(self, fit: Solution, kept: np.ndarray, budget: float, most: int) -> Solution:
        """The same elimination on the triangle itself, which loses no digits."""
        triangle, left = fit.cholesky.T, np.flatnonzero(kept)
        if len(left):
            factor = Factor(triangle, triangle @ fit.coefficients, fit.coefficients[:0]).take(left)
            order, costs = greedy.drop(factor)
            affordable = int(np.sum(factor.residual + np.cumsum(costs) <= budget))
            left = left[order[max(affordable, len(left) - most) :]]
        return self._solve(fit.terms[left], fit.coefficients[left])

    def _cholesky(self, terms: np.ndarray) -> np.ndarray:
        positions, norms = self._positions(terms), self.norms[terms]
        if self.is_small and len(terms):
            columns = self.objective.columns(positions) / norms.T
            return triangle_of(np.r_[columns, self.damping * np.eye(len(terms))]).T
        gram = np.zeros((len(terms),) * 2)
        for first in range(0, len(terms), STRIP):
            strip, rest = slice(first, first + STRIP), slice(first, None)
            pairs = (tuple(at[part] for at in positions) for part in (strip, rest))
            gram[strip, rest] = self.objective.gram(*pairs) / norms[strip] / norms[rest].T
        # Rounding errors can push the eigenvalues down in proportion to the largest.
        rounding = np.finfo(float).eps * np.abs(gram).sum(axis=1).max(initial=0)
        gram.flat[:: len(terms) + 1] += max(self.shift, ROUNDINGS * rounding)
        return scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)

    def _solve(self, terms: np.ndarray, start: np.ndarray) -> Solution:
        cholesky = self._cholesky(terms)
        for _ in range(CORRECTIONS):
            start = self._correct(self.objective, terms, start, cholesky)
        error = self.objective.errors(self._dense(terms, start)).sum()
        return Solution(terms, start, error + self.damping**2 * np.sum(start**2), cholesky)

    def _correct(
        self, objective: Objective, terms: np.ndarray, start: np.ndarray, cholesky: np.ndarray
    ) -> np.ndarray:
        descent = self._descent(objective, terms, start)[terms] - self.damping**2 * start
        return start + scipy.linalg.cho_solve((cholesky, True), descent, check_finite=False)

    def _descent(self, objective: Objective, terms: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        descent = objective.descent(self._dense(terms, scaled))
        return descent.reshape(len(self.norms), -1) / self.norms

    def _dense(self, terms: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        dense = np.zeros((len(self.norms), scaled.shape[1]))
        dense[terms] = scaled / self.norms[terms]
        return dense.reshape(*self.shape, -1)

    def _positions(self, terms: np.ndarray) -> Positions:
        return np.unravel_index(terms, self.shape)

    def _rows(self, terms: np.ndarray) -> Rows:
        return np.stack([axis.rows[at] for axis, at in zip(self.axes, self._positions(terms))], 1)


def _eliminate(
    fit: Solution, doomed: np.ndarray, budget: float, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Drop the doomed terms, then the cheapest while the budget lasts or over `most` are left.

    This is a Cholesky factorisation of the inverse Gram matrix H with the pivot of least c²/H. It
    forms only the columns that it drops, and so scales to more terms than `greedy.drop`.
    """
    count, coefficients = len(fit.terms), fit.coefficients.copy()
    kept, dropped = np.ones(count, bool), np.empty((count, count))
    inverse = dpotri(fit.cholesky, lower=True)[0] if count else dropped
    diagonal = np.diag(inverse).copy()
    for step in range(count):
        costs = np.sum(coefficients**2, axis=1) / np.maximum(diagonal, 0.5)  # H is at least 1
        term = np.argmin(np.where(kept, np.where(doomed, -1, costs), np.inf))
        if (budget := budget - costs[term]) < 0 and count - step <= most and not doomed[term]:
            break
        column = np.r_[inverse[term, :term], inverse[term:, term]]
        column -= dropped[:step, term] @ dropped[:step]
        root = np.sqrt(max(diagonal[term], 0.5))
        kept[term], dropped[step] = False, column / root
        coefficients -= np.outer(dropped[step], coefficients[term] / root)
        diagonal -= dropped[step] ** 2
    return kept, coefficients
