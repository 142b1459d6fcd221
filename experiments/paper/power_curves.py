"""Approximations to x₁^α on the square (arXiv 2504.02513, section 5.3), from coarse to fine.

Each method gives a curve, with rows (#T, terms, true error).
"""

import itertools
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg

import jaxquark as jq
from experiments.paper.power_error import Target, knots, lower_bound, sampled, true_error
from jaxquark.frame.atoms import MAX_SPLINE_DEGREE
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.tree import Tree

FRAME = jq.Frame(3, 3, 0)  # the tree of section 5.3 needs j0 = 0
QUARKS = [(0, -1, k) for k in (-2, -1, 0)]  # they sum to 1, which is all that x₂ needs
GOAL = 1e-11
DEPTHS = range(2, MAX_SPLINE_DEGREE + 1, 2)  # the L of the explicit sets, and their top degree
ROUNDING = 1e-14  # with less damping a fit would follow rounding errors
DEGREE_PENALTY = 4.0  # a unit of degree p costs 4^p, so that an expansion decays with the degree


class Expansion(NamedTuple):
    """A sum of terms that was fitted to a target. Trees are chosen by the terms' `sizes`."""

    target: Target
    indices: np.ndarray
    coefficients: np.ndarray
    sizes: np.ndarray

    def error(self) -> float:
        return true_error(self.target, FRAME, self.indices, self.coefficients)


def graded(depth: int, shifts: Callable[[int], int], degree: Callable[[int], int]) -> np.ndarray:
    """Rows (p, j, k) at the left end up to level `depth`, with shifts and top degree by level."""
    cells = [(j, k) for j in range(depth + 1) for k in range(min(2**j, shifts(j)))]
    cells += [(j, k) for _, j, k in QUARKS]
    return np.array([(p, j, k) for j, k in cells for p in range(degree(max(j, 0)) + 1)])


def explicit_rows(depth: int, shifts: int = 2) -> np.ndarray:
    """The x₁-factors of section 5.3's index set for L = `depth`, with so many shifts a level."""
    return graded(depth, lambda j: shifts, lambda j: depth - j + FRAME.order - 3)


def fit(target: Target, rows: np.ndarray, damping: float = 1e-3, penalty: float = 1) -> Expansion:
    """Fit these x₁-factors times 1 by least squares in the target's norm.

    The elements are scaled to norm 1, and their coefficients damped by `damping` · `penalty`^p
    times the lower bound on the error. Those coefficients are the `sizes`.
    """
    degree, level, _ = rows.T
    x, w, values = sampled(target, knots(FRAME, rows), degree.max() + FRAME.order + 1)
    matrix = np.asarray(FRAME.evaluate(rows, x, target.derivative)) * np.sqrt(w)[:, None]
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1  # the quarklet (2, 0, 0) is zero
    damping = max(damping * lower_bound(target, FRAME, level.max(), degree.max()), ROUNDING)
    system = np.vstack([matrix / norms, np.diag(damping * penalty**degree)])
    right, r = scipy.linalg.qr_multiply(system, np.r_[values * np.sqrt(w), np.zeros(len(rows))])
    sizes = scipy.linalg.solve_triangular(r, right)
    coefficients = sizes / norms * (degree + 1) ** (FRAME.delta / 2)
    indices = np.array(list(itertools.product(rows, QUARKS)))
    return Expansion(target, indices, *np.repeat([coefficients, sizes], len(QUARKS), axis=1))


@cache
def quarklet_expansion(target: Target) -> Expansion:
    """Coefficients that decay: from `expand` in L2, and from a damped fit in the seminorm."""
    if target.derivative:
        rows = graded(MAX_LEVEL, lambda j: 4, lambda j: 3 + (MAX_LEVEL - j) // 4)
        return fit(target, rows, damping=0.01, penalty=DEGREE_PENALTY)
    e = jq.expand(lambda x, y: x**target.power + 0 * y, tol=GOAL / 100, frame=FRAME)
    return Expansion(target, e.indices, np.asarray(e.coefficients), np.asarray(e.coefficients))


def wavelet_expansion(target: Target) -> Expansion:
    """A fit of all wavelets on coarse levels, and of those near the edge on fine ones."""
    return fit(target, graded(MAX_LEVEL, lambda j: 256 if j < 9 else 24, lambda j: 0))


def cardinality(indices: np.ndarray) -> int:
    """#T of the smallest tree that holds all these terms."""
    return jq.best_tree(indices, np.ones(len(indices)), FRAME).cardinality


def explicit(target: Target) -> np.ndarray:
    """The explicit sets with least-squares coefficients, for each of `DEPTHS` up to the goal."""
    curve = []
    for depth in DEPTHS:
        fitted = fit(target, explicit_rows(depth))
        curve.append((cardinality(fitted.indices), len(fitted.indices), fitted.error()))
        if curve[-1][2] <= GOAL:
            break
    return np.array(curve)


def truncated(target: Target, expansion: Expansion, build: Callable[..., Tree]) -> np.ndarray:
    """One expansion, cut by `near_best_tree` or `best_tree` down to its own error or the goal."""
    fitted_to, indices, coefficients, sizes = expansion
    least, unit = max(expansion.error(), GOAL / 10), fitted_to.norm / np.linalg.norm(sizes)
    curve = []
    for tol in np.geomspace(0.2, least, 16):
        tree = build(indices, sizes, FRAME, tol=tol * unit)
        error = true_error(target, FRAME, indices[tree.kept], coefficients[tree.kept])
        curve.append((tree.cardinality, tree.kept.sum(), error))
    return np.array(curve)


def refitted(target: Target) -> np.ndarray:
    """`approximate` in L2 or H1 at falling tolerances, up to the first that it misses."""
    least = max(lower_bound(target, FRAME, MAX_LEVEL, 0), GOAL / 2)
    options = {"frame": FRAME, "norm": ("L2", "H1")[target.derivative], "progress": False}
    curve = []
    for tol in np.geomspace(0.2, least, 12):
        with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
            a = jq.approximate(lambda x, y: x**target.power + 0 * y, tol=tol, **options)
        error = true_error(target, FRAME, a.indices, np.asarray(a.coefficients))
        curve.append((cardinality(a.indices), a.size, error))
        if not a.converged:
            break
    return np.array(curve)


def uniform(target: Target) -> np.ndarray:
    """All wavelets up to each level, on both axes, with least-squares coefficients."""
    curve = []
    for depth in range(7):
        rows = graded(depth, lambda j: 2**j, lambda j: 0)
        full = np.array(list(itertools.product(rows, rows)))
        tree = jq.near_best_tree(full, np.ones(len(full)), FRAME)
        curve.append((tree.cardinality, len(full), fit(target, rows).error()))
    return np.array(curve)
