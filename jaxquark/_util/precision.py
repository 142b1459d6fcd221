"""The floating-point precision of the caller's JAX mode."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'
TIGHTEST_TOL = {32: 1e-6, 64: 1e-14}  # by the bits of the mode
ROUNDINGS = 16  # of the terms of a sum: a smaller value has no sign, and a smaller gain is noise
HEADROOM = 100  # between a result and the limits of the caller's numbers


def working_dtype() -> np.dtype:
    """The real type of the caller's mode."""
    return jax.dtypes.canonicalize_dtype(float)


def in_working_precision(values: Any) -> Array:
    """Real or complex values as an array of the caller's mode."""
    dtype = jax.dtypes.canonicalize_dtype(complex if jnp.iscomplexobj(values) else float)
    if isinstance(values, np.ndarray):  # `jnp.asarray` would compile for each shape, and may alias
        return jax.device_put(values.astype(dtype))
    return jnp.asarray(values, dtype)


def rounded_up(values: np.ndarray, dtype: Any) -> np.ndarray:
    """The least numbers of a type that are not below the values, and that JAX does not flush."""
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype)
    rounded = np.where(rounded < values, np.nextafter(rounded, np.inf), rounded)
    return np.where(values > 0, np.maximum(rounded, np.finfo(dtype).tiny), rounded)


def check_range(name: str, size: float, tolerance: float, coefficients: np.ndarray) -> None:
    """Refuse a result whose absolute tolerance or coefficients the caller's mode cannot hold."""
    limits, largest = np.finfo(working_dtype()), float(np.abs(coefficients).max(initial=0))
    underflows = size > tolerance < HEADROOM * float(limits.tiny)
    if underflows or max(size, largest) > float(limits.max) / HEADROOM:
        remedy = f", or call {ENABLE_X64} first" if limits.bits == 32 else ""
        raise ValueError(
            f"{name} is of size {size:.0e}, which {limits.bits}-bit numbers cannot hold to this "
            f"tolerance. Scale {name}{remedy}."
        )
