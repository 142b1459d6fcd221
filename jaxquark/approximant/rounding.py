"""What rounding does to an expansion, and stored coefficients that meet 32-bit mode."""

import warnings
from dataclasses import replace

import numpy as np
from jaxtyping import Array

from jaxquark.approximant.host import Unit
from jaxquark.approximant.points import in_working_precision, working_dtype
from jaxquark.approximant.report import Report
from jaxquark.space.space import Space


def to_device(coefficients: np.ndarray, space: Space, report: Report) -> tuple[Array, Report]:
    """Stored coefficients in the caller's mode, and the diagnostics that still hold for them."""
    with np.errstate(over="ignore"):
        rounded = in_working_precision(coefficients)
    if rounded.dtype.itemsize >= coefficients.dtype.itemsize:
        return rounded, report
    loss = _loss(coefficients, space)
    if loss <= (report.error or 0):
        return rounded, report
    warnings.warn(
        f"This approximant was built in 64-bit mode, which is now off. Rounding to float32 adds a "
        f"relative error of about {loss:.0e}, so its accuracy is lost. To keep it, call "
        f'jax.config.update("jax_enable_x64", True) before loading.',
        stacklevel=4,
    )
    error = None if report.error is None else report.error + loss
    return rounded, replace(report, error=error, max_error=None, converged=None)


def _loss(coefficients: np.ndarray, space: Space) -> float:
    """The relative error of evaluation in the working precision."""
    unit, limits = Unit.of(space, coefficients), np.finfo(working_dtype())
    if unit.scale > float(limits.max):
        return np.inf
    norm = unit.norm()
    noise = float(limits.eps) * unit.magnitude() + float(limits.tiny) / unit.scale
    return min(noise / norm, 1.0) if norm else 0.0
