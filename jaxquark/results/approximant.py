"""The pytree that every fit returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxquark._util.arrays import is_traced
from jaxquark._util.precision import in_working_precision, working_dtype
from jaxquark.fitting import projection
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats import host, integrals, traced_integrals
from jaxquark.formats.single import at_one_point
from jaxquark.formats.space import Space
from jaxquark.formats.terms import TermsPlan, axis_space, on_line
from jaxquark.results import algebra, antiderivative, files, roots, rounding, tabulation, truncation
from jaxquark.results.derivative import Derivative, as_orders
from jaxquark.results.extrema import Extremum, extremum
from jaxquark.results.inverse import inverse
from jaxquark.results.marginal import marginal
from jaxquark.results.operators import as_result, on_space
from jaxquark.results.pytree import Fitted, OnTerms
from jaxquark.results.scipy_tables import to_scipy
from jaxquark.results.table import Table
from jaxquark.results.uncertainty import Profile, of_integral, of_slice
from jaxquark.tree import near_best_tree


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class Approximant(OnTerms, Fitted[Space]):
    """The function Σ c w⁻¹ ψ on a box: an immutable pytree whose only leaf is `coefficients`.

    `approximate`, `load` and the other verbs make one; the constructor is private. The
    diagnostics, from `error` to `tree`, are None once a transformation has rebuilt the pytree.
    """

    @cached_property
    def tree(self) -> Any:
        """The tree that made the terms. Its `kept` has an entry for each of them.

        After least squares, and after `load`, it is the near-best tree that holds them instead,
        which is grown from the coefficients when it is first asked for.
        """
        if self._outcome.tree or not np.isfinite(self.error if self.error is not None else np.nan):
            return self._outcome.tree
        return near_best_tree(self._space.rows, np.asarray(self.coefficients), self.frame)

    @property
    def floor(self) -> Any:
        """In the local norm, the least size that an error is relative to, for each output."""
        return self._outcome.floor

    def __repr__(self) -> str:
        contents = f"{self.size} terms on {' × '.join(map(repr, self.domain))}"
        return self._described(contents, getattr(self.coefficients, "shape", ())[1:])

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        plan = self._terms
        value = at_one_point(plan, self.coefficients, points, lambda: self._checked)
        return plan.values(self._checked, points) if value is None else value

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j] belongs to (xs[i], ys[j])."""
        return self._terms.values(self._checked, axes, grid=True)

    def tabulate(self, tol: float | None = None, *, norm: str | None = None) -> Table:
        """A piecewise polynomial for hot loops: a callable pytree for jit, vmap and grad.

        Args:
            tol: The relative distance that it may keep from the approximant. By default a tenth
                of `error`, or 1e-10 if no error is known in this norm. In the pointwise norms it
                holds at every point, and the default is what a converged fit left of its own `tol`.
            norm: That of `tol`, as in `approximate`. By default `error_norm`, if that is known.
        """
        coefficients = host.finite(self._checked, "tabulate")
        known, own = self._in_norm(norm, tol is not None)
        return tabulation.tabulate(self._terms, coefficients, tol, known, own)

    def to_scipy(self, tol: float | None = None) -> Any:
        """A table as SciPy's `PPoly`, or in two variables `NdPPoly`, for code that has no JAX.

        Args:
            tol: The relative distance that it may keep from the approximant, as in `tabulate`.
        """
        function = self._operand("to_scipy").function
        return to_scipy(function, self._outside, tol, *self._in_norm(None, tol is not None))

    def project(self, g: Callable[..., Any]) -> "Approximant":
        """The fit of a traceable g on these terms: linear in g, and traceable.

        Hats and bubbles interpolate g on each cell, and other terms take least squares. They do
        not adapt to g, and `misfit` tells how well they suit it. After a fit in the relative norm,
        both work on the logarithm of g.
        """
        coefficients = projection.project(self._space, g, working_dtype())
        return Approximant(coefficients, self._space, self._outside)

    def misfit(self, g: Callable[..., Any]) -> Array:
        """The relative error ‖a - g‖ / ‖g‖, on points that `project` does not use. Traceable."""
        return projection.misfit(self._space, self._checked, g)

    def truncate(
        self,
        tol: float | None = None,
        max_terms: int | None = None,
        *,
        refit: bool = True,
        norm: str | None = None,
    ) -> "Approximant":
        """A smaller approximant, with no new samples.

        Its `error` includes this one's if that is known in the same norm. Otherwise it is the
        distance from this approximant.

        Args:
            tol: The relative error that it may have.
            max_terms: The most terms that it may have.
            refit: False keeps the coefficients in a near-best tree as they are, which is the
                paper's truncation. That is efficient only for the result of `expand`.
            norm: That of `tol` and `error`. By default `error_norm`, if that is known. "L2" turns
                hats and bubbles into the fewest terms of the frame, by default at their own `tol`.
        """
        if norm is None and not refit and self._in_norm(None, False)[1].name == "local":
            norm = "L2"
        coefficients, space, outcome = truncation.truncate(
            self._space,
            host.finite(self._checked, "truncate"),
            *self._in_norm(norm),
            self._outcome,
            tol,
            max_terms,
            refit,
        )
        return Approximant(in_working_precision(coefficients), space, self._outside, outcome)

    def derivative(self, *orders: int) -> Derivative:
        """A callable pytree for one derivative: `a.derivative(1, 0)` is ∂/∂x.

        At a knot a derivative is taken from the right, and at the upper end from the left.
        """
        orders = as_orders(orders, len(self.domain))
        return Derivative(self._checked, self._terms, orders)._of(self._uncertainty)

    def integral(self, box: Any = None, *, axis: int | None = None) -> Any:
        """The integral over the domain or a part of it, or along one of two axes.

        One that diverges raises a ValueError, or is NaN under a transformation.

        Args:
            box: A pair (low, high) for each axis that is integrated over. By default all of it.
                Traced limits give NaN if they are reversed or outside the domain.
            axis: 0 integrates over x and returns an approximant in y; 1 does the reverse.
        """
        if axis is not None:
            axis = integrals.as_axis(axis, self.domain)
        method = traced_integrals if is_traced(box) else integrals
        error = None if self.error_norm == "local" else self.error  # if it is even over the domain
        if axis is None or len(self.domain) == 1:
            return method.integral(self._space, self._checked, box, error)
        if self._space.link:
            coefficients = host.finite(self._checked, "In the relative norm, integral(axis=...)")
            fit = marginal(self._space, coefficients, axis, box, self.error)
            rest = Approximant(in_working_precision(fit.coefficients), fit.terms, self._outside)
        else:
            along = method.integral_along(self._space, self._checked, axis, box, error)
            rest = self._without(axis, along)
        if is_traced(box):
            return rest
        (limits,) = integrals.as_box(box, (self.domain[axis],))
        return rest._with(of_integral(self._uncertainty, self._space.domain, {axis: limits}))

    def antiderivative(self, axis: int = 0) -> "Approximant":
        """The integral along an axis from its lower end, as an approximant.

        It is exact for this one, and traceable. On a logarithmic, infinite or periodic axis, and
        for a stored logarithm, it is a new fit instead. Its `error` follows from this one's.
        """
        axis = integrals.as_axis(axis, self.domain)
        if self._space.has_leaves and not (self._space.link or is_traced(self.coefficients)):
            self.integral(axis=axis)  # which refuses one that diverges
        if antiderivative.is_exact(self._space, axis):
            terms = antiderivative.of_terms(algebra.Expansion(self._checked, self._space), axis)
            result = Approximant(*terms, self._outside)
            return result._reporting(
                antiderivative.uncertainty_of(self._uncertainty, self._space, axis)
            )
        part = self._operand("On this axis or in this norm, antiderivative")
        fit, uncertainty = antiderivative.fitted(part, axis, self.error)
        result = Approximant(in_working_precision(fit.coefficients), fit.terms, self._outside)
        return result._reporting(uncertainty)

    def inverse(self, tol: float | None = None) -> "Approximant":
        """The inverse of a monotone real function of one variable, on the range of its values.

        Args:
            tol: The relative error that it may have in all, as in `compose`.
        """
        host.real_scalar(self._checked, "inverse")
        return as_result(inverse(part := self._operand("inverse"), tol), [part])

    def slice(
        self,
        values: Mapping[int, ArrayLike] | None = None,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> "Approximant":
        """The approximant of one variable that is left when either x or y is fixed.

        `a.slice({1: 0.5})` is `a.slice(y=0.5)`, in the form that a `TensorTrain` takes.
        """
        given = [{axis: value} for axis, value in enumerate((x, y)) if value is not None]
        if len(given) + (values is not None) != 1 or len(self.domain) != 2:
            raise ValueError(
                "slice fixes one of two variables, as in a.slice(x=0.5) or a.slice(y=0.5). To fix "
                "all of them, call the approximant."
            )
        ((axis, value),) = algebra.as_fixed(given[0] if given else values, self.domain).items()
        line = self._without(axis, on_line(self._terms, self._checked, axis, value))
        return line._with(of_slice(self._uncertainty, self._space.domain, {axis: value}))

    def roots(self, atol: float | None = None) -> np.ndarray:
        """The ascending roots of a real function of one variable, each once, in float64.

        Args:
            atol: An end or a turning point within this distance of zero is a root. By default
                it follows from `error` and `max_error`; 0 allows for rounding only.
        """
        coefficients = host.real_scalar(self._checked, "roots")
        return roots.roots(self._space, coefficients, self._errors, atol)

    def minimum(self) -> Extremum:
        """The global minimum of a real function, as a pair (value, point)."""
        return extremum(self._space, host.real_scalar(self._checked, "minimum"), self._errors, 1)

    def maximum(self) -> Extremum:
        """The global maximum of a real function, as a pair (value, point)."""
        return extremum(self._space, host.real_scalar(self._checked, "maximum"), self._errors, -1)

    def norm(self) -> Array:
        """The root mean square over the domain. The squares of several outputs are summed."""
        Norm.named("L2", self.domain)  # an infinite domain has no mean
        return integrals.norm(self._space, self._checked)

    def save(self, path: files.PathLike) -> None:
        """Write one .npz file under exactly this name. A failure leaves an older file whole."""
        coefficients = host.concrete(self.coefficients, "save")
        files.write(path, files.Record(coefficients, self._space, self._outside, self._outcome))

    def __reduce__(self) -> tuple:
        return restore, (
            jax.device_get(self.coefficients),
            self._space,
            self._outside,
            self._outcome,
        )

    def _plus(self, other: "Approximant | ArrayLike") -> "Approximant":
        ours = algebra.Expansion(self._checked, self._space)
        if not isinstance(other, Approximant):
            return Approximant(*algebra.add(ours, algebra.constant(other, ours)), self._outside)
        total = algebra.add(ours, algebra.Expansion(other._checked, other._space))
        return Approximant(*total, self._outside if self._outside == other._outside else "nan")

    def _negated(self) -> "Approximant":
        return Approximant(algebra.negated(self.coefficients), self._space, self._outside)

    def _scaled(self, operation: Callable[[Any, Any], Any], scalar: Any) -> "Approximant":
        coefficients = algebra.scaled(operation, self._checked, scalar)
        return Approximant(coefficients, self._space, self._outside)

    def _without(self, axis: int, coefficients: Array) -> "Approximant":
        """An approximant on the elements of the other axis."""
        return Approximant(coefficients, axis_space(self._space, 1 - axis), self._outside)

    @property
    def _errors(self) -> Outcome | Profile:
        """What tells a root or an extremum from error."""
        is_local = self._space.has_leaves and not self._space.link or self.floor is not None
        return self._uncertainty if is_local else self._outcome

    @property
    def _terms(self) -> TermsPlan:
        return TermsPlan(self._space, self._outside)

    @property
    def _checked(self) -> Array:
        """The coefficients in the caller's precision. `jax.tree.map` can put anything here."""
        shape = getattr(self.coefficients, "shape", None)
        if shape is None or shape[:1] != (self.size,):
            raise ValueError(
                f"The coefficients must be an array with one row for each of the {self.size} "
                f"terms; got {type(self.coefficients).__name__} of shape {shape}. Use a stack of "
                f"approximants under jax.vmap."
            )
        return in_working_precision(self.coefficients)


on_space.register(Space, lambda space, coefficients, *rest: Approximant(coefficients, space, *rest))


def restore(coefficients: Any, space: Space, outside: str, outcome: Outcome) -> Approximant:
    """An approximant from a file or a pickle, in the caller's mode. Pickles name this function."""
    if isinstance(coefficients, np.ndarray):
        coefficients, outcome = rounding.to_device(coefficients, space, outcome)
    return Approximant(coefficients, space, outside, outcome)
