"""The frame elements that are worth trying along one axis."""

import numpy as np
from jaxtyping import Int

from jaxquark._util.arrays import distinct
from jaxquark.axis.cells import Series, project
from jaxquark.frame import Frame
from jaxquark.frame.boundary import Ends, pinned_polynomials
from jaxquark.frame.indices import Kind, Rows

Cells = Int[np.ndarray, "n 2"]  # the level and the shift of dyadic intervals

TOP_DEGREE = 7  # of the splines: the elements of order m get the degrees p up to 8 - m
ROOT_POLYNOMIALS = 24  # that compete with splines; more would need a finer Gauss rule


def rough_cells(breaks: np.ndarray, series: Series, threshold_sq: float, max_level: int) -> Cells:
    """The dyadic intervals on which functions are not near a polynomial. The roughest come first.

    An interval also counts if it is rough when moved up by half its width. A kink or a jump at a
    dyadic point would otherwise lie in none.
    """
    shifts, cells, errors_sq = np.zeros(1), [], []
    for level in range(max_level):
        width = np.full(len(shifts), 2.0**-level)
        _, distances_sq = project(breaks, series, shifts * width, width, TOP_DEGREE - 1)
        rough = distances_sq > threshold_sq
        cells.append(np.c_[np.full(rough.sum(), level), shifts[rough].astype(int)])
        errors_sq.append(distances_sq[rough])
        if not len(shifts := np.unique(2 * shifts[rough, None] + [0, 0.5, 1])):
            break
    roughest_first = np.argsort(-np.concatenate(errors_sq), kind="stable")
    return distinct(np.concatenate(cells)[roughest_first])[0]


def polynomials(count: int, pinned: Ends = (False, False)) -> Rows:
    """A basis of the polynomials of a degree below `count` that are zero at the pinned ends."""
    if any(pinned):
        return pinned_polynomials(count - 1, pinned)
    return _rows(np.zeros((1, 2), int), Kind.POLYNOMIAL, count - 1)


def within(most: int, frame: Frame, cells: Cells) -> tuple[Rows, bool]:
    """The candidates of as many intervals as give `most`, and whether that left any out."""
    count = len(cells)
    while len(rows := candidates(frame, cells[:count])) > most and count:
        count = count * most // len(rows)
    return rows, count < len(cells)


def candidates(frame: Frame, cells: Cells) -> Rows:
    """The root's elements, and those at and beside the given intervals."""
    order, j0 = frame.order, frame.coarsest_level
    cells = cells[cells[:, 0] >= j0]
    coarse = np.array([(j0 - 1, shift) for shift in range(1 - order, 2**j0)])
    degree = TOP_DEGREE + 1 - order
    if frame.enriched:
        quarks = _shifted(cells * [1, 2] + [1, 0], range(1 - order, 2))
        rows = [
            polynomials(ROOT_POLYNOMIALS),
            _rows(coarse if j0 else coarse[:0], Kind.PAPER, degree),
            _rows(quarks, Kind.QUARK, degree),
        ]
    else:
        near = _shifted(cells, range(-1, 2))
        near = near[(near[:, 1] >= 0) & (near[:, 1] < 1 << near[:, 0])]
        rows = [_rows(coarse, Kind.PAPER, 2 * degree + 3), _rows(near, Kind.PAPER, degree + 3)]
    return np.concatenate(rows)


def _shifted(cells: Cells, steps: range) -> Cells:
    return np.unique(np.concatenate([cells + [0, step] for step in steps]), axis=0)


def _rows(cells: Cells, kind: Kind, top_degree: int) -> Rows:
    degrees = np.tile(np.arange(top_degree + 1), len(cells))
    return np.c_[degrees, np.repeat(cells, top_degree + 1, axis=0), np.full(len(degrees), kind)]
