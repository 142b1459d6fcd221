"""Lagrangian relaxation: the tree with the least error + μ #T, by dynamic programming."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxquark._util.arrays import runs
from jaxquark.tree.functionals import trimmed
from jaxquark.tree.nodes import X, Y, chosen_child, node_cost
from jaxquark.tree.table import NONE, ErrorTable, distinct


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
