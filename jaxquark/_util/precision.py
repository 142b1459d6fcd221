"""The floating-point precision of the caller's JAX mode."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'


def working_dtype() -> np.dtype:
    """The real type of the caller's mode."""
    return jax.dtypes.canonicalize_dtype(float)


def in_working_precision(values: Any) -> Array:
    """Real or complex values as an array of the caller's mode."""
    dtype = jax.dtypes.canonicalize_dtype(complex if jnp.iscomplexobj(values) else float)
    if isinstance(values, np.ndarray):  # `jnp.asarray` would compile for each shape, and may alias
        return jax.device_put(values.astype(dtype))
    return jnp.asarray(values, dtype)
