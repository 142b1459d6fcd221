"""A fit of data in the units of its outputs, and its error there: on a grid, or held out."""

import math
from dataclasses import replace

import numpy as np

from jaxquark._util.arrays import lengths_over, norms_sq, real_columns
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import Status
from jaxquark.data.samples import Model
from jaxquark.data.user_data import GridData, ScatteredData
from jaxquark.domain.norm import L2
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.pipeline import Fit
from jaxquark.formats.spaces import Space
from jaxquark.results import Approximant
from jaxquark.results.result import Result


def in_own_units(fit: Fit, units: np.ndarray) -> Fit:
    """With each output times its unit."""
    space, coefficients = fit.space, fit.coefficients
    if isinstance(space, Space):
        return fit._replace(coefficients=coefficients * units.reshape(coefficients.shape[1:]))
    return fit._replace(coefficients=space.times_outputs(coefficients, units))


def outcome_on_grid(a: Result, data: GridData, outcome: Outcome) -> Outcome:
    """That of a fit, which has weighed several outputs alike, in their own units."""
    if np.all(data.units == 1):
        return outcome
    values = data.channels.restore(data.values[~data.holes]).reshape(-1, len(data.units))
    fitted = np.asarray(a.on_grid(*map(to_domain, data.domain, data.sites)))[~data.holes]
    misses, own, alike = (
        lengths_over(rows.T, 1)
        for rows in (
            fitted.reshape(values.shape) - values * data.units,
            values * data.units,
            values,
        )
    )
    error, size, weighed = (float(lengths_over(v, 1)) for v in (misses, own, alike))
    tolerance = (outcome.tolerance or 0) * weighed / size
    return replace(outcome, error=error / size, max_error=float(misses.max()), tolerance=tolerance)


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
    units = data.units.repeat(1 + is_complex)
    misses = samples.values - real_columns(fitted.reshape(samples.size, -1)) / scale / units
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
    if error and size:  # from outputs that are weighed alike to their own units
        unit *= samples.rms(units * samples.values) / size
        unit /= samples.rms(units * misses) / (samples.rms(misses) or 1) or 1
    largest = math.sqrt(norms_sq(units * misses).max()) * scale
    status = None if converged else cause
    return Outcome(error / unit, largest, converged, data.samples, L2, tolerance / unit, status)
