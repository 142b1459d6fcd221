"""The sum of the terms as it stands: one matrix of values for each axis, then products."""

from dataclasses import dataclass, field
from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import capacity, einsum, pad
from jaxquark.axis.dictionary import CACHED_AXES, Dictionary
from jaxquark.formats.dense import dense
from jaxquark.formats.evaluation import Orders, Points
from jaxquark.formats.space import Space
from jaxquark.frame import atoms

# Smaller dictionaries are padded to these sizes, so that most approximants share a compilation.
MIN_ELEMENTS, MIN_POLYNOMIALS, MIN_POWERS = 64, 32, 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DirectSum:
    """The kernel for few points. It costs no set-up, and much for each point."""

    dense: Float[Array | np.ndarray, "*elements outputs"]
    scales: tuple[Float[np.ndarray, " elements"], ...]  # 1/w, and 0 for padding
    operands: tuple[tuple[np.ndarray, ...], ...]
    polynomials: tuple[int, ...] = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        return len(self.dense) + self.dense.size // len(self.dense)

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        operands = jax.lax.optimization_barrier(self.operands)  # see `atoms.operands`
        results = []
        for orders in wanted:  # XLA shares what the derivatives have in common
            matrices = map(atoms.kernel, operands, t, self.polynomials, orders)
            first, *others = (m * scales[None] for m, scales in zip(matrices, self.scales))
            values = einsum("mi,i...->m...", first, self.dense)
            for matrix in others:
                values = (matrix[:, :, None] * values).sum(axis=1)
            results.append(values)
        return results


def direct_sum(space: Space, coefficients: Float[Array, "terms outputs"]) -> DirectSum:
    scales, operands, counts = zip(*(_padded(axis, coefficients.dtype) for axis in space.axes))
    return DirectSum(
        dense(space, coefficients, shape=tuple(map(len, scales))), scales, operands, counts
    )


@lru_cache(CACHED_AXES)
def _padded(axis: Dictionary, dtype: np.dtype) -> tuple[np.ndarray, tuple[np.ndarray, ...], int]:
    """One axis's scales, operands and count of polynomials."""
    size, (_, longest, powers) = capacity(len(axis), MIN_ELEMENTS), axis.atoms.pieces.shape
    pieces = pad(axis.atoms.pieces, len(axis), longest, capacity(powers, MIN_POWERS))
    operands = tuple(
        pad(a, size) for a in atoms.operands(axis.atoms._replace(pieces=pieces), dtype)
    )
    scales = pad(1 / axis.weights, size).astype(dtype)
    return scales, operands, max(axis.atoms.polynomials, MIN_POLYNOMIALS)
