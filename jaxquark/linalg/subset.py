"""Subset selection among the products of the axes' elements."""

import math

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark.linalg.galerkin import Galerkin
from jaxquark.linalg.kronecker import KroneckerProblem, Subset
from jaxquark.linalg.stepwise import Goal, shrink
from jaxquark.linalg.sweep import sweep_selection

FEW_PRODUCTS = 256  # backward elimination from all of so many is as quick as the other methods


def select_subset(problem: KroneckerProblem, goal: Goal) -> Subset:
    """Few products that fit within the goal. The important ones come first.

    All three methods rest on backward elimination. From all products it is cubic in their number,
    so large problems take the sweep if they have one part, and the slower Galerkin loop otherwise.
    """
    zero, norms = 0 * problem.parts[0].coordinates, problem.norms()
    if problem.errors_sq(zero).sum() <= goal.error_sq:
        positions = np.nonzero(zero[..., 0])
        return Subset(positions, zero[positions])
    if len(problem.shape) == 1 or math.prod(problem.shape) <= FEW_PRODUCTS:
        kept, _ = shrink(factor := problem.factor(), goal)
        positions = np.unravel_index(kept, problem.shape)
        coefficients = factor.take(kept).solve() / norms[positions]
    elif len(problem.parts) == 1:
        return sweep_selection(problem.parts[0], goal)
    else:
        positions, coefficients = Galerkin(problem).select(goal)
    order = np.argsort(-norms_sq(coefficients * norms[positions]), kind="stable")
    return Subset(tuple(at[order] for at in positions), coefficients[order])
