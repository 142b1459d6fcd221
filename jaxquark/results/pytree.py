"""What results share: coefficients on a static space, and the diagnostics of one function."""

from dataclasses import dataclass
from typing import Any, Generic, Self

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark.axis.map import Domain, without_breaks
from jaxquark.fitting.norm import L2, Norm, norm_for
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import Static
from jaxquark.frame import Frame
from jaxquark.frame.indices import public_rows
from jaxquark.results import algebra
from jaxquark.results.export import exportable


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


class Fitted(OnSpace[Static]):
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
        """The norm of `error`: "L2", "H1", "max", "relative", or "energy" after `solve`."""
        return self._outcome.norm.name if self._outcome.norm else None

    __array_ufunc__ = None  # NumPy scalars leave `scalar * a` to us

    def __sub__(self: Any, other: Any) -> Any:
        return -(-self + other)

    def __rsub__(self: Any, other: ArrayLike) -> Any:
        return -self + other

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
