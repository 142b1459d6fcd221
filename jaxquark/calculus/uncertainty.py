"""How far a result may be from the function that it stands for, from place to place.

A formula magnifies the error of a part in some places and damps it in others. Norms alone would
take the worst of each step, and overstate the error of a long chain by orders of magnitude.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxquark._util.arrays import lengths, scatter
from jaxquark._util.host import on_host
from jaxquark._util.precision import ROUNDINGS, working_dtype
from jaxquark._util.status import Status
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.domain.norm import L2, LOCAL, Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import tolerances
from jaxquark.formats.host_forms import HostForm
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.spaces import CurvedSpace, Space, TrainSpace
from jaxquark.formats.synthesis import synthesis
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.quadrature import lattice
from jaxquark.poly.series import Points, Tiling
from jaxquark.sampling.max_sampler import PointwiseSampler
from jaxquark.sampling.probes import BREAKS, TOUCHING, ends, importance_rule, widths
from jaxquark.sampling.sizes import LocalSize, block_medians, heap_of, median_points

PEAK_FACTOR = 2  # the true largest error, over the one that was found
CELL_FACTOR = 10  # how far the error on a cell may rise above its root mean square there
CEILING = 3  # times √error: at a pole or a jump the error is large, but so is the function

# From points of the unit box to absolute errors: one column, or one for each output.
Profile = Callable[[Points], np.ndarray]

PROBES = {1: 2048, 2: 4096}  # for one axis and for more, or four for each cell if that is more
MOST_PROFILES = 256  # of a sum, which keeps them all until then
WEAKEST_FIRST = ("L2", "H1", "max", "local", "relative")
MATTERS = 0.01  # of the largest error among the parts: a part that is nearer has no say in the norm
LOOSEST = 1e-3  # tolerance for a part that was given none, as its error may be the data's noise
LINES = 16  # on which the error of an integral along an axis is sampled
TAIL = 20  # lengths that an infinite axis counts for in such an error
SPIKE = 300  # how far the error at a singular point rises above the mean on the finest elements
LEAST_DENSITY = 0.5  # of the squared error: where no term reaches, the function itself is the error
DISTINCT = 2**10  # floats between knots; a probe on a narrower cell would be rounded off it
LOBES = 4 * np.pi  # the phase that a spline's error gains on a cell


def local_errors(
    unit: HostForm, volumes: np.ndarray, outcome: Outcome
) -> tuple[np.ndarray, np.ndarray]:
    """The likely and the possible error of the sum of terms on cells, in units of its scale.

    A mean square bounds it as if all of the error were on that one cell.
    """
    error, norm = outcome.error or 0, outcome.norm
    if norm and norm.is_pointwise:
        error = error if error < np.inf else outcome.tolerance or 0  # that holds away from roots
        bound = norm.absolute(error, norm.of(unit) * unit.scale) / unit.scale
        return (np.full_like(volumes, bound * (1 + 1 / PEAK_FACTOR)),) * 2
    size, peak = unit.norm(), (outcome.max_error or 0) / unit.scale
    possible = np.minimum(PEAK_FACTOR * peak, CELL_FACTOR * error * size / np.sqrt(volumes))
    return np.minimum(possible, CEILING * np.sqrt(error) * size), possible


def ceiling_of(errors: np.ndarray, values: np.ndarray) -> float:
    """The most that an error is likely to be where the values are small, from some of both."""
    return CEILING * float(np.sqrt(np.mean(errors)) * np.sqrt(np.mean(abs(values))))


class Probes(NamedTuple):
    """A quadrature rule on the unit box that crowds where the meshes are fine."""

    meshes: list[np.ndarray]
    points: Points
    extents: Points
    weights: np.ndarray

    @classmethod
    def on(cls, domain: Domain, *meshes: Sequence[np.ndarray]) -> "Probes":
        """For the union of some meshes."""
        joined = [np.unique(np.concatenate([BREAKS, *own])) for own in zip(*meshes)]
        joined = [np.r_[t[:-1][np.diff(t) > DISTINCT * np.spacing(t[:-1])], 1] for t in joined]
        count = max(PROBES[min(len(domain), 2)], 4 * max(map(len, joined)))
        points, extents, weights = importance_rule(joined, np.zeros((0, len(domain))), count, 0)
        points = points.clip(*ends(domain, PointwiseSampler.innermost))
        return cls(joined, points, extents, weights / weights.sum())

    def root_mean_square(self, values: np.ndarray) -> float:
        return L2.of_samples(values, self.weights)

    def quantile(self, values: np.ndarray, q: float) -> float:
        return float(np.quantile(lengths(values), q, weights=self.weights, method="inverted_cdf"))


def local_size(function: HostFunction) -> Callable[[Points, Points, np.ndarray], np.ndarray]:
    """A result's `LocalSize.on_cells`, from evenly spread points. A peak between those is kept."""
    points = median_points(len(function.space.domain))
    values = function(points)
    extreme = values[abs(values - values[0]).argmax(axis=0), np.arange(values.shape[1])]
    rule = LocalSize(heap_of(block_medians(points, abs(values))), abs(values - extreme).max(axis=0))
    usual = abs(values).max(axis=0)
    return lambda low, high, least: np.maximum(rule.on_cells(low, high, least), least - usual)


def local_sizes(function: HostFunction) -> Profile:
    """Its sizes at points, before any floor. Those of a train have no medians."""
    if isinstance(function.space, TrainSpace):
        return lambda t: abs(function(t))
    on_cells = local_size(function)
    return lambda t: on_cells(t, t, abs(function(t)))


class Accuracy(NamedTuple):
    """The norm and the relative tolerance of a fit, and its error if that is smaller."""

    norm: str
    tolerance: float
    reached: float
    has_atol: bool = False  # whether a relative tolerance ends at some small value

    @property
    def is_mean(self) -> bool:
        return not Norm(self.norm).is_pointwise

    @classmethod
    def least(cls, accuracies: Sequence["Accuracy"]) -> "Accuracy":
        """That of the least accurate part. One that is far better than asked for does not count."""
        reached = max(accuracy.reached for accuracy in accuracies)
        norms = {accuracy.norm for accuracy in accuracies if accuracy.reached >= MATTERS * reached}
        norm = "L2" if "H1" in norms and len(norms) > 1 else min(norms, key=WEAKEST_FIRST.index)
        tolerance = max(min(accuracy.tolerance for accuracy in accuracies), reached)
        return cls(norm, tolerance, reached, any(accuracy.has_atol for accuracy in accuracies))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A weighted sum of profiles. That of a number has none, and no accuracy."""

    weights: dict[Profile, float] = field(default_factory=dict)
    accuracy: Accuracy | None = None
    is_partial: bool = False  # whether it lacks that of a part whose error is not known
    peak: float = 0  # the largest error that is known anywhere

    @classmethod
    def of(cls, function: HostFunction, outcome: Outcome) -> "Uncertainty":
        """That of a fit."""
        if outcome.error is None or math.isnan(outcome.error):
            return cls(is_partial=True)
        name = (outcome.norm or L2).of_values.name
        is_given = 0 < (outcome.tolerance or 0) < math.inf
        tolerance = outcome.tolerance or 0 if is_given else min(outcome.error, LOOSEST)
        name = "max" if math.isinf(outcome.error) else name
        link = function.space.link
        has_atol = name == "relative" and (not link or any(link.offset))
        accuracy = Accuracy(name, tolerance, min(outcome.error, tolerance), has_atol)
        return cls({FitProfile(function, outcome): 1}, accuracy, peak=outcome.max_error or 0)

    @classmethod
    def guessed(cls, function: HostFunction) -> "Uncertainty":
        """For hats and bubbles whose error is lost. Trimming has left no term far below it."""
        sizes = abs(function.coefficients) / abs(function.coefficients).max(initial=1e-300)
        least = sizes.min(initial=1, where=sizes > ROUNDINGS * np.finfo(working_dtype()).eps)
        error = min(CELL_FACTOR * float(least), tolerances(None, 0)[0])
        return cls.of(function, Outcome(error, norm=LOCAL, floor=0.0))

    def __call__(self, t: Points) -> np.ndarray:
        return sum((w * profile(t) for profile, w in self.weights.items()), np.zeros((len(t), 1)))

    def at_worst(self, t: Points) -> np.ndarray:
        """What the error may be at single points, such as a singular one, that no mean shows."""
        errors, is_mean = self(t), self.accuracy and self.accuracy.is_mean
        return np.clip(PEAK_FACTOR * self.peak, errors, SPIKE * errors) if is_mean else errors

    def spike(self, t: Points) -> float:
        """How far the largest error lies above the errors at some probes."""
        largest = lengths(self(t)).max()
        return float(np.clip(self.peak / largest, 1, SPIKE)) if largest else 1

    def times(self, factor: float) -> "Uncertainty":
        weights = {profile: weight * factor for profile, weight in self.weights.items()}
        return replace(self, weights=weights, peak=self.peak * factor)

    def plus(self, other: "Uncertainty", total: Callable[[], HostFunction]) -> "Uncertainty":
        """That of a sum, which `total` gives if it is needed."""
        weights = self.weights | {p: self.weights.get(p, 0) + w for p, w in other.weights.items()}
        accuracies = [accuracy for accuracy in (self.accuracy, other.accuracy) if accuracy]
        accuracy = Accuracy.least(accuracies) if accuracies else None
        is_partial = self.is_partial or other.is_partial
        both = Uncertainty(weights, accuracy, is_partial, self.peak + other.peak)
        if len(weights) <= MOST_PROFILES:
            return both
        with on_host():
            probes = Probes.on((function := total()).space.domain, function.meshes)
            return replace(both, weights={SampledProfile(probes, both(probes.points)): 1})

    def through(self, profile: Profile) -> "Uncertainty":
        """The same accuracy, for a function whose errors follow from these by `profile`."""
        return Uncertainty({profile: 1} if self.weights else {}, self.accuracy, self.is_partial)


@dataclass(frozen=True, eq=False)
class FitProfile:
    """What the diagnostics of a fit say about each place."""

    function: HostFunction
    outcome: Outcome

    def __call__(self, t: Points) -> np.ndarray:
        norm, error = self.outcome.norm or L2, self.outcome.error or 0
        if math.isinf(error):  # from a root in the relative norm
            return np.full((len(t), 1), self.outcome.max_error or 0)
        if norm.is_pointwise:
            errors = self._largest(t) * self._unit(t)
            return np.minimum(errors, PEAK_FACTOR * (self.outcome.max_error or np.inf))
        errors = error * self._size * np.sqrt(self._density(t).clip(LEAST_DENSITY))[:, None]
        peak = self.outcome.max_error if norm == L2 else None
        return np.minimum(errors, max(PEAK_FACTOR * peak, error * self._size)) if peak else errors

    def _largest(self, t: Points) -> np.ndarray:
        """The relative error. A fit that is stuck in its finest cells is as asked for elsewhere."""
        error, is_fine = self.outcome.error or 0, np.zeros(len(t), bool)
        if self.outcome.status is not Status.MAX_LEVEL or not self.outcome.tolerance:
            return np.full((len(t), 1), error)
        for mesh, s in zip(self.function.meshes, t.T):
            is_fine |= widths(mesh, s) <= TOUCHING
        return np.where(is_fine, error, min(error, self.outcome.tolerance))[:, None]

    def _unit(self, t: Points) -> np.ndarray | float:
        """What a pointwise error is relative to."""
        unit = self.outcome.norm and self.outcome.norm.unit
        if self.outcome.floor is not None:
            return np.maximum(self._sizes(t), np.ravel(self.outcome.floor))
        if self.function.space.link:
            return (unit or 1) * abs(self._growth(t))
        return np.maximum(abs(self.function(t)), unit) if unit else self._size

    @cached_property
    def _sizes(self) -> Profile:
        return local_sizes(self.function)

    @cached_property
    def _growth(self) -> HostFunction:
        return self.function.without_offset()

    @cached_property
    def _size(self) -> float:
        form = self.function.form()
        return (self.outcome.norm or L2).of_values.of(form) * form.scale

    def _density(self, t: Points) -> np.ndarray:
        """A choice of terms spreads the squared error about evenly among them."""
        space = self.function.space
        shares = list(map(_densities, space.axes, t.T))
        if not all(map(len, space.axes)):
            return np.ones(len(t))
        if not isinstance(space, Space) or len(shares) == 1:
            return np.mean([own.mean(axis=1) for own in shares], axis=0)
        pairs = scatter(np.ones(len(space)), space.positions, list(map(len, space.axes)))
        return np.sum(shares[0] @ pairs * shares[1], axis=1) / len(space)


def _densities(axis: Dictionary, t: np.ndarray) -> np.ndarray:
    """For each element, about its square at unit norm. Polynomials are largest near the ends."""
    atoms, x = axis.atoms, t[:, None]
    is_inside = (x >= atoms.start) & (x <= atoms.end) | (x >= atoms.start + 1)
    splines = is_inside / (atoms.end - atoms.start)
    smooth = _crowding(x, np.pi * (atoms.legendre.max(initial=0) + 1)) * 2 / np.pi
    return np.where(atoms.legendre >= 0, smooth, splines)


def _crowding(t: np.ndarray, degree: float) -> np.ndarray:
    """How much closer the roots of a polynomial are than in the middle: Bernstein's inequality."""
    return 1 / np.sqrt(np.maximum(4 * t * (1 - t), 1 / degree**2))


@dataclass(frozen=True, eq=False)
class SampledProfile:
    """Errors at probes, and elsewhere that at the nearest, with distances counted in cells.

    With a `unit` they are multiples of it, as errors over many decades vary too fast.
    """

    probes: Probes
    errors: np.ndarray
    unit: Profile | None = None

    def __call__(self, t: Points) -> np.ndarray:
        errors = self.errors[self._tree.query(self._in_cells(t))[1]]
        return errors * self.unit(t) if self.unit else errors

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self._in_cells(self.probes.points))

    def _in_cells(self, t: Points) -> Points:
        pairs = zip(t.T, self.probes.meshes)
        return np.stack([np.interp(x, m, np.linspace(0, 1, len(m))) for x, m in pairs], axis=1)


def of_slice(whole: Uncertainty, domain: Domain, fixed: Mapping[int, Any]) -> Uncertainty:
    """That of the function that is left when some variables are fixed."""

    def profile(t: Points) -> np.ndarray:
        for axis in sorted(fixed):
            t = np.insert(t, axis, on_unit(domain[axis], fixed[axis]), axis=1)
        return whole(t)

    return replace(whole.through(profile), peak=whole.peak)


def of_integral(whole: Uncertainty, domain: Domain, limits: Mapping[int, AxisMap]) -> Uncertainty:
    """That of the function that is left by integrals along some axes."""

    def along(t: Points, shares: np.ndarray) -> np.ndarray:
        factor = 1.0
        for axis, share in zip(sorted(limits), shares):
            side = domain[axis]
            low, high = side.to_unit(np.array(limits[axis]))
            s = (low + share * (high - low)) % 1
            t, factor = np.insert(t, axis, s, 1), factor * (high - low) * lengths_along(side, s)
        return factor * whole(t)

    return whole.through(lambda t: np.mean([along(t, s) for s in lattice(LINES, len(limits))], 0))


def lengths_along(side: AxisMap, t: np.ndarray) -> np.ndarray:
    """What an error counts for in an integral: dx/dt, but a fit is tighter toward infinity."""
    return np.minimum(side.jacobian(t), TAIL * side.units[1] if np.isinf(side).any() else np.inf)


def on_unit(side: AxisMap, x: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.clip(side.to_unit(side.wrapped(np.asarray(x, float))), 0, 1)


def of_derivative(whole: Uncertainty, function: HostFunction) -> Uncertainty:
    """That of a derivative: the error oscillates as fast as the elements do."""
    space, orders = function.space, function.orders

    def profile(t: Points) -> np.ndarray:
        if isinstance(space, CurvedSpace):
            rates = _rates_with_curves(space, t)
        elif space.has_leaves:
            rates = _rates_on_leaves(synthesis(space).leaves, space.domain, t)
        else:
            rates = list(map(_rates, space.axes, space.domain, t.T))
        with np.errstate(over="ignore"):
            return whole(t) * np.prod([r**n for r, n in zip(rates, orders)], axis=0)[:, None]

    return whole.through(profile)


def _rates(axis: Dictionary, side: AxisMap, t: np.ndarray) -> np.ndarray:
    degree, local = axis.atoms.legendre.max(initial=0) + 1, LOBES / widths(axis.knots, t)
    smooth = 2 * degree * _crowding(t, degree) + 2 * np.pi * axis.atoms.frequencies.max(initial=0)
    return np.maximum(local, smooth) / side.jacobian(t)


def _rates_on_leaves(leaves: Tiling, domain: Domain, t: Points) -> list[np.ndarray]:
    own = leaves.locate(t)
    crowding = _crowding((t - leaves.low[own]) / leaves.width[own], DEGREE / 2)
    rates = 2 * DEGREE * crowding / leaves.width[own]
    return [rate / side.jacobian(s) for rate, side, s in zip(rates.T, domain, t.T)]


def _rates_with_curves(space: CurvedSpace, t: Points) -> list[np.ndarray]:
    """Both have the faster of those along a trapezoid and across it."""
    own, places = space.geometry.trapezoids, space.geometry.straightened(t)
    along, across = _rates_on_leaves(synthesis(space.terms).leaves, space.terms.domain, places)
    length = np.diff(own.spans)[(places * own.grid).astype(int) @ [own.grid[1], 1], 0]
    height = own.curved(tuple(places.T)).areas / math.prod(own.grid) / length
    rate = np.maximum(
        along / own.grid[0] / length, across / own.grid[1] / np.maximum(height, TOUCHING)
    )
    return [rate / side.jacobian(s) for side, s in zip(space.domain, t.T)]
