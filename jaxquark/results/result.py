"""The methods of every result, and the results that have one array: terms, trains and tables.

They share a module because each makes the others: a slice of a train is an approximant, and a
table's sums are. A method that has no direct way for a format works on its exact expansion.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxquark._util.arrays import is_traced, lengths_over
from jaxquark._util.host import eager_float64, on_host
from jaxquark._util.options import real
from jaxquark._util.placement import placed
from jaxquark._util.precision import in_working_precision, working_dtype
from jaxquark.c_code.syntax import check_name
from jaxquark.c_code.translation import c_source
from jaxquark.calculus import antiderivative, integrals, statistics
from jaxquark.calculus.antiderivative import marginal
from jaxquark.calculus.contours import contours
from jaxquark.calculus.derivatives import check_extremum, close_fit, with_same_roots
from jaxquark.calculus.extrema import Extremum, extremum, train_extremum
from jaxquark.calculus.formula import Operand
from jaxquark.calculus.inverse import inverse
from jaxquark.calculus.refit import Refit, with_uncertainty
from jaxquark.calculus.roots import roots
from jaxquark.calculus.statistics import SobolIndices
from jaxquark.calculus.truncation import error_before, truncate
from jaxquark.calculus.uncertainty import (
    Probes,
    Profile,
    Uncertainty,
    of_derivative,
    of_integral,
    of_slice,
)
from jaxquark.calling.tracing import at_point
from jaxquark.domain.chain_rule import Orders, as_orders
from jaxquark.domain.norm import L2, Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.fitting.relative_norm import norm_for
from jaxquark.formats import host_forms
from jaxquark.formats.few_points import Launches, at_few_points
from jaxquark.formats.format import Expansion, Format, Operation
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import derived
from jaxquark.formats.terms import TermsFormat
from jaxquark.formats.trains import TrainFormat, format_of
from jaxquark.frame import Frame
from jaxquark.frame.indices import public_rows
from jaxquark.poly.distributions import Marginal, marginals
from jaxquark.projection import projector
from jaxquark.results import files
from jaxquark.results.operators import (
    Operators,
    as_scalar,
    is_plain_number,
    product,
    quotient,
    total,
)
from jaxquark.results.stored import Stored
from jaxquark.tabulation.scipy_tables import to_scipy
from jaxquark.tabulation.term_tables import outcome_of_table, table_of_terms
from jaxquark.tabulation.train_tables import table_of_train
from jaxquark.tree import near_best_tree


class Result(Stored, Operators):
    """A function on a box, as an immutable pytree. Every kind of result has all of these members.

    A method that makes a new function returns an `Approximant`, or a `TensorTrain` if it comes from
    one and has more than two variables. Diagnostics that are not known are None, as they are once a
    transformation has rebuilt the pytree.

    Sums and multiples are exact. Products, quotients, powers, `abs` and NumPy's ufuncs are
    formulas, as in `compose`.
    """

    _orders: Orders = ()

    def __repr__(self) -> str:
        parts = [f"{self._format.describe()} on {' × '.join(map(repr, self.domain))}"]
        return self._described(parts + [f"ranks {self.ranks}"] if hasattr(self, "ranks") else parts)

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        own, orders, value = self._format, self._orders, None
        if self._layout is None:
            value = at_few_points(
                own, self.coefficients, points, lambda: self._data, self._launches, orders
            )
        return own.values(self._data, points, orders) if value is None else value

    @property
    def curves(self) -> list[np.ndarray]:
        """In two variables, the polylines of shape (n, 2) along which the domain was split."""
        return []

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j] belongs to (xs[i], ys[j])."""
        return self._format.values(self._data, axes, self._orders, grid=True)

    def derivative(self, *orders: int) -> "Derivative":
        """One partial derivative, as a result: `a.derivative(1, 0)` is ∂/∂x.

        At a knot a derivative is taken from the right, and at the upper end from the left.
        """
        return Derivative.of(self, as_orders(orders, len(self.domain)))

    def slice(
        self,
        values: Mapping[int, ArrayLike] | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> Any:
        """The function that is left when some variables are fixed, as in `a.slice({0: 1.5, 3: 0})`.

        `x` and `y` name the axes 0 and 1. The values may be traced.
        """
        named = {axis: value for axis, value in enumerate((x, y)) if value is not None}
        fixed = self._as_fixed(None if named and values is not None else named or values)
        orders = tuple(self._all_orders[axis] for axis in fixed)
        if self._format.link and any(orders):
            return self._linear("slice").slice(fixed)
        whole = self._expanded("slice")
        rest = whole._on(whole._format.sliced(whole._data, fixed, orders))
        uncertainty = of_slice(self._uncertainty_along(fixed), whole._format.domain, fixed)
        return self._derived_beyond(fixed, rest._with(uncertainty))

    def integral(self, box: Any = None, *, axis: Any = None) -> Any:
        """The integral over all axes, or the function of the others that is left by some.

        One that diverges raises a ValueError, or is NaN under a transformation.

        Args:
            box: A pair (low, high) for each axis that is integrated over. By default all of it.
                Traced limits give NaN if they are reversed or outside the domain.
            axis: One axis or several, in the order of `box`. By default all.
        """
        axes = integrals.as_axes(range(len(self.domain)) if axis is None else axis, self.domain)
        return self._integral(box, axes)

    def antiderivative(self, axis: int = 0) -> Any:
        """The integral along an axis from its lower end. Its `error` follows from this one's.

        It is exact and traceable. On a logarithmic, infinite or periodic axis, for a stored
        logarithm and for a derivative it is a new fit instead.
        """
        axis, whole = integrals.as_axis(axis, self.domain), self._plain("antiderivative")
        space = whole._format.space
        if space.has_leaves and not (space.link or is_traced(whole.coefficients)):
            whole.integral(axis=axis)  # which refuses one that diverges
        if not antiderivative.is_exact(space, axis):
            return whole._fitted_antiderivative(axis)
        result = whole._on(whole._format.integrated(whole._data, axis))
        return result._with(antiderivative.uncertainty_of(whole._uncertainty, space, axis))

    def norm(self) -> Array:
        """The root mean square over the domain. The squares of several outputs are summed."""
        if np.isinf(self.domain).any():
            raise ValueError(
                "norm is a mean over the domain, and an infinite one has none. Use integral, as in "
                "(a * a).integral(), or cut the domain off."
            )
        norms = self._norms()
        return placed(lengths_over)(norms, norms.ndim)

    def mean(self, dists: Any = None) -> Array:
        """The mean of each output, for independent variables, by exact quadrature.

        Args:
            dists: For each axis a frozen SciPy distribution, or None for the uniform one, which on
                a `LogAxis` is log-uniform. Each is cut to its side, which must hold 99.9 % of it.

        Example:
            >>> from scipy import stats
            >>> from jaxquark import approximate
            >>> a = approximate(lambda x, y: x**2 * y, [(-9, 9), (0, 1)])
            >>> round(float(a.mean([stats.norm(1), None])), 6)
            1.0
        """
        whole, laws = self._under(dists, "mean")
        if not laws:
            return whole._mean()
        terms, orders = whole._summable("mean")
        return statistics.mean(terms, orders, statistics.rules_for(terms.space, orders, laws))

    def var(self, dists: Any = None) -> Array:
        """The variance of each output, as the mean of |a − mean|². An offset costs no digits."""
        whole, laws = self._under(dists, "var")
        if not laws:
            whole = whole._linear("var") if whole._orders or whole._format.link else whole
            return whole._shifted(-whole._mean())._norms() ** 2
        whole = whole._plain("var")
        rules = statistics.rules_for(whole._format.space, (), laws)
        mean = statistics.mean(whole._expansion, (), rules)
        if not whole._format.link:
            whole, mean = whole._shifted(-mean)._expanded("var"), 0 * mean
        return statistics.mean_square(whole._expansion, mean, rules)

    def sobol_indices(self, dists: Any = None) -> SobolIndices:
        """The shares of the variance that each variable causes, as a pair (first_order, total).

        The first are those of each variable alone, and the second include its interactions. They
        are exact for the result. Each has a row for each axis, and the outputs trail. `dists` is
        that of `mean`.
        """
        whole, laws = self._under(dists, "sobol_indices", needs_sum=True)
        whole = whole._linear("sobol_indices")
        laws = laws or list(map(Marginal, whole.domain))
        is_local = whole.error_norm == "local"  # its error is then relative to the range
        function = whole._operand("sobol_indices").function
        return statistics.sobol_indices(
            function, laws, 0 if is_local else whole.error or 0, is_local
        )

    def roots(self, atol: float | None = None) -> np.ndarray:
        """The ascending roots of a real function of one variable, each once, in float64.

        Args:
            atol: An end or a turning point within this distance of zero is a root. By default
                it follows from the error; 0 allows for rounding only.
        """
        self._check_curve("roots")
        return self._roots(atol)

    def contours(self, level: float = 0) -> list[np.ndarray]:
        """The curves across which a real function of two variables passes a level.

        Each is a polyline of shape (n, 2), in float64, whose points lie on the curve. A closed one
        ends on its first point. A side or a seam that lies at the level is one too.
        """
        part, level = self._operand("contours"), real("level", level)
        return contours(part if level else with_same_roots(part), level)

    def minimum(self) -> Extremum:
        """The global minimum of a real function, as a pair (value, point).

        Branch and bound proves it. A train is searched instead, among the extreme points of
        the products of its first matrices, as only those can give an extremum.
        """
        self._check_real("minimum")
        return self._extremum("minimum", 1)

    def maximum(self) -> Extremum:
        """The global maximum, in the same way."""
        self._check_real("maximum")
        return self._extremum("maximum", -1)

    def inverse(self, tol: float | None = None) -> "Approximant":
        """The inverse of a monotone real function of one variable, on the range of its values.

        Args:
            tol: The relative error that it may have in all, as in `compose`.
        """
        self._check_curve("inverse")
        return self._of_fit(inverse(part := self._operand("inverse"), tol), [part])

    def truncate(
        self,
        tol: float | None = None,
        max_terms: int | None = None,
        *,
        refit: bool = True,
        norm: str | None = None,
    ) -> Any:
        """A smaller result, with no new samples. In a train it lowers the ranks too.

        Its `error` includes this one's, and is None if that is not known.

        Args:
            tol: The relative error that it may have. For a sum, a slice or an integral, and in
                another norm than that of the fit, it is the distance from this result instead.
            max_terms: The largest `size` that it may have.
            refit: False keeps the coefficients in a near-best tree as they are, which is the
                paper's truncation. That is efficient only for the result of `expand`.
            norm: That of `tol` and `error`. By default `error_norm`, if that is known. "L2" turns
                hats and bubbles into the fewest terms of the frame, by default at their own `tol`.
        """
        whole = self._plain("truncate")
        coefficients = host_forms.finite(whole._data, "truncate")
        if norm is None and not refit and whole._in_norm(None, False)[1].name == "local":
            norm = "L2"
        (known, own), space, given = whole._in_norm(norm), whole._format.space, whole._outcome
        before = error_before(space, coefficients, known, own, given)
        coefficients, space, outcome = truncate(
            space, coefficients, before, own, given.tolerance, tol, max_terms, refit
        )
        if before.error is None:
            outcome = with_uncertainty(
                outcome, HostFunction(space, coefficients), whole._uncertainty
            )
        return whole._on(Expansion(in_working_precision(coefficients), space), outcome)

    def tabulate(self, tol: float | None = None, *, norm: str | None = None) -> "Table":
        """Piecewise polynomials of low degree, for hot loops.

        Args:
            tol: The relative distance that it may keep from this result. By default a tenth of
                `error`, or 1e-10 if no error is known in this norm. In the pointwise norms the
                default is what a converged fit left of its own `tol`, and it holds at every point;
                for a train a search checks that.
            norm: That of `tol`, as in `approximate`. By default `error_norm`, if that is known.
        """
        whole = self._plain("tabulate")
        coefficients = host_forms.finite(whole._data, "tabulate")
        known, own = whole._in_norm(norm, tol is not None)
        entries, table = whole._table(whole._format, coefficients, tol, known, own)
        return Table(in_working_precision(entries), table, outcome_of_table(known, tol))

    def to_scipy(self, tol: float | None = None) -> Any:
        """A table as SciPy's `PPoly`, or in two variables `NdPPoly`, for code that has no JAX.

        Args:
            tol: The relative distance that it may keep from this result, as in `tabulate`.
        """
        whole = self._plain("to_scipy")._as_terms("to_scipy")
        function, known = whole._operand("to_scipy").function, whole._in_norm(None, tol is not None)
        return to_scipy(function, self._format.outside, tol, *known)

    def to_c(self, name: str = "f", tol: float | None = None) -> str:
        """A table as the text of one C99 file, which needs only libm and also compiles as C++.

        It defines `f(x, value)`, `f_gradient(x, value, gradient)` and `f_many(n, x, values)` for
        arrays of double, with `name` in place of f. They allocate nothing and keep no state.

        Args:
            name: A C identifier that neither the language nor its library uses.
            tol: The relative distance that it may keep from this result, as in `tabulate`. By
                default a `Table` is written as it is.
        """
        check_name(name)
        with on_host(), eager_float64():  # C's numbers are float64 in either mode
            table = self if isinstance(self, Table) and tol is None else self.tabulate(tol)
            return c_source(
                name, table._format, host_forms.finite(table._data, "to_c"), table._known
            )

    def project(self, g: Callable[..., Any]) -> "Approximant":
        """The fit of a traceable g on these terms: linear in g, and traceable.

        Hats and bubbles interpolate g on each cell, and other terms take least squares. They do
        not adapt to g, and `misfit` tells how well they suit it. After a fit in the relative norm,
        both work on the logarithm of g. From three variables on there are no terms: use `minimize`.
        """
        own = self._expanded("project")._as_terms("project")._format
        return Approximant(projector.project(own.space, g, working_dtype()), own)

    def misfit(self, g: Callable[..., Any]) -> Array:
        """The relative error ‖a - g‖ / ‖g‖, on points that `project` does not use. Traceable."""
        return self._plain("misfit")._misfit(g)

    def __add__(self, other: Any) -> Any:
        parts = [part for part in (self, other) if isinstance(part, Result)]
        if self._format.link and not self._orders and is_plain_number(other):
            return self._relinked(shift=float(other))._as_sum(self, other)
        if any(part._orders or part._format.link for part in parts):
            return total(self, other)
        if len(parts) == 1:
            return self._shifted(as_scalar(other))._as_sum(self, other)
        return self._plus(other)

    def __mul__(self, other: Any) -> Any:
        if self._format.link and is_plain_number(other) and other:
            return self._relinked(factor=float(other))._as_multiple(self, other)
        if self._format.link or isinstance(other, Result):
            return product(self, other)
        return self._scaled(operator.mul, as_scalar(other))._as_multiple(self, other)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Result):
            return quotient(self, other)
        if self._format.link:
            return self * operator.truediv(1, other)
        return self._scaled(operator.truediv, as_scalar(other))._as_multiple(self, other, -1)

    def __neg__(self) -> Any:
        return self * -1

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    @cached_property
    def _launches(self) -> Launches:
        return {}

    # Three views of the function, each more restricted than the one before.

    def _expanded(self, verb: str) -> "Expanded":
        """As terms or a train, exactly. Of a derivative, the function itself."""
        return result_on(self._format.expanded(self._data), self._format.outside, self._recorded)

    def _on_probes(self, g: Callable[..., Any], x: Any, weights: np.ndarray) -> tuple[Array, Any]:
        """The values of a traceable g, and the roots of the weights, shaped to multiply them."""
        exact = jax.vmap(lambda *point: at_point(g, point))(*x)
        projector.check_outputs(exact.shape[1:], self._outputs)
        roots = np.sqrt(weights).astype(working_dtype())
        return exact, roots.reshape(-1, *[1] * len(self._outputs))

    def _plain(self, verb: str) -> "Expanded":
        """The same, but a derivative becomes a close fit."""
        if not self._orders:
            return self._expanded(verb)
        return self._of_fit(close_fit(part := self._operand(f"For a derivative, {verb}")), [part])

    def _linear(self, verb: str) -> "Expanded":
        """The same, and so does a stored logarithm."""
        if not self._format.link:
            return self._plain(verb)
        part = self._operand(f"In the relative norm, {verb}")
        return self._of_fit(close_fit(part), [part])

    # What a kind of result may do in a way of its own.

    def _integral(self, box: Any, axes: tuple[int, ...]) -> Any:
        whole, is_total = self._expanded("integral"), len(axes) == len(self.domain)
        if self._format.link and not (is_total and isinstance(whole, Approximant)):
            if self._orders or not isinstance(whole, Approximant):
                return self._linear("integral")._integral(box, axes)
            rest = whole._marginal(box, *axes)
        limits = dict(zip(axes, integrals.as_box(box, tuple(self.domain[n] for n in axes))))
        if is_total or not self._format.link:
            fitted = whole._outcome
            error = None if self._orders or fitted.floor is not None else fitted.error
            found = integrals.integral(whole._expansion, limits, error, self._orders_along(axes))
            if is_total:
                return found
            rest = whole._on(found)
        if not is_traced(box):
            rest = rest._with(
                of_integral(self._uncertainty_along(axes), self._format.domain, limits)
            )
        return self._derived_beyond(axes, rest)

    def _mean(self) -> Array:
        whole, orders = self._summable("mean")
        return integrals.integral(whole, range(len(self.domain)), None, orders)

    def _norms(self) -> Array:
        return integrals.norms(*self._summable("norm"))

    def _summable(self, verb: str) -> tuple[Expansion, Orders]:
        """Quadrature on a grid serves a stored logarithm of terms, but not that of a train."""
        whole = self._expanded(verb)
        if self._format.link and isinstance(whole, TensorTrain):
            return self._linear(verb)._expansion, ()
        return whole._expansion, self._orders

    def _shifted(self, values: Any) -> "Result":
        """The sum with a number, or with one for each output."""
        whole = self._expanded("A sum")
        return whole._on(
            whole._format.plus(whole._data, whole._format.constant(whole._data, values))
        )

    def _plus(self, other: "Result") -> "Result":
        ours, theirs = self._expanded("This sum"), other._expanded("This sum")
        if type(ours) is not type(theirs):
            return total(self, other)
        outside = _common_outside([ours._format, theirs._format])
        summed = ours._format.plus(ours._data, theirs._expansion)
        return result_on(summed, outside)._as_sum(self, other)

    def _scaled(self, operation: Operation, scalar: Any) -> "Result":
        whole = self._expanded("A multiple")
        return whole._on(whole._format.scaled(whole._data, operation, scalar))

    def _relinked(self, **change: float) -> "Result":
        whole = self._expanded("A sum or a multiple")
        space = replace(whole._format.space, link=whole._format.link.moved(**change))
        return whole._on(Expansion(whole.coefficients, space))

    def _roots(self, atol: float | None) -> np.ndarray:
        whole = self._expanded("roots")
        space, coefficients = whole._format.space, host_forms.finite(whole._data, "roots")
        errors = whole._errors
        if space.has_leaves and not (space.link or whole._uncertainty.accuracy):
            errors = Uncertainty.guessed(HostFunction(space, coefficients))
        return roots(space, coefficients, errors, atol)

    def _extremum(self, verb: str, sign: int) -> Extremum:
        return self._expanded(verb)._extremum(verb, sign)

    # Errors from place to place, and how they pass to new results.

    @cached_property
    def _known(self) -> Outcome:
        """The error of an exact operation is measured when it is first asked for."""
        own = self._recorded
        if own.error is not None or not own.uncertainty or own.uncertainty.is_partial:
            return own
        return with_uncertainty(own, self._on_host(), own.uncertainty)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        """Of a derivative, that of the function itself."""
        own = self._recorded
        if own.uncertainty or own.error is None or is_traced(own.error):
            return own.uncertainty or Uncertainty(is_partial=True)
        return Uncertainty.of(self._on_host(), own)

    def _on_host(self, orders: Orders = ()) -> HostFunction:
        whole = self._expanded("An error")
        return HostFunction(whole._format.space, jax.device_get(whole.coefficients), orders)

    def _uncertainty_along(self, axes: Any) -> Uncertainty:
        """After the derivatives along some axes."""
        if not any(orders := self._orders_along(axes)) or not self._uncertainty.accuracy:
            return self._uncertainty
        return of_derivative(self._uncertainty, self._on_host(orders))

    def _operand(self, verb: str) -> Operand:
        whole = self._expanded(verb)
        function = HostFunction(
            whole._format.space, host_forms.finite(whole._data, verb), self._orders
        )
        uncertainty = self._uncertainty_along(range(len(self.domain)))
        return Operand(function, uncertainty, self._format.outside)

    @staticmethod
    def _of_fit(new: Refit, parts: Sequence[Operand]) -> Any:
        is_partial = new.uncertainty.is_partial or any(
            part.uncertainty.is_partial for part in parts
        )
        with jax.core.eval_context():  # the result is concrete even if it is made under a trace
            result = result_of(new.fit, _common_outside(parts))
        return result._with(replace(new.uncertainty, is_partial=is_partial))

    def _with(self, uncertainty: Uncertainty) -> Self:
        """This new result, with the uncertainty that it has from others."""
        if is_traced(self.coefficients):
            return self
        outcome = replace(self._outcome, uncertainty=uncertainty)
        if uncertainty.is_partial:
            outcome = replace(outcome, error=None, max_error=None)
        return replace(self, _outcome=outcome)

    def _as_sum(self, *parts: Any) -> Self:
        """This new result, as the sum of one result and another or a number."""
        if is_traced(self.coefficients):
            return self
        first, second = (getattr(part, "_uncertainty", Uncertainty()) for part in parts)
        return self._with(first.plus(second, lambda: self._operand("A sum").function))

    def _as_multiple(self, of: "Result", scalar: Any, power: int = 1) -> Self:
        """This new result, as another times a power of a number."""
        if is_traced((self.coefficients, scalar)) or not of._uncertainty.accuracy:
            return self
        with np.errstate(all="ignore"):
            factor = float(np.abs(np.complex128(jax.device_get(scalar))) ** power)
        known = of._outcome if factor < np.inf else Outcome()
        if known.norm and known.norm.unit and not self._format.link:
            known = replace(known, norm=known.norm._replace(unit=known.norm.unit * (factor or 1)))
        floor = None if known.floor is None else known.floor * factor
        known = replace(known, floor=floor, max_error=known.max_error and known.max_error * factor)
        return replace(self, _outcome=known)._with(of._uncertainty.times(factor))

    # Checks and small helpers.

    @property
    def _outputs(self) -> tuple[int, ...]:
        return self._format.outputs(self.coefficients)

    @property
    def _all_orders(self) -> Orders:
        return self._orders or (0,) * len(self.domain)

    def _orders_along(self, axes: Any) -> Orders:
        return tuple(order * (axis in axes) for axis, order in enumerate(self._orders))

    def _derived_beyond(self, axes: Any, rest: "Result") -> "Result":
        """A function of the other axes, with the derivatives along those."""
        orders = [order for axis, order in enumerate(self._orders) if axis not in axes]
        return rest.derivative(*orders) if any(orders) else rest

    def _as_fixed(self, values: Any) -> dict[int, Any]:
        count = len(self.domain)
        if not isinstance(values, Mapping) or not 0 < len(values) < count:
            raise ValueError(
                f"slice fixes some of the {count} variable(s) and leaves at least one, as in "
                f"a.slice(x=0.5) or, with a dict from axes to values, a.slice({{0: 0.5}}); got "
                f"{values!r}. To fix all of them, call the function."
            )
        if shape := max(map(np.shape, values.values())):
            raise ValueError(f"slice takes one number; got shape {shape}. For more, use vmap.")
        return dict(zip(integrals.as_axes(list(values), self.domain), values.values()))

    def _under(self, dists: Any, verb: str, needs_sum: bool = False) -> tuple["Result", list]:
        """A result with the same distribution of values, and its marginals unless all are uniform.

        Quadrature on a grid serves a stored logarithm of terms, but not that of a train.
        """
        laws = marginals(dists, self.domain, verb)
        if all(law.dist is None for law in laws):
            return self, []
        if self._format.link and (needs_sum or self._orders or self._format.channels):
            with on_host():
                fit = statistics.of_quantiles(self._operand(f"In the relative norm, {verb}"), laws)
            with jax.core.eval_context():
                return result_of(fit, "nan"), []
        return self, laws

    def _check_real(self, verb: str) -> None:
        _ = self._data
        if self._outputs or self._format.is_complex(self.coefficients):
            kind = "complex" if self._format.is_complex(self.coefficients) else "real"
            raise ValueError(
                f"{verb} needs a function with one real output; got {kind} outputs of shape "
                f"{self._outputs}. Pick one, as in compose(lambda v: v[0], a) or a.real."
            )

    def _check_curve(self, verb: str) -> None:
        self._check_real(verb)
        if len(self.domain) != 1:
            raise ValueError(
                f"{verb} needs a function of one variable. Fix the others, as in "
                f"a.slice(y=0.5).{verb}()."
            )

    def _described(self, parts: list[str]) -> str:
        if self._outputs:
            parts.append(f"outputs {self._outputs}")
        if self.error is not None and not is_traced(self.error):
            parts.append(f"error {self.error:.1e}")
        if self.converged is not None and not (is_traced(self.converged) or self.converged):
            parts.append("not converged")
        return f"{type(self).__name__}({', '.join(parts)})"


class Expanded(Result):
    """A result in a separable format."""

    @property
    def frame(self) -> Frame:
        """The frame that the elements come from."""
        return self._format.space.frame

    @property
    def _expansion(self) -> Expansion:
        return self._format.expanded(self._data)

    def _expanded(self, verb: str) -> "Expanded":
        return self

    def _on(self, expansion: Expansion, outcome: Outcome | None = None) -> "Expanded":
        return result_on(expansion, self._format.outside, outcome)

    def _in_norm(self, name: str | None, has_tol: bool = True) -> tuple[Outcome, Norm]:
        """The diagnostics that hold in a user's `norm`, and that norm."""
        own = (known := self._of_the_sum).norm
        if own and name in (None, own.name):
            return known, own
        norm = norm_for(self._format.space, np.asarray(self.coefficients), name, has_tol)
        return known if (own or L2) == norm else Outcome(samples=self.samples), norm

    @property
    def _errors(self) -> Outcome | Profile:
        """What tells a root or an extremum from error."""
        space = self._format.space
        is_local = space.has_leaves and not space.link or self._outcome.floor is not None
        return self._uncertainty if is_local else self._of_the_sum

    @property
    def _of_the_sum(self) -> Outcome:
        """After a shift, the relative error of the values tells nothing of a stored logarithm."""
        return self._outcome if self._format.link else self._known

    def _as_terms(self, verb: str) -> "Approximant":
        raise NotImplementedError

    def _fitted_antiderivative(self, axis: int) -> "Expanded":
        raise NotImplementedError

    def _misfit(self, g: Callable[..., Any]) -> Array:
        raise NotImplementedError

    @staticmethod
    def _table(*arguments: Any) -> tuple[np.ndarray, Format]:
        raise NotImplementedError


class Approximant(Expanded):
    """A `Result` of one or two variables, Σ c w⁻¹ ψ. Its only leaf is `coefficients`.

    `approximate`, `load` and the other verbs make one; the constructor is private.
    """

    _table = staticmethod(table_of_terms)

    @property
    def indices(self) -> np.ndarray:
        """Rows (p, j, k) of shape (terms, axes, 3); an enriched frame adds the kind."""
        return public_rows(self.frame, self._format.space.rows)

    @cached_property
    def tree(self) -> Any:
        """The tree that made the terms. Its `kept` has an entry for each of them.

        After least squares, and after `load`, it is the near-best tree that holds them instead,
        which is grown from the coefficients when it is first asked for.
        """
        own = self._outcome
        if own.tree or own.error is None or not np.isfinite(own.error):
            return own.tree
        return near_best_tree(self._format.space.rows, np.asarray(self.coefficients), self.frame)

    def _as_terms(self, verb: str) -> "Approximant":
        return self

    def _extremum(self, verb: str, sign: int) -> Extremum:
        return extremum(self._format.space, host_forms.finite(self._data, verb), self._errors, sign)

    def _fitted_antiderivative(self, axis: int) -> Expanded:
        part = self._operand("On this axis or in this norm, antiderivative")
        fit, uncertainty = antiderivative.fitted(part, axis, self.error)
        return result_of(fit._replace(outcome=Outcome()), part.outside)._with(uncertainty)

    def _marginal(self, box: Any, axis: int) -> Expanded:
        coefficients = host_forms.finite(self._data, "In the relative norm, integral(axis=...)")
        fit = marginal(self._format.space, coefficients, axis, box, self.error)
        return result_of(fit._replace(outcome=Outcome()), self._format.outside)

    def _misfit(self, g: Callable[..., Any]) -> Array:
        return projector.misfit(self._format.space, self._data, g)


class TensorTrain(Expanded):
    """A `Result` of two to 32 variables, as a product of matrices, one for each variable.

    The entries of a matrix are sums of that axis's frame elements. Its only leaf is `coefficients`:
    one real vector, in which the values are not linear. `approximate` and `load` make one; the
    constructor is private.
    """

    _table = staticmethod(table_of_train)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the matrices: entry k couples the variables up to k with those after it."""
        return self._format.space.ranks

    def _as_terms(self, verb: str) -> Approximant:
        if len(self.domain) > 2:
            raise ValueError(
                f"{verb} needs the terms of one or two variables, and this train has "
                f"{len(self.domain)}. Slice it first, or see tabulate and minimize."
            )
        coefficients, space = self._format.contracted(self._data, {})
        return Approximant(coefficients, TermsFormat(space, self._format.outside), self._outcome)

    def _extremum(self, verb: str, sign: int) -> Extremum:
        return train_extremum(
            self._format.space, host_forms.finite(self._data, verb), self._of_the_sum, sign
        )

    def _fitted_antiderivative(self, axis: int) -> Expanded:
        if len(self.domain) == 2:
            return self._as_terms("antiderivative").antiderivative(axis)
        if antiderivative.is_exact(derived(self._format.space, ()), axis):
            return self._linear("antiderivative").antiderivative(axis)
        raise ValueError(
            f"A train has an antiderivative only along a plain axis; got {self.domain[axis]}. "
            f"Slice it down to two variables, or pass limits to integral."
        )

    def _misfit(self, g: Callable[..., Any]) -> Array:
        """By importance sampling."""
        probes = Probes.on(self._format.domain, [axis.knots for axis in self._format.space.axes])
        x = [
            side.from_unit(t).astype(working_dtype())
            for side, t in zip(self.domain, probes.points.T)
        ]
        exact, roots = self._on_probes(g, x, probes.weights)
        return relative_distance(roots, self(*x), exact)


class Table(Result):
    """A `Result` of piecewise polynomials, from `tabulate`. Its only leaf is `coefficients`.

    Its `error` includes its distance from the result that it was made of, and `converged` is that
    result's.
    """


@dataclass(frozen=True, eq=False, repr=False)
class Derivative(Result):
    """A `Result` that is a partial derivative of another, with the same leaves.

    Jumps of the function add nothing to it. Its multiples, slices, integrals and norms are exact,
    and its sums are formulas. It has no diagnostics of its own.
    """

    _function: Any = None
    _orders: Orders = ()

    @classmethod
    def of(cls, function: Result, orders: Orders) -> "Derivative":
        return cls(
            function.coefficients, function._format, Outcome(), function._layout, function, orders
        )

    def tree_flatten_with_keys(self) -> tuple[list, Any]:
        return [(jax.tree_util.GetAttrKey("_function"), self._function)], self._orders

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "Derivative":
        return cls.of(leaves[0], static)

    @property
    def size(self) -> Any:
        return self._function.size

    def __repr__(self) -> str:
        return f"{type(self).__name__}(orders {self._orders} of {self._function})"

    def __reduce__(self) -> tuple:
        return type(self).of, (self._function, self._orders)

    def derivative(self, *orders: int) -> "Derivative":
        both = map(operator.add, self._orders, as_orders(orders, len(self.domain)))
        return self.of(self._function, tuple(both))

    def __mul__(self, other: Any) -> Any:
        return (
            product(self, other) if isinstance(other, Result) else self._after(operator.mul, other)
        )

    def __truediv__(self, other: Any) -> Any:
        is_formula = isinstance(other, Result)
        return quotient(self, other) if is_formula else self._after(operator.truediv, other)

    def _after(self, operation: Operation, scalar: Any) -> "Derivative":
        """The same derivative of a multiple of the function."""
        return operation(self._function, scalar).derivative(*self._orders)

    def _record(self) -> files.Record:
        return self._function._record()._replace(orders=self._orders)

    def _expanded(self, verb: str) -> Expanded:
        return self._function._expanded(verb)

    @property
    def _uncertainty(self) -> Uncertainty:
        return self._function._uncertainty

    @property
    def _launches(self) -> Launches:
        return self._function._launches

    def _roots(self, atol: float | None) -> np.ndarray:
        part = self._operand("roots") if atol else with_same_roots(self._operand("roots"))
        if part.function.space.link:
            part = self._linear("roots")._operand("roots")
        space = derived(part.function.space, part.function.orders)
        return roots(space, part.function.coefficients, part.uncertainty, atol)

    def _extremum(self, verb: str, sign: int) -> Extremum:
        if self._format.link:
            searched = self._linear(verb)
        else:  # its sum can be searched, though not called
            coefficients, space = self._expanded(verb)._expansion
            searched = result_on(Expansion(coefficients, derived(space, self._orders)))
        check_extremum(self._operand(verb), found := searched._extremum(verb, sign))
        return found


# From a format to the class of the results that have one array in it. All others are tables.
KINDS: dict[type, Callable[[Any], type]] = {
    TermsFormat: lambda own: Approximant,
    TrainFormat: lambda own: TensorTrain,
}


def relative_distance(roots: np.ndarray, values: Array, exact: Array) -> Array:
    """In the mean square, given the roots of the weights."""
    distance, size = (lengths_over(roots * v, v.ndim) for v in (values - exact, exact))
    return distance / jax.numpy.where(distance == 0, 1, size)


def kind_of(own: Format) -> Any:
    return KINDS.get(type(own), lambda own: Table)(own)


def result_on(expansion: Expansion, outside: str = "nan", outcome: Outcome | None = None) -> Any:
    """An `Approximant` or a `TensorTrain`."""
    own = format_of(expansion.space, outside)
    return kind_of(own)(expansion.coefficients, own, outcome or Outcome())


def result_of(fit: Fit, outside: str) -> Any:
    """What the user gets for a fit, in the format that it has chosen."""
    return result_on(
        Expansion(in_working_precision(fit.coefficients), fit.space), outside, fit.outcome
    )


def _common_outside(parts: Sequence[Any]) -> str:
    policies = {part.outside for part in parts}
    return policies.pop() if len(policies) == 1 else "nan"
