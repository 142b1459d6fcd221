"""Subset selection among the products of the axes' elements."""

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.linalg.galerkin import DENSE_TERMS, Galerkin
from jaxquark.linalg.kronecker import KroneckerProblem, Subset
from jaxquark.linalg.modal import modal_selection
from jaxquark.linalg.stepwise import Goal, shrink
from jaxquark.linalg.sweep import sweep_selection


def select_subset(problem: KroneckerProblem, goal: Goal) -> Subset:
    """Few products that fit within the goal. The important ones come first.

    On one axis that is backward elimination. On two it would be cubic in the number of products,
    so there it runs within a sweep. If the norm has several parts, the sweep is in mode
    coordinates, and the Galerkin loop polishes a result that is small enough.
    """
    zero, norms = 0 * problem.parts[0].coordinates, problem.norms()
    if problem.errors_sq(zero).sum() <= goal.error_sq or not goal.max_columns:
        nowhere = np.nonzero(zero[..., 0])
        return Subset(nowhere, zero[nowhere], limited=not goal.max_columns)
    if len(problem.shape) == 1:
        kept, _ = shrink(factor := problem.factor(), goal)
        subset = Subset(
            (kept,), factor.take(kept).solve() / norms[kept], len(kept) == goal.max_columns
        )
    elif len(problem.parts) == 1:
        return sweep_selection(problem.parts[0], goal)
    else:
        subset = modal_selection(paired := problem.paired(), goal)
        if len(subset.coefficients) <= DENSE_TERMS:
            subset = Galerkin(paired).polish(subset, goal)
    positions, coefficients, limited = subset
    order = np.argsort(-norms_sq(coefficients * norms[positions]), kind="stable")
    return Subset(tuple(at[order] for at in positions), coefficients[order], limited)
