"""What the tree of `adapt` gains over splitting the worst cell at a fixed degree.

python -m experiments.paper.tree_ablation [names]

The other methods stop at the true error of `adapt` at 1e-6. They are plain NumPy, and know their
local errors far better than it does: from 32 Gauss points along each axis of every cell.
"""

import heapq
import sys
from functools import cache

import jax
import numpy as np

import jaxquark as jq
from experiments.benchmarks.traced import adapted
from experiments.report import geometric_mean, print_table
from jaxquark.poly.quadrature import legendre, unit_gauss
from jaxquark.tree.functionals import modified_errors
from tests.support.battery import BATTERY, Case, true_error

NODES, WEIGHTS = unit_gauss(32)
ANALYSIS = legendre(NODES, len(NODES) - 1).T * WEIGHTS
TOP = 11  # the degree of `adapt`
FIXED = 5, 7, 9, TOP

Node = tuple[int, int]  # the level and the shift in a binary tree


class LocalErrors:
    """The squared errors of polynomials on a tree of cells, each halved where it is rougher."""

    def __init__(self, case: Case, degree: int = TOP) -> None:
        self.f, self.axes, self.degree = case.f, len(case.rough), degree
        self._cell, self._energies = cache(self._cell), cache(self._energies)

    def __call__(self, node: Node, degree: int) -> float:
        """With at most this degree along each axis."""
        highest = np.indices(self._energies(node).shape).max(axis=0)
        return float(self._energies(node)[highest > min(degree, self.degree)].sum())

    def _energies(self, node: Node) -> np.ndarray:
        low, width = self._cell(node)
        values = self.f(*np.meshgrid(*(low[:, None] + width[:, None] * NODES), indexing="ij"))
        return (
            ANALYSIS @ values @ ANALYSIS.T if self.axes == 2 else ANALYSIS @ values
        ) ** 2 * width.prod()

    def _cell(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        if node == (0, 0):
            return np.zeros(self.axes), np.ones(self.axes)
        parent = node[0] - 1, node[1] // 2
        (low, width), energies = self._cell(parent), self._energies(parent)
        tails = [energies[degrees > self.degree].sum() for degrees in np.indices(energies.shape)]
        step = width / 2 * (np.arange(self.axes) == np.argmax(tails))
        return low + node[1] % 2 * step, width - step


def greedy(case: Case, goal_sq: float, degree: int, modified: bool = False) -> int:
    """The terms after splitting the cell with the largest e, or ẽ, until the goal is met."""
    errors = LocalErrors(case, degree)
    heap = [(-(errors((0, 0), degree) ** 0.5), errors((0, 0), degree), (0, 0))]
    while sum(error_sq for _, error_sq, _ in heap) > goal_sq:
        priority, _, (level, shift) = heapq.heappop(heap)
        for child in (level + 1, 2 * shift), (level + 1, 2 * shift + 1):
            error = np.sqrt(errors(child, degree))
            key = modified_errors(error, -priority, level + 1) if modified else error
            heapq.heappush(heap, (-float(key), error**2, child))
    return len(heap) * (degree + 1) ** errors.axes


def near_best(case: Case, goal_sq: float) -> int:
    """The terms of the paper's algorithm, where Ẽ and the count of refinements set the degrees."""
    errors = LocalErrors(case)

    @cache
    def constant(node: Node) -> float:
        """e_0, scaled down where quadrature would break subadditivity."""
        if node == (0, 0):
            return errors(node, 0)
        level, shift = node
        both, parent = (
            errors(node, 0) + errors((level, shift ^ 1), 0),
            constant((level - 1, shift // 2)),
        )
        return errors(node, 0) * (parent / both if both > parent else 1)

    def local_error(node: Node, degree: int) -> float:
        return min(constant(node), errors(node, degree))

    tol = (goal_sq / constant((0, 0))) ** 0.5
    tree = jq.grow_tree(local_error, steps=10**5, tol=tol, dimension=1)
    return int(np.sum((np.minimum(tree.degrees[tree.leaves], TOP) + 1) ** errors.axes))


def terms(name: str) -> list[int]:
    case, c = BATTERY[name], adapted(name, 1e-6)
    goal_sq = true_error(case, c, order=8) ** 2 * float(np.sum(np.asarray(c.coefficients) ** 2))
    fixed = [greedy(case, goal_sq, degree) for degree in FIXED]
    return [
        fixed[-1],
        min(fixed),
        greedy(case, goal_sq, TOP, True),
        near_best(case, goal_sq),
        int(c.size),
    ]


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    sizes = {name: terms(name) for name in names or BATTERY}
    ratios = np.array([np.divide(row, row[-1]) for row in sizes.values()])
    rows = [[name, *row] for name, row in sizes.items()] + [
        ["Over `adapt`", *map(geometric_mean, ratios.T)]
    ]
    columns = (
        "Worst cell, degree 11",
        "Worst cell, best degree",
        "Largest ẽ, degree 11",
        "The paper's steps",
    )
    print_table(["Function", *columns, "`adapt`"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
