"""Variables for the coefficients of terms in which a step of length h has about the norm h."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from scipy.sparse import block_diag, csr_array, diags_array, kron

from jaxquark._util.host import on_host
from jaxquark.fitting.projection import CACHED_SPACES, Projector, projector, rounded
from jaxquark.formats.space import Space
from jaxquark.formats.synthesis import Entries, in_legendre, synthesis

WHOLE = 2500  # terms whose Gram matrix is factored whole
DAMPING = 1e-10  # of its diagonal. The terms of one tree are far from dependent; a sum's are not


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
    gram = csr_array(values.T @ values + diags_array(np.full(len(space), DAMPING)))
    with on_host():
        if len(space) <= WHOLE:
            return rounded(WholeFactor(scipy.linalg.cholesky(gram.toarray()), norms), dtype)
        order = np.argsort(own.entities.entity, kind="stable")
        gram, ends = gram[order][:, order], np.cumsum(np.r_[0, np.bincount(own.entities.entity)])
        factors = (scipy.linalg.cholesky(gram[a:b, a:b].toarray()) for a, b in zip(ends, ends[1:]))
        inverse = csr_array(block_diag(list(map(np.linalg.inv, factors))))[np.argsort(order)]
    return BlockFactor(Entries.of(csr_array(diags_array(1 / norms) @ inverse), dtype))
