"""What every jitted kernel shares: precision, and padding to a few compiled shapes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

# A GPU multiplies float32 matrices with ten bits of mantissa unless it is told otherwise.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


@contextmanager
def eager_float64() -> Iterator[None]:
    """Compute on concrete arrays in float64, whatever the caller's mode and even under a trace."""
    with jax.core.eval_context(), jax.enable_x64(True):
        yield


def capacity(size: int, smallest: int = 1) -> int:
    """The least `smallest * 2**n` that holds `size`. Each new shape costs a compilation."""
    return smallest << max(0, -(-size // smallest) - 1).bit_length()


def pad(array: np.ndarray, *shape: int, fill: float = 0) -> np.ndarray:
    """Extend the leading axes of a host array to `shape`."""
    padded = np.full(shape + array.shape[len(shape) :], fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded
