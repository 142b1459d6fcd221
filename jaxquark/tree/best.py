"""The best tree for given coefficients, by dynamic programming with a penalty on its size.

Lagrangian relaxation only finds the corners of the convex hull of a front. But a subtree's regret,
the amount by which its error + μ #T exceeds the least, adds up toward the root. So a bound on the
optimum's regret rules out nearly all subtrees, and what is left can be combined exhaustively.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxquark._util.arrays import runs
from jaxquark.frame import Frame
from jaxquark.tree import inputs
from jaxquark.tree.energies import tabulate
from jaxquark.tree.functionals import trimmed
from jaxquark.tree.inputs import read_terms
from jaxquark.tree.nodes import (
    NONE,
    RANGE,
    TIE,
    ErrorTable,
    X,
    Y,
    chosen_child,
    distinct,
    node_cost,
)
from jaxquark.tree.tree import Shape, Tree, assemble

ROUNDING = 1e-12  # of error + μ #T; far above the truth, as a wider bound costs only time

LOWEST_PENALTY = 2.0 ** (-RANGE - 50)  # any tree costs less than the least energy
PENALTY_RATIO = 1.001  # closer penalties would hardly shorten the fronts


class Choices(NamedTuple):
    """All trees of a table. A state is a node with the length of its chain Υ, and comes before its
    children. It is either refined, or a leaf that takes one of its offers and pays for its chain.
    """

    node: Int[np.ndarray, " state"]
    children: Int[np.ndarray, "state axis 3"]
    layers: list[slice]  # runs of states that do not depend on each other
    offers: Int[np.ndarray, " state+1"]  # where the offers of each state begin
    degree: Int[np.ndarray, " offer"]
    cost: Int[np.ndarray, " offer"]
    error: Float[np.ndarray, " offer"]


class Minimiser(NamedTuple):
    """The best subtree of each state at one penalty. A last entry of zeros stands for NONE."""

    penalty: float
    cost: Int[np.ndarray, " state+1"]
    error: Float[np.ndarray, " state+1"]


def list_choices(table: ErrorTable) -> Choices:
    node, length, children, layers = _unfold(table)
    state, degree = runs(table.last[node] - table.first[node] + 1)
    error = table.error(node[state], degree)
    gains = (degree == 0) | (error < np.roll(error, 1))
    state, degree, error = state[gains], degree[gains], error[gains]
    offers = np.searchsorted(state, np.arange(len(node) + 1))
    cost = length[state] * node_cost(degree, table.dimension)
    return Choices(node, children, layers, offers, degree, cost, error)


def minimise_penalised(choices: Choices, penalty: float) -> Minimiser:
    value, starts = choices.error + penalty * choices.cost, choices.offers[:-1]
    least = np.repeat(np.minimum.reduceat(value, starts), np.diff(choices.offers))
    cheapest = np.flatnonzero(value == least)
    offer = cheapest[np.searchsorted(cheapest, starts)]
    cost, error = np.append(choices.cost[offer], 0), np.append(choices.error[offer], 0)
    for layer in reversed(choices.layers):
        for axis in (X, Y):
            state = layer.start + np.flatnonzero(choices.children[layer, axis, 0] != NONE)
            children = choices.children[state, axis].T
            new_cost, new_error = cost[children].sum(axis=0), error[children].sum(axis=0)
            better = ~trimmed(error[state] + penalty * cost[state], new_error + penalty * new_cost)[
                1
            ]
            cost[state[better]], error[state[better]] = new_cost[better], new_error[better]
    return Minimiser(penalty, cost, error)


def _unfold(table: ErrorTable) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[slice]]:
    """The node, chain length and children of all states, and their layers."""
    waiting = np.array([[0, 1, NONE]])  # node, length, and the place in `children` that asks for it
    states, answers, layers = [], [], [slice(0, 0)]
    while len(waiting):
        is_copy = waiting[:, 2] % 3 == 2
        ready = is_copy if is_copy.any() else ~is_copy  # halves wait for the copies that share them
        (node, length, place), waiting = waiting[ready].T, waiting[~ready]
        example, number = distinct(node, length)
        node, length, start = node[example], length[example], layers[-1].stop
        states.append([node, length])
        answers.append([place, start + number])
        layers.append(slice(start, start + len(node)))

        children = table.children[node]
        parent, axis, slot = np.nonzero(children != NONE)
        is_chosen = slot == chosen_child(axis, children[parent, axis, 2] != NONE)
        place = 6 * (start + parent) + 3 * axis + slot
        asked = [children[parent, axis, slot], 1 + is_chosen * length[parent], place]
        waiting = np.vstack([waiting, np.transpose(asked)])
    (node, length), (place, state) = np.hstack(states), np.hstack(answers)[:, 1:]
    children = np.full((len(node), 2, 3), NONE)
    children.flat[place] = state
    return node, length, children, layers[1:]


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
    max_cost = inputs.limit("cardinality", cardinality, 1)
    allowed = inputs.allowed_error(tol, terms.energy.sum())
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
