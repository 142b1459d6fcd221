"""Quarks and quarklets of degree 0 as short sums of B-splines, and the two-scale relation.

Level j has 2^j + 5 B-splines on 2^j equal cells, with multiple knots at the ends. A fine level
looks like a small one with a longer middle, so everything is computed on a small level and moved.
"""

from functools import cache

import numpy as np
import scipy
from scipy import sparse

from jaxquark.frame import Frame
from jaxquark.frame.indices import WRAPPED_LEVEL, Kind, Rows
from jaxquark.frame.splines import boundary_count
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.quadrature import gauss

FRAME = Frame(order=6, enriched=True)
DEGREE = FRAME.order - 1
SMALL = 6  # the finest level that is computed
REACH = 12  # cells to each side of its own pair that an element may cover
FIRST_QUARKLETS = 3  # the level of their B-splines; coarser ones span the side, as polynomials do
NEGLIGIBLE = 1e-12  # of an entry that would be zero without rounding


def bsplines(level: int, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each point, the values of the B-splines that meet its cell, and the first one's number."""
    cells = np.minimum(t * 2.0**level, 2**level - 1).astype(np.int64)
    moved = _moved(level, cells)
    matrix = _design(min(level, SMALL), t * 2.0**level - moved)
    return matrix.data.reshape(-1, FRAME.order), matrix.indices[:: FRAME.order] + moved


def refinement(level: int, coarse: np.ndarray) -> sparse.csc_array:
    """Some B-splines of the level before, as columns of coefficients on this one."""
    moved = _moved(level, 2 * coarse) // 2
    return _moved_down(_refinement(min(level, SMALL))[:, coarse - moved], 2 * moved, level)


def elements(
    level: int, quarks: np.ndarray, quarklets: np.ndarray, is_periodic: bool
) -> tuple[Rows, sparse.csc_array]:
    """The rows of the frame elements with these shifts, and their coefficients on the level."""
    quarklets = quarklets[: len(quarklets) * (level >= FIRST_QUARKLETS)]
    seam = quarks[:0]
    if is_periodic:
        (quarks, seam), edge = _periodic(level, quarks), _BOUNDARY_QUARKLETS
        quarklets = quarklets[(quarklets >= edge) & (quarklets < 2 ** (level - 1) - edge)]
    rows, columns, small = [], [], min(level, SMALL)
    for kind, shifts, stride in (
        (Kind.QUARK, quarks, 1),
        (Kind.WRAPPED, seam, 1),
        (Kind.PAPER, quarklets, 2),
    ):
        if len(shifts):
            moved, (first, masks) = _moved(level, stride * shifts), _masks(small, kind)
            chosen = masks[:, shifts - moved // stride - first] * 2 ** ((level - small) / 2)
            if kind == Kind.WRAPPED:  # half of it lies at the upper end
                is_upper = chosen.indices > 2**small // 2
                chosen = _moved_down(chosen, moved, level)
                chosen.indices += is_upper * (2**level - 2**small)
            else:
                chosen = _moved_down(chosen, moved, level)
            rows.append(_rows(level, kind, shifts))
            columns.append(chosen)
    if not rows:
        return np.zeros((0, 4), int), sparse.csc_array((2**level + DEGREE, 0))
    return np.concatenate(rows), sparse.hstack(columns, "csc")


def quarks_at(
    t: np.ndarray, level: int, shifts: np.ndarray, is_periodic: bool
) -> tuple[Rows, sparse.csr_array]:
    """The rows of the quarks with these ascending shifts, and their values at points."""
    shifts, seam = _periodic(level, shifts) if is_periodic else (shifts, shifts[:0])
    (values, first), wrapped = bsplines(level, t), _rows(level, Kind.WRAPPED, seam)
    own = first[:, None] + np.arange(-DEGREE, 1)
    point, slot = np.nonzero(np.isin(own, shifts))
    entries = values[point, slot] * 2 ** (level / 2), (point, shifts.searchsorted(own[point, slot]))
    matrix = sparse.csr_array(entries, (len(t), len(shifts)))
    if len(seam):
        matrix = sparse.hstack([matrix, Dictionary(FRAME, wrapped).sample(t)], "csr")
    return np.r_[_rows(level, Kind.QUARK, shifts), wrapped], matrix


def _periodic(level: int, quarks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inner quarks, and the wrapped ones that take the place of any others."""
    quarks = quarks[: len(quarks) * (level >= WRAPPED_LEVEL)]
    is_inner = (quarks >= 0) & (quarks < 2**level - DEGREE)
    return quarks[is_inner], np.arange(-DEGREE, 0)[: DEGREE * (not is_inner.all())]


_BOUNDARY_QUARKLETS = boundary_count(FRAME.order, FRAME.vanishing_moments)


def _rows(level: int, kind: Kind, shifts: np.ndarray) -> Rows:
    return np.outer(shifts, [0, 0, 1, 0]) + [0, level - (kind == Kind.PAPER), 0, kind]


def _moved(level: int, cells: np.ndarray) -> np.ndarray:
    """By how many cells a place lies to the right of a like one on the small level."""
    return np.clip(cells - 2**SMALL // 2, 0, max(2**level - 2**SMALL, 0))


def _moved_down(columns: sparse.csc_array, moved: np.ndarray, level: int) -> sparse.csc_array:
    indices = columns.indices + moved.astype(np.int64).repeat(np.diff(columns.indptr))
    shape = 2**level + DEGREE, columns.shape[1]
    return sparse.csc_array((columns.data, indices, columns.indptr), shape)


def _design(level: int, cells: np.ndarray) -> sparse.csr_array:
    knots = np.arange(-DEGREE, 2.0**level + FRAME.order).clip(0, 2**level)
    return scipy.interpolate.BSpline.design_matrix(cells, knots, DEGREE, extrapolate=True)


def _points(level: int) -> np.ndarray:
    return gauss(np.linspace(0, 1, 2**level + 1), FRAME.order).points


def _coefficients(level: int, values: np.ndarray) -> sparse.csc_array:
    found = np.linalg.lstsq(_design(level, _points(level) * 2**level).toarray(), values)[0]
    return sparse.csc_array(found * (abs(found) > NEGLIGIBLE * abs(found).max(axis=0)))


@cache
def _refinement(level: int) -> sparse.csc_array:
    return _coefficients(level, _design(level - 1, _points(level) * 2 ** (level - 1)).toarray())


@cache
def _masks(level: int, kind: Kind) -> tuple[int, sparse.csc_array]:
    """The first shift, and the coefficients for each shift from there."""
    first = 0 if kind == Kind.PAPER else -DEGREE
    end = {Kind.QUARK: 2**level, Kind.WRAPPED: 0, Kind.PAPER: 2 ** (level - 1)}[kind]
    rows = _rows(level, kind, np.arange(first, end))
    return first, _coefficients(level, Dictionary(FRAME, rows).sample(_points(level)))
