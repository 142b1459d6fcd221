"""Steps in a train's coefficients, in coordinates whose length is about the change in norm.

The coefficients of each function are whitened together, and each core is scaled by its size. Faint
parts of the train are not stretched further, as a long step would then change it by their product.
"""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxquark._util.arrays import einsum, lengths_over
from jaxquark.axis.system import r_factor_of
from jaxquark.fitting.projection import CACHED_SPACES, DAMPING
from jaxquark.formats.train import TrainFormat
from jaxquark.formats.train_space import TrainBlock, TrainSpace, as_functions
from jaxquark.linalg.traced import damped_qr

Whiteners = list[Float[Array | np.ndarray, "functions elements elements"]]


@lru_cache(CACHED_SPACES)
def whiteners(space: TrainSpace, dtype: np.dtype) -> Whiteners:
    """For each axis and function, the coefficients of an orthonormal basis of its own elements."""
    found: Whiteners = []
    for axis, mask in zip(space.axes, space.masks):
        lengths = np.linalg.norm(r := r_factor_of(axis), axis=0)
        columns = as_functions(mask).factor.T
        inverses = np.zeros((len(columns), len(axis), len(axis)), dtype)
        for inverse, own in zip(inverses, columns):
            if own.any():
                triangle = damped_qr(r[:, own] / lengths[own], DAMPING[np.finfo(dtype).bits])[1]
                inverse[np.ix_(own, own)] = (
                    scipy.linalg.lapack.dtrtri(triangle)[0] / lengths[own, None]
                )
        found.append(inverses)
    return found


def step_of(space: TrainSpace, coefficients: Array, inverses: Whiteners, white: Array) -> Array:
    """The change of the coefficients that a vector of such coordinates stands for."""
    norms = TrainFormat(space).norms(coefficients)
    size, steps = _or_one(lengths_over(norms, norms.ndim)), []
    blocks = zip(space.blocks(coefficients), space.blocks(white / size))
    for axis, inverse, (start, (factor, core)) in zip(space.axes, inverses, blocks):
        core *= _or_one(abs(start.applied(r_factor_of(axis).astype(core.dtype))).max())
        if factor is None:
            each = inverse.reshape(len(core), core.shape[2], *inverse.shape[1:])
            steps.append(TrainBlock(None, einsum("abnk,akb->anb", each, core)))
        else:
            steps.append(TrainBlock(einsum("ink,ki->ni", inverse, factor), core))
    return space.packed(steps)


def _or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)
