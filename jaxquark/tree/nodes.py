"""Nodes (j1, k1, j2, k2, α), the moves that refine them, and what they cost.

A move is named by the axis that it halves: X is the paper's a1 or b, and Y its a2 or c. Where both
moves are open, a third child, a copy of the node, keeps the other one open. A tree in one dimension
is the tree under a root that only allows Y.
"""

import numpy as np
from jaxtyping import Bool, Int

Nodes = Int[np.ndarray, "n 5"]

X, Y = 0, 1
ALPHA = 4  # the column of α, which is 1 on a copy that allows only X, and 2 for only Y
DEEPEST_INT64_LEVEL = 62  # only a user's own errors lead deeper; nodes then hold Python integers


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
