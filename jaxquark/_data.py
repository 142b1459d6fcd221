"""The verbs for measured data: from a grid, or from a cloud of points, to an approximant."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.precision import HEADROOM, TIGHTEST_TOL, check_range, working_dtype
from jaxquark._util.progress import stages
from jaxquark.data import data_sources
from jaxquark.data.decades import in_logarithm, with_link
from jaxquark.data.diagnostics import held_out_outcome, in_own_units, outcome_on_grid
from jaxquark.data.samples import Model
from jaxquark.data.scattered import model_of
from jaxquark.data.user_data import ScatteredData, read_scatter, read_table
from jaxquark.domain.points import check_outside
from jaxquark.fitting.pipeline import Fit, fit
from jaxquark.fitting.settings import Settings, tolerances
from jaxquark.results import Approximant, TensorTrain, result_of

VISIBLE = 1e-3  # of the values' standard deviation: the most that the default tolerance allows
LEAST_DEFAULT = {32: 1e-5, 64: 1e-11}  # of their size, by the bits of the mode
COMPRESSION = 0.15  # of a model's own error, by which its approximant may differ from it
SPARE_TERMS, TERMS_PER_SAMPLE = 500, 4  # more would only follow a model far from the samples
UNLIMITED = 2**40  # terms; the data limit them


def fit_grid(
    axes: Any,
    values: Any,
    *,
    domain: Any = None,
    tol: float | None = None,
    atol: float = 0,
    outside: str = "nan",
    progress: bool | None = None,
) -> Approximant | TensorTrain:
    """Interpolate values on a grid, or with a tolerance compress them to few terms.

    The model is an interpolating spline, whose degree and variable are chosen on held-out samples.
    A table over many decades may be interpolated in its logarithm, and then has a relative error.

    With `tol` or `atol`, each output may miss the samples by max(tol·‖output‖, atol) in the root
    mean square. Three to 32 axes give a `TensorTrain`, which is always compressed.

    Args:
        axes: An array x, or one array for each axis. They may be uneven and in any order.
        values: `values[i, j]` belongs to `(x[i], y[j])`; further axes are outputs. In a masked
            array, a sample is left out if any of its outputs is masked.
        domain: For each axis a pair, a `LogAxis` or a `PeriodicAxis`. By default their box.
        tol: The relative tolerance. For a train it is by default 1e-6 in JAX's 64-bit mode, and
            1e-4 otherwise, or less if the values vary only a little around an offset.
        atol: The absolute tolerance, in the units of the values.
        outside: What points outside the domain give: "nan", "clamp" or "extrapolate".
        progress: Whether to show a bar. By default long fits show one on a terminal.

    Example:
        >>> a = fit_grid([4, 2.5, 1, 0], [9, 6, 3, 1], tol=1e-6)
        >>> a.size, round(float(a(3.0)), 6)
        (2, 7.0)
    """
    check_outside(outside)
    relative, absolute = tolerances(tol, atol)
    least = LEAST_DEFAULT[np.finfo(working_dtype()).bits]

    def allowed(size: Any, spread: Any, atol: float = absolute) -> Any:
        visible = np.maximum(VISIBLE * spread, least * size) if tol is None else np.inf
        return np.maximum(np.minimum(relative * size, visible), atol)

    data = read_table(axes, values, domain, allowed)
    keeps_all = tol is None and not atol
    data, link = in_logarithm(data) if keeps_all else (data, None)
    settings = Settings.checked(data.domain, tol=tol, atol=atol, max_terms=UNLIMITED)
    known, scale = data.values[~data.holes], data.channels.scale
    outputs = known.view(complex) if data.channels.is_complex else known
    sizes = np.sqrt(np.mean(abs(outputs) ** 2, axis=0))
    tolerance = float(allowed(sizes, outputs.std(axis=0), absolute / scale).max())
    size = float(np.hypot.reduce(sizes))
    _check_range(tolerance, size, scale)
    with stages(progress, "fit_grid") as announce:
        announce("interpolate")
        with on_host():
            source = data_sources.of_grid(data, size, tolerance, keeps_all)
        result = in_own_units(fit(source, settings, announce), data.units)
    result = with_link(result, link, known.max(), relative) if link else result
    a = result_of(result, outside)
    outcome = replace(outcome_on_grid(a, data, result.outcome), samples=len(known))
    outcome.warn(settings.budget.limits, stacklevel=2)
    return replace(a, _outcome=outcome)


def fit_scattered(
    points: Any,
    values: Any,
    *,
    weights: Any = None,
    domain: Any = None,
    tol: float | None = None,
    atol: float = 0,
    outside: str = "nan",
    progress: bool | None = None,
) -> Approximant:
    """Fit noisy values at scattered points, as smoothly as predicts held-out samples best.

    It compresses a Gaussian-process regression, which a sparse one joins where samples are dense.
    The result's `error` is the relative error on held-out samples, so it includes their noise.

    Args:
        points: An array of shape (n, 2), (n, 1) or (n,). Points may repeat.
        values: One row for each point; further axes are outputs. Masked rows are left out.
        weights: One factor for each squared error, best 1/variance. A weight 0 drops its point.
        domain: For each axis a pair, a `LogAxis` or a `PeriodicAxis`. By default the least box
            that holds the points.
        tol: Keep only the terms that this relative held-out error needs, and warn if it is not met.
        atol: The same for the absolute error, in the units of the values.
        outside: What points outside the domain give: "nan", "clamp" or "extrapolate".
        progress: Whether to show a bar. By default long fits show one on a terminal.

    Example:
        >>> random = np.random.default_rng(0)
        >>> x = random.uniform(0, 3, 150)
        >>> a = fit_scattered(x, np.sin(x) + 0.05 * random.normal(size=150))
        >>> bool(abs(a(1.0) - np.sin(1.0)) < 0.02)
        True
    """
    check_outside(outside)
    relative, absolute = tolerances(tol, atol)
    rounding = TIGHTEST_TOL[np.finfo(working_dtype()).bits]

    def allowed(size: np.ndarray, spread: np.ndarray) -> np.ndarray:
        basis = spread if tol is None else size
        return np.maximum(np.maximum(relative * basis, rounding * size), absolute)

    data = read_scatter(points, values, weights, domain, allowed)
    for doubt in data.doubts:
        warnings.warn(doubt, stacklevel=2)
    settings = Settings.checked(data.domain, tol=tol, atol=atol, max_terms=UNLIMITED)
    samples, scale = data.scatter, data.channels.scale
    size = samples.rms(samples.values)
    # The default tolerance only saves terms on exact data, and an offset must not raise it.
    basis = size if tol is not None else samples.rms(samples.values - samples.values.mean(axis=0))
    tolerance = max(relative * basis, absolute / scale)
    _check_range(tolerance, size, scale)
    with stages(progress, "fit_scattered") as announce:
        with on_host():
            model = model_of(samples, tolerance / 2, announce)
        result = _compressed(model, data, tolerance, settings, announce)
    a = result_of(in_own_units(result, data.units), outside)
    assert isinstance(a, Approximant)
    asked = None if tol is None and not atol else tolerance
    outcome = held_out_outcome(
        a, result.outcome, model, data, asked, max(2 * model.error, tolerance)
    )
    outcome.warn(None, stacklevel=2)
    return replace(a, _outcome=outcome)


def _check_range(tolerance: float, size: float, scale: float) -> None:
    largest = np.array(HEADROOM * scale)  # about, of the coefficients
    check_range("values", size * scale, max(tolerance, size * 1e-16) * scale, largest)


def _compressed(
    model: Model,
    data: ScatteredData,
    tolerance: float,
    settings: Settings,
    announce: Callable[[str], None],
) -> Fit:
    """Within a small part of the model's own error, or within what that leaves of the tolerance."""
    samples = data.scatter
    left_sq = tolerance**2 - samples.rms(samples.values - model.held_out) ** 2
    goal = math.sqrt(left_sq) / 2 if left_sq > 0 else COMPRESSION * model.error
    rounding = TIGHTEST_TOL[settings.budget.precision.bits] / 4 * samples.rms(samples.values)
    goal = max(goal, COMPRESSION * model.error / 3, rounding)
    with on_host():
        source = data_sources.of_model(model, samples, data.channels, goal)
    most = SPARE_TERMS + TERMS_PER_SAMPLE * samples.size
    return fit(source, settings.with_limits(terms=most), announce)
