"""The candidate frame elements along one axis, and their values at the points of a fit."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxquark.axis.dictionary import Dictionary
from jaxquark.fitting.settings import DEFAULT_FRAME
from jaxquark.frame.indices import Kind, Rows, owners
from jaxquark.frame.parameters import MAX_LEVEL

FRAME = DEFAULT_FRAME
FIRST_QUARKLETS = 2  # their level; coarser ones span the whole side, as the polynomials do
BASE_PENALTY_WEIGHT = 0.25  # that of the constant
SPLINE_PENALTY_WEIGHT = 2  # added: a spline chosen too early for smooth data takes many to undo
GAP_MARGIN = 0.99  # a gap that equals a cell, up to rounding, must not bring a further level
POLYNOMIALS = 32  # beyond this degree the splines do as well, and they are cheaper to evaluate


class AxisCandidates:
    """The candidate elements of one axis, scaled to a height of about 1.

    More are appended as a fit goes on; none changes its index.

    Args:
        points: Where values are needed, in any order.
        sites: Where the data are. No element is much finer than their spacing.
        min_sites: A cell with fewer sites only gets elements once those of its parent are in use.
    """

    def __init__(self, points: np.ndarray, sites: np.ndarray, min_sites: float = 0) -> None:
        self._order = np.argsort(points, kind="stable")
        self._points, self._sites, self._min_sites = (
            points[self._order],
            np.unique(sites),
            min_sites,
        )
        self.rows: Rows = np.zeros((0, 4), int)
        self.values = sparse.csc_array((len(points), 0))
        self.heights, self.supports = np.zeros(0), np.zeros((0, 2))
        degrees = np.arange(min(len(self._sites), POLYNOMIALS))
        self._append(np.outer(degrees, [1, 0, 0, 0]) + [0, 0, 0, Kind.POLYNOMIAL])

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def penalty_weights(self) -> Float[np.ndarray, " element"]:
        """The weights of the penalty: a term costs `term_penalty` times the sum of its two.

        A weight grows like the logarithm of the number of elements that are no finer. So does the
        largest reduction of the squared error that one of them achieves on pure noise.
        """
        degree, level = self.rows[:, :2].T
        splines = SPLINE_PENALTY_WEIGHT + np.log(2.0**level + FRAME.order - 1)
        return BASE_PENALTY_WEIGHT + np.where(level > 0, splines, np.log1p(degree))

    def refine(
        self, residual_sq: Float[np.ndarray, " point"], term_penalty: float, used: np.ndarray
    ) -> None:
        """Add the elements of each dyadic cell whose squared residual could outweigh a penalty."""
        cumulative_sq = np.r_[0, np.cumsum(residual_sq[self._order])]
        used_levels, used_shifts = owners(FRAME, self.rows[used])
        shifts, found = np.zeros(1, int), []
        for level in range(MAX_LEVEL):
            ends = (shifts + [[0], [1]]) / 2**level
            ends[ends == 1] = np.inf
            sites = np.diff(np.searchsorted(self._sites, ends), axis=0)[0]
            error_sq = np.diff(cumulative_sq[np.searchsorted(self._points, ends)], axis=0)[0]
            near = used_shifts[used_levels == level - 1, None] + [-1, 0, 1]
            eligible = (sites >= self._min_sites) | np.isin(shifts // 2, near)
            wanted = self._meet_shorter_gaps(ends, level) & (error_sq > term_penalty / FRAME.order)
            found.append(_elements(level, shifts[wanted & eligible]))
            deeper = eligible | np.isin(shifts, _ancestors(used_levels, used_shifts, level))
            shifts = (2 * shifts[wanted & deeper, None] + [0, 1]).ravel()
            if not len(shifts):
                break
        rows = np.concatenate(found)
        if len(new := rows[~np.isin(_keys(rows), _keys(self.rows))]):
            self._append(new)

    def _meet_shorter_gaps(self, ends: np.ndarray, level: int) -> np.ndarray:
        """Which cells meet a gap between sites that is shorter than they are."""
        short = np.flatnonzero(np.diff(self._sites) < GAP_MARGIN / 2**level)
        begun = np.searchsorted(self._sites[short], ends[1], "right")
        return begun > np.searchsorted(self._sites[short + 1], ends[0])

    def _append(self, rows: Rows) -> None:
        dictionary = Dictionary(FRAME, rows)
        atoms = dictionary.atoms
        heights = np.abs(atoms.pieces).sum(axis=2).max(axis=1)
        heights = np.where(atoms.legendre < 0, heights, np.sqrt(2 * rows[:, 0] + 1))
        heights /= dictionary.weights
        parts = []
        for block in dictionary.blocks(self._points):
            part = sparse.csr_array(block.values / heights[block.columns])
            entries = part.data, block.columns.astype(np.int32)[part.indices], part.indptr
            parts.append(sparse.csr_array(entries, (part.shape[0], len(rows))))
        values = sparse.vstack(parts, "csr")[np.argsort(self._order)].tocsc()
        self.values = sparse.hstack([self.values, values], "csc")
        self.by_point = self.values.astype(np.float32).tocsr()
        self.rows, self.heights = np.r_[self.rows, rows], np.r_[self.heights, heights]
        self.supports = np.r_[self.supports, np.c_[atoms.start, atoms.end]]


def _ancestors(levels: np.ndarray, shifts: np.ndarray, level: int) -> np.ndarray:
    return shifts[levels >= level] >> (levels[levels >= level] - level)


def _elements(level: int, shifts: Int[np.ndarray, " cell"]) -> Rows:
    """The quarklets of some cells, and the quarks of the next level that meet them."""
    quarks = np.unique(2 * shifts[:, None] + np.arange(1 - FRAME.order, 2))
    quarklets = shifts if level >= FIRST_QUARKLETS else shifts[:0]
    return np.r_[
        np.outer(quarks, [0, 0, 1, 0]) + [0, level + 1, 0, Kind.QUARK],
        np.outer(quarklets, [0, 0, 1, 0]) + [0, level, 0, Kind.PAPER],
    ]


def _keys(rows: Rows) -> np.ndarray:
    """A number that tells splines apart."""
    return (rows[:, 2] * (MAX_LEVEL + 1) + rows[:, 1]) * len(Kind) + rows[:, 3]
