"""The global minimum: of terms by branch and bound, and of a train among its extreme points.

In Bernstein form a polynomial on a box is no less than its least coefficient, and its corner
coefficients are values. Boxes that cannot beat the best value go, and the others are halved.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from numpy.polynomial.polynomial import polypow

from jaxquark._util.arrays import along
from jaxquark._util.precision import ROUNDINGS, working_dtype
from jaxquark._util.status import callers_level
from jaxquark.calculus.uncertainty import Profile, local_errors
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.domain.norm import L2
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.host_forms import HostCells, HostExpansion, HostTrain, host_terms
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.formats.synthesis import in_basis
from jaxquark.lowrank.cores import advance, ascend, extreme_points
from jaxquark.lowrank.decompositions import Train
from jaxquark.poly.pieces import exact_mesh, pieces
from jaxquark.sampling.probes import widths

MAX_BOXES = 2**11  # only a valley with a level floor leaves more boxes to search
MAX_GAP = 1e-6  # of the norm: a larger gap between the result and its proven bound gets a warning
EXACT = 1e-11  # of the norm: with a smaller error, an extremum of zero is not worth a warning

POLISHED = 8  # of the best points of the grid; lines along the axes are slow in a slanting valley
STEPS = 200
DENSER, LINE_POINTS = 8, 2**11  # times the points of a line of the grid, up to so many


class Extremum(NamedTuple):
    """A value, and a point with one coordinate for each axis at which it is taken."""

    value: float
    point: tuple[float, ...]


class Boxes(NamedTuple):
    bernstein: Float[np.ndarray, "n *powers"]
    low: Float[np.ndarray, "n axes"]
    width: Float[np.ndarray, "n axes"]

    def take(self, selection: np.ndarray) -> "Boxes":
        return Boxes(*(field[selection] for field in self))


def extremum(
    space: Space, coefficients: np.ndarray, errors: Outcome | Profile, sign: int
) -> Extremum:
    """Find the minimum for sign 1, and the maximum for sign -1, by branch and bound."""
    sign *= int(np.sign(space.link.shaped(())[0])) if space.link else 1
    unit = host_terms(space, sign * coefficients)
    search = _BranchAndBound()
    boxes = _join([search.prune(strip) for strip in _strips(unit)])
    while len((boxes := search.prune(boxes)).low):
        boxes = _halve(boxes)
    gap = search.best.value - search.unexplored
    if gap > 0 and gap > MAX_GAP * unit.norm():
        warnings.warn(
            f"The extremum is not isolated, and the true one may lie up to {gap * unit.scale:.1e} "
            f"beyond the value found. A slice across the valley or ridge gives all digits.",
            stacklevel=callers_level(),
        )
    point, volume = [], 1.0
    for side, axis, t, is_upper in zip(space.domain, space.axes, search.best.point, search.corner):
        is_limit = is_upper and (t in side.knots or t == 1 and side.warp is Warp.WRAP)
        point.append(np.nextafter(t, 0) if is_limit else t)  # the value belongs to the left side
        volume *= widths(exact_mesh(axis).breaks, np.array(point[-1]))
    if isinstance(errors, Outcome):
        error = float(local_errors(unit, np.array(volume), errors)[1]) * unit.scale
    else:
        error = float(errors(np.array([point])).max())
    value = sign * search.best.value * unit.scale
    return reported(space, value, np.array(point), error, unit.norm() * unit.scale)


def reported(
    space: Space | TrainSpace, value: float, t: np.ndarray, error: float, size: float
) -> Extremum:
    """An extremum for the user, from that before the link, the error there, and the norm."""
    is_exact = error <= EXACT * size
    if space.link:
        scale, offset = space.link.shaped(())
        growth = np.exp(value + np.log(abs(scale)))
        value, error = offset + np.sign(scale) * growth, error * growth
    if abs(value) <= error and not is_exact:
        warnings.warn(
            f"The extremum {value:.1e} is smaller than the fit's error there, which may be "
            f"{error:.1e}. A smaller tol or norm='relative' may resolve it.",
            stacklevel=callers_level(),
        )
    return Extremum(float(value), tuple(map(_in_segment, space.domain, t)))


def _in_segment(side: AxisMap, t: float) -> float:
    """The user's x, which stays on its side of a break when it is rounded to the caller's mode."""
    x, at = to_domain(side, np.array(t)), np.searchsorted(side.knots, t, side="right")
    starts = np.r_[side.segments(working_dtype())[0], np.inf].astype(working_dtype())
    last = np.nextafter(starts[at + 1], -np.inf) if at < len(side.knots) else np.inf
    return float(np.clip(x, float(starts[at]), float(last)))


class _BranchAndBound:
    """The best value so far, and the lowest bound of a box that had to go for lack of room."""

    def __init__(self) -> None:
        self.best, self.unexplored = Extremum(math.inf, ()), math.inf
        self.corner: tuple[int, ...] = ()  # of the best value's box: 0 for lower, -1 for upper

    def prune(self, boxes: Boxes) -> Boxes:
        """Update the best value from the corners, and keep the boxes that may beat it."""
        for corner in itertools.product((0, -1), repeat=boxes.low.shape[1]):
            values = np.moveaxis(boxes.bernstein, 0, -1)[corner]
            if values.min(initial=math.inf) < self.best.value:
                n, self.corner = values.argmin(), corner
                self.best = Extremum(
                    float(values[n]), tuple(boxes.low[n] - boxes.width[n] * corner)
                )
        bounds = _least(boxes.bernstein)
        noise = ROUNDINGS * np.finfo(float).eps * -_least(-np.abs(boxes.bernstein))
        promising = np.flatnonzero(bounds + noise < self.best.value)
        ranked = promising[np.argsort(bounds[promising])]
        self.unexplored = bounds[ranked[MAX_BOXES:]].min(initial=self.unexplored)
        return boxes.take(ranked[:MAX_BOXES])


def _least(values: np.ndarray) -> np.ndarray:
    """The least entry for each box."""
    return values.min(axis=tuple(range(1, values.ndim)))


def _join(parts: list[Boxes]) -> Boxes:
    return Boxes(*map(np.concatenate, zip(*parts)))


def _strips(unit: HostCells | HostExpansion) -> Iterator[Boxes]:
    """All leaves, or a tensor mesh one line at a time: all its cells may not fit in memory."""
    if isinstance(unit, HostCells):
        bernstein = in_basis(_to_bernstein((powers := unit.powers()).shape[1]), powers)
        yield Boxes(bernstein[..., 0], unit.series.low, unit.series.width)
        return
    meshes = [exact_mesh(axis) for axis in unit.axes]
    *firsts, last = (_to_bernstein(m.powers) @ pieces(a) for m, a in zip(meshes, unit.axes))
    for cells in np.ndindex(*map(len, firsts)):
        values = unit.dense[..., 0]
        for axis, (matrix, cell) in enumerate(zip(firsts, cells)):
            values = along(matrix[cell], values, axis)
        bernstein = np.moveaxis(np.tensordot(last, values, (-1, -1)), 1, -1)
        places = list(zip(meshes, np.broadcast_arrays(*cells, np.arange(len(last)))))
        low = np.stack([mesh.breaks[cell] for mesh, cell in places], axis=1)
        yield Boxes(bernstein, low, np.stack([2 * mesh.radii[cell] for mesh, cell in places], 1))


def _halve(boxes: Boxes) -> Boxes:
    """Cut each box across the axis along which it bends most."""
    axes = range(boxes.low.shape[1])
    bends = [-_least(-np.abs(np.diff(boxes.bernstein, 2, axis + 1))) for axis in axes]
    halves = []
    for axis in axes:
        bernstein, low, width = boxes.take(np.argmax(bends, axis=0) == axis)
        step = width * (np.array(axes) == axis) / 2
        left = _left_half(bernstein.shape[axis + 1])
        halves.append(Boxes(along(left, bernstein, axis + 1), low, width - step))
        halves.append(Boxes(along(left[::-1, ::-1], bernstein, axis + 1), low + step, width - step))
    return _join(halves)


@cache
def _to_bernstein(powers: int) -> np.ndarray:
    """Column n holds the Bernstein coefficients of uⁿ on [-1, 1]."""
    columns = [
        np.convolve(polypow([-1, 1], n), polypow([1, 1], powers - 1 - n)) for n in range(powers)
    ]
    return np.transpose(columns) / polypow([1, 1], powers - 1)[:, None]


@cache
def _left_half(powers: int) -> np.ndarray:
    """De Casteljau's algorithm at the middle, as a matrix."""
    return np.array([[math.comb(n, k) / 2**n for k in range(powers)] for n in range(powers)])


def train_extremum(
    space: TrainSpace, coefficients: np.ndarray, outcome: Outcome, sign: int
) -> Extremum:
    """The minimum for sign 1, and the maximum for sign -1."""
    sign *= int(np.sign(space.link.shaped(())[0])) if space.link else 1
    fit = HostTrain.of(space, coefficients)
    lines = [_denser(axis.chebyshev_points()) for axis in fit.axes]
    tables = [u(t[:, None]) for u, t in zip(fit.train.factors, lines)]
    cores = [*fit.train.cores[:-1], -sign * fit.train.cores[-1]]
    found = ascend(tables, cores, lambda axis, at, f: f[..., 0], extreme_points(tables, cores))
    starts = np.stack([t[at] for t, at in zip(lines, found.indices[:POLISHED].T)], axis=1)
    points = np.array([_descended(fit.train, sign, start) for start in starts])
    points[points >= 1 - np.finfo(float).eps] = 1  # the grid ends a float before the side
    values = fit(points)[:, 0]
    best, size = np.argmin(sign * values), fit.norm() * fit.scale
    norm = outcome.norm or L2
    error = norm.absolute(outcome.error or 0, norm.of(fit) * fit.scale)
    return reported(space, values[best] * fit.scale, points[best], error, size)


def _denser(t: np.ndarray) -> np.ndarray:
    """More points between these, so that pits of nearly equal depth come in the right order."""
    times = np.clip(LINE_POINTS // len(t), 1, DENSER)
    return np.interp(np.arange((len(t) - 1) * times + 1) / times, np.arange(len(t)), t)


def _descended(f: Train, sign: int, start: np.ndarray) -> np.ndarray:
    """A local minimum of sign · f near the start, in units of the cells that hold it."""
    slopes = [u.derivative(0) for u in f.factors]
    widths = np.array([u.width[u.locate(np.array([[t]]))[0], 0] for u, t in zip(f.factors, start)])
    is_own = np.eye(len(start) + 1, len(start), -1, bool)

    def point(z: np.ndarray) -> np.ndarray:
        return (start + z * widths).clip(0, 1)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        state = np.ones((len(is_own), 1))  # the value, and the slope along each axis
        for u, slope, core, t, own in zip(f.factors, slopes, f.cores, point(z), is_own.T):
            state = advance(state, np.where(own[:, None], slope(np.c_[[t]]), u(np.c_[[t]])), core)
        return sign * state[0, 0], sign * state[1:, 0] * widths

    bounds = np.c_[-start, 1 - start] / widths[:, None]
    options = {"maxfun": STEPS, "ftol": 0, "gtol": 0}
    found = scipy.optimize.minimize(objective, 0 * start, jac=True, bounds=bounds, options=options)
    return point(found.x) if objective(found.x)[0] < objective(0 * start)[0] else start
