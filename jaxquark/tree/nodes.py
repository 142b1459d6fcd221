"""Nodes (j1, k1, j2, k2, α), the moves that refine them, and a table of their local errors.

A move is named by the axis that it halves: X is the paper's a1 or b, and Y its a2 or c. Where both
moves are open, a third child, a copy of the node, keeps the other one open. A tree in one dimension
is the tree under a root that only allows Y.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Nodes = Int[np.ndarray, "n 5"]

X, Y = 0, 1
ALPHA = 4  # the column of α, which is 1 on a copy that allows only X, and 2 for only Y
DEEPEST_INT64_LEVEL = 62  # only a user's own errors lead deeper; nodes then hold Python integers

NONE = -1  # in place of a node's number

# Errors this close count as tied. Equal sums that were added in another order differ by less.
TIE = 1 + 2.0**-47

# Errors are scaled into [2^-RANGE, 2^RANGE], where sums of them and of their reciprocals are safe.
RANGE = 960


def root(dimension: int) -> Nodes:
    return np.array([[0, 0, 0, 0, 0 if dimension == 2 else 2]])


def public_nodes(nodes: Nodes, dimension: int) -> np.ndarray:
    """Nodes as users see them: (j, k) in one dimension."""
    return nodes if dimension == 2 else nodes[:, 2:ALPHA]


def open_moves(nodes: Nodes) -> Bool[np.ndarray, "n axis"]:
    alpha = nodes[:, ALPHA]
    return np.stack([(nodes[:, 2] == 0) & (alpha != 2), alpha != 1], axis=1)


def refine(nodes: Nodes, axis: np.ndarray | int) -> Int[np.ndarray, "n 3 5"]:
    """The two halves and the copy. The copy only counts where both moves are open."""
    if nodes[:, [0, 2]].max(initial=0) >= DEEPEST_INT64_LEVEL:
        nodes = nodes.astype(object)
    children = np.repeat(nodes[:, None], 3, axis=1)
    each = np.arange(len(nodes))
    children[each, :2, 2 * axis] += 1
    children[each, :2, 2 * axis + 1] *= 2
    children[each, 1, 2 * axis + 1] += 1
    children[:, :2, ALPHA] = 0
    children[:, 2, ALPHA] = 2 - axis
    return children


def chosen_child(axis: np.ndarray | int, has_copy: np.ndarray) -> np.ndarray:
    """Which of the three children continues its parent's chain Υ."""
    return np.where((axis == X) & has_copy, 2, 0)


def node_cost(degree: np.ndarray, dimension: int) -> np.ndarray:
    """What a node adds to #T: the number of ways to stay within its total degree."""
    return (degree + 1) * (degree + 2) // 2 if dimension == 2 else degree + 1


class ErrorTable(NamedTuple):
    """Numbered nodes. The root is 0, and a node comes before its copies.

    A node without children is a dead end: refining it would only raise its degree.
    """

    dimension: int
    children: Int[np.ndarray, "node axis 3"]  # for each move, filled up with NONE
    axis: Int[np.ndarray, " node"]  # the move that growth makes
    floor: Float[np.ndarray, " node"]
    first: Int[np.ndarray, " node"]
    last: Int[np.ndarray, " node"]
    excess: Float[np.ndarray, " entry"]  # e_p - floor for p = 0, 1, ..., from `first` to `last`
    exponent: int  # the true errors are 2^exponent times these

    def error(self, node: np.ndarray | slice | int, degree: np.ndarray | int) -> np.ndarray:
        """The scaled local error e_p."""
        entry = np.minimum(self.first[node] + degree, self.last[node])
        return self.floor[node] + self.excess[entry]

    def unscaled(self, errors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.ldexp(errors, self.exponent)


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order: one row for each number, and each row's number.

    The columns are packed into one key, which sorts many times faster than rows do.
    """
    key, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        column = column - column.min(initial=0)
        span = int(column.max(initial=0)) + 1
        if size * span >= 2**63:
            key, column = (np.unique(part, return_inverse=True)[1] for part in (key, column))
            size = span = len(key)
        key, size = key * span + column, size * span
    values, number = np.unique(key, return_inverse=True)
    example = np.empty(len(values), np.int64)
    example[number] = np.arange(len(key))
    return example, number
