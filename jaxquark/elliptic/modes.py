"""Continuous piecewise polynomials on one axis: by their values at nodes, or in eigenfunctions."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from numpy.polynomial import legendre as series
from numpy.typing import ArrayLike

from jaxquark._util.arrays import along
from jaxquark.domain.axes import AxisMap
from jaxquark.formats.partition import DEGREE
from jaxquark.frame.parameters import MAX_LEVEL, on_grid_of_breaks
from jaxquark.linalg.least_squares import r_factor
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.quadrature import gauss, legendre, legendre_slopes, unit_gauss, unit_lobatto
from jaxquark.poly.series import overlaps

WIDEST = 0.3  # of a cell, which makes four on an axis without breaks
# A cell at an end or a break is cut at these shares of its width from there: one cut is seldom
# enough. Degree 11 suits the ratio 4; with 2 or 8, singular problems take 10 to 20 % more terms.
GRADING = np.array([1 / 4, 1 / 16])
FLOATS = 64  # the fewest across a cell; the finest elements cannot follow a narrower one
# A cell of degree 11 resolves about as much as these do.
SPLINE_CELLS = 4  # cells of a quark or quarklet
TURN = 3  # radians by which half of it advances an oscillation

POINTS = DEGREE + 1  # Gauss points of a cell, and also its Lobatto nodes
INSULATING = 1e-4  # Robin weights with a smaller sum get the modes of Neumann conditions
RELIABLE = 1e-8  # share of the largest singular value, down to which an SVD separates the others

# The weights α in ∫ u'² + α₀ u(0)² + α₁ u(1)², with ∞ for u = 0. A periodic axis has None.
EndWeights = tuple[float, float] | None


def narrowest(side: AxisMap, t: np.ndarray) -> np.ndarray:
    """The least width of a cell at these places."""
    spacing = np.maximum(np.spacing(t / 2), np.spacing(abs(side.point(t))) / side.width / 2)
    return np.maximum(FLOATS * spacing, 2.0**-MAX_LEVEL)


def can_split(breaks: np.ndarray, side: AxisMap) -> np.ndarray:
    return np.diff(breaks) >= 2 * np.maximum(
        *(narrowest(side, t) for t in (breaks[:-1], breaks[1:]))
    )


def split(
    breaks: np.ndarray, marked: np.ndarray, side: AxisMap, tips: ArrayLike = ()
) -> np.ndarray:
    """Halve the marked cells, or grade them toward the ends, breaks and `tips` that they touch."""
    marked = marked & can_split(breaks, side)
    low, high = breaks[:-1][marked], breaks[1:][marked]
    at_low, at_high = np.isin([low, high], np.append(side.edges, tips))
    points = [breaks, _middles(low, high)[at_low == at_high]]
    for n in np.flatnonzero(at_low != at_high):
        (anchor, inwards), width = (low[n], 1) if at_low[n] else (high[n], -1), high[n] - low[n]
        distances = GRADING * 2 ** np.round(np.log2(width))
        points.append(anchor + inwards * np.maximum(distances, narrowest(side, anchor)))
    return np.unique(on_grid_of_breaks(np.concatenate(points)))


def _middles(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """In the middle half of each interval, the dyadic point of the coarsest level."""
    centre, reach = (low + high) / 2, (high - low) / 4
    step = 2.0 ** np.floor(np.log2(2 * reach))
    fine, coarse = (np.round(centre / s) * s for s in (step, 2 * step))
    return np.where(abs(coarse - centre) <= reach, coarse, fine)


def bisected(
    breaks: np.ndarray, side: AxisMap, is_wide: Callable[[np.ndarray], np.ndarray], most: float
) -> np.ndarray:
    """Halve the cells that are too wide until none is, or until there would be more than `most`."""
    while (wide := is_wide(breaks) & can_split(breaks, side)).any():
        if len(wide) + wide.sum() > most:
            break
        breaks = np.union1d(breaks, _middles(breaks[:-1][wide], breaks[1:][wide]))
    return breaks


def coarsest(side: AxisMap, edges: ArrayLike = ()) -> np.ndarray:
    return bisected(
        np.union1d(side.edges, edges), side, lambda breaks: np.diff(breaks) > WIDEST, np.inf
    )


def as_fine_as(breaks: np.ndarray, other: np.ndarray, side: AxisMap, most: int) -> np.ndarray:
    """Refine a mesh until its cells are about as narrow as those of another, or `most` in all."""

    def is_wide(breaks: np.ndarray) -> np.ndarray:
        cell, theirs = overlaps(other, breaks[:-1], np.diff(breaks))
        return np.bincount(cell, np.diff(breaks)[cell] > 1.5 * np.diff(other)[theirs]) > 0

    return bisected(breaks, side, is_wide, most)


def mesh_for(axis: Dictionary, side: AxisMap) -> np.ndarray:
    """A mesh whose modes can fit what the elements can."""
    atoms = axis.atoms

    def is_wide(breaks: np.ndarray) -> np.ndarray:
        low, high, widths = breaks[:-1, None], breaks[1:, None], np.diff(breaks)
        overlap = (low < atoms.end) & (high > atoms.start) | (high > atoms.start + 1)
        turns = (atoms.legendre.max(initial=0) + 0.5) * np.diff(np.arcsin(np.sqrt(breaks)))
        turns = np.maximum(turns, np.pi * atoms.frequencies.max(initial=0) * widths)
        finest = (overlap * atoms.cells).max(axis=1, initial=1)
        return (widths * finest > SPLINE_CELLS) | (turns > TURN)

    return graded(bisected(coarsest(side), side, is_wide, np.inf), side)


def graded(breaks: np.ndarray, side: AxisMap) -> np.ndarray:
    """With one more split of the cells at the ends and the breaks."""
    return split(breaks, np.logical_or(*np.isin([breaks[:-1], breaks[1:]], side.edges)), side)


class AxisBasis(NamedTuple):
    """Functions of one variable, in the order of `Measure`.

    Values and slopes are those at the cells' Gauss points, times the roots of the weights.
    """

    values: Float[Any, "points n"]
    slopes: Float[Any, "points n"]
    ends: Float[Any, "2 n"]

    @classmethod
    def of(cls, elements: Dictionary, mesh: np.ndarray) -> "AxisBasis":
        points, weights = gauss(mesh, POINTS)
        plain, slopes = (elements.sample(points, n) * np.sqrt(weights)[:, None] for n in (0, 1))
        return cls(plain, slopes, elements.sample(np.arange(2.0)))


def nodes(breaks: np.ndarray) -> np.ndarray:
    """The Gauss-Lobatto points of all cells, with each break once."""
    inner = unit_lobatto(POINTS).points[:-1]
    return np.append(breaks[:-1, None] + np.diff(breaks)[:, None] * inner, 1)


def cell_nodes(cells: int) -> np.ndarray:
    """For each cell, the numbers of its nodes."""
    return DEGREE * np.arange(cells)[:, None] + np.arange(POINTS)


@cache
def analysis() -> Float[np.ndarray, "degrees points"]:
    """The orthogonal map from a cell's weighted values to its Legendre coefficients."""
    points, weights = unit_gauss(POINTS)
    return legendre(points, DEGREE).T * np.sqrt(weights)


def cellwise(matrix: np.ndarray, array: Any, axis: int) -> Any:
    """Apply a square matrix within each cell, along one dimension."""
    split = array.reshape(*array.shape[:axis], -1, POINTS, *array.shape[axis + 1 :])
    return along(matrix, split, axis + 1).reshape(array.shape)


@cache
def lagrange() -> Float[np.ndarray, "2 points nodes"]:
    """The weighted values and slopes of the Lagrange polynomials of the unit interval."""
    coefficients = np.linalg.inv(legendre(unit_lobatto(POINTS).points, DEGREE))
    return analysis().T @ np.array([coefficients, legendre_slopes(DEGREE) @ coefficients])


def interpolated(widths: Any, at_nodes: Float[Any, "nodes n"]) -> AxisBasis:
    """The functions with these values at the nodes. A constant has exactly no slope."""
    local, roots = at_nodes[cell_nodes(len(widths))], widths[:, None, None] ** 0.5
    values = along(lagrange()[0], local, 1) * roots
    slopes = along(lagrange()[1], local - local[:, :1], 1) / roots
    shape = -1, at_nodes.shape[1]
    return AxisBasis(values.reshape(shape), slopes.reshape(shape), at_nodes[np.array([0, -1])])


def at_nodes(widths: np.ndarray, basis: AxisBasis) -> Float[np.ndarray, "nodes n"]:
    """The inverse of `interpolated`."""
    local = basis.values.reshape(len(widths), POINTS, -1) / np.sqrt(widths)[:, None, None]
    lower = (np.linalg.inv(lagrange()[0]) @ local)[:, :-1]
    return np.r_[lower.reshape(DEGREE * len(widths), -1), basis.ends[1:]]


def modes(breaks: np.ndarray, weights: EndWeights) -> AxisBasis:
    """The eigenfunctions of -u'' on a mesh, which are orthogonal in values and in energy.

    If the ends allow it, the first is the constant 1.
    """
    is_free = weights is not None and sum(weights) < INSULATING
    return _modes(tuple(breaks), (0.0, 0.0) if is_free else weights)


@lru_cache(2)  # an axis often keeps its mesh, or has that of the other
def _modes(points: tuple[float, ...], weights: EndWeights) -> AxisBasis:
    breaks = np.array(points)
    values, slopes, ends = _hierarchical(breaks, weights)
    one = np.outer(np.sqrt(np.diff(breaks)), np.eye(POINTS)[0]).reshape(-1, 1)
    has_constant = not weights or not sum(weights)
    if has_constant:
        means = one.T @ values
        values, ends = values - one * means, ends - means
    # The basis is orthonormal in energy, so the singular vectors of its values are the modes.
    order = np.argsort(-np.linalg.norm(values, axis=0), kind="stable")
    rotation = _right_singular_vectors(r_factor(values[:, order]))
    values, slopes, ends = (matrix[:, order] @ rotation for matrix in (values, slopes, ends))
    if has_constant:
        values, slopes, ends = np.c_[one, values], np.c_[0 * one, slopes], np.c_[[1, 1], ends]
    return AxisBasis(cellwise(analysis().T, values, 0), cellwise(analysis().T, slopes, 0), ends)


def _right_singular_vectors(r: np.ndarray) -> np.ndarray:
    """Columns V for which R V is orthogonal, even where the singular values are below rounding.

    Those that one SVD cannot tell apart are made orthogonal to the rest, and get a second.
    """
    _, sizes, rows = scipy.linalg.svd(r, check_finite=False)
    count, vectors = int(np.sum(sizes >= RELIABLE * sizes[0])), rows.T
    if count == len(sizes):
        return vectors
    rotated, large, small = r_factor(r @ vectors), slice(count), slice(count, None)
    overlaps = scipy.linalg.solve_triangular(rotated[large, large], rotated[large, small])
    rest = vectors[:, small] - vectors[:, large] @ overlaps
    return np.c_[vectors[:, large], rest @ _right_singular_vectors(rotated[small, small])]


def _hierarchical(breaks: np.ndarray, weights: EndWeights) -> AxisBasis:
    """Lines, a hat for each inner break, and the cells' bubbles, in Legendre coefficients."""
    widths, lines = np.diff(breaks), _lines(weights)
    hats, hat_slopes = _hats(breaks)
    at_breaks = np.c_[np.c_[1 - breaks, breaks] @ lines, hats]
    rates = np.c_[np.tile(lines[1] - lines[0], (len(widths), 1)), hat_slopes]
    linear, roots = np.zeros((2, len(widths), POINTS, rates.shape[1])), np.sqrt(widths)[:, None]
    linear[0, :, 0] = (at_breaks[:-1] + at_breaks[1:]) / 2 * roots
    linear[0, :, 1] = rates * roots**3 / np.sqrt(12)
    linear[1, :, 0] = rates * roots
    slopes = np.eye(POINTS)[:, 1:-1]
    norms = np.sqrt(2 * np.arange(POINTS) + 1)[:, None]
    values = series.legint(slopes * norms, lbnd=-1, scl=0.5)[:-1] / norms
    bubbles = np.kron(np.diag(widths), values), np.kron(np.eye(len(widths)), slopes)
    values, slopes = (np.c_[a.reshape(len(b), -1), b] for a, b in zip(linear, bubbles))
    return AxisBasis(values, slopes, np.pad(lines, ((0, 0), (0, values.shape[1] - len(lines.T)))))


def _lines(weights: EndWeights) -> Float[np.ndarray, "2 lines"]:
    """The end values of the lines that have energy, orthonormal in it."""
    if weights is None or min(weights) == math.inf:
        return np.zeros((2, 0))
    if max(weights) == math.inf:
        return np.isfinite(weights)[:, None] / np.sqrt(1 + min(weights))
    (low, high), total = weights, sum(weights)
    if not total:
        return np.c_[[0.0, 1.0]]
    tilted = np.array([-high, low]) / total / np.sqrt(1 + low * high / total)
    return np.c_[np.full(2, total**-0.5), tilted]


def _hats(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Faber's basis: its values at the breaks, and its orthonormal slopes on the cells."""
    values, slopes = np.zeros((len(breaks),) * 2), np.zeros((len(breaks) - 1, len(breaks)))
    spans = [(0, len(breaks) - 1)]
    for first, last in spans:
        if last - first > 1:
            x = breaks[first : last + 1]
            k = 1 + int(np.argmin(abs(x[1:-1] - (x[0] + x[-1]) / 2)))
            left, right = x[k] - x[0], x[-1] - x[k]
            height, peak = np.sqrt(left * right / (left + right)), first + k
            values[first : last + 1, peak] = height * np.minimum(
                (x - x[0]) / left, (x[-1] - x) / right
            )
            slopes[first:peak, peak], slopes[peak:last, peak] = height / left, -height / right
            spans += [(first, peak), (peak, last)]
    return values[:, 1:-1], slopes[:, 1:-1]
