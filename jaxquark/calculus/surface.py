"""A real function of two variables less a level, and a tensor grid that shows where it is zero."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.precision import ROUNDINGS, working_dtype
from jaxquark._util.status import callers_level
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.roots import EVEN_POINTS, WIDE
from jaxquark.calculus.uncertainty import PEAK_FACTOR, ceiling_of
from jaxquark.curves.curved_build import curves_of
from jaxquark.curves.given_curves import is_new
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.domain.points import to_domain
from jaxquark.formats.spaces import CurvedSpace
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points
from jaxquark.sampling.probes import BREAKS, widths

FEWEST = 6  # lines on a cell between knots; a spline has at most three lobes there
NEAREST = 2.0**-20  # to an infinite end, which is about a million lengths from the centre
ROUNDS, MAX_LINES = 30, 2048  # of halving, and the lines that it may add to an axis
# It is flat where it stays below so many errors, unless its slope is usual, as in a loose fit.
FLAT, USUAL_SLOPE = 3, 0.3
AROUND = WIDE * (np.indices((3, 3)).reshape(2, -1).T - 1)


class Surface:
    """The function on the unit square, and the error within which it cannot be told from zero."""

    def __init__(self, part: Operand, level: float, verb: str) -> None:
        self._function, self._uncertainty, self._level = part.function, part.uncertainty, level
        self.domain, even = part.function.space.domain, lattice(EVEN_POINTS, 2)
        if len(self.domain) != 2:
            remedy = "Use roots()." if len(self.domain) == 1 else "Slice the train first."
            raise ValueError(f"{verb} needs two variables; got {len(self.domain)}. {remedy}")
        if part.function.shape or np.iscomplexobj(values := part.function(even)):
            raise ValueError(
                f"{verb} needs a function with one real output. Pick one, as in compose(np.real, "
                f"a) or compose(lambda v: v[0], a)."
            )
        is_relative = bool(part.function.space.link)
        self._ceiling = np.inf if is_relative else ceiling_of(self._uncertainty(even), values)
        spread = np.hypot.reduce(values[:, 0] - values.mean()) / np.sqrt(len(values))
        self._flat = np.inf if is_relative else USUAL_SLOPE * WIDE * spread
        size = abs(level) + (0 if is_relative else float(abs(values).mean()))
        self.rounding = ROUNDINGS * float(np.finfo(working_dtype()).eps) * size
        self.least = max(PEAK_FACTOR * float(self._uncertainty(even).min()), self.rounding)
        is_flat = np.all(abs(self(even)) <= self.errors(even))
        if is_flat and abs(self.on_grid(self.lines())).max() <= self.least:
            raise ValueError(
                f"The function cannot be told from {level:g} anywhere, so {verb} would give every "
                f"point."
            )

    def __call__(self, t: Points) -> np.ndarray:
        return self._function(t)[:, 0] - self._level

    def on_grid(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        return self._function.on_grid(lines)[..., 0] - self._level

    def errors(self, t: Points) -> np.ndarray:
        errors = np.minimum(PEAK_FACTOR * self._uncertainty(t)[:, 0], self._ceiling)
        return errors + self.rounding

    @property
    def has_curves(self) -> bool:
        return isinstance(self._function.space, CurvedSpace)

    def is_no_root(self, t: Points) -> np.ndarray:
        """Which changes of sign are jumps along a curve, or lie beyond the limits of y."""
        if not self.has_curves:
            return np.zeros(len(t), bool)
        return ~self._function.is_inside(t) | (abs(self(t)) > FLAT * self.errors(t))

    def is_clear(self, t: Points, distances: np.ndarray) -> np.ndarray:
        """Which points are so far from its curves, where a jump looks like a turn."""
        return is_new(t, curves_of([self._function.space])[0], distances / 4)

    def is_flat(self, t: Points) -> np.ndarray:
        """Whether it stays so near to zero around points that roots there mean nothing."""
        errors, flat = np.minimum(FLAT * self.errors(t), self._flat), np.arange(len(t))
        for step in AROUND:
            flat = flat[abs(self((t[flat] + step).clip(0, 1))) <= errors[flat]]
        return np.isin(np.arange(len(t)), flat)

    def lines(self) -> list[np.ndarray]:
        """About as many on each cell as its degree, and one on both sides of each break."""
        lines = []
        for n, side in enumerate(self.domain):
            mesh = np.unique(np.r_[self._knots(n), BREAKS, side.edges])
            counts = np.full(len(mesh) - 1, FEWEST)
            if not self.has_curves:
                counts = np.maximum(self._function.space.axes[n].smooth_degrees(mesh), FEWEST)
            t = np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], mesh)
            t = np.r_[t, np.nextafter(side.edges[1:-1], 0)]
            lines.append(
                np.unique(t.clip(*np.where(np.isinf(side), [NEAREST, 1 - NEAREST], [0, 1])))
            )
        return lines

    def _knots(self, axis: int) -> np.ndarray:
        function = self._function
        return function.meshes[axis] if self.has_curves else function.space.axes[axis].knots


class SurfaceGrid(NamedTuple):
    lines: list[np.ndarray]
    values: list[np.ndarray]  # of each surface
    dips: list[np.ndarray]  # how far each may pass beyond its values at the corners of each cell


def resolving_grid(surfaces: Sequence[Surface], domain: Domain) -> SurfaceGrid:
    """Halve the cells in which a surface may turn and cross zero between the corners."""
    lines = [np.unique(np.concatenate(own)) for own in zip(*(f.lines() for f in surfaces))]
    most = [len(line) + MAX_LINES for line in lines]
    for _ in range(ROUNDS):
        values = [f.on_grid(lines) for f in surfaces]
        by_axis = [[_dips(v, lines[n], n, domain[n]) for n in (0, 1)] for v in values]
        grid = SurfaceGrid(lines, values, [x + y for x, y in by_axis])
        cells = np.nonzero(np.logical_and.reduce(list(map(may_vanish, values, grid.dips))))
        cuts = np.zeros((2, len(cells[0])), bool)
        for f, v, (x, y), dips in zip(surfaces, values, by_axis, grid.dips):
            own, turns = _corners(v, cells), np.array([x[cells], y[cells]]) > 0
            is_hidden = (abs(own).min(axis=0) < dips[cells]) & (dips[cells] > f.least)
            cuts |= turns & is_hidden & (turns.all(axis=0) | (np.ptp(np.sign(own), axis=0) == 0))
        finer = [
            np.union1d(line, (line[at[cut]] + line[at[cut] + 1]) / 2)
            for line, at, cut in zip(lines, cells, cuts)
        ]
        if is_over := any(len(line) > limit for line, limit in zip(finer, most)):
            low, high = (
                np.transpose([line[at[cuts.any(axis=0)] + n] for line, at in zip(lines, cells)])
                for n in (0, 1)
            )
            for place in low[surfaces[0].is_clear(low, 4 * (high - low).max(axis=1))][:1]:
                warn_near(domain, place, "the function nearly touches the level along a curve")
        if is_over or not cuts.any():
            break
        lines = finer
    return grid


def _corners(values: np.ndarray, cells: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.array([values[cells[0] + i, cells[1] + j] for i, j in np.ndindex(2, 2)])


def may_vanish(values: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """For each cell, whether the range of its corners comes within a margin of zero."""
    low, high = np.minimum(values[1:], values[:-1]), np.maximum(values[1:], values[:-1])
    low, high = np.minimum(low[:, 1:], low[:, :-1]), np.maximum(high[:, 1:], high[:, :-1])
    return (low <= margins) & (high >= -margins)


def _dips(values: np.ndarray, line: np.ndarray, axis: int, side: AxisMap) -> np.ndarray:
    """Twice the depth of a parabola on each cell, where second differences allow it to turn."""
    h, steps = np.diff(line)[:, None], np.diff(np.moveaxis(values, axis, 0), axis=0)
    bends = abs(np.diff(steps / h, axis=0)) * (2 / (h[1:] + h[:-1]))
    bends[np.isin(line[1:-1], side.knots) | np.isin(line[2:], side.knots)] = 0
    bends = np.maximum(np.r_[bends[:1], bends], np.r_[bends, bends[-1:]]) * h**2
    dips = np.where(abs(steps) <= bends, bends / 4, 0)
    return np.moveaxis(np.maximum(dips[:, 1:], dips[:, :-1]), 0, axis)


def on_side(lines: Sequence[np.ndarray], axis: int, end: int) -> Points:
    """The points of a grid at the lower or the upper end of an axis."""
    return np.insert(lines[1 - axis][:, None], axis, lines[axis][-end], axis=1)


def cell_widths(lines: Sequence[np.ndarray], t: Points) -> Points:
    """Those of the cell of a grid that holds each point."""
    return np.stack(list(map(widths, lines, t.T)), axis=1)


def on_domain(domain: Domain, t: Points) -> Points:
    return np.stack(list(map(to_domain, domain, t.T)), axis=1)


def warn_near(domain: Domain, t: Sequence[float], fault: str) -> None:
    x, y = on_domain(domain, np.array([t]))[0]
    warnings.warn(
        f"Near ({x:g}, {y:g}) {fault}, so the result is unreliable there. If that is from the "
        f"fit's error, a smaller tol or norm='relative' may resolve it.",
        stacklevel=callers_level(),
    )
