"""The callable that `derivative` returns."""

import math
import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._util.arrays import is_traced
from jaxquark._util.host import on_host
from jaxquark._util.precision import in_working_precision
from jaxquark._util.status import callers_level
from jaxquark.axis.map import Domain, Warp, without_breaks
from jaxquark.axis.quadrature import lattice
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats import host, integrals, traced_integrals
from jaxquark.formats.derived import derived
from jaxquark.formats.evaluation import Orders
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.single import at_one_point
from jaxquark.formats.space import Space
from jaxquark.formats.terms import TermsPlan
from jaxquark.formats.train import TrainPlan
from jaxquark.lowrank.series import Points, Values
from jaxquark.results.export import exportable
from jaxquark.results.extrema import Extremum
from jaxquark.results.formula import Operand
from jaxquark.results.operators import Operators, as_result, on_space, product, quotient, total
from jaxquark.results.refit import Recipe, default_grade, refit
from jaxquark.results.roots import EVEN_POINTS, roots
from jaxquark.results.uncertainty import Uncertainty, of_derivative, on_unit
from jaxquark.sampling.function import KnownFunction
from jaxquark.sampling.probes import widths

FINE = 1 / 32  # of the domain: a singular point has narrower cells


def as_orders(orders: tuple, axes: int) -> Orders:
    """Check a user's orders. With one variable, none means the first derivative."""
    orders = (1,) if not orders and axes == 1 else orders
    if len(orders) != axes or not all(isinstance(n, Integral) and int(n) >= 0 for n in orders):
        first = f"derivative(1{', 0' * (axes - 1)}) is ∂/∂x"
        example = "derivative(2) is d²/dx²" if axes == 1 else first
        raise ValueError(
            f"derivative takes one integer from 0 up for each axis; got {orders}. For example, "
            f"{example}."
        )
    return tuple(map(int, orders))


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Derivative(Operators):
    """A partial derivative of an approximant or a train, as a pytree with the same coefficients.

    It can be a part of a formula, such as `d * d` or `d - 1`, which gives a new fit. Jumps of the
    function add nothing to it.
    """

    coefficients: Inexact[Array, "terms *outputs"]
    _terms: TermsPlan | TrainPlan = field(metadata={"static": True})
    _orders: Orders = field(metadata={"static": True})

    _source = Uncertainty()  # of the function itself. Like diagnostics, it is no part of the pytree

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return without_breaks(self._terms.domain)

    def __repr__(self) -> str:
        kind = "terms" if isinstance(self._terms, TermsPlan) else "numbers"
        return f"Derivative(orders {self._orders} of {len(self._terms.space)} {kind})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        rounded = partial(in_working_precision, self.coefficients)
        value = at_one_point(self._terms, self.coefficients, points, rounded, self._orders)
        return self._terms.values(rounded(), points, self._orders) if value is None else value

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j] belongs to (xs[i], ys[j])."""
        return self._terms.values(in_working_precision(self.coefficients), axes, self._orders, True)

    def derivative(self, *orders: int) -> "Derivative":
        """A further derivative."""
        both = map(operator.add, self._orders, as_orders(orders, len(self.domain)))
        return replace(self, _orders=tuple(both))._of(self._source)

    def integral(self, box: Any = None, *, axis: Any = None) -> Any:
        """As for the function itself. What is left by `axis` is again a derivative, or a result."""
        space, coefficients = self._terms.space, in_working_precision(self.coefficients)
        everything = range(len(self.domain))
        axes = integrals.as_axes(everything if axis is None else axis, self.domain)
        if isinstance(space, Space) and axes == tuple(everything):
            method = traced_integrals if is_traced(box) else integrals
            return method.integral(space, coefficients, box, None, self._orders)
        if space.link and isinstance(space, Space):
            return self._fitted("integral(axis=...)").integral(box, axis=axis)
        inner = tuple(order * (n in axes) for n, order in enumerate(self._orders))
        rest = self._on(space if space.link else derived(space, inner)).integral(box, axis=axis)
        outer = [order for n, order in enumerate(self._orders) if n not in axes]
        return rest.derivative(*outer) if any(outer) else rest

    def norm(self) -> Array:
        """The root mean square over the domain. The squares of several outputs are summed."""
        space = self._terms.space
        if isinstance(space, Space):
            Norm.named("L2", self.domain)  # an infinite domain has no mean
            return integrals.norm(space, in_working_precision(self.coefficients), self._orders)
        return self._on(space if space.link else derived(space, self._orders)).norm()

    def roots(self, atol: float | None = None) -> np.ndarray:
        """The ascending roots in one variable: for the first derivative, the critical points.

        Args:
            atol: An end or a turning point within this distance of zero is a root. By default it
                is an estimate of the derivative's error; 0 allows for rounding only.
        """
        host.real_scalar(self.coefficients, "roots")
        part = self._operand("roots") if atol else self._with_same_roots("roots")
        if part.function.space.link:
            part = self._fitted("roots")._operand("roots")
        space = derived(part.function.space, part.function.orders)
        if not isinstance(space, Space):
            raise ValueError("roots needs a function of one variable. Slice the train first.")
        return roots(space, part.function.coefficients, part.uncertainty, atol)

    def minimum(self) -> Extremum:
        """The minimum, as a pair (value, point), by the same search as for the function."""
        return self._judged(self._searchable("minimum").minimum())

    def maximum(self) -> Extremum:
        """The maximum, as a pair (value, point), by the same search as for the function."""
        return self._judged(self._searchable("maximum").maximum())

    def __add__(self, other: Any) -> Any:
        return total(self, other)

    def __neg__(self) -> "Derivative":
        return self * -1

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Operators):
            return product(self, other)
        return self._after(operator.mul, other)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Operators):
            return quotient(self, other)
        return self._after(operator.truediv, other)

    __radd__, __rmul__ = __add__, __mul__

    def _after(self, operation: Callable[[Any, Any], Any], scalar: Any) -> "Derivative":
        """The same derivative of a multiple of the function."""
        whole = self._on(self._terms.space)._with(replace(self._source, is_from_formula=False))
        return operation(whole, scalar).derivative(*self._orders)

    def _of(self, source: Uncertainty) -> "Derivative":
        vars(self)["_source"] = source
        return self

    def _on(self, space: Any) -> Any:
        """The coefficients as a result on some space."""
        return on_space(space, self.coefficients, self._terms.outside, Outcome())

    def _operand(self, verb: str) -> Operand:
        coefficients = host.finite(self.coefficients, verb)
        function = HostFunction(self._terms.space, coefficients, self._orders)
        return Operand(function, of_derivative(self._source, function), self._terms.outside)

    def _with_same_roots(self, verb: str) -> Operand:
        """A stored logarithm g is left out of (eᵍ)′ = g′ eᵍ, whose range hides its roots."""
        part = self._operand(verb)
        function, space = part.function, self._terms.space
        if not space.link or not any(self._orders):
            return part
        growth = function.without_offset()
        if sum(self._orders) == 1:
            errors = part.uncertainty.through(lambda t: part.uncertainty(t) / abs(growth(t)))
            return Operand(replace(function, space=derived(space, ())), errors, part.outside)

        def unit(t: Points) -> np.ndarray:
            """On a logarithmic axis each order also divides by x."""
            logs = [n for n, side in enumerate(space.domain) if side.warp is Warp.LOG]
            x = (space.domain[n].point(t[:, [n]]) ** self._orders[n] for n in logs)
            return abs(growth(t)) / math.prod(x)

        errors = part.uncertainty.through(lambda t: part.uncertainty(t) / unit(t))
        ratio = _closely(lambda t: function(t) / unit(t), part._replace(uncertainty=errors))
        return ratio._operand(verb)._replace(uncertainty=errors)

    def _judged(self, found: Extremum) -> Extremum:
        """Warn if it lies in a fine cell where each order has cost half the digits."""
        part = self._operand("An extremum")
        t = map(on_unit, self.domain, found.point)
        if not part.uncertainty.grade or min(map(widths, part.function.meshes, t)) > FINE:
            return found
        share = part.uncertainty.grade.tolerance ** (0.5 ** sum(self._orders))
        with on_host():
            error = float(part.errors_at(*np.c_[list(found.point)]).max())
            usual = float(np.median(abs(part.function(lattice(EVEN_POINTS, len(self.domain))))))
        if error > share * max(abs(found.value), usual) > 0:
            warnings.warn(
                f"The derivative's extremum {found.value:.3g} lies where its error may be "
                f"{error:.1e}, or more if the function is singular there. Try a smaller tol.",
                stacklevel=callers_level(),
            )
        return found

    def _searchable(self, verb: str) -> Any:
        """A result with these values, whose sum can be searched but not called."""
        space = self._terms.space
        return self._fitted(verb) if space.link else self._on(derived(space, self._orders))

    def _fitted(self, verb: str) -> Any:
        """A close fit, for a function that stores a logarithm."""
        part = self._operand(f"In the relative norm, {verb}")
        return _closely(part.function, part)


def _closely(f: Callable[[Points], Values], part: Operand) -> Any:
    """A fit in the maximum norm of a function that is as smooth as a part, to its tolerance."""
    function, space = part.function, part.function.space
    grade = (part.uncertainty.grade or default_grade())._replace(norm="max")
    with on_host():
        known = KnownFunction(f, space.domain, function.shape)
    is_train = not isinstance(space, Space)
    recipe = Recipe(known, part.uncertainty, [function.meshes], grade, space.frame, is_train, True)
    return as_result(refit(recipe), [part])
