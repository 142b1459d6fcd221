"""The errors of a train in a pointwise norm, against f at all check points and by a search."""

from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np

from jaxquark._util.arrays import is_in
from jaxquark._util.status import GAVE_UP, Status
from jaxquark.domain.link import Link
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.format import Expansion
from jaxquark.formats.host_forms import HostTrain
from jaxquark.pointwise.assembly import PEAK, USED
from jaxquark.pointwise.patch import Patch
from jaxquark.poly.series import Points
from jaxquark.sampling import probes
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.fibres import OutOfSamples
from jaxquark.sampling.pattern_search import climb
from jaxquark.sampling.sizes import ByOutput

SEARCHES = 16  # from the worst check points
ROUNDED = 1024  # check points at which rounding is measured
ARITHMETIC = 4  # the error of sums in the caller's mode, over that of rounding their coefficients
ON_A_SIDE = 1e-3  # a distance from the boundary


class TrainErrors:
    """They have a column for each size, and the tolerance's units. `peaks` are likely places."""

    def __init__(self, train: Expansion, peaks: Points, root: Patch, floor: float) -> None:
        self.train, self._root, self._floor = train, root, floor
        self._tolerance, self._result = (
            root.tolerance,
            HostTrain.of(train.space, train.coefficients),
        )
        self._cores = [
            *root.tolerance.slabs,
            *(core for own in root.family() for core in own.cores),
        ]
        self._checks = reduce(CheckPoints.join, (patch.whole_checks for patch in root.family()))
        with suppress(OutOfSamples):
            self._checks = self._checks.join(self._sampled(peaks))
        self._checks = checks = self._checks.clear_of_breaks(train.space.domain)
        self._errors = self._errors_at(checks.points, checks.values)
        order = np.argsort(-(self._errors / self._allowed(floor)).max(axis=1))
        with suppress(OutOfSamples):
            self._search(checks.take(order[:SEARCHES]))
        self._rounding, some = np.zeros_like(self._errors), order[:: -(-len(order) // ROUNDED)]
        self._rounding[some] = self._rounding_at(checks.points[some]) * (self._errors[some] > 0)
        self._errors = PEAK * (self._errors + self._rounding)

    @property
    def misses(self) -> CheckPoints:
        """The points at which the error is more than the floor allows."""
        return self._checks.take((self._errors > self._allowed(self._floor)).any(axis=1))

    @cached_property
    def size(self) -> float:
        """That of f as a whole."""
        tolerance = self._tolerance
        largest = tolerance.lengths_of(self._checks.values).max(axis=0) * tolerance.highest
        return float(np.maximum(tolerance.sizes, largest * (not tolerance.has_poles)).max())

    @cached_property
    def cause(self) -> Status | None:
        """What keeps the worst point from a smaller error, if that is known."""
        shares, settings = self._errors / self._allowed(self._floor), self._tolerance.settings
        worst = np.unravel_index(shares.argmax(), shares.shape)
        point, patches = self._checks.points[worst[0]], list(self._root.family())
        statuses = [own.crossed.status for own in patches if is_in(own.box, point[None])[0]]
        is_pinned = ((abs(point[:, None] - [0, 1]) < ON_A_SIDE) & settings.zero_boundary).any()
        rounding = Status.FLOAT32 if settings.budget.precision.bits == 32 else Status.ROUNDING
        causes = [
            *(status for status in statuses if status in GAVE_UP),
            Status.MAX_SAMPLES if self._has_open_holes else None,
            rounding if 2 * self._rounding[worst] > self._errors[worst] else None,
            Status.NONZERO_BOUNDARY if is_pinned and shares.max() > 2 else None,
            *(status for status in statuses[::-1] if status is not Status.ROUNDING),
            Status.MAX_LEVEL if self._tolerance.has_poles else statuses[-1],
        ]
        return next(filter(None, causes), None)

    def outcome(self, limit: Status | None, link: Link | None) -> Outcome:
        """The diagnostics. The floor rises as far as the errors need. `limit` causes any miss."""
        tolerance, (points, _, values), errors = self._tolerance, self._checks, self._errors
        norm, space, floor = tolerance.settings.norm, self.train.space, None
        shares = errors / self._allowed(1)
        worst, converged = shares.max(axis=1).argmax(), bool(shares.max() <= 1)
        if tolerance.norm.has_floor:
            needed = errors / tolerance.beside_poles(points) * (errors > self._allowed(self._floor))
            floors = np.clip(needed.max(axis=0) / USED, self._floor, 1)
            shares = errors / self._allowed(floors)
            floor = floors * tolerance.highest / tolerance.tol * (tolerance.largest > 0)
        errors, error, asked = (
            errors * tolerance.highest,
            shares.max() * tolerance.tol,
            tolerance.tol,
        )
        if tolerance.norm.is_uniform:
            error = norm.relative(float(self._errors.max() * tolerance.highest.min()), self.size)
            asked = max(norm.relative(tolerance.highest.min(), self.size or errors.max()), asked)
            converged |= error <= asked
        if link:
            errors = (
                np.expm1(errors) * abs(np.array(link.scale)) * np.exp(values * tolerance.highest)
            )
        converged = bool(converged and not self._has_open_holes)
        return Outcome(
            float(error),
            float(np.hypot.reduce(errors, axis=1).max()),
            converged,
            self._root.function.samples,
            norm,
            float(asked),
            None if converged else limit or self.cause or Status.ROUNDING,
            place=tuple(map(float, map(to_domain, space.domain, points[worst]))),
            costly_axes=self._root.crossed.costly_axes,
            floor=None if floor is None else floor.reshape(space.outputs)[()],
        )

    @property
    def _has_open_holes(self) -> bool:
        return any(
            len(own.children) + len(own.cores) < len(own.crossed.holes)
            for own in self._root.family()
        )

    def _allowed(self, floor: Any) -> ByOutput:
        return self._tolerance.allowed_at(self._checks.points, self._checks.values, floor)

    def _widths(self, points: Points) -> Points:
        pairs = zip(self._result.axes, points.T)
        return np.stack([probes.widths(axis.knots, t) for axis, t in pairs], axis=1)

    def _sampled(self, points: Points) -> CheckPoints:
        return CheckPoints(points, self._widths(points) / 16, self._root.columns(points))

    def _errors_at(self, points: Points, values: np.ndarray) -> ByOutput:
        """In the core of a pole the integral counts in their place, against the ceiling."""
        tolerance, found = self._tolerance, self._result(points) * self._result.scale
        errors = tolerance.lengths_of(found - values)
        for core in self._cores:
            inside = is_in(core, points)
            masses = tolerance.lengths_of(found[inside]) * np.diff(core).prod()
            errors[inside] = masses * tolerance.allowed_at(points[inside], values[inside], 1)
        return errors

    def _search(self, starts: CheckPoints) -> None:
        """From these, and from the finest cell of each axis, as the tip of a cusp hides there."""

        def shares(points: Points, values: np.ndarray) -> np.ndarray:
            allowed = self._tolerance.allowed_at(points, values, self._floor)
            return (self._errors_at(points, values) / allowed).max(axis=1)

        tips, function = [], self._root.function
        for axis, knots in enumerate(own.knots for own in self._result.axes):
            if 0 < (finest := np.diff(knots).argmin()) < len(knots) - 2:
                tips.append(starts.points[0].copy())
                tips[-1][axis] = knots[finest : finest + 2].mean()
        if tips:
            more = self._sampled(np.array(tips))
            starts = starts.join(more._replace(extents=32 * more.extents))
        available = min(self._root.available, function.samples // 4)
        found = climb(self._root.columns, shares, starts, function.domain, available)
        self._errors = np.r_[self._errors, self._errors_at(found.points, found.values)]
        self._checks = self._checks.join(found)

    def _rounding_at(self, points: Points) -> ByOutput:
        """The error of calls in the caller's precision, from that of rounding the coefficients."""
        (coefficients, space), exact = self.train, self._result
        steps = np.random.default_rng(0).uniform(-0.5, 0.5, len(space))
        eps = float(self._tolerance.settings.budget.precision.eps)
        coarse = HostTrain.of(space, coefficients * (1 + eps * steps))
        changes = coarse(points) * coarse.scale - exact(points) * exact.scale
        return ARITHMETIC * self._tolerance.lengths_of(changes)
