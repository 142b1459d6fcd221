"""The pytree that a fit of many variables returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxquark._util.arrays import is_traced
from jaxquark._util.precision import in_working_precision, working_dtype
from jaxquark.fitting.norm import Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.formats import host, integrals, traced_integrals, train_integrals
from jaxquark.formats.host_train import HostTrain
from jaxquark.formats.single import at_one_point
from jaxquark.formats.train import TrainPlan
from jaxquark.formats.train_space import TrainSpace
from jaxquark.results import (
    algebra,
    antiderivative,
    files,
    rounding,
    train_algebra,
    train_files,
    train_tables,
    truncation,
)
from jaxquark.results.approximant import Approximant
from jaxquark.results.derivative import Derivative, as_orders
from jaxquark.results.extrema import Extremum
from jaxquark.results.operators import on_space
from jaxquark.results.pytree import Fitted
from jaxquark.results.sobol import SobolIndices, sobol_indices
from jaxquark.results.table import Table
from jaxquark.results.train_algebra import StoredTrain
from jaxquark.results.train_extrema import train_extremum
from jaxquark.results.uncertainty import of_integral, of_slice


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class TensorTrain(Fitted[TrainSpace]):
    """A function of two to ten variables as a product of matrices, one for each variable.

    The entries of a matrix are sums of that axis's frame elements. It is an immutable pytree whose
    only leaf is `coefficients`: one real vector, in which the values are not linear. `approximate`
    and `load` make one; the constructor is private. The diagnostics, from `error` to `error_norm`,
    are None once a transformation has rebuilt the pytree.
    """

    @property
    def size(self) -> int:
        """The number of floating-point numbers that are stored."""
        return len(self._space)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the matrices: entry k couples the variables up to k with those after it."""
        return self._space.ranks

    def __repr__(self) -> str:
        sides = " × ".join(map(repr, self.domain))
        return self._described(
            f"{self.size} numbers on {sides}, ranks {self.ranks}", self._space.outputs
        )

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        plan = self._plan
        value = at_one_point(plan, self.coefficients, points, lambda: self._checked)
        return plan.values(self._checked, points) if value is None else value

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j, k] belongs to (xs[i], ys[j], zs[k])."""
        return self._plan.values(self._checked, axes, grid=True)

    def tabulate(self, tol: float | None = None, *, norm: str | None = None) -> Table:
        """A form for hot loops, in which each axis looks up piecewise polynomials of low degree.

        `tol` and `norm` are as for an `Approximant`. In "max" and "relative" a search checks the
        distance, so it is not proven at every point.
        """
        coefficients = host.finite(self._checked, "tabulate")
        known, own = self._in_norm(norm, tol is not None)
        return train_tables.tabulate(self._plan, coefficients, tol, known, own)

    def truncate(
        self, tol: float | None = None, max_terms: int | None = None, *, norm: str | None = None
    ) -> "TensorTrain":
        """A smaller train, with no new samples. It also lowers the ranks that sums have raised.

        Its `error` includes this one's if that is known in the same norm. Otherwise it is the
        distance from this train.

        Args:
            tol: The relative error that it may have.
            max_terms: The largest `size` that it may have.
            norm: That of `tol` and `error`. By default `error_norm`, if that is known.
        """
        coefficients, space, outcome = truncation.truncate(
            self._space,
            host.finite(self._checked, "truncate"),
            *self._in_norm(norm),
            self._outcome,
            tol,
            max_terms,
        )
        return TensorTrain(in_working_precision(coefficients), space, self._outside, outcome)

    def derivative(self, *orders: int) -> Derivative:
        """A callable pytree for one derivative: `a.derivative(0, 2, 0)` is ∂²/∂y²."""
        orders = as_orders(orders, len(self.domain))
        return Derivative(self._checked, self._plan, orders)._of(self._uncertainty)

    def integral(self, box: Any = None, *, axis: Any = None) -> Any:
        """The integral over all axes, or the function of the others that is left by some.

        With one or two variables left, that is an `Approximant`. An integral that diverges at
        infinity raises a ValueError, or is NaN under a transformation.

        Args:
            box: A pair (low, high) for each axis that is integrated over. By default all of it.
            axis: One axis or several, in the order of `box`. By default all.
        """
        self._check_linear("integral")
        axes = integrals.as_axes(range(len(self.domain)) if axis is None else axis, self.domain)
        sides, own = tuple(self.domain[n] for n in axes), (self._space, self._checked)
        if is_traced(box):
            pairs = dict(zip(axes, traced_integrals.as_limits(box, sides)))
            return self._without(train_integrals.traced_functionals(*own, pairs, self.error))
        limits = dict(zip(axes, integrals.as_box(box, sides)))
        rest = self._without(train_integrals.functionals(*own, limits, self.error))
        if len(axes) == len(self.domain):
            return rest
        return rest._with(of_integral(self._uncertainty, self._space.domain, limits))

    def antiderivative(self, axis: int = 0) -> "TensorTrain":
        """The integral along a plain axis from its lower end: exact, and of the same ranks."""
        self._check_linear("antiderivative")
        axis = integrals.as_axis(axis, self.domain)
        if not antiderivative.is_exact(self._space, axis):
            raise ValueError(
                f"A train has an antiderivative only along a plain axis; got {self.domain[axis]}. "
                f"Slice it down to two variables, or pass limits to integral."
            )
        result = TensorTrain(*antiderivative.of_train(self._stored, axis), self._outside)
        return result._reporting(
            antiderivative.uncertainty_of(self._uncertainty, self._space, axis)
        )

    def slice(self, values: Mapping[int, ArrayLike]) -> "TensorTrain | Approximant":
        """The function that is left when some variables are fixed, as in `a.slice({0: 1.5, 3: 0})`.

        With one or two variables left, it is an `Approximant`. The values may be traced.
        """
        fixed = algebra.as_fixed(values, self.domain)
        rest = self._without({n: self._plan.elements_at(n, x) for n, x in fixed.items()})
        return rest._with(of_slice(self._uncertainty, self._space.domain, fixed))

    def norm(self) -> Array:
        """The root mean square over the domain. The squares of several outputs are summed."""
        Norm.named("L2", self.domain)  # an infinite domain has no mean
        self._check_linear("norm")
        return train_integrals.norm(self._space, self._checked)

    def sobol_indices(self) -> SobolIndices:
        """The shares of the variance that each variable causes, as a pair (first_order, total).

        The first are those of each variable alone, and the second include its interactions. They
        are exact for the train, with independent variables that are uniform on their sides, and
        log-uniform on a `LogAxis`. Each has a row for each axis, and the outputs trail.
        """
        Norm.named("L2", self.domain)
        self._check_linear("sobol_indices")
        fit = HostTrain.of(self._space, host.finite(self._checked, "sobol_indices"))
        return sobol_indices(fit, self.error, float(np.finfo(working_dtype()).eps))

    def minimum(self) -> Extremum:
        """The least value of a real function that a search finds, as a pair (value, point).

        The train has that value there. The search starts from 256 points and follows lines along
        the axes, so it can miss a narrow pit: unlike an `Approximant`'s, it is no proof.
        """
        return train_extremum(self._space, self._real_scalar("minimum"), self._outcome, 1)

    def maximum(self) -> Extremum:
        """The greatest value that the same search finds, as a pair (value, point)."""
        return train_extremum(self._space, self._real_scalar("maximum"), self._outcome, -1)

    def save(self, path: files.PathLike) -> None:
        """Write one .npz file under exactly this name. A failure leaves an older file whole."""
        coefficients = host.concrete(self.coefficients, "save")
        record = train_files.TrainRecord(coefficients, self._space, self._outside, self._outcome)
        train_files.write(path, record)

    def __reduce__(self) -> tuple:
        coefficients = jax.device_get(self.coefficients)
        return restore, (coefficients, self._space, self._outside, self._outcome)

    def _plus(self, other: "TensorTrain | ArrayLike") -> "TensorTrain":
        if isinstance(other, TensorTrain):
            theirs, outside = other._stored, other._outside
        else:
            ones = train_algebra.ones_like(self._space)
            theirs, outside = train_algebra.multiple(ones, algebra.as_scalar(other)), self._outside
        total = train_algebra.total(self._stored, theirs)
        return TensorTrain(*total, outside if outside == self._outside else "nan")

    def _scaled(self, operation: Callable[[Any, Any], Any], scalar: Any) -> "TensorTrain":
        factor = operation(1, algebra.as_scalar(scalar))
        return TensorTrain(*train_algebra.multiple(self._stored, factor), self._outside)

    def _without(self, rows: train_integrals.Rows) -> Any:
        """What a linear functional along each of some axes leaves."""
        if len(rows) == len(self.domain):
            return train_algebra.value(self._stored, rows)
        rest = train_algebra.contracted(self._stored, rows)
        if len(rest.space.domain) > 2:
            return TensorTrain(*rest, self._outside)
        return Approximant(*train_algebra.as_terms(rest), self._outside)

    def _check_linear(self, verb: str) -> None:
        if self._space.link:
            raise ValueError(
                f"This train stores a logarithm, as it was built in the relative norm, so {verb} "
                f"cannot be read from its cores. Use approximate(a, a.domain, norm='max') first, "
                f"or slice it down to two variables."
            )

    def _real_scalar(self, verb: str) -> np.ndarray:
        if self._space.outputs or self._space.is_complex:
            kind = "complex" if self._space.is_complex else "real"
            raise ValueError(
                f"{verb} needs a function with one real output; got {kind} outputs of shape "
                f"{self._space.outputs}. Approximate the one that you want alone."
            )
        return host.finite(self._checked, verb)

    @property
    def _plan(self) -> TrainPlan:
        return TrainPlan(self._space, self._outside)

    @property
    def _stored(self) -> StoredTrain:
        return StoredTrain(self._checked, self._space)

    @property
    def _checked(self) -> Array:
        """The coefficients in the caller's precision. `jax.tree.map` can put anything here."""
        shape = getattr(self.coefficients, "shape", None)
        if shape != (self.size,) or np.iscomplexobj(self.coefficients):
            raise ValueError(
                f"The coefficients must be a real vector of the train's {self.size} numbers; got "
                f"{type(self.coefficients).__name__} of shape {shape}. Use a stack of trains under "
                f"jax.vmap, and `scalar * a` for a multiple."
            )
        return in_working_precision(self.coefficients)


on_space.register(TrainSpace, lambda space, numbers, *rest: TensorTrain(numbers, space, *rest))


def result_of(fit: Fit, outside: str) -> Approximant | TensorTrain:
    """What the user gets for a fit, in the format that the pipeline chose."""
    return on_space(fit.space, in_working_precision(fit.coefficients), outside, fit.outcome)


def restore(coefficients: Any, space: TrainSpace, outside: str, outcome: Outcome) -> TensorTrain:
    """A train from a file or a pickle, in the caller's mode. Pickles name this function."""
    if isinstance(coefficients, np.ndarray):
        coefficients, outcome = rounding.to_device(coefficients, space, outcome)
    return TensorTrain(coefficients, space, outside, outcome)
