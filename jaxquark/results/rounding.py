"""Stored coefficients that meet 32-bit mode."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxquark._util.precision import ENABLE_X64, in_working_precision
from jaxquark.fitting.norm import L2, Norm
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.verification import float32_loss
from jaxquark.formats.space import Space

CHUNK = 64  # members that are compared at a time


def to_device(
    coefficients: np.ndarray, space: Space, outcome: Outcome, batch: bool = False
) -> tuple[Array, Outcome]:
    """Stored coefficients in the caller's mode, and the diagnostics that still hold for them."""
    with np.errstate(over="ignore"):
        rounded = in_working_precision(coefficients)
    if rounded.dtype.itemsize >= coefficients.dtype.itemsize:
        return rounded, outcome
    loss = relative_losses(coefficients if batch else coefficients[None], space, outcome.norm or L2)
    loss = loss if batch else loss[0]
    if not (lost := loss > (0 if outcome.error is None else outcome.error)).any():
        return rounded, outcome
    warnings.warn(
        f"This approximant was built in 64-bit mode, which is now off. Rounding to float32 adds a "
        f"relative error of about {np.nanmax(loss):.0e}, so its accuracy is lost. To keep it, call "
        f"{ENABLE_X64} before loading.",
        stacklevel=4,
    )
    if outcome.error is None:
        return rounded, Outcome(samples=outcome.samples)
    error: Any = outcome.error + (loss * lost if batch else float(loss))
    converged: Any = outcome.converged & ~lost if batch and outcome.converged is not None else None
    return rounded, replace(outcome, error=error, max_error=None, converged=converged)


def relative_losses(
    coefficients: Inexact[np.ndarray, "members terms *outputs"], space: Space, norm: Norm
) -> Float[np.ndarray, " members"]:
    """The relative error that 32-bit mode adds to each member; NaN for one that is not finite."""
    losses = np.full(len(coefficients), np.nan)
    finite = np.flatnonzero(np.isfinite(coefficients).all(axis=tuple(range(1, coefficients.ndim))))
    for first in range(0, len(finite), CHUNK):
        members = finite[first : first + CHUNK]
        both = float32_loss(space, coefficients[members].swapaxes(0, 1), norm)
        loss, size = np.hypot.reduce(np.reshape(both, (2, len(members), -1)), axis=-1)
        with np.errstate(over="ignore"):
            losses[members] = loss / np.maximum(size, np.finfo(float).tiny)
    return losses
