"""The places where an axis needs fine cells for only some values of the others.

In one train those cells would reach across the whole box, and an error of the size of the tolerance
on so thin a strip ruins slopes. So a small box around such a place, a *hole*, is left to a patch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquark._util.arrays import cell_of
from jaxquark.calling.function import Function
from jaxquark.domain.axes import Domain
from jaxquark.formats.partition import nodes
from jaxquark.frame.parameters import finest_level
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Values
from jaxquark.sampling import interpolants, probes
from jaxquark.sampling.fibres import Fibre
from jaxquark.sampling.max_sampler import PEAK, PointwiseSampler

# A hole reaches this many levels down. More make fewer patches, with higher ranks and worse slopes.
LEVELS = 6
REACH, FINEST = 2.0**-LEVELS, 2.0 ** -(LEVELS + 2)  # a cell that is finer than the latter needs one
MOST_HOLES = 12  # that are found or widened in one patch; more lie along a curve
NARROW = 1 / 4  # a hole that is wider along all axes gains nothing
GENERIC = 3  # lines that show whether an axis has a singular edge, which needs no patch
ROUNDING = 1e-13  # of the values on a cell: a smaller error is no sign of a singularity

Box = Float[np.ndarray, "axes 2"]


class Hole(NamedTuple):
    box: Box
    centre: Float[np.ndarray, " axes"]  # where f is least smooth


class NewHoles(Exception):
    """Raised when the holes have changed, so that a cross must start again."""


class PatchSearch:
    """The holes of one patch. `aim` is the error above which a cell is not resolved."""

    def __init__(
        self, function: Function, values: Callable[[Points], Values], levels: Sequence[int]
    ) -> None:
        """No hole is made for cells beyond these levels of each axis."""
        self._function, self._values, self.aim = function, values, np.inf
        self._axes = np.arange(len(function.domain))
        self._levels = levels
        self._ends = probes.ends(function.domain, PointwiseSampler.innermost)
        self.holes: list[Hole] = []
        self._found, self._edges = 0, set[tuple[int, float]]()

    @property
    def domain(self) -> Domain:
        return self._function.domain

    def inspect(self, fibres: Sequence[Fibre]) -> None:
        """Make a hole for the first fibre with fine cells that other lines do not need."""
        for fibre in fibres if self._found <= MOST_HOLES else ():
            axis, widths = fibre.line.axis, np.diff(fibre.mesh)
            order = np.argsort(widths)[: np.sum(widths < FINEST)]
            for t in fibre.mesh[order] + widths[order] / 2:
                if not self._is_edge(axis, t) and self._needs_fine_cells(
                    fibre.line.anchor, axis, t
                ):
                    point = np.where(self._axes == axis, t, fibre.line.anchor)
                    self._add(self._least_smooth(point, axis), point, axis)
                    raise NewHoles

    def inspect_at(self, point: np.ndarray) -> None:
        """The same for the lines through a point, before there are fibres."""
        point = point.clip(*self._ends)
        for axis, t in enumerate(point):
            if self._needs_fine_cells(point, axis, t) and not self._is_edge(axis, t):
                return self._add(self._least_smooth(point, axis), point, axis)
        return None

    def _add(self, centre: np.ndarray, point: np.ndarray, axis: int) -> None:
        """The hole around a centre, joined with those that it touches. It holds the point too."""
        is_local = self._is_rough(np.tile(centre, (len(centre), 1)), self._axes)
        axes = {axis} | {
            n for n in np.flatnonzero(is_local).tolist() if not self._is_edge(n, centre[n])
        }
        box = _around([_window(point), *(self._extent(centre, n) for n in axes)])
        while touching := [n for n, (own, _) in enumerate(self.holes) if _touch(box, own)]:
            box = _around([box, self.holes.pop(touching[0]).box])
        self.holes.append(Hole(box, centre))
        self._found += 1 if np.diff(box).min() <= NARROW else MOST_HOLES + 1
        if self._found > MOST_HOLES:
            self.holes.clear()

    def _extent(self, centre: np.ndarray, axis: int) -> Box:
        """The box beyond which the window along an axis is resolved, on the lines to each side."""
        box, steps = _window(centre), np.outer([-1, 1], REACH * 2.0 ** np.arange(LEVELS + 1))
        for other in np.delete(self._axes, axis):
            t = (np.round(centre[other] / REACH) * REACH + steps).clip(0, 1)
            tried, which = np.unique(t, return_inverse=True)
            points = np.where(self._axes == other, tried[:, None], centre).clip(*self._ends)
            is_rough = self._is_rough(points, np.full(len(points), axis))[which]
            beyond = (is_rough * np.arange(1, LEVELS + 2)).max(axis=1).clip(0, LEVELS)
            box[other] = t[[0, 1], beyond]
        return box

    def _least_smooth(self, point: np.ndarray, axis: int) -> np.ndarray:
        """Move one coordinate after the other to a singularity that belongs to that of the axis."""
        own = np.array([axis])
        for other in [*np.delete(self._axes, axis), axis] * 2:
            start = _window(point)[axis] if other == axis else np.arange(2.0)
            moved = np.where(self._axes == other, self._descended(point, other, *start), point)
            after, before = self._window_errors(np.stack([moved, point]), own.repeat(2))
            point = moved if other == axis or 2 * after >= before else point
        return point

    def _descended(self, point: np.ndarray, axis: int, low: float, high: float) -> float:
        """Where bisection ends, if it always follows the half with the larger error."""
        t, points, axes = point[axis], np.tile(point, (2, 1)), np.full(2, axis)
        while self._can_split(axis, low, high):
            halves = np.array([[low, (low + high) / 2], [(low + high) / 2, high]])
            if (errors := self._errors(points, axes, halves)).max() <= self.aim:
                break
            low, high = halves[errors.argmax()]
            t = 0 if low == 0 else 1 if high == 1 else (low + high) / 2
        return float(np.clip(t, *self._ends[:, axis]))

    def _can_split(self, axis: int, low: float, high: float) -> bool:
        cell = np.array([[low]]), np.array([[high]])
        spacing = interpolants.spacings(self.domain[axis : axis + 1], *cell)
        level = finest_level(cell[1], self._levels[axis])
        return bool(interpolants.can_split(cell[1] - cell[0], spacing, level).all())

    def _needs_fine_cells(self, point: np.ndarray, axis: int, t: float) -> bool:
        low = min(t // FINEST * FINEST, 1 - FINEST)
        errors = self._errors(point[None], np.array([axis]), np.array([[low, low + FINEST]]))
        return self._can_split(axis, low, low + FINEST) and errors[0] > self.aim

    def _is_edge(self, axis: int, t: float) -> bool:
        """Whether most lines along an axis are not resolved near t."""
        if (key := (axis, round(t / REACH))) not in self._edges:
            points = np.where(self._axes == axis, t, 0.1 + 0.8 * lattice(GENERIC, len(self._axes)))
            if self._is_rough(points, np.full(GENERIC, axis)).mean() > 1 / 2:
                self._edges.add(key)
        return key in self._edges

    def _is_rough(self, points: Points, axes: Int[np.ndarray, " m"]) -> Bool[np.ndarray, " m"]:
        return self._window_errors(points, axes) > self.aim

    def _window_errors(self, points: Points, axes: Int[np.ndarray, " m"]) -> np.ndarray:
        """The larger error on the two halves of each point's window along its axis."""
        low, high = _window(points[np.arange(len(axes)), axes]).T
        halves = np.c_[low, low + REACH, high - REACH, high].reshape(-1, 2)
        return self._errors(points.repeat(2, 0), axes.repeat(2), halves).reshape(-1, 2).max(axis=1)

    def _errors(self, points: Points, axes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """That of interpolation on a cell of a line through each point, cut at any break."""
        cells = cells.copy()
        for cell, side in zip(cells, (self.domain[n] for n in axes)):
            at = cell_of(side.edges, cell.mean()) if side.breaks else 0
            cell[:] = cell.clip(side.edges[at], side.edges[at + 1])
        t = cells[:, :1] + np.diff(cells) * nodes(0)
        lines = np.where(self._axes == axes[:, None, None], t[..., None], points[:, None])
        values = self._values(lines.reshape(t.size, -1)).reshape(*t.shape, -1)
        spectra = interpolants.spectra_sq(interpolants.interpolate(values, np.ones((len(t), 1))))
        errors = PEAK * np.sqrt(interpolants.tails_sq(spectra)[:, 0])
        return errors * (errors > ROUNDING * abs(values).max(axis=(1, 2)))


def _window(t: np.ndarray) -> Box:
    """The interval of the least hole around each coordinate."""
    return (np.round(t / REACH)[:, None] * REACH + [-REACH, REACH]).clip(0, 1)


def _around(boxes: Sequence[Box]) -> Box:
    """A box that holds these, with sides that are powers of two."""
    low, high = np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]
    width = 2 ** np.ceil(np.log2(high - low))
    low = np.clip(np.floor((low + high - width) / 2 / REACH) * REACH, 0, 1 - width)
    return np.c_[low, low + width]


def _touch(first: Box, second: Box) -> bool:
    return bool(np.all((first[:, 0] <= second[:, 1]) & (first[:, 1] >= second[:, 0])))
