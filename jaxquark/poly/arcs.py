"""Smooth curves in the unit square, and functions of one variable as Chebyshev series on panels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial.chebyshev import chebder, chebpts2, chebvander

from jaxquark._util.arrays import cell_of
from jaxquark.poly.series import Points

NODES = 16  # of a series, with both ends among them
EXACT = 2.0**-45  # the least error that a series aims at
SAMPLES = 12  # on each segment of an arc, between which it is nearly straight
NARROWEST, MOST_PANELS = 2.0**-48, 256
STEPS = 60  # of a search for a parameter, if bisection has to do all of it

Series = Float[Any, "*n degrees"]


@cache
def unit_nodes() -> Float[np.ndarray, " nodes"]:
    return (chebpts2(NODES) + 1) / 2


def series_through(values: Float[np.ndarray, "*n nodes"]) -> Series:
    return values @ _analysis().T


@cache
def _analysis() -> np.ndarray:
    return np.linalg.inv(chebvander(chebpts2(NODES), NODES - 1))


def tail_of(series: Series) -> np.ndarray:
    """About the error of each."""
    return abs(series[..., -3:]).max(axis=-1)


def clenshaw(series: Series, shares: Any) -> Any:
    """The values at shares of the way across, which broadcast against the series. Traceable."""
    u, later, last = 2 * shares - 1, 0, 0
    for n in range(series.shape[-1] - 1, 0, -1):
        later, last = series[..., n] + 2 * u * later - last, later
    return series[..., 0] + u * later - last


class Panels(NamedTuple):
    """Some functions on the cells of a mesh."""

    mesh: Float[Any, " panels+1"]
    series: Float[Any, "panels functions degrees"]

    @classmethod
    def of(cls, f: Callable[[np.ndarray], np.ndarray], ends: Any, error: float) -> "Panels":
        """By bisection, until only an error or the rounding of the points is left. f gives rows."""
        cells, done = np.array([ends], float), list[tuple[np.ndarray, np.ndarray]]()
        while len(cells):
            t = cells[:, :1] + (widths := np.diff(cells)) * unit_nodes()
            series = series_through(f(t.ravel()).reshape(*t.shape, -1).swapaxes(1, 2))
            rounding = 16 * np.spacing(cells[:, 1:]) * abs(series[..., 1]) / widths
            cuts = (tail_of(series) > error + rounding).any(axis=1) & (widths[:, 0] > NARROWEST)
            cuts &= len(cells) + sum(len(lows) for lows, _ in done) < MOST_PANELS
            done.append((cells[~cuts, 0], series[~cuts]))
            cells = np.c_[cells[:, 0], cells.mean(axis=1)[:, None].repeat(2, 1), cells[:, 1]]
            cells = cells[cuts].reshape(-1, 2)
        lows, series = map(np.concatenate, zip(*done))
        return cls(np.r_[np.sort(lows), ends[1]], series[np.argsort(lows)])

    def locate(self, t: Any) -> Any:
        return cell_of(self.mesh, t)

    def __call__(self, t: Any) -> Float[Any, "m functions"]:
        at = self.locate(t)
        low, high = self.mesh[at], self.mesh[at + 1]
        return clenshaw(self.series[at], ((t - low) / (high - low))[:, None])


@dataclass(frozen=True, eq=False)
class Arc:
    """A curve whose parameter runs from n to n + 1 on its n-th segment."""

    series: Float[np.ndarray, "segments 2 degrees"]
    error: float  # how far it may be from the true curve
    gap: float  # how far f's samples must stay from it

    def __call__(self, s: np.ndarray) -> Points:
        return self._evaluated(self.series, s)

    def tangents(self, s: np.ndarray) -> Points:
        return self._evaluated(self._slopes, s)

    @cached_property
    def samples(self) -> np.ndarray:
        """Ascending parameters between which both coordinates are monotone."""
        s, turns = np.linspace(0, len(self.series), SAMPLES * len(self.series) + 1), []
        for axis, slopes in enumerate(self.tangents(s).T):
            at = np.flatnonzero((slopes[:-1] * slopes[1:] < 0) & (np.diff(slopes) ** 2 > EXACT**2))
            low, high = s[at], s[at + 1]
            for _ in range(STEPS // 2 * bool(len(at))):
                is_before = self.tangents(middle := (low + high) / 2)[:, axis] * slopes[at] > 0
                low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
            turns.append(low)
        return np.unique(np.r_[s, *turns])

    @cached_property
    def polyline(self) -> Points:
        return self(self.samples)

    def parameters(self, axis: int, t: Any, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Where a coordinate is t, each between two parameters, by safeguarded Newton steps."""
        start, end = self(np.r_[first, last])[:, axis].reshape(2, -1)
        below, above = np.where(start < end, [first, last], [last, first])
        with np.errstate(all="ignore"):
            s = first + (last - first) * np.nan_to_num((t - start) / (end - start)).clip(0, 1)
            t = np.clip(t, np.minimum(start, end), np.maximum(start, end))
            for _ in range(STEPS):
                misses = self(s)[:, axis] - t
                below, above = np.where(misses < 0, s, below), np.where(misses < 0, above, s)
                is_done = (abs(misses) <= 2 * np.finfo(float).eps) | (abs(above - below) < EXACT)
                if is_done.all():
                    break
                step = s - misses / self.tangents(s)[:, axis]
                step = np.where((step - below) * (step - above) < 0, step, (below + above) / 2)
                s = np.where(is_done, s, step)
        return s

    def crossings(self, axis: int, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each crossing of the lines on which a coordinate is t: its line, and its other one."""
        line, at = np.nonzero(np.diff(self.polyline[:, axis] > t[:, None]))
        s = self.parameters(axis, t[line], self.samples[at], self.samples[at + 1])
        return line, self(s)[:, 1 - axis]

    def distances(self, points: Points) -> np.ndarray:
        """From points that are near to it, and for others a little more than that."""
        nearest = ((points[:, None] - self.polyline) ** 2).sum(axis=2).argmin(axis=1)
        ends = self.samples[(nearest + np.c_[[-1, 1]]).clip(0, len(self.samples) - 1)]
        s = (ends + self.samples[nearest]).ravel() / 2  # segments of unlike speed may meet there
        low, high = np.sort([ends.ravel(), np.tile(self.samples[nearest], 2)], axis=0)
        points = np.tile(points, (2, 1))
        for _ in range(5):
            tangents = self.tangents(s)
            step = ((points - self(s)) * tangents).sum(axis=1) / (tangents**2).sum(axis=1)
            s = (s + step).clip(low, high)
        return np.hypot(*(points - self(s)).T).reshape(2, -1).min(axis=0)

    @cached_property
    def _slopes(self) -> Series:
        return chebder(self.series, scl=2, axis=2)

    @staticmethod
    def _evaluated(series: Series, s: np.ndarray) -> Points:
        segment = s.astype(int).clip(0, len(series) - 1)
        angles = np.arccos((2 * (s - segment) - 1).clip(-1, 1))
        return (series[segment] @ np.cos(np.outer(angles, range(series.shape[2])))[..., None])[
            ..., 0
        ]
