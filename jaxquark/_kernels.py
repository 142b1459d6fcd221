"""What every jitted kernel shares: precision, and padding to a few compiled shapes."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

# A GPU multiplies float32 matrices with ten bits of mantissa unless it is told otherwise.
matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")


@contextmanager
def eager_float64() -> Iterator[None]:
    """Compute on concrete arrays in float64, whatever the caller's mode and even under a trace."""
    with jax.core.eval_context(), jax.enable_x64(True), jax.set_mesh(None):
        yield


def one_blas_thread() -> AbstractContextManager:
    """Threads make small factorisations slower, up to a hundredfold when the cores are busy."""
    return _thread_pools().limit(limits=1, user_api="blas")


_thread_pools = cache(ThreadpoolController)  # it searches the loaded libraries, which takes a while


def capacity(size: int, smallest: int = 1) -> int:
    """The least `smallest * 2**n` that holds `size`. Each new shape costs a compilation."""
    return smallest << max(0, -(-size // smallest) - 1).bit_length()


def pad(array: np.ndarray, *shape: int, fill: float = 0) -> np.ndarray:
    """Extend the leading axes of a host array to `shape`."""
    padded = np.full(shape + array.shape[len(shape) :], fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """Apply a matrix to one dimension of a host array."""
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


def unfold(array: np.ndarray, axis: int) -> np.ndarray:
    """The matrix whose columns are the array's lines along one dimension."""
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
