"""The paper's local errors for L2 (Definition 5.1), tabulated one level of nodes at a time.

e_p(v) is the energy above degree p that the chain Υ(v) owns, plus all that refining v could reach.
Every entry is a sum of non-negative terms, as a difference of energies would lose the small ones.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxquark._util.arrays import runs
from jaxquark.tree.inputs import OwnedTerms
from jaxquark.tree.nodes import NONE, ErrorTable, X, Y, distinct


class Cells(NamedTuple):
    """The nodes with α = 0 on the way to any owner, and their siblings."""

    halves: Int[np.ndarray, "cell axis 2"]  # NONE if a move is closed or the cell is a dead end
    parents: list[np.ndarray]  # the cells that have halves, for each depth j1 + j2
    owner: Int[np.ndarray, " term"]


def tabulate(terms: OwnedTerms) -> tuple[ErrorTable, Int[np.ndarray, " term"]]:
    """The table of local errors, and the node that owns each term."""
    cells = _find_cells(terms)
    below = _energy_below(cells, terms)
    first, last, excess = _energy_of_chains(cells, terms)

    # Each cell with both moves gets two copies: all those that allow X, then those that allow Y.
    count, forks = len(below), np.flatnonzero(cells.halves[:, X, 0] != NONE)
    copies = count + np.arange(2 * len(forks)).reshape(2, -1)
    children = np.full((count + copies.size, 2, 3), NONE, np.int32)
    children[:count, :, :2] = cells.halves
    for axis in (X, Y):
        children[forks, 1 - axis, 2] = copies[axis]
        children[copies[axis], axis, :2] = cells.halves[forks, axis]

    # The sums of e_0 after the two moves differ only in the energy of degree 0 that the halves own.
    constant = np.bincount(cells.owner, terms.energy * (terms.degree == 0), count)
    gain = constant[cells.halves[forks]].sum(axis=2)
    move = np.full(len(children), Y)
    move[forks[gain[:, X] >= gain[:, Y]]] = move[copies[X]] = X

    table = ErrorTable(
        terms.dimension,
        children,
        move,
        floor=np.concatenate([below[:, X] + below[:, Y], *below[forks].T]),
        first=np.concatenate([first, last[forks], first[forks]]),  # only Y's copy is a chosen child
        last=np.concatenate([last, last[forks], last[forks]]),
        excess=excess,
        exponent=terms.exponent,
    )
    return table, cells.owner


def _find_cells(terms: OwnedTerms) -> Cells:
    """Walk from the root to all owners at once, first along x and then along y."""
    depths = terms.owner[0] + terms.owner[2]
    example, number = distinct(depths, *terms.owner[[0, 1, 3]])
    depths, (j1, k1, _, k2) = depths[example], terms.owner[:, example]
    place = np.zeros(len(example), np.int64)  # of each walker, among the cells of its depth
    forks = np.array([terms.dimension == 2])  # whether each of these cells allows both moves
    parents: list[np.ndarray] = []
    halves, starts = [], [0]
    while len(forks):
        depth = len(parents)
        going = slice(np.searchsorted(depths, depth, "right"), None)
        is_parent = np.bincount(place[going], minlength=len(forks)) > 0
        sizes: np.ndarray = is_parent * np.where(forks, 4, 2)  # halves along y, then along x
        eldest = np.cumsum(sizes) - sizes
        along_x = j1[going] > depth
        turns = np.where(along_x, k1[going], k2[going])
        remaining = np.where(along_x, j1[going], depths[going]) - depth - 1
        place[going] = eldest[place[going]] + 2 * along_x + (turns >> remaining & 1)

        parents.append(starts[-1] + np.flatnonzero(is_parent))
        starts.append(starts[-1] + len(forks))
        slots = np.array([[2], [3], [0], [1]])
        halves.append(np.where(slots < sizes, starts[-1] + eldest + slots, NONE).astype(np.int32))
        forks = runs(sizes)[1] >= 2
    owner = (np.array(starts)[depths] + place)[number]
    return Cells(np.hstack(halves).T.reshape(-1, 2, 2), parents, owner)


def _energy_below(cells: Cells, terms: OwnedTerms) -> np.ndarray:
    """The energy in and under the halves of each cell, for each axis."""
    count = len(cells.halves)
    total = np.bincount(cells.owner, terms.energy, count + 1).astype(float)  # the last is NONE's
    below = np.zeros((count, 2))
    for parents in reversed(cells.parents):
        halves = total[cells.halves[parents]]
        below[parents] = sums = halves[..., 0] + halves[..., 1]
        total[parents] += sums[:, X] + sums[:, Y]
    return below


def _energy_of_chains(cells: Cells, terms: OwnedTerms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The energy above each degree that a cell's chain owns, as `ErrorTable` stores it.

    Whichever moves led to a cell, its chain takes over energy only if it is a lower half along y.
    """
    lower = cells.halves[:, Y, 0]
    top = np.zeros(len(lower), np.int64)  # the highest degree in each chain
    np.maximum.at(top, cells.owner, terms.degree)
    for parents in cells.parents:
        top[lower[parents]] = np.maximum(top[lower[parents]], top[parents])
    last = np.cumsum(top + 1) - 1
    first = last - top

    own = np.bincount(first[cells.owner] + terms.degree, terms.energy)
    entries = np.flatnonzero(own)
    degrees = np.zeros(len(own), np.int64)
    degrees[first[cells.owner] + terms.degree] = terms.degree
    run, back = runs(degrees[entries])
    excess = np.bincount(entries[run] - 1 - back, own[entries][run], last[-1] + 1).astype(float)
    for parents in cells.parents:
        run, degree = runs(top[parents])
        excess[first[lower[parents]][run] + degree] += excess[first[parents][run] + degree]
    return first, last, excess
