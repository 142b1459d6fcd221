"""The frame elements that are worth trying along one axis."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxquark.axis.quadrature import legendre, unit_gauss
from jaxquark.fitting.proxy import DEGREE, energy
from jaxquark.fitting.separation import Piecewise, restriction
from jaxquark.frame import Frame
from jaxquark.frame.indices import Kind, Rows
from jaxquark.frame.parameters import MAX_LEVEL

Cells = Int[np.ndarray, "n 2"]  # the level and the shift of dyadic intervals

TOP_DEGREE = 7  # of the splines: the elements of order m get the degrees p up to 8 - m
ROOT_POLYNOMIALS = 24  # that compete with splines; more would need a finer Gauss rule
HALVING = restriction(np.array([0, 0.5]), np.array([0.5, 0.5]))


def rough_cells(functions: Piecewise, threshold: float, max_level: int) -> Cells:
    """The dyadic intervals on which the functions are not within `threshold` of a polynomial.

    The roughest come first.
    """
    width = np.diff(functions.breaks)
    cells = np.stack([-np.log2(width).round(), functions.breaks[:-1] / width], axis=1).astype(int)
    found = [
        *_above(cells, functions.coefficients),
        *_below(cells, functions.coefficients, threshold),
        *_across(functions, threshold),
    ]
    cells, roughness = map(np.concatenate, zip(*found))
    wanted = (roughness > threshold**2) & (cells[:, 0] < max_level)
    cells = cells[wanted][np.argsort(-roughness[wanted], kind="stable")]
    return cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])]


def _above(cells: Cells, coefficients: np.ndarray) -> Iterator[tuple[Cells, np.ndarray]]:
    """The squared roughness of the ancestors of a partition's cells."""
    cells, coefficients, beyond = cells.copy(), coefficients.copy(), np.zeros(len(cells))
    while len(cells) > 1:
        left, right = np.flatnonzero(cells[:, 0] == cells[:, 0].max()).reshape(-1, 2).T
        halves = np.stack([coefficients[left], coefficients[right]], axis=1)
        whole = (HALVING.swapaxes(1, 2) @ halves).sum(axis=1)
        beyond[left] += beyond[right] + energy(halves - HALVING @ whole[:, None])
        cells[left], coefficients[left] = cells[left] // [1, 2] - [1, 0], whole
        yield cells[left], beyond[left] + energy(whole[:, TOP_DEGREE:])
        cells, coefficients, beyond = (
            np.delete(a, right, 0) for a in (cells, coefficients, beyond)
        )


def _below(
    cells: Cells, coefficients: np.ndarray, threshold: float
) -> Iterator[tuple[Cells, np.ndarray]]:
    """The same for the cells, and for their descendants as long as those are rough."""
    while len(cells):
        roughness = energy(coefficients[:, TOP_DEGREE:])
        yield cells, roughness
        rough = roughness > threshold**2
        cells = (cells[rough, None] * [1, 2] + [[1, 0], [1, 1]]).reshape(-1, 2)
        coefficients = (HALVING @ coefficients[rough, None]).reshape(-1, *coefficients.shape[1:])


def _across(functions: Piecewise, threshold: float) -> Iterator[tuple[Cells, np.ndarray]]:
    """The same for cells that end at a break, each moved by half its width to straddle it.

    A kink or a jump on a break would otherwise lie in no cell.
    """
    breaks, (t, w) = functions.breaks[1:-1], unit_gauss(DEGREE + 1)
    analysis = (legendre(t, DEGREE).T * w)[TOP_DEGREE:]
    for level in range(1, MAX_LEVEL):
        ends, width = breaks * 2.0**level, 2.0**-level
        if len(here := np.flatnonzero(ends % 1 == 0)):
            values = functions((breaks[here, None] + width * (t - 0.5)).ravel())
            roughness = energy(analysis @ values.reshape(len(here), len(t), -1)) * width
            yield np.c_[np.full(len(here), level), ends[here].astype(int) - 1], roughness
            breaks = np.delete(breaks, here[roughness <= threshold**2])


def least_degree(cells: Cells) -> float:
    """Below this degree, polynomials on the whole interval cannot vary within the finest cell."""
    ends = (cells[:, 1:] + [0, 1]) / 2.0 ** cells[:, :1]
    return 1 / np.diff(np.arcsin(np.sqrt(ends))).min(initial=1)


def polynomials(count: int) -> Rows:
    return _rows(np.zeros((1, 2), int), Kind.POLYNOMIAL, count - 1)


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
            _rows(cells[cells[:, 0] >= 2], Kind.PAPER, degree),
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
