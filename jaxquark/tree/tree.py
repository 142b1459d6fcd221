"""The tree that users get, and its assembly from the decisions of an algorithm."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquark.tree.nodes import (
    NONE,
    ErrorTable,
    chosen_child,
    node_cost,
    public_nodes,
    refine,
    root,
)


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A quarklet tree T. Its arrays are read-only NumPy arrays.

    Attributes:
        nodes: Rows (j1, k1, j2, k2, α), or (j, k) in one dimension. Parents precede children.
        parents: The row of each node's parent, and -1 for the root.
        degrees: The highest total degree p that each node holds.
        kept: Which of the given coefficients lie in the tree.
        errors: The squared error before the first step and after each step.

    The tree of a fit in a pointwise norm has α = 0, may halve a node along both axes at once, and
    takes a whole level in a step. Its errors are the squares of the largest ones, and only its
    leaves have degrees. Breaks cut an axis into segments, which count as its first levels.
    """

    nodes: Int[np.ndarray, "node column"]
    parents: Int[np.ndarray, " node"]
    degrees: Int[np.ndarray, " node"]
    kept: Bool[np.ndarray, " term"]
    errors: Float[np.ndarray, " step"]
    _boxes: Float[np.ndarray, "node axis 2"] | None = None  # if they are not dyadic

    def __post_init__(self) -> None:
        for array in vars(self).values():
            if array is not None:
                array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Tree, tuple(vars(self).values())  # through __init__, so that copies are read-only

    @property
    def error(self) -> float:
        """The sum of the leaves' local errors, which is that of the discarded |c|²."""
        return float(self.errors[-1])

    @property
    def steps(self) -> int:
        """The steps N of growth that were taken. `best_tree` takes none."""
        return len(self.errors) - 1

    @property
    def cardinality(self) -> int:
        """The paper's #T: each node counts once for each degree, or pair of degrees, it holds."""
        return int(node_cost(self.degrees, self.nodes.shape[1] // 2).sum())

    @property
    def leaves(self) -> Bool[np.ndarray, " node"]:
        """Which nodes have no children."""
        return np.bincount(self.parents[1:], minlength=len(self.parents)) == 0

    @property
    def boxes(self) -> Float[np.ndarray, "node axis 2"]:
        """The ends of each node's interval on each axis of the unit box."""
        if self._boxes is not None:
            return self._boxes
        levels, shifts = self.nodes[:, 0:4:2, None], self.nodes[:, 1:4:2, None]
        return ((shifts + np.arange(2)) / 2**levels).astype(float)

    def __repr__(self) -> str:
        return (
            f"Tree(nodes={len(self.nodes)}, cardinality={self.cardinality}, "
            f"kept={self.kept.sum()}/{len(self.kept)}, steps={self.steps}, error={self.error:.3g})"
        )


class Shape(NamedTuple):
    """Decisions that make a tree, from number 0 down. Those that are not reached do not count."""

    node: Int[np.ndarray, " decision"]  # in the table
    axis: Int[np.ndarray, " decision"]
    children: Int[np.ndarray, "decision 3"]  # NONE for a leaf
    degree: Int[np.ndarray, " decision"]  # of a leaf


def assemble(
    table: ErrorTable, shape: Shape, errors: np.ndarray, owner: np.ndarray, degree: np.ndarray
) -> Tree:
    """The tree of a shape, for terms with these owners in the table and these degrees."""
    layers, parents, nodes = [np.zeros(1, np.int32)], [np.array([NONE])], [root(table.dimension)]
    start = 0
    while len(layer := layers[-1]):
        children = shape.children[layer]
        parent, slot = np.nonzero(children != NONE)
        layers.append(children[parent, slot])
        parents.append(start + parent)
        nodes.append(refine(nodes[-1], shape.axis[layer])[parent, slot])
        start += len(layer)

    degrees = shape.degree.copy()
    for layer in reversed(layers):  # a chain shares the degree of its leaf
        inner = layer[shape.children[layer, 0] != NONE]
        slot = chosen_child(shape.axis[inner], shape.children[inner, 2] != NONE)
        degrees[inner] = degrees[shape.children[inner, slot]]

    reached = np.concatenate(layers)
    held = np.full(len(table.axis), -1)
    held[shape.node[reached]] = degrees[reached]
    return Tree(
        public_nodes(np.concatenate(nodes), table.dimension),
        np.concatenate(parents),
        degrees[reached],
        kept=degree <= held[owner],
        errors=table.unscaled(errors),
    )
