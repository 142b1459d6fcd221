"""Pareto fronts of #T and error, kept short by a penalty.

Lagrangian relaxation only finds the corners of the convex hull of a front. But a subtree's regret,
the amount by which its error + μ #T exceeds the least, adds up toward the root. So a bound on the
optimum's regret rules out nearly all subtrees, and what is left can be combined exhaustively.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxquark.tree.nodes import X, Y
from jaxquark.tree.penalised import Choices, Minimiser
from jaxquark.tree.table import NONE
from jaxquark.tree.tree import Shape

ROUNDING = 1e-12  # of error + μ #T; far above the truth, as a wider bound costs only time


class Front(NamedTuple):
    """Subtrees of one state. A plan is a move and a point of each child's front, or (NONE, p)."""

    cost: Int[np.ndarray, " point"]
    error: Float[np.ndarray, " point"]
    plan: Int[np.ndarray, "point 4"]


def find_fronts(
    choices: Choices, minimiser: Minimiser, max_cost: int, max_error: float
) -> dict[int, Front]:
    """The fronts of all states that can be part of a tree within both bounds."""
    penalty = minimiser.penalty
    least = minimiser.error + penalty * minimiser.cost
    limits = _value_limits(choices, least, (max_error + penalty * max_cost) * (1 + ROUNDING))
    fronts: dict[int, Front] = {}

    def pruned(front: Front, limit: float) -> Front:
        fit = np.flatnonzero(
            (front.error + penalty * front.cost <= limit) & (front.cost <= max_cost)
        )
        fit = fit[np.lexsort((front.error[fit], front.cost[fit]))]
        best = np.minimum.accumulate(np.append(np.inf, front.error[fit]))
        fit = fit[best[1:] < best[:-1]]
        return Front(front.cost[fit], front.error[fit], front.plan[fit])

    for state in np.flatnonzero(limits >= least[:-1])[::-1].tolist():
        options = [_as_leaf(choices, state)]
        for axis in (X, Y):
            children = [child for child in choices.children[state, axis].tolist() if child != NONE]
            if children and all(child in fronts for child in children):
                front = Front(np.zeros(1, int), np.zeros(1), np.full((1, 4), axis))
                for slot, child in enumerate(children, 1):
                    to_come = least[children[slot:]].sum()
                    front = pruned(_joined(front, fronts[child], slot), limits[state] - to_come)
                options.append(front)
        fronts[state] = pruned(Front(*map(np.concatenate, zip(*options))), limits[state])
    return fronts


def follow_plans(choices: Choices, fronts: dict[int, Front], point: int) -> Shape:
    """The tree of one point of the root's front."""
    axis, degree = np.zeros((2, len(choices.node)), int)
    children = np.full((len(choices.node), 3), NONE)
    waiting = [(0, point)]
    while waiting:
        state, point = waiting.pop()
        move, *points = fronts[state].plan[point].tolist()
        if move == NONE:
            degree[state] = points[0]
        else:
            axis[state], children[state] = move, choices.children[state, move]
            waiting += [pair for pair in zip(children[state].tolist(), points) if pair[0] != NONE]
    return Shape(choices.node, axis, children, degree)


def _value_limits(choices: Choices, least: np.ndarray, limit: float) -> np.ndarray:
    """The most error + μ #T that each state may spend, if the whole tree may spend `limit`."""
    spare = np.full(len(least), -np.inf)
    spare[0] = limit - least[0]
    for layer in choices.layers:
        children = choices.children[layer]
        left = (spare[layer] + least[layer])[:, None] - least[children].sum(axis=2)
        np.maximum.at(spare, children.ravel(), left.repeat(3))
    return (spare + least)[:-1]


def _as_leaf(choices: Choices, state: int) -> Front:
    offers = slice(*choices.offers[state : state + 2])
    plan = np.full((offers.stop - offers.start, 4), NONE)
    plan[:, 1] = choices.degree[offers]
    return Front(choices.cost[offers], choices.error[offers], plan)


def _joined(front: Front, child: Front, slot: int) -> Front:
    """Every point of a front with every point of one more child."""
    ours, theirs = np.indices((len(front.cost), len(child.cost))).reshape(2, -1)
    plan = front.plan[ours]
    plan[:, slot] = theirs
    return Front(
        front.cost[ours] + child.cost[theirs], front.error[ours] + child.error[theirs], plan
    )
