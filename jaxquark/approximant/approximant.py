"""The pytree that every fit returns."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jaxquark._kernels import einsum
from jaxquark.approximant.report import Report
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

    def __call__(self, *points: ArrayLike) -> Array:
        """The values at points that broadcast against each other. Outputs trail."""
        arrays = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in points))
        first, *others = (
            axis.evaluate(side.to_unit(x.ravel()))
            for axis, side, x in zip(self._space.axes, self.domain, arrays)
        )
        values = einsum("mi,i...->m...", first, self._space.dense(self.coefficients))
        for matrix in others:
            values = einsum("mi,mi...->m...", matrix, values)
        return values.reshape(arrays[0].shape + values.shape[1:])
