"""Variables for terms and for trains, in which a step of length h has about the norm h.

The coefficients of each function are whitened together, and each core is scaled by its size. Faint
parts of the train are not stretched further, as a long step would then change it by their product.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy.sparse import block_diag, csr_array, diags_array, kron

from jaxquark._util.arrays import along, einsum, lengths_over
from jaxquark._util.host import on_host
from jaxquark.formats.spaces import Space, TrainBlock, TrainSpace, as_functions
from jaxquark.formats.synthesis import Entries, in_legendre, synthesis
from jaxquark.formats.trains import TrainFormat
from jaxquark.linalg.traced_least_squares import damped_qr
from jaxquark.poly.design_matrix import r_factor_of
from jaxquark.poly.dictionary import Dictionary
from jaxquark.projection.projector import CACHED_SPACES, DAMPING, Projector, projector, rounded

WHOLE = 2500  # terms whose Gram matrix is factored whole
GRAM_DAMPING = (
    1e-10  # of its diagonal. The terms of one tree are far from dependent; a sum's are not
)

Whiteners = list[Float[Array | np.ndarray, "functions elements elements"]]


class WholeFactor(NamedTuple):
    """The Cholesky factor of the Gram matrix."""

    r_factor: Float[Any, "terms terms"]
    norms: Float[Any, " terms"]

    def unwhiten(self, white: Float[Array, "terms k"]) -> Float[Array, "terms k"]:
        return solve_triangular(self.r_factor, white) / self.norms[:, None]


class BlockFactor(NamedTuple):
    """The inverses of the factors of its blocks, one for each vertex, edge and face."""

    inverse: Entries

    def unwhiten(self, white: Float[Array, "terms k"]) -> Float[Array, "terms k"]:
        return self.inverse.times(white, len(white))


@lru_cache(CACHED_SPACES)
def whitening(space: Space, dtype: np.dtype) -> Projector | WholeFactor | BlockFactor:
    """Hats and bubbles have a sparse Gram matrix. Other terms are too nearly dependent for one."""
    if not space.has_leaves:
        return projector(space, dtype)
    own = synthesis(space)
    size = own.count**own.leaves.axes
    shapes = csr_array(in_legendre(np.eye(size).reshape(size, *own.block, 1)).reshape(size, size).T)
    values = kron(diags_array(np.sqrt(own.leaves.volume)), shapes, "csr") @ own.matrix
    norms = np.sqrt((values**2).sum(axis=0))
    values = values @ diags_array(1 / norms)
    gram = csr_array(values.T @ values + diags_array(np.full(len(space), GRAM_DAMPING)))
    with on_host():
        if len(space) <= WHOLE:
            return rounded(WholeFactor(scipy.linalg.cholesky(gram.toarray()), norms), dtype)
        order = np.argsort(own.entities.entity, kind="stable")
        gram, ends = gram[order][:, order], np.cumsum(np.r_[0, np.bincount(own.entities.entity)])
        factors = (scipy.linalg.cholesky(gram[a:b, a:b].toarray()) for a, b in zip(ends, ends[1:]))
        inverse = csr_array(block_diag(list(map(np.linalg.inv, factors))))[np.argsort(order)]
    return BlockFactor(Entries.of(csr_array(diags_array(1 / norms) @ inverse), dtype))


@lru_cache(CACHED_SPACES)
def whiteners(space: TrainSpace, dtype: np.dtype) -> list[Whiteners]:
    """For each patch, axis and function, an orthonormal basis of the function's own elements."""
    parts = (own for _, own in space.parted(space.in_last_core))
    return [[_bases(*pair, dtype) for pair in zip(own.axes, own.masks[0])] for own in parts]


def _bases(axis: Dictionary, mask: TrainBlock, dtype: np.dtype) -> np.ndarray:
    """Only one, if all functions have the same elements."""
    lengths, columns = np.linalg.norm(r := r_factor_of(axis), axis=0), as_functions(mask).factor.T
    columns = columns[:1] if (columns == columns[:1]).all() else columns
    inverses = np.zeros((len(columns), len(axis), len(axis)), dtype)
    for inverse, own in zip(inverses, columns):
        if own.any():
            triangle = damped_qr(r[:, own] / lengths[own], DAMPING[np.finfo(dtype).bits])[1]
            inverse[np.ix_(own, own)] = scipy.linalg.lapack.dtrtri(triangle)[0] / lengths[own, None]
    return inverses


def step_of(space: TrainSpace, coefficients: Array, bases: list[Whiteners], white: Array) -> Array:
    """The change of the coefficients that a vector of such coordinates stands for."""
    first, own = (starts := space.parted(coefficients))[0]
    norms = TrainFormat(own).norms(first)
    parts = zip(starts, bases, space.parted(white / _or_one(lengths_over(norms, norms.ndim))))
    return jnp.concatenate([_step(own, start, b, step) for (start, own), b, (step, _) in parts])


def _step(space: TrainSpace, coefficients: Array, inverses: Whiteners, white: Array) -> Array:
    blocks, steps = zip(*space.blocks(coefficients), *space.blocks(white)), []
    for axis, inverse, (start, step) in zip(space.axes, inverses, blocks):
        scale = _or_one(abs(start.applied(r_factor_of(axis).astype(white.dtype))).max())
        factor = einsum("ink,ki->ni", inverse, as_functions(step).factor)
        if step.factor is None:
            core = factor.reshape(len(axis), *step.core.shape[::2]).swapaxes(0, 1)
            steps.append(TrainBlock(None, scale * core))
        else:
            functions = along(r_factor_of(axis).astype(white.dtype), start.factor, 0)
            length = _or_one(lengths_over(functions, 1).max())
            steps.append(TrainBlock(length * factor, scale / length * step.core))
    return space.packed([steps])


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
