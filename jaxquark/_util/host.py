"""Scopes for eager computation on the host."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import jax
from threadpoolctl import ThreadpoolController


@contextmanager
def eager_float64() -> Iterator[None]:
    """Compute on concrete arrays in float64, whatever the caller's mode and even under a trace."""
    with jax.core.eval_context(), jax.enable_x64(True), jax.set_mesh(None):
        yield


def one_blas_thread() -> AbstractContextManager:
    """Threads make small factorisations slower, up to a hundredfold when the cores are busy."""
    return _thread_pools().limit(limits=1, user_api="blas")


_thread_pools = cache(ThreadpoolController)  # it searches the loaded libraries, which takes a while
