"""What results share: coefficients on a static space, and the diagnostics of one function."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jaxquark._util.arrays import is_traced
from jaxquark.axis.map import Domain, without_breaks
from jaxquark.fitting.norm import L2, Norm, norm_for
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats import host
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import Static
from jaxquark.frame import Frame
from jaxquark.frame.indices import public_rows
from jaxquark.results import algebra
from jaxquark.results.export import exportable
from jaxquark.results.formula import Operand
from jaxquark.results.operators import Operators, product, quotient, total
from jaxquark.results.refit import measured
from jaxquark.results.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False, repr=False)
class OnSpace(Generic[Static]):
    """The only leaf is `coefficients`. The outcome is left out, so it never comes back stale."""

    coefficients: Inexact[Array, "..."]
    _space: Static
    _outside: str = "nan"
    _outcome: Outcome = Outcome()

    def __init_subclass__(cls) -> None:
        exportable(cls, cls.tree_unflatten)

    def tree_flatten_with_keys(self) -> tuple[list, tuple[Static, str]]:
        leaf = jax.tree_util.GetAttrKey("coefficients"), self.coefficients
        return [leaf], (self._space, self._outside)

    @classmethod
    def tree_unflatten(cls, static: tuple[Static, str], leaves: Any) -> Self:
        return cls(leaves[0], *static)

    @property
    def frame(self) -> Frame:
        """The frame that the terms come from."""
        return self._space.frame

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return without_breaks(self._space.domain)

    @property
    def breaks(self) -> tuple[np.ndarray, ...]:
        """The places of jumps and kinks along each axis: those given, and those that were found.

        At a break the value is that from the right.
        """
        return tuple(np.array(side.breaks, float) for side in self._space.domain)


class OnTerms(OnSpace[Space]):
    """What an approximant and a batch share: a row of coefficients for each term."""

    @property
    def indices(self) -> np.ndarray:
        """Rows (p, j, k) of shape (terms, axes, 3); an enriched frame adds the kind."""
        return public_rows(self.frame, self._space.rows)

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self._space)


class Fitted(OnSpace[Static], Operators):
    """What an approximant and a train share: diagnostics, and what follows from + and *."""

    @property
    def error(self) -> float | None:
        """The relative error in `error_norm`. Values of a function are checked on new points."""
        return self._outcome.error

    @property
    def max_error(self) -> float | None:
        """The largest absolute error that was found, by a search if the function can be called."""
        return self._outcome.max_error

    @property
    def converged(self) -> bool | None:
        """Whether the tolerance was met."""
        return self._outcome.converged

    @property
    def samples(self) -> int | None:
        """How many points the function was asked for."""
        return self._outcome.samples

    @property
    def error_norm(self) -> str | None:
        """The norm of `error`: "local", "max", "relative", "L2", "H1" or "energy"."""
        return self._outcome.norm.name if self._outcome.norm else None

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        """Sums and formulas set their own. Like the diagnostics, it is no part of the pytree."""
        return Uncertainty.of(HostFunction(self._space, self.coefficients), self._outcome)

    def _with(self, uncertainty: Uncertainty) -> Self:
        """This new result, with the uncertainty that it has from others."""
        if not is_traced(self.coefficients):
            vars(self)["_uncertainty"] = uncertainty
        return self

    def _reporting(self, uncertainty: Uncertainty) -> Self:
        """The same, and with an `error` if a formula is among those others."""
        if not uncertainty.is_from_formula or is_traced(self.coefficients):
            return self._with(uncertainty)
        function = HostFunction(self._space, jax.device_get(self.coefficients))
        return replace(self, _outcome=measured(function, uncertainty))._with(uncertainty)

    def _as_sum(self, *parts: Any) -> Self:
        """This new result, as the sum of one result and another or a number."""
        if is_traced(self.coefficients):
            return self
        first, second = (getattr(part, "_uncertainty", Uncertainty()) for part in parts)
        return self._reporting(first.plus(second, HostFunction(self._space, self.coefficients)))

    def _as_multiple(self, of: "Fitted", scalar: Any, power: int = 1) -> Self:
        """This new result, as another times a power of a number."""
        if is_traced((self.coefficients, scalar)) or not of._uncertainty.grade:
            return self
        with np.errstate(all="ignore"):
            factor = float(np.abs(np.complex128(jax.device_get(scalar))) ** power)
        known = of._outcome if of._uncertainty.is_from_formula and factor < np.inf else Outcome()
        if known.norm and known.norm.unit and not self._space.link:
            known = replace(known, norm=known.norm._replace(unit=known.norm.unit * (factor or 1)))
        floor = None if known.floor is None else known.floor * factor
        known = replace(known, floor=floor, max_error=known.max_error and known.max_error * factor)
        return replace(self, _outcome=known)._with(of._uncertainty.times(factor))

    def _operand(self, verb: str) -> Operand:
        function = HostFunction(self._space, host.finite(self._checked, verb))
        return Operand(function, self._uncertainty, self._outside)

    @property
    def _checked(self) -> Array:
        raise NotImplementedError

    def __add__(self, other: Any) -> Any:
        if self._space.link and algebra.is_plain(other):
            return self._relinked(shift=other)._as_sum(self, other)
        is_alike = type(other) is type(self) and not other._space.link
        if self._space.link or isinstance(other, Operators) and not is_alike:
            return total(self, other)
        return self._plus(other)._as_sum(self, other)

    def __neg__(self) -> Self:
        negated = self._relinked(factor=-1) if self._space.link else self._negated()
        return negated._as_multiple(self, -1)

    def __mul__(self, other: Any) -> Any:
        if self._space.link and algebra.is_plain(other) and other:
            return self._relinked(factor=other)._as_multiple(self, other)
        if self._space.link or isinstance(other, Operators):
            return product(self, other)
        return self._scaled(operator.mul, other)._as_multiple(self, other)

    def __truediv__(self, other: Any) -> Any:
        if isinstance(other, Operators):
            return quotient(self, other)
        if self._space.link:
            return self * operator.truediv(1, other)
        return self._scaled(operator.truediv, other)._as_multiple(self, other, -1)

    __radd__, __rmul__ = __add__, __mul__

    def _plus(self, other: Any) -> Self:
        raise NotImplementedError

    def _negated(self) -> Self:
        return self._scaled(operator.mul, -1)

    def _scaled(self, operation: Callable[[Any, Any], Any], scalar: Any) -> Self:
        """The product with a user's scalar, or the quotient by it."""
        raise NotImplementedError

    def _described(self, contents: str, outputs: tuple[int, ...]) -> str:
        parts = [contents]
        if outputs:
            parts.append(f"outputs {outputs}")
        if self.error is not None:
            parts.append(f"error {self.error:.1e}")
        if self.converged is not None and not self.converged:
            parts.append("not converged")
        return f"{type(self).__name__}({', '.join(parts)})"

    def _relinked(self, **change: Any) -> Self:
        space = algebra.relinked(self._space, **change)
        return type(self)(self.coefficients, space, self._outside)

    def _in_norm(self, name: str | None, has_tol: bool = True) -> tuple[Outcome, Norm]:
        """The diagnostics that hold in a user's `norm`, and that norm."""
        own = self._outcome.norm
        if own and name in (None, own.name):
            return self._outcome, own
        norm = norm_for(self._space, np.asarray(self.coefficients), name, has_tol)
        return self._outcome if (own or L2) == norm else Outcome(samples=self.samples), norm
