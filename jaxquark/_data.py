"""The verbs for measured data: from a grid, or from a cloud of points, to an approximant."""

import math
from typing import Any

import numpy as np

from jaxquark._util.host import on_host
from jaxquark._util.progress import stages
from jaxquark._util.status import Status
from jaxquark.data.cloud import Sites
from jaxquark.data.descent import descend
from jaxquark.data.grid import Grid
from jaxquark.data.inputs import read_scatter, read_table
from jaxquark.data.pursuit import Pursuit
from jaxquark.data.result import Request
from jaxquark.data.validation import cross_validate
from jaxquark.results import Approximant

CONSTANT = np.zeros((1, 2), int)


def fit_grid(
    axes: Any,
    values: Any,
    *,
    tol: float | None = None,
    atol: float = 0,
    outside: str = "nan",
    progress: bool | None = None,
) -> Approximant:
    """Fit values on a grid with an error of at most max(tol·‖values‖, atol), in few terms.

    Norms are root mean squares over the samples, and so is the result's `error`. The domain is the
    box that the axes span. A tolerance below the noise in the data makes the fit follow the noise.

    Args:
        axes: An array x, or a pair of arrays (x, y). They may be uneven and in any order.
        values: `values[i, j]` belongs to `(x[i], y[j])`; further axes are outputs. In a masked
            array, a sample is left out if any of its outputs is masked.
        tol: The relative tolerance. By default 1e-6 in JAX's 64-bit mode, and 1e-4 otherwise.
        atol: The absolute tolerance, in the units of the values.
        outside: What points outside the domain give: "nan", "clamp" or "extrapolate".
        progress: Whether to show a bar. By default long fits show one on a terminal.

    Example:
        >>> a = fit_grid([4, 2.5, 1, 0], [9, 6, 3, 1], tol=1e-6)
        >>> a.size, round(float(a(3.0)), 6)
        (2, 7.0)
    """
    table = read_table(axes, values)
    known = table.values[~table.holes]
    request = Request.of(table.units, known, np.ones(len(known)), len(known), tol, atol, outside)
    with stages(progress, "fit_grid") as announce, on_host():
        grid = Grid(table.sites, table.values, table.holes)
        fit = descend(Pursuit(grid, CONSTANT), request.goal, announce)
        grid.reset(fit.terms, fit.coefficients)
    return request.answer(grid.axes, fit, grid.residual, Status.ROUNDING)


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
    """Fit noisy values at scattered points, with the size that predicts held-out samples best.

    The result's `error` is the relative error on held-out samples, so it includes their noise.

    Args:
        points: An array of shape (n, 2), (n, 1) or (n,). Points may repeat.
        values: One row for each point; further axes are outputs. Masked rows are left out.
        weights: One factor for each squared error, best 1/variance. A weight 0 drops its point.
        domain: `(a, b)` or `[(a, b), (c, d)]`. By default the least box that holds the points.
        tol: Stop once the relative held-out error is this small, and warn if it never is.
        atol: The same for the absolute error, in the units of the values.
        outside: What points outside the domain give: "nan", "clamp" or "extrapolate".
        progress: Whether to show a bar. By default long fits show one on a terminal.

    Example:
        >>> random = np.random.default_rng(0)
        >>> x = random.uniform(0, 3, 500)
        >>> a = fit_scattered(x, np.sin(x) + 0.05 * random.normal(size=500))
        >>> bool(abs(a(1.0) - np.sin(1.0)) < 0.02)
        True
    """
    data = read_scatter(points, values, weights, domain)
    request = Request.of(data.units, data.values, data.weights, data.samples, tol, atol, outside)
    with stages(progress, "fit_scattered") as announce, on_host():
        sites = Sites.of(data.points, len(data.units.domain))
        fit, misses = cross_validate(data, sites, request.goal, announce)
    if tol is None and not atol:  # the default tolerance only ends the search on exact data
        request = request._replace(tolerance=math.inf)
    return request.answer(sites.axes, fit, misses, Status.NOISY_DATA)
