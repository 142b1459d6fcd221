"""What an approximant and a batch share: coefficients on static terms."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jaxquark.axis.map import Domain, without_breaks
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.space import Space
from jaxquark.frame import Frame
from jaxquark.frame.indices import public_rows
from jaxquark.results.export import exportable


@dataclass(frozen=True, eq=False, repr=False)
class OnTerms:
    """The only leaf is `coefficients`. The outcome is left out, so it never comes back stale."""

    coefficients: Inexact[Array, "..."]
    _space: Space
    _outside: str = "nan"
    _outcome: Outcome = Outcome()

    def __init_subclass__(cls) -> None:
        exportable(cls, cls.tree_unflatten)

    def tree_flatten_with_keys(self) -> tuple[list, tuple[Space, str]]:
        leaf = jax.tree_util.GetAttrKey("coefficients"), self.coefficients
        return [leaf], (self._space, self._outside)

    @classmethod
    def tree_unflatten(cls, static: tuple[Space, str], leaves: Any) -> Self:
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
        return without_breaks(self._space.domain)

    @property
    def breaks(self) -> tuple[np.ndarray, ...]:
        """The places of jumps and kinks along each axis: those given, and those that were found.

        At a break the value is that from the right.
        """
        return tuple(np.array(side.breaks, float) for side in self._space.domain)
