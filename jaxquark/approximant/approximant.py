"""The pytree that every fit returns."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark.approximant import algebra, integrals
from jaxquark.approximant.evaluation import evaluate
from jaxquark.approximant.points import in_working_precision
from jaxquark.approximant.report import Report
from jaxquark.approximant.terms import Terms, on_grid
from jaxquark.frame import Frame
from jaxquark.frame.indices import public_rows
from jaxquark.space.domain import Domain
from jaxquark.space.space import Space

OUTSIDE = ("nan", "clamp", "extrapolate")


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class Approximant:
    """The function Σ c w⁻¹ ψ on a box: an immutable pytree whose only leaf is `coefficients`.

    `approximate`, `load` and the other verbs make one; the constructor is private. The
    diagnostics, from `error` to `tree`, are None once a transformation has rebuilt the pytree.
    """

    coefficients: Inexact[Array, "terms *outputs"]
    _space: Space
    _outside: str = "nan"
    _report: Report = Report()

    def tree_flatten_with_keys(self) -> tuple[list, tuple[Space, str]]:
        leaf = jax.tree_util.GetAttrKey("coefficients"), self.coefficients
        return [leaf], (self._space, self._outside)

    @classmethod
    def tree_unflatten(cls, static: tuple[Space, str], leaves: Any) -> "Approximant":
        return cls(leaves[0], *static)

    @property
    def indices(self) -> np.ndarray:
        """Rows (p, j, k) of shape (terms, axes, 3); an enriched frame adds the kind."""
        return public_rows(self.frame, self._space.rows)

    @property
    def size(self) -> int:
        """The number of terms."""
        return len(self._space)

    @property
    def frame(self) -> Frame:
        """The frame that the terms come from."""
        return self._space.frame

    @property
    def domain(self) -> Domain:
        """A pair (low, high) for each axis."""
        return self._space.domain

    @property
    def error(self) -> float | None:
        """The relative error on points that were not fitted."""
        return self._report.error

    @property
    def max_error(self) -> float | None:
        """The largest absolute error seen on those points."""
        return self._report.max_error

    @property
    def converged(self) -> bool | None:
        """Whether the tolerance was met."""
        return self._report.converged

    @property
    def samples(self) -> int | None:
        """How many points the function was asked for."""
        return self._report.samples

    @property
    def tree(self) -> Any:
        """The near-best tree that the terms lie in."""
        return self._report.tree

    def __repr__(self) -> str:
        parts = [f"{self.size} terms on {' × '.join(map(repr, self.domain))}"]
        if outputs := getattr(self.coefficients, "shape", ())[1:]:
            parts.append(f"outputs {outputs}")
        if self.error is not None:
            parts.append(f"error {self.error:.1e}")
        if self.converged is not None and not self.converged:
            parts.append("not converged")
        return f"Approximant({', '.join(parts)})"

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        return evaluate(self._terms, self._checked, points)

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on a tensor grid: entry [i, j] belongs to (xs[i], ys[j])."""
        return on_grid(self._terms, self._checked, axes, (0,) * len(axes))

    def integral(self) -> Array:
        """The integral over the domain."""
        return integrals.integral(self._space, self._checked, self.domain)

    def norm(self) -> Array:
        """The root mean square over the domain. The squares of several outputs are summed."""
        return integrals.norm(self._space, self._checked)

    __array_ufunc__ = None  # NumPy scalars leave `scalar * a` to us

    def __add__(self, other: "Approximant | ArrayLike") -> "Approximant":
        ours = algebra.Expansion(self._checked, self._space)
        if not isinstance(other, Approximant):
            return Approximant(*algebra.add(ours, algebra.constant(other, ours)), self._outside)
        total = algebra.add(ours, algebra.Expansion(other._checked, other._space))
        return Approximant(*total, self._outside if self._outside == other._outside else "nan")

    def __sub__(self, other: "Approximant | ArrayLike") -> "Approximant":
        return -(-self + other)

    def __rsub__(self, other: ArrayLike) -> "Approximant":
        return -self + other

    def __neg__(self) -> "Approximant":
        return Approximant(-self.coefficients, self._space, self._outside)

    def __mul__(self, scalar: ArrayLike) -> "Approximant":
        return Approximant(self._checked * algebra.as_scalar(scalar), self._space, self._outside)

    def __truediv__(self, scalar: ArrayLike) -> "Approximant":
        return Approximant(self._checked / algebra.as_scalar(scalar), self._space, self._outside)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def _terms(self) -> Terms:
        return Terms(self._space, self._outside)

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
