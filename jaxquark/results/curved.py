"""The results that have curves. They have no exact algebra, but for sums along the same curves.

Totals come from a rule on the cells, and so can be traced. What leaves a function is a new fit.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxquark._util.arrays import along, is_traced, lengths_over
from jaxquark._util.host import on_host
from jaxquark._util.placement import fetched, placed
from jaxquark._util.precision import in_working_precision, working_dtype
from jaxquark.calculus import integrals
from jaxquark.calculus.curved_integrals import AxisWeight, Lines, cell_rule, check_beside_curves
from jaxquark.calculus.derivatives import check_extremum
from jaxquark.calculus.extrema import Extremum
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.refit import RefitProblem, default_accuracy, refit
from jaxquark.calculus.statistics import SobolIndices
from jaxquark.calculus.uncertainty import Uncertainty, of_integral, of_slice, on_unit
from jaxquark.calling.function import KnownFunction
from jaxquark.calling.tracing import at_point
from jaxquark.curves.trapezoidal_map import parts_of
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.domain.chain_rule import as_orders
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.curved_format import CurvedFormat
from jaxquark.formats.format import Expansion
from jaxquark.formats.terms import TermsFormat
from jaxquark.poly.distributions import Marginal, marginals
from jaxquark.poly.series import Points, Values
from jaxquark.results import rounding
from jaxquark.results.operators import total
from jaxquark.results.result import KINDS, Approximant, Derivative, Result, Table, relative_distance

FINE = 8  # points of a polyline for each sample of its arc


class OnCurves(Result):
    """What a result with curves does in a way of its own."""

    _format: CurvedFormat

    @property
    def curves(self) -> list[np.ndarray]:
        found = []
        for arc, s, _ in parts_of(self._format.geometry.arcs):
            t = arc(np.interp(np.arange(FINE * len(s) - FINE + 1) / FINE, range(len(s)), s)).clip(
                0, 1
            )
            found.append(np.stack(list(map(to_domain, self.domain, t.T)), axis=1))
        return found

    def derivative(self, *orders: int) -> Derivative:
        if self._orders:
            return super().derivative(*orders)
        return CurvedDerivative.of(self, as_orders(orders, 2))

    def slice(
        self,
        values: Mapping[int, ArrayLike] | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> Any:
        named = {axis: value for axis, value in enumerate((x, y)) if value is not None}
        fixed = self._as_fixed(None if named and values is not None else named or values)
        _check_concrete("slice", fixed)
        ((axis, value),), part = fixed.items(), self._operand("With curves, slice")
        if not self.domain[axis].low <= self.domain[axis].wrapped(value) <= self.domain[axis].high:
            raise ValueError(
                f"slice needs a value within the side {self.domain[axis]}; got {value}."
            )
        place, side = on_unit(self._format.domain[axis], value), self._format.domain[1 - axis]
        low, high = self._inside(axis, float(place))
        side = side if (low, high) == (0, 1) else _part_of(side, low, high)
        on_line = of_slice(part.uncertainty, self._format.domain, fixed)
        errors = on_line.through(lambda t: on_line(low + (high - low) * t))

        def f(t: Points) -> Values:
            return part.function(np.insert(low + (high - low) * t, axis, place, axis=1))

        mesh = ((part.function.meshes[1 - axis] - low) / (high - low)).clip(0, 1)
        return self._fitted(part, f, side, errors, mesh)

    def antiderivative(self, axis: int = 0) -> Any:
        raise ValueError(
            "A result with curves has no antiderivative. Slice it first, or use integral."
        )

    def var(self, dists: Any = None) -> Array:
        if laws := self._laws(dists, "var"):
            mean = self._lines("var").total(*laws)
            return self._as_outputs(self._lines("var", lambda v: abs(v - mean) ** 2).total(*laws))
        return self._root_mean_squares(self._mean()) ** 2

    def mean(self, dists: Any = None) -> Array:
        laws = self._laws(dists, "mean")
        return self._as_outputs(self._lines("mean").total(*laws)) if laws else self._mean()

    def sobol_indices(self, dists: Any = None) -> SobolIndices:
        laws = self._laws(dists, "sobol_indices", True)
        lines, mean = self._lines("sobol_indices"), np.ravel(self.mean(dists))

        def alone(axis: int) -> Values:
            def f(t: np.ndarray) -> Values:
                return abs(lines.along(1 - axis, laws[1 - axis], t) - mean) ** 2

            return lines.across(axis, laws[axis], f)

        variance = np.ravel(self.var(dists))
        varies = variance > (lines.tol * abs(mean)) ** 2
        first = np.array([alone(0), alone(1)]) / np.where(varies, variance, np.inf)
        indices = first, (1 - first[::-1]) * varies
        return SobolIndices(*(own.reshape(2, *self._outputs) for own in indices))

    def truncate(
        self,
        tol: float | None = None,
        max_terms: int | None = None,
        *,
        refit: bool = True,
        norm: str | None = None,
    ) -> Any:
        _check_pointwise("truncate", norm if refit else "L2")
        return super().truncate(tol, max_terms, norm=norm)

    def tabulate(self, tol: float | None = None, *, norm: str | None = None) -> Table:
        _check_pointwise("tabulate", norm)
        whole: Any = self._plain("tabulate")
        table = whole._straight.tabulate(tol, norm=norm)
        own = replace(whole._format, straight=replace(table._format, link=None))
        return CurvedTable(table.coefficients, own, table._outcome)

    def to_scipy(self, tol: float | None = None) -> Any:
        raise ValueError("SciPy's tables have no curves. Slice this result first, or use tabulate.")

    def project(self, g: Callable[..., Any]) -> Approximant:
        whole: Any = self._expanded("project")
        own, (x, y) = (
            jax.tree.map(jax.numpy.asarray, whole._format.geometry.trapezoids),
            self.domain,
        )

        def straightened(*places: Array) -> Any:
            t = own.curved(tuple(jax.numpy.reshape(place, 1) for place in places)).points
            return at_point(g, (x.point(t[0][0]), y.point(t[1][0])))

        return CurvedApproximant(whole._straight.project(straightened).coefficients, whole._format)

    def misfit(self, g: Callable[..., Any]) -> Array:
        x = in_working_precision(self._rule_points())
        exact, roots = self._on_probes(g, x, self._rule_weights())
        values, link = self._on_rule(), self._format.link
        if link and not self._orders:  # the distance of the logarithms, as without curves
            misses = link.inverse(values, self._outputs) - link.inverse(exact, self._outputs)
            return lengths_over(roots * misses, misses.ndim)
        return relative_distance(roots, values, exact)

    def _integral(self, box: Any, axes: tuple[int, ...]) -> Any:
        if box is None and len(axes) == 2:
            space = self._expanded("integral")._format.space
            points, areas, _ = cell_rule(space)
            weights = areas * math.prod(
                map(lambda side, t: side.jacobian(t), self.domain, points.T)
            )
            if not is_traced(values := self._on_rule()):
                terms = abs(np.asarray(values).reshape(len(weights), -1)) * weights[:, None]
                check_beside_curves(space, terms, self._tolerance)
            return _summed(weights, values)
        _check_concrete("integral", box)
        limits = dict(zip(axes, integrals.as_box(box, tuple(self.domain[n] for n in axes))))
        weightings = [AxisWeight.between(self.domain[n], limits[n]) for n in sorted(axes)]
        lines = self._lines("integral")
        if len(axes) == 2:
            return self._as_outputs(lines.total(*weightings))
        (axis,), part = axes, self._operand("integral")
        errors = of_integral(part.uncertainty, self._format.domain, limits)

        def f(t: Points) -> Values:
            return lines.along(axis, weightings[0], t[:, 0])

        return self._fitted(
            part, f, self._format.domain[1 - axis], errors, part.function.meshes[1 - axis]
        )

    def _mean(self) -> Array:
        return _summed(self._rule_weights(), self._on_rule())

    def _norms(self) -> Array:
        return self._root_mean_squares(np.zeros(self._outputs, working_dtype()))

    def _plus(self, other: Result) -> Result:
        is_alike = getattr(other._format, "geometry", None) == self._format.geometry
        return (
            super()._plus(other)
            if is_alike and self._format.domain == other._format.domain
            else total(self, other)
        )

    def _extremum(self, verb: str, sign: int) -> Extremum:
        whole: Any = self._plain(verb)
        value, place = whole._straight._extremum(verb, sign)
        t = whole._format.geometry.curved(np.array([place]))[0]
        found = Extremum(value, tuple(map(float, map(to_domain, self.domain, t))))
        if self._orders:
            check_extremum(self._operand(verb), found)
        return found

    def _after_rounding(self) -> Outcome:
        with jax.enable_x64(True):
            coefficients, space = jax.device_get(self._format.expanded(self.coefficients))
        terms = replace(space.terms, link=space.link)
        return rounding.outcome_of_terms(Expansion(coefficients, terms), self._known)

    @property
    def _tolerance(self) -> float:
        return (self._uncertainty.accuracy or default_accuracy()).tolerance

    def _rule_points(self) -> np.ndarray:
        points = cell_rule(self._expanded("A rule")._format.space).points
        return np.array([side.from_unit(t) for side, t in zip(self._format.domain, points.T)])

    def _rule_weights(self) -> np.ndarray:
        """Those of a mean over the domain."""
        areas = cell_rule(self._expanded("A rule")._format.space).areas
        return areas / areas.sum()

    def _on_rule(self) -> Array:
        own = replace(self._format, outside="clamp")
        return own.values(self._data, tuple(self._rule_points()), self._orders)

    @placed
    def _root_mean_squares(self, centre: Any) -> Array:
        values, centre = fetched(self._on_rule(), centre)
        roots = np.sqrt(self._rule_weights()).astype(working_dtype())
        return lengths_over((values - centre[None]) * roots.reshape(-1, *[1] * centre.ndim), 1)

    def _laws(self, dists: Any, verb: str, is_needed: bool = False) -> list[AxisWeight]:
        """None if both variables are uniform, unless they are needed."""
        laws: list[Marginal] = marginals(dists, self.domain, verb)
        if not is_needed and all(law.dist is None for law in laws):
            return []
        if self._format.geometry.limits:
            raise ValueError(
                f"{verb} needs independent variables here, and limits of y tie it to x. Take the "
                f"integral of a product with the density instead."
            )
        return list(map(AxisWeight.of, laws))

    def _lines(self, verb: str, integrand: Callable[[Values], Values] = np.asarray) -> Lines:
        return Lines(self._operand(f"With curves, {verb}").function, self._tolerance, integrand)

    def _as_outputs(self, values: Values) -> Array:
        return in_working_precision(values.reshape(self._outputs))

    def _inside(self, axis: int, place: float) -> tuple[float, float]:
        """The part of a line that lies between the limits."""
        geometry = self._format.geometry
        ends = np.union1d(geometry.crossings(axis, np.array([place]))[1], [0, 1])
        is_inside = geometry.is_inside(np.insert(np.c_[ends[1:] + ends[:-1]] / 2, axis, place, 1))
        runs = ends[np.diff(np.r_[False, is_inside, False])].reshape(-1, 2)
        if len(runs := runs[np.diff(runs)[:, 0] > 2.0**-30]) != 1:
            raise ValueError(
                f"slice needs a line that meets the domain in one interval; this one meets it in "
                f"{len(runs)}. Call the function along it instead."
            )
        return float(runs[0, 0]), float(runs[0, 1])

    def _fitted(
        self, part: Operand, f: Callable, side: AxisMap, errors: Uncertainty, mesh: np.ndarray
    ) -> Any:
        """A function of one variable that is computed from this one."""
        accuracy = errors.accuracy or default_accuracy([part.function.space])
        with on_host():
            known = KnownFunction(f, (side,), part.function.shape)
        problem = RefitProblem(known, errors, [[mesh]], accuracy, noise=1)
        return self._of_fit(refit(problem), [part])


class CurvedApproximant(OnCurves, Approximant):
    """An `Approximant` whose terms lie on the grid to which its curves are straightened."""

    @property
    def indices(self) -> np.ndarray:
        return self._straight.indices

    @property
    def tree(self) -> None:
        return None

    @property
    def _straight(self) -> Approximant:
        """The function on the grid."""
        terms = replace(self._format.straight.space, link=self._format.link)
        return Approximant(
            self.coefficients, TermsFormat(terms, "clamp"), replace(self._known, uncertainty=None)
        )

    def _as_terms(self, verb: str) -> Approximant:
        raise ValueError(
            f"{verb} needs terms without curves. Build with breaks=False or norm='L2'."
        )


class CurvedTable(OnCurves, Table):
    """A `Table` on that grid."""


class CurvedDerivative(OnCurves, Derivative):
    """A `Derivative` of either."""


KINDS[CurvedFormat] = lambda own: (
    CurvedApproximant if isinstance(own.straight, TermsFormat) else CurvedTable
)


@placed
def _summed(weights: np.ndarray, values: Any) -> Array:
    (values,) = fetched(values)
    return along(weights[None], values, 0)[0, ...].astype(values.dtype)


def _part_of(side: AxisMap, low: float, high: float) -> AxisMap:
    kind = type(side) if side.warp is Warp.LOG else AxisMap
    part = kind(*to_domain(side, np.array([low, high])).tolist())
    return part.with_breaks(x for x in side.breaks if part.low < x < part.high)


def _check_concrete(verb: str, places: Any) -> None:
    if is_traced(places):
        raise TypeError(
            f"With curves, {verb} searches for them along lines, so its places cannot be traced. "
            f"Call the function at traced points instead."
        )


def _check_pointwise(verb: str, norm: str | None) -> None:
    if norm in ("L2", "H1"):
        raise ValueError(
            f"With curves, {verb} has only the pointwise norms. Leave norm and refit out."
        )
