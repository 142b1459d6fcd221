"""The paper's algorithm for a user's own local errors, and the two axioms that they must obey."""

import math
from collections.abc import Callable
from numbers import Real

import numpy as np

from jaxquark._util.options import count
from jaxquark.tree import inputs
from jaxquark.tree.growth import grow, trim
from jaxquark.tree.nodes import (
    NONE,
    RANGE,
    TIE,
    ErrorTable,
    X,
    Y,
    open_moves,
    public_nodes,
    refine,
    root,
)
from jaxquark.tree.tree import Tree, assemble

LocalError = Callable[[tuple[int, ...], int], float]

ROUNDING = 1 + 1e-9  # a user's errors may break an axiom by this factor


def grow_tree(
    local_error: LocalError, *, steps: int, tol: float | None = None, dimension: int = 2
) -> Tree:
    """Grow and trim the tree of arXiv 2504.02513 for any local errors that obey its two axioms.

    The axioms are checked on all errors that are read. They do not make the tree near-best: in two
    dimensions the bound of the paper's Theorem 4.5 can fail. The result's `kept` is empty.

    Args:
        local_error: `local_error(node, degree)` is the paper's e_p(λ), a finite number from 0 up.
            A node is a tuple (j1, k1, j2, k2, α), or (j, k) in one dimension.
        steps: The most steps N to take. It is required, as the error need not tend to 0.
        tol: Stop once `tree.error` is at most tol² times e_0 of the root.
        dimension: 1 or 2.

    Example:
        >>> def local_error(node, degree):  # a singularity at 0, where degrees do not help
        ...     level, shift = node
        ...     return 4.0**-level if shift == 0 else 0.0
        >>> grow_tree(local_error, steps=3, dimension=1).errors.tolist()
        [1.0, 0.25, 0.0625, 0.015625]
    """
    limit = count("steps", steps, least=0)
    survey, budget = Survey(local_error, dimension), min(1, limit)
    # Grow on the errors known so far. A run that never needed others is the true one.
    while True:
        table = survey.table()
        growth = grow(table, budget, inputs.allowed_error(tol, float(table.error(0, 0))))
        if survey.cover(growth.refinements):
            continue
        if budget == limit or len(growth.errors) <= budget:
            no_terms = np.zeros(0, int)
            return assemble(table, trim(table, growth), growth.errors, no_terms, no_terms)
        budget = min(2 * budget, limit)


def check_axioms(
    local_error: LocalError, *, depth: int = 6, degree: int = 8, dimension: int = 2
) -> None:
    """Raise a ValueError that names a node where local errors break an axiom of arXiv 2504.02513.

    The axioms: for every move, the children's e_0 sum to at most the parent's; and e_p does not
    rise with p. Only finitely many errors can be checked, so passing is no proof.

    Args:
        local_error, dimension: As for `grow_tree`.
        depth: Check all nodes that so many moves reach. Their number grows exponentially.
        degree: Check all degrees up to this one.
    """
    depth, degree = count("depth", depth, least=0), count("degree", degree, least=0)
    survey, seen = Survey(local_error, dimension), set()
    for _ in range(depth):
        for node, name in enumerate(survey.names.copy()):
            if name not in seen:  # several sequences of moves lead to one node
                seen.add(name)
                survey.refine(node)
    for node in range(len(survey.names)):
        survey.extend(node, degree)


class Survey:
    """The errors that a user's function has given so far, each checked as it arrives."""

    def __init__(self, local_error: LocalError, dimension: int) -> None:
        if not callable(local_error):
            raise TypeError(
                f"local_error must be a function of (node, degree); got {local_error!r}."
            )
        if dimension not in (1, 2):
            raise ValueError(f"dimension must be 1 or 2; got {dimension!r}.")
        self.local_error, self.dimension = local_error, dimension
        self.nodes: list[np.ndarray] = []
        self.names: list[tuple[int, ...]] = []
        self.errors: list[np.ndarray] = []
        self.children: list[np.ndarray] = []
        self.axis: list[int] = []
        self._add(root(dimension))

    def cover(self, refinements: np.ndarray) -> bool:
        """Learn all that growth with these numbers r reads. Return whether anything was missing."""
        missing = False
        for node in np.flatnonzero(refinements).tolist():
            if len(self.errors[node]) == 1:
                self.refine(node)
            if len(self.errors[node]) <= refinements[node]:
                self.extend(node, 2 * refinements[node])
                missing = True
        return missing

    def refine(self, node: int) -> None:
        """Add the children of each open move, and choose the move with the smaller sum of e_0."""
        row, parent_error = self.nodes[node], self.errors[node][0]
        moves, sums = np.flatnonzero(open_moves(row)[0]).tolist(), [math.inf, math.inf]
        for axis in moves:
            added = [self._add(child[None]) for child in refine(row, axis)[0, : len(moves) + 1]]
            self.children[node][axis, : len(added)] = added
            sums[axis] = sum(self.errors[child][0] for child in added)
            if sums[axis] > parent_error * ROUNDING:
                raise ValueError(
                    f"The local errors are not subadditive: e_0 is {parent_error} on "
                    f"{self.names[node]}, but sums to {sums[axis]} on its children "
                    f"{[self.names[child] for child in added]}. Refining must not raise the error."
                )
        self.axis[node] = X if sums[X] <= sums[Y] * TIE else Y

    def extend(self, node: int, degree: int) -> None:
        """Read a node's errors up to a degree."""
        name, known = self.names[node], self.errors[node]
        errors = np.append(known, [self._read(name, p) for p in range(len(known), degree + 1)])
        if (rises := errors[1:] > errors[:-1] * ROUNDING).any():
            p = rises.argmax()
            raise ValueError(
                f"The local errors rise with the degree: on {name}, e_{p} is {errors[p]} and "
                f"e_{p + 1} is {errors[p + 1]}. Return the least error of any degree up to p."
            )
        self.errors[node] = errors

    def table(self) -> ErrorTable:
        """Nodes that are not refined yet are dead ends, and errors not yet read repeat the last."""
        lengths = np.array([len(errors) for errors in self.errors])
        errors, last = np.concatenate(self.errors), np.cumsum(lengths) - 1
        exponent = math.frexp(errors[0])[1] - RANGE
        return ErrorTable(
            self.dimension,
            np.array(self.children),
            np.array(self.axis),
            floor=np.zeros(len(lengths)),
            first=last + 1 - lengths,
            last=last,
            excess=np.maximum(np.ldexp(errors, -exponent), (errors > 0) * 2.0**-RANGE),
            exponent=exponent,
        )

    def _add(self, row: np.ndarray) -> int:
        self.nodes.append(row)
        self.names.append(tuple(public_nodes(row, self.dimension)[0].tolist()))
        self.errors.append(np.array([self._read(self.names[-1], 0)]))
        self.children.append(np.full((2, 3), NONE, np.int32))
        self.axis.append(Y)
        return len(self.nodes) - 1

    def _read(self, name: tuple[int, ...], degree: int) -> float:
        value = self.local_error(name, degree)
        is_number = isinstance(value, Real) or inputs.is_scalar(value, "iuf")
        if not (is_number and 0 <= value < math.inf):
            raise ValueError(
                f"local_error({name}, {degree}) must be a finite number from 0 up; got {value!r}."
            )
        return float(value)
