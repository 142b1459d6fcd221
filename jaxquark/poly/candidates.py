"""The frame elements that are worth trying along one axis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxquark._util.arrays import distinct
from jaxquark.frame import Frame
from jaxquark.frame.boundary import Ends, pinned_polynomials
from jaxquark.frame.indices import BREAK_DEGREE, WRAPPED_LEVEL, Kind, Rows
from jaxquark.frame.parameters import BREAK_BITS, MAX_LEVEL
from jaxquark.poly.series import Series, overlaps, project

Cells = Int[np.ndarray, "n 2"]  # the level and the shift of dyadic intervals

TOP_DEGREE = 7  # of the splines: the elements of order m get the degrees p up to 8 - m
ROOT_POLYNOMIALS = 24  # that compete with splines; more would need a finer Gauss rule
# Up to so many breaks have three levels of one-sided B-splines, even where nothing is rough.
FEW_BREAKS = 16


class Topology(NamedTuple):
    """Where the functions of an axis need not be smooth, and whether its ends are joined."""

    knots: np.ndarray = np.zeros(0)  # the breaks inside the unit interval
    jumps: np.ndarray = np.zeros(0, bool)  # at which of them the functions are not continuous
    is_periodic: bool = False

    @property
    def edges(self) -> np.ndarray:
        """The ends of the segments. On a periodic axis the first one lies across the seam."""
        if self.is_periodic:
            return np.r_[self.knots[-1:] - 1, self.knots]
        return np.r_[0, self.knots, 1]


INTERVAL = Topology()


def rough_cells(
    mesh: np.ndarray,
    series: Series,
    threshold_sq: float,
    max_level: int,
    topology: Topology = INTERVAL,
    density: np.ndarray | None = None,
) -> Cells:
    """The dyadic intervals on which functions are not near a polynomial. The roughest come first.

    An interval also counts if it is rough when moved up by half its width. A kink or a jump at a
    dyadic point would otherwise lie in none. The parts on the two sides of a break count apart.
    """
    shifts, knots, cells, errors_sq = np.zeros(1), topology.knots, [], []
    if topology.is_periodic:  # continue by a period below 0
        mesh, knots, shifts = np.r_[mesh[:-1] - 1, mesh], np.r_[knots - 1, knots], np.r_[-0.5, 0]
        series, density = np.r_[series, series], None if density is None else np.tile(density, 2)
    edges = np.r_[-1, knots, 1]
    for level in range(max_level):
        low, width = shifts * 2.0**-level, np.full(len(shifts), 2.0**-level)
        cell, segment = overlaps(edges, low, width)
        start = np.maximum(low[cell], edges[segment])
        length = np.minimum((low + width)[cell], edges[segment + 1]) - start
        _, parts_sq = project(mesh, series, start, length, TOP_DEGREE - 1, density=density)
        rough = (distances_sq := np.bincount(cell, parts_sq)) > threshold_sq
        cells.append(np.c_[np.full(rough.sum(), level), shifts[rough] % 2**level].astype(int))
        errors_sq.append(distances_sq[rough])
        if not len(shifts := np.unique(2 * shifts[rough, None] + [0, 0.5, 1])):
            break
    roughest_first = np.argsort(-np.concatenate(errors_sq), kind="stable")
    return distinct(np.concatenate(cells)[roughest_first])[0]


def polynomials(count: int, pinned: Ends = (False, False), is_periodic: bool = False) -> Rows:
    """A basis of the first `count` polynomials that are zero at the pinned ends, or periodic."""
    if any(pinned):
        return pinned_polynomials(count - 1, pinned)
    rows = _rows(np.zeros((1, 2), int), Kind.WAVE if is_periodic else Kind.POLYNOMIAL, count - 1)
    rows[0, 3] = Kind.POLYNOMIAL
    return rows


def within(
    most: int, frame: Frame, cells: Cells, topology: Topology = INTERVAL
) -> tuple[Rows, bool]:
    """The candidates of as many intervals as give `most`, and whether that left any out."""
    count = len(cells)
    while len(rows := candidates(frame, cells[:count], topology)) > most and count:
        count = count * most // len(rows)
    return rows, count < len(cells)


def candidates(frame: Frame, cells: Cells, topology: Topology = INTERVAL) -> Rows:
    """The root's elements, those at and beside the given intervals, and those of the breaks."""
    order, j0 = frame.order, frame.coarsest_level
    cells = cells[cells[:, 0] >= j0]
    coarse = np.array([(j0 - 1, shift) for shift in range(1 - order, 2**j0)])
    degree = TOP_DEGREE + 1 - order
    if not frame.enriched:
        near = _shifted(cells, range(-1, 2))
        near = near[(near[:, 1] >= 0) & (near[:, 1] < 1 << near[:, 0])]
        rows = [_rows(coarse, Kind.PAPER, 2 * degree + 3), _rows(near, Kind.PAPER, degree + 3)]
        return np.concatenate(rows)
    quarks = _shifted(cells * [1, 2] + [1, 0], range(1 - order, 2))
    rows = [polynomials(ROOT_POLYNOMIALS, is_periodic=topology.is_periodic)]
    if topology.is_periodic:
        level, shift = quarks[quarks[:, 0] >= WRAPPED_LEVEL].T
        quarks = np.unique(np.c_[level, (shift + order - 1) % (1 << level) + 1 - order], axis=0)
        rows.append(_rows(quarks[quarks[:, 1] < 0], Kind.WRAPPED, degree))
        quarks = quarks[quarks[:, 1] >= 0]
    elif j0:
        rows.append(_rows(coarse, Kind.PAPER, degree))
    rows.append(_rows(quarks, Kind.QUARK, degree))
    if len(topology.knots):
        rows += [_on_segments(topology), *_one_sided(topology, cells)]
    return np.concatenate(rows)


def _on_segments(topology: Topology) -> Rows:
    """A basis of the piecewise polynomials, which is continuous at the kinks unless it wraps."""
    edges = (topology.edges * 2**BREAK_BITS).astype(np.int64)
    segments = np.c_[edges[:-1], edges[1:]]
    rows = _rows(segments, Kind.SEGMENT, BREAK_DEGREE)
    if topology.is_periodic:
        return rows
    rows[rows[:, 0] == 1, 3] = Kind.RISE
    steps = np.c_[edges[1:-1], np.full(len(topology.knots), edges[-1])][topology.jumps]
    return np.r_[rows[rows[:, 0] > 0], _rows(steps, Kind.SEGMENT, 0)]


def _one_sided(topology: Topology, cells: Cells) -> list[Rows]:
    """B-splines at each side of each break, down to the finest level that is rough beside it."""
    lengths, (levels, shifts), rows = np.diff(topology.edges), cells.T, []
    is_few = len(topology.knots) <= FEW_BREAKS
    for n, (knot, jumps) in enumerate(zip(topology.knots, topology.jumps)):
        finest = levels[abs(knot * 2.0**levels - shifts - 0.75) <= 1].max(initial=0) + 1
        sides = (Kind.BEFORE, lengths[n], knot), (Kind.AFTER, np.roll(lengths, -1)[n], 1 - knot)
        for kind, length, room in sides:
            first = int(np.ceil(-np.log2(length)))
            own = np.arange(first, min(max((first + 2) * is_few, finest), MAX_LEVEL) + 1)
            places = np.c_[own, np.full(len(own), int(knot * 2**BREAK_BITS))]
            degree, level, _, _ = (tried := _rows(places, kind, BREAK_DEGREE - 1)).T
            rows.append(tried[((degree + 1) / 2.0**level <= room) & (jumps | (degree > 0))])
    return rows


def _shifted(cells: Cells, steps: range) -> Cells:
    return np.unique(np.concatenate([cells + [0, step] for step in steps]), axis=0)


def _rows(cells: Cells, kind: Kind, top_degree: int) -> Rows:
    degrees = np.tile(np.arange(top_degree + 1), len(cells))
    return np.c_[degrees, np.repeat(cells, top_degree + 1, axis=0), np.full(len(degrees), kind)]
