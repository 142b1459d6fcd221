"""The sum of the terms as it stands: one matrix of values for each axis, then products."""

from dataclasses import dataclass, field
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._kernels import capacity, einsum, pad
from jaxquark.approximant.evaluation import Orders, Points
from jaxquark.frame import atoms
from jaxquark.frame.indices import weights
from jaxquark.space.dictionary import Dictionary
from jaxquark.space.space import Space

# Smaller dictionaries are padded to these sizes, so that most approximants share a compilation.
MIN_ELEMENTS, MIN_POLYNOMIALS, MIN_POWERS = 64, 32, 8
CACHED_AXES = 32  # how many dictionaries keep the host arrays that were derived from them


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DirectSum:
    """The kernel for few points. It costs no set-up, and much for each point."""

    dense: Float[Array, "*elements outputs"]
    operands: tuple[tuple[np.ndarray, ...], ...]
    polynomials: tuple[int, ...] = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        return len(self.dense) + self.dense.size // len(self.dense)

    def __call__(self, t: Points, wanted: tuple[Orders, ...]) -> list[Array]:
        operands = jax.lax.optimization_barrier(self.operands)  # see `atoms.operands`
        results = []
        for orders in wanted:  # XLA shares what the derivatives have in common
            first, *others = map(atoms.kernel, operands, t, self.polynomials, orders)
            values = einsum("mi,i...->m...", first, self.dense)
            for matrix in others:
                values = (matrix[:, :, None] * values).sum(axis=1)
            results.append(values)
        return results


def direct_sum(space: Space, coefficients: Float[Array, "terms outputs"]) -> DirectSum:
    operands, polynomials = zip(*(_operands(axis, coefficients.dtype) for axis in space.axes))
    shape = tuple(len(arrays[0]) for arrays in operands)
    scales = 1 / weights(space.frame, space.rows).prod(axis=1).astype(coefficients.dtype)
    return DirectSum(_scatter(coefficients, scales, space.positions, shape), operands, polynomials)


@lru_cache(CACHED_AXES)
def _operands(axis: Dictionary, dtype: np.dtype) -> tuple[tuple[np.ndarray, ...], int]:
    """The padded operands of `atoms.kernel`. Padding meets zero coefficients."""
    size, (_, longest, powers) = capacity(len(axis), MIN_ELEMENTS), axis.atoms.pieces.shape
    pieces = pad(axis.atoms.pieces, len(axis), longest, capacity(powers, MIN_POWERS))
    operands = atoms.operands(axis.atoms._replace(pieces=pieces), dtype)
    return tuple(pad(a, size) for a in operands), max(axis.atoms.polynomials, MIN_POLYNOMIALS)


@partial(jax.jit, static_argnames="shape")
def _scatter(coefficients: Array, scales: Array, positions: tuple, shape: tuple[int, ...]) -> Array:
    positions = jax.lax.optimization_barrier(positions)  # folding constants is very slow
    dense = jnp.zeros(shape + coefficients.shape[1:], coefficients.dtype)
    return dense.at[positions].add(coefficients * scales[:, None])
