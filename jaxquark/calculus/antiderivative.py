"""Integrals that need a new fit: antiderivatives on warped axes, and those of stored logarithms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import along, is_traced
from jaxquark._util.host import on_host
from jaxquark._util.precision import TIGHTEST_TOL, working_dtype
from jaxquark._util.status import callers_level
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.integrals import as_box, check_tails, rule_along, running_rule
from jaxquark.calculus.refit import Refit, RefitProblem, default_accuracy, refit
from jaxquark.calculus.uncertainty import Accuracy, Probes, Uncertainty, lengths_along
from jaxquark.calling.function import Function, KnownFunction
from jaxquark.domain.axes import AxisMap, Warp, without_breaks
from jaxquark.domain.link import leibniz
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.settings import DEFAULT_TOL, Settings
from jaxquark.formats.host_forms import HostExpansion
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.frame import DEFAULT_FRAME
from jaxquark.pointwise.tree_build import fit_function
from jaxquark.poly.series import Points, Values

# The distance of a new fit from the quadrature: over the tightest tolerance in one variable, where
# digits are cheap, and over the integrand's tolerance in two.
NEAR_EXACT, SHARE = 1000, 0.1
FAR = 2.0**16  # lengths from the centre; farther out, rounding in a tail adds more than the tail
CHUNK = 512  # points at a time

LINES = 256  # points of the other axis at a time


def is_exact(space: Space | TrainSpace, axis: int) -> bool:
    """Whether the antiderivative is a sum of products of integrated elements."""
    return not space.link and space.domain[axis].warp is Warp.NONE


def uncertainty_of(whole: Uncertainty, space: Space | TrainSpace, axis: int) -> Uncertainty:
    """The integral of the error's modulus bounds the error, in one variable at every point."""
    domain = space.domain
    if not whole.accuracy:
        return whole
    with on_host():
        probes = Probes.on(domain, [own.knots for own in space.axes])
        errors = whole(probes.points) * lengths_along(domain[axis], probes.points[:, axis])[:, None]
    is_mean = whole.accuracy.is_mean and len(domain) > 1
    accuracy = whole.accuracy._replace(
        norm="L2" if is_mean else "local" if whole.accuracy.norm == "local" else "max"
    )
    if len(domain) == 1:
        order = np.argsort(probes.points[:, 0])
        sums = np.cumsum((probes.weights[:, None] * errors)[order], axis=0)
        places = probes.points[order[:-1], 0]
        return replace(
            whole.through(lambda t: sums[np.searchsorted(places, t[:, 0])]), accuracy=accuracy
        )
    mean = np.hypot.reduce(errors * np.sqrt(probes.weights)[:, None], axis=0)
    bound = mean if is_mean else errors.max(axis=0)
    peak = whole.peak * float(lengths_along(domain[axis], probes.points[:, axis]).max())
    level = whole.through(lambda t: np.broadcast_to(bound, (len(t), len(bound))))
    return replace(level, accuracy=accuracy, peak=peak)


def fitted(part: Operand, axis: int, error: float | None) -> Refit:
    """A fit of the running integral in the maximum norm, given the integrand's relative error."""
    function, whole, _ = part
    domain, side = list(function.space.domain), function.space.domain[axis]
    inherited = uncertainty_of(whole, function.space, axis)
    tightest = TIGHTEST_TOL[np.finfo(working_dtype()).bits]
    tol = SHARE * (whole.accuracy or default_accuracy()).tolerance
    tol = min(tol, NEAR_EXACT * tightest) if len(domain) == 1 else tol
    with on_host():
        running = _RunningIntegral(function, axis, error)
        if side.warp is Warp.WRAP and not running.closes(inherited, max(tol, 10 * tightest)):
            domain[axis] = AxisMap(*side).with_breaks(x for x in side.breaks if x != side.low)
        known = KnownFunction(running, tuple(domain), function.shape)
    frame = function.space.frame if function.space.frame.enriched else DEFAULT_FRAME
    accuracy = Accuracy("max", tol, tol)
    drift = Uncertainty({_ones: running.drift})
    new = refit(RefitProblem(known, drift, [function.meshes], accuracy, frame, is_smooth=True))
    return new._replace(
        uncertainty=replace(inherited, weights=inherited.weights | new.uncertainty.weights)
    )


def _ones(t: Points) -> np.ndarray:
    return np.ones((len(t), 1))


class _RunningIntegral:
    """The integral along an axis from its lower end, at points of the unit box."""

    def __init__(self, function: HostFunction, axis: int, error: float | None) -> None:
        space = function.space
        assert isinstance(space, Space)
        self._function, self._axis, self._side = function, axis, space.domain[axis]
        self._form = HostExpansion.of(space, function.coefficients)
        self._rule = running_rule(self._side, space.axes[axis], bool(space.link))
        self._is_periodic, (centre, length) = False, self._side.units
        reach = max([FAR * length, *(abs(x - centre) for x, _ in self._rule.tails.values())])
        self._reach = centre + reach * np.array([-1, 1]) if self._rule.tails else self._side
        self._near = self._rule.edges[self._rule.panels] <= self._reach[1]
        self._panels = self._lines(self._rule.points[self._near])
        self._tails = {end: self._lines(tail.points) for end, (_, tail) in self._rule.tails.items()}
        across = Probes.on(space.domain, function.meshes).points[:: CHUNK // 16]
        self.drift = 0.0  # what the integrand's error adds in the tails, where it falls like 1/x
        for end, (_, tail) in self._rule.tails.items():
            totals = along(tail.weights, self._on_lines(self._tails[end], across), 0)
            self.drift += math.log(FAR) * tail.length * float(abs(totals[1:]).max())
            check_tails(totals, 1, abs(function(across)).max(), error)

    def closes(self, error: Uncertainty, tol: float) -> bool:
        """Whether the integral over a period is zero but for error. It is then made zero."""
        t = Probes.on(self._function.space.domain, self._function.meshes).points[:CHUNK]
        size, t[:, self._axis] = abs(self(t)).max(), 1
        self._is_periodic = bool(np.all(abs(self(t)) <= error(t) + tol * size))
        return self._is_periodic

    def __call__(self, t: Points) -> Values:
        return np.concatenate(list(map(self._chunk, np.split(t, range(CHUNK, len(t), CHUNK)))))

    def _chunk(self, t: Points) -> Values:
        rule, side, s = self._rule, self._side, t[:, self._axis]
        panels = rule.panels[self._near]
        weighted = self._on_lines(self._panels, t) * rule.weights[self._near, None, None]
        sums = np.add.reduceat(weighted, np.searchsorted(panels, np.arange(panels[-1] + 1)))
        first = np.searchsorted(rule.edges, rule.tails[0][0]) if 0 in rule.tails else 0
        below, above = -np.cumsum(sums[:first][::-1], axis=0)[::-1], np.cumsum(sums[first:], axis=0)
        running = np.concatenate([below, 0 * sums[:1], above]) + self._tail(0, t)

        z = s if side.is_affine else side.point(s).clip(*self._reach)
        whole, nodes, parts = rule.up_to(z)
        points = t.repeat(rule.order, axis=0)
        points[:, self._axis] = nodes.ravel() if side.is_affine else side.to_unit(nodes.ravel())
        values = self._function(points.clip(0, 1)).reshape(*parts.shape, running.shape[-1])
        totals = running[whole, np.arange(len(t))] + np.sum(parts[..., None] * values, axis=1)
        for end, (outermost, _) in rule.tails.items():  # the farthest part is linear in t
            limit = end * (running[np.searchsorted(rule.edges, outermost)] + self._tail(1, t))
            share = abs((s - end) / (side.to_unit(np.array(self._reach[end])) - end)).clip(0, 1)
            totals = limit + share[:, None] * (totals - limit)
        return rule.length * (totals - self._is_periodic * s[:, None] * running[-1])

    def _tail(self, end: int, t: Points) -> Values | float:
        if end not in self._tails:
            return 0.0
        tail = self._rule.tails[end][1]
        return tail.length * np.tensordot(tail.weights[0], self._on_lines(self._tails[end], t), 1)

    def _lines(self, s: np.ndarray) -> Float[np.ndarray, "n *elements channels"]:
        """What is left of the sum at some places of the axis."""
        dense = np.moveaxis(self._form.dense, self._axis, 0)
        return along(self._form.axes[self._axis].sample(s), dense, 0)

    def _on_lines(self, lines: np.ndarray, t: Points) -> Float[np.ndarray, "n m outputs"]:
        """The values at those places, on the lines through some points."""
        which, shape = np.zeros(len(t), int), self._function.shape
        if t.shape[1] == 2:
            across, which = np.unique(t[:, 1 - self._axis], return_inverse=True)
            lines = along(self._form.axes[1 - self._axis].sample(across), lines, 1)
        values = self._form.channels.restore(lines.reshape(-1, lines.shape[-1]))
        if link := self._function.space.link:
            values = leibniz(link, shape, [(0,)], values)
        return values.reshape(len(lines), -1, math.prod(shape))[:, which]


def marginal(
    space: Space, coefficients: np.ndarray, axis: int, limits: Any, error: float | None
) -> Fit:
    """A new fit of the quadrature along `axis`, to a third of the error."""
    assert space.link is not None
    if is_traced(limits):
        raise TypeError(
            "In the relative norm, integral(axis=...) is a new fit, so its limits cannot be "
            "traced. Slice first, and integrate the slice."
        )
    expansion, outputs = HostExpansion.of(space, coefficients), coefficients.shape[1:]
    rule = rule_along(space, axis, *as_box(limits, (space.domain[axis],)))
    lines = along(expansion.axes[axis].sample(rule.points), expansion.dense, axis).swapaxes(0, axis)
    side, elements = space.domain[1 - axis], expansion.axes[1 - axis]
    scale, offset = np.array(space.link)

    def totals(t: np.ndarray) -> np.ndarray:
        sums = along(elements.sample(t), lines, 1) * expansion.scale
        return along(rule.weights, offset + scale * np.exp(sums), 0)

    def integrals(x: np.ndarray) -> np.ndarray:
        t = side.to_unit(np.ravel(x))
        parts = [totals(part)[0] for part in np.split(t, range(LINES, len(t), LINES))]
        return rule.length * np.concatenate(parts).reshape(np.shape(x) + outputs)

    if len(rule.weights) > 1:
        check_tails(totals(elements.knots), 1, 0, error)
    bits = np.finfo(working_dtype()).bits
    tol = min(max((error or DEFAULT_TOL[bits]) / 3, 10 * TIGHTEST_TOL[bits]), DEFAULT_TOL[32])
    settings = Settings.checked(
        without_breaks((side,)),
        tol=tol,
        atol=tol * abs(offset).max() * rule.length,
        norm="relative",
        frame=space.frame,
        breaks=side.breaks or False,
    )
    fit = fit_function(Function(integrals, settings.domain), settings)
    fit.outcome.warn(settings.budget.limits, callers_level())
    return fit
