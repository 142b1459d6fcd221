"""An expansion on the host, for the algorithms whose steps depend on its values."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxquark._util.arrays import along
from jaxquark.axis.dictionary import Dictionary
from jaxquark.formats.integrals import r_factor
from jaxquark.formats.space import Space


def concrete(values: ArrayLike, verb: str) -> np.ndarray:
    """The values on the host, or an error that says why `verb` cannot be traced."""
    if isinstance(values, jax.core.Tracer):
        raise TypeError(
            f"{verb} needs the values of the coefficients, so it cannot run on an approximant "
            f"that jit, vmap or grad is tracing. Call it outside, and pass its result in."
        )
    return np.asarray(values)


def finite(values: ArrayLike, verb: str) -> np.ndarray:
    """The same, for a `verb` that cannot go on with NaN."""
    array = concrete(values, verb)
    if not np.isfinite(array).all():
        raise ValueError(
            f"{verb} needs finite coefficients. These come from a slice outside the domain, an "
            f"overflow, or an optimiser that diverged."
        )
    return array


def real_scalar(values: ArrayLike, verb: str) -> np.ndarray:
    """The same, for a `verb` that compares values."""
    array = finite(values, verb)
    if array.ndim != 1 or np.iscomplexobj(array):
        raise ValueError(
            f"{verb} needs a function with one real output; got outputs of {array.dtype} with "
            f"shape {array.shape[1:]}. Pick one, as in jax.tree.map(lambda c: c[:, 0].real, a)."
        )
    return array


class HostExpansion(NamedTuple):
    """An expansion over `scale`, in float64, so that its squares neither overflow nor vanish.

    The last dimension of `dense` holds all outputs, a complex one as two real ones.
    """

    axes: tuple[Dictionary, ...]
    dense: Float[np.ndarray, "*elements columns"]
    scale: float

    @classmethod
    def of(cls, space: Space, coefficients: np.ndarray) -> "HostExpansion":
        wide = np.array(coefficients, np.result_type(coefficients, float), order="C")
        columns = wide.reshape(len(space), math.prod(wide.shape[1:])).view(float)
        scale = float(np.abs(columns).max(initial=0, where=np.isfinite(columns))) or 1.0
        dense = np.zeros((*map(len, space.axes), columns.shape[1]))
        np.add.at(dense, space.positions, columns / scale)
        return cls(space.axes, dense, scale)

    def mapped(self, matrices: list[np.ndarray]) -> np.ndarray:
        """The coefficients after one linear map along each axis."""
        values = self.dense
        for axis, matrix in enumerate(matrices):
            values = along(matrix, values, axis)
        return values

    def norm(self) -> float:
        return float(np.linalg.norm(self.mapped([r_factor(axis) for axis in self.axes])))

    def magnitude(self) -> float:
        """The norm if no terms cancelled. Rounding errors are in proportion to it."""
        sizes = [np.diag(np.linalg.norm(r_factor(axis), axis=0)) for axis in self.axes]
        return float(np.linalg.norm(self.mapped(sizes)))
