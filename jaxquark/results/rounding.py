"""What rounding does to an expansion, and stored coefficients that meet 32-bit mode."""

import warnings
from dataclasses import replace

import numpy as np
from jaxtyping import Array

from jaxquark._util.precision import in_working_precision, working_dtype
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.space import Space


def to_device(coefficients: np.ndarray, space: Space, outcome: Outcome) -> tuple[Array, Outcome]:
    """Stored coefficients in the caller's mode, and the diagnostics that still hold for them."""
    with np.errstate(over="ignore"):
        rounded = in_working_precision(coefficients)
    if rounded.dtype.itemsize >= coefficients.dtype.itemsize:
        return rounded, outcome
    loss = _loss(coefficients, space)
    if loss <= (outcome.error or 0):
        return rounded, outcome
    warnings.warn(
        f"This approximant was built in 64-bit mode, which is now off. Rounding to float32 adds a "
        f"relative error of about {loss:.0e}, so its accuracy is lost. To keep it, call "
        f'jax.config.update("jax_enable_x64", True) before loading.',
        stacklevel=4,
    )
    error = None if outcome.error is None else outcome.error + loss
    return rounded, replace(outcome, error=error, max_error=None, converged=None)


def _loss(coefficients: np.ndarray, space: Space) -> float:
    """The relative error of evaluation in the working precision."""
    unit, limits = HostExpansion.of(space, coefficients), np.finfo(working_dtype())
    if unit.scale > float(limits.max):
        return np.inf
    norm = unit.norm()
    noise = float(limits.eps) * unit.magnitude() + float(limits.tiny) / unit.scale
    return min(noise / norm, 1.0) if norm else 0.0
