"""The best tree for given coefficients."""

import math

import numpy as np
from numpy.typing import ArrayLike

from jaxquark.frame import Frame
from jaxquark.tree import checks
from jaxquark.tree.energies import tabulate
from jaxquark.tree.fronts import find_fronts, follow_plans
from jaxquark.tree.penalised import Choices, Minimiser, list_choices, minimise_penalised
from jaxquark.tree.table import RANGE, TIE
from jaxquark.tree.terms import read_terms
from jaxquark.tree.tree import Tree, assemble

LOWEST_PENALTY = 2.0 ** (-RANGE - 50)  # any tree costs less than the least energy
PENALTY_RATIO = 1.001  # closer penalties would hardly shorten the fronts


def best_tree(
    indices: ArrayLike,
    coefficients: ArrayLike,
    frame: Frame,
    *,
    cardinality: int | None = None,
    tol: float | None = None,
) -> Tree:
    """The exact optimum over all quarklet trees, of which `near_best_tree` finds a good one.

    It is the smallest tree that meets `tol`. If there is none within `cardinality`, it is the
    smallest of those with the least error, which is the σ_n of arXiv 2504.02513.

    Args:
        indices, coefficients, frame: As for `near_best_tree`.
        cardinality: The largest #T to allow, the paper's n. By default any.
        tol: Ask for `tree.error` at most tol² Σ|c|². By default 0.

    Example:
        >>> indices = [(0, 0, 0), (1, 0, 0), (0, 1, 1), (0, 5, 9)]
        >>> best_tree(indices, [8, 4, 2, 0.5], Frame(order=3), cardinality=4)
        Tree(nodes=1, cardinality=2, kept=2/4, steps=0, error=4.25)
    """
    terms = read_terms(indices, coefficients, frame)
    max_cost = checks.limit("cardinality", cardinality, 1)
    allowed = checks.allowed_error(tol, terms.energy.sum())
    table, owner = tabulate(terms)
    choices = list_choices(table)

    larger, smaller = _bracket(choices, max_cost, allowed)
    fronts = find_fronts(choices, larger, int(min(max_cost, larger.cost[0])), smaller.error[0])
    errors = fronts[0].error
    point = int(np.argmax(errors <= max(allowed, errors[-1] * TIE)))
    shape = follow_plans(choices, fronts, point)
    return assemble(table, shape, errors[[point]], owner, terms.degree)


def _bracket(choices: Choices, max_cost: float, allowed: float) -> tuple[Minimiser, Minimiser]:
    """Trees of nearly one penalty: one no smaller than the optimum, and one no better."""
    root_error = float(choices.error[0])
    larger, smaller = (
        minimise_penalised(choices, LOWEST_PENALTY),
        minimise_penalised(choices, root_error + LOWEST_PENALTY),
    )
    while smaller.penalty > PENALTY_RATIO * larger.penalty:
        middle = minimise_penalised(choices, math.sqrt(larger.penalty) * math.sqrt(smaller.penalty))
        if middle.cost[0] > max_cost or middle.error[0] <= allowed:
            larger = middle
        else:
            smaller = middle
    return larger, smaller
