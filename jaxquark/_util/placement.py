"""Where an eager call computes, and where its result goes.

JAX compiles every eager operation anew for each shape, and keeps the code. So the cheap steps
around a kernel, such as padding and reshaping, run in NumPy whenever their arrays are concrete.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

HOST_BYTES = 16e9  # that a workstation can spare
MAX_FETCHED = 2**16  # entries; to fetch more from an accelerator at each call would not pay

Call = TypeVar("Call", bound=Callable[..., Any])


def suits_host(x: Any) -> bool:
    """Whether NumPy may take this value: it is not traced, sharded, or large and far away."""
    if not isinstance(x, jax.Array):
        return True
    return _on_one_device(x) and (x.size <= MAX_FETCHED or _is_cpu(x.device))


def are_on_accelerator(points: Any) -> bool:
    """Whether some are a concrete array there. Unlike coefficients they are new in every call."""
    arrays = (x for x in jax.tree.leaves(points) if isinstance(x, jax.Array) and x.ndim)
    return any(_on_one_device(x) and not _is_cpu(x.device) for x in arrays)


def are_at_hand(coefficients: Any, points: Any) -> bool:
    """Whether a call may compute on the host."""
    is_concrete = namespace(coefficients, *jax.tree.leaves(points)) is np
    return is_concrete and not are_on_accelerator(points)


def default_device() -> Any:
    """Where an array goes that names no device."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def spare_bytes(device: Any) -> float:
    """The memory that JAX may take on an accelerator, or what a workstation can spare."""
    return (device.memory_stats() or {}).get("bytes_limit", HOST_BYTES)


def _is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def _on_one_device(x: jax.Array) -> bool:
    return not isinstance(x, jax.core.Tracer) and isinstance(x.device, jax.Device)


def namespace(*arrays: Any) -> ModuleType:
    """NumPy if all the arrays suit the host, and else `jax.numpy`."""
    return np if all(map(suits_host, arrays)) else jnp


def fetched(*arrays: Any) -> tuple:
    """The arguments with NumPy arrays in place of JAX's if all suit the host, or else unchanged."""
    if namespace(*arrays) is jnp:
        return arrays
    return tuple(np.asarray(x) if isinstance(x, jax.Array) else x for x in arrays)


def alike(*trees: Any) -> Any:
    """Pytrees with arrays of one kind, by `namespace`, and with the dtype of the very first."""
    arrays, structure = jax.tree.flatten(trees)
    xp = namespace(*arrays)
    return jax.tree.unflatten(structure, [xp.asarray(x, arrays[0].dtype) for x in arrays])


def placed(function: Call) -> Call:
    """Make a function that mixes NumPy and JAX behave like one JAX operation.

    It runs on the device that an argument is committed to, if any, and its arrays end up there.
    Its own transfers and mixed types do not trip the caller's `jax.transfer_guard` or strict
    promotion, and overflow is silent. So it must not call a user's code.
    """

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
        device = next((x.device for x in arrays if _on_one_device(x) and x.committed), None)

        def place(x: Any) -> Any:
            is_loose = isinstance(x, jax.Array) and device and _on_one_device(x)
            return jax.device_put(x, device) if is_loose or isinstance(x, np.ndarray) else x

        with (
            jax.default_device(device) if device else nullcontext(),
            jax.transfer_guard("allow"),
            jax.numpy_dtype_promotion("standard"),
            np.errstate(all="ignore"),
        ):
            return jax.tree.map(place, function(*arguments, **options))

    return cast(Call, wrapper)
