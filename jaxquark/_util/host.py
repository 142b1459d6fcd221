"""Scopes for eager computation on the host. Each is a context manager and a decorator."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

# Inside `_on_cpu`: the default device that was in force outside it.
_callers_device: ContextVar[Any] = ContextVar("callers_device")
_build = threading.local()  # `undo` is what this thread's outermost `on_host` does at its end
_blas_lock = threading.Lock()  # held by the one thread that has limited BLAS


@contextmanager
def on_host() -> Iterator[None]:
    """Run a build with one BLAS thread, and with JAX's kernels on the CPU device.

    Threads make small factorisations slower, up to a hundredfold when the cores are busy. On an
    accelerator, a small kernel whose result is awaited costs more to launch than to run.
    """
    with ExitStack() as undo:
        if not hasattr(_build, "undo"):
            _build.undo = undo
            undo.callback(delattr, _build, "undo")
        with _on_cpu():
            yield


@contextmanager
def eager_float64() -> Iterator[None]:
    """Compute on the CPU in float64, whatever the caller's mode and even under a trace."""
    with jax.core.eval_context(), jax.enable_x64(True), jax.set_mesh(None), _on_cpu():
        yield


@contextmanager
def for_user(x64: bool = True) -> Iterator[None]:
    """The same for a user's function, on the user's device. It starts none of JAX's backends."""
    _limit_blas()
    with (
        jax.core.eval_context(),
        jax.enable_x64(x64),
        jax.set_mesh(None),
        jax.default_device(_callers_device.get(jax.default_device.value)),
        jax.transfer_guard("disallow_explicit" if jax.no_tracing.value else "allow"),
    ):
        yield


@contextmanager
def _on_cpu() -> Iterator[None]:
    _limit_blas()
    token = _callers_device.set(_callers_device.get(jax.default_device.value))
    try:
        with jax.default_device(cpu_device()), jax.transfer_guard("allow"):
            yield
    finally:
        _callers_device.reset(token)


@cache
def cpu_device() -> Any:
    """This process's first CPU device, or None if JAX's CPU backend is switched off."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        setting = f"JAX_PLATFORMS={jax.config.values['jax_platforms']}"
        warnings.warn(
            f"{setting} leaves out the CPU, so the many small float64 kernels of a build run on "
            f"the accelerator, which is slow. Set {setting},cpu: the first stays the default.",
            stacklevel=2,
        )
        return None


def _limit_blas() -> None:
    """Limit BLAS until this thread's build ends, unless another build has done so.

    The limit holds for the whole process, and only the thread that set it can lift it. A build
    that outlasts that thread's takes over here, at its next kernel.
    """
    if hasattr(_build, "undo") and _blas_lock.acquire(blocking=False):
        _build.undo.callback(_blas_lock.release)
        _build.undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))


_thread_pools = cache(ThreadpoolController)  # it searches the loaded libraries, which takes a while
