"""The meshes that carry the modes. They hold an axis's breaks, and otherwise dyadic points."""

from collections.abc import Callable

import numpy as np

from jaxquark.axis.cells import overlaps
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import AxisMap
from jaxquark.frame.parameters import MAX_LEVEL

WIDEST = 0.3  # of a cell, which makes four on an axis without breaks
# A cell at an end or a break is cut at these shares of its width from there: one cut is seldom
# enough. Degree 11 suits the ratio 4; with 2 or 8, singular problems take 10 to 20 % more terms.
GRADING = np.array([1 / 4, 1 / 16])
FLOATS = 64  # the fewest across a cell; the finest elements cannot follow a narrower one
# A cell of degree 11 resolves about as much as these do.
SPLINE_CELLS = 4  # cells of a quark or quarklet
TURN = 3  # radians by which half of it advances an oscillation


def narrowest(side: AxisMap, t: np.ndarray) -> np.ndarray:
    """The least width of a cell at these places."""
    spacing = np.maximum(np.spacing(t / 2), np.spacing(abs(side.point(t))) / side.width / 2)
    return np.maximum(FLOATS * spacing, 2.0**-MAX_LEVEL)


def can_split(breaks: np.ndarray, side: AxisMap) -> np.ndarray:
    return np.diff(breaks) >= 2 * np.maximum(
        *(narrowest(side, t) for t in (breaks[:-1], breaks[1:]))
    )


def split(breaks: np.ndarray, marked: np.ndarray, side: AxisMap) -> np.ndarray:
    """Halve the marked cells, or grade them toward the ends and the breaks that they touch."""
    marked = marked & can_split(breaks, side)
    low, high = breaks[:-1][marked], breaks[1:][marked]
    at_low, at_high = np.isin([low, high], side.edges)
    points = [breaks, _middles(low, high)[at_low == at_high]]
    for n in np.flatnonzero(at_low != at_high):
        (anchor, inwards), width = (low[n], 1) if at_low[n] else (high[n], -1), high[n] - low[n]
        distances = GRADING * 2 ** np.round(np.log2(width))
        points.append(anchor + inwards * np.maximum(distances, narrowest(side, anchor)))
    return np.unique(np.concatenate(points))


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


def coarsest(side: AxisMap) -> np.ndarray:
    return bisected(side.edges, side, lambda breaks: np.diff(breaks) > WIDEST, np.inf)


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

    breaks = bisected(coarsest(side), side, is_wide, np.inf)
    return split(breaks, np.logical_or(*np.isin([breaks[:-1], breaks[1:]], side.edges)), side)
