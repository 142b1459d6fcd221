"""The error of a fit of scattered samples, on samples that it has not seen."""

import math

import numpy as np

from jaxquark._util.arrays import norms_sq, real_columns
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import Status
from jaxquark.data.samples import Model
from jaxquark.data.user_data import ScatteredData
from jaxquark.fitting.norm import L2
from jaxquark.fitting.outcome import Outcome
from jaxquark.results import Approximant


def held_out_outcome(
    a: Approximant,
    compression: Outcome,
    model: Model,
    data: ScatteredData,
    tolerance: float | None,
    harmless: float,
) -> Outcome:
    """With no `tolerance`, the fit has converged if its distance from the model is `harmless`."""
    samples, (_, is_complex, scale) = data.scatter, data.channels
    size, of_model = samples.rms(samples.values), samples.rms(samples.values - model.held_out)
    lost = (compression.error or 0) * size
    fitted = np.asarray(a(*data.given.T), complex if is_complex else float)
    misses = samples.values - real_columns(fitted.reshape(samples.size, -1)) / scale
    misses += model.fitted - model.held_out  # by how much each sample has drawn the model to itself
    # The first is too large if compression undoes some of that, and the second for merged samples.
    error = min(samples.rms(misses), math.hypot(of_model, lost))

    rounding = Status.FLOAT32 if working_dtype() == np.float32 else Status.ROUNDING
    cause = compression.status or rounding
    if tolerance is None:
        tolerance = math.inf if lost <= harmless or cause is Status.NOISY_DATA else of_model
    elif lost <= harmless:
        cause = Status.NOISY_DATA
    converged, unit = error <= tolerance, max(size, error) or math.inf
    largest = math.sqrt(norms_sq(misses).max()) * scale
    status = None if converged else cause
    return Outcome(error / unit, largest, converged, data.samples, L2, tolerance / unit, status)
