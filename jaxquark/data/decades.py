"""Tables over many decades, which are interpolated in their logarithm.

A spline through the values themselves passes errors of the large ones on to the small ones.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from jaxquark._util.arrays import unfold
from jaxquark.data.holes import fill
from jaxquark.data.user_data import GridData
from jaxquark.domain.link import Link
from jaxquark.domain.norm import Norm
from jaxquark.fitting.pipeline import Fit

DECADES = 1e4  # the least ratio of the largest to the smallest value
# The logarithm is taken if held-out values lack two digits, and if it gains one on them.
LACKS, GAINS = 0.01, 10
LINES = 64  # along each axis, on which that is tried


def in_logarithm(data: GridData) -> tuple[GridData, Link | None]:
    """The logarithms and their link, if they predict held-out samples better. Else the data."""
    known = data.values[~data.holes]
    low, high = known.min(axis=0), known.max(axis=0)
    signs = np.where(high > 0, 1, -1)
    least, most = np.minimum(signs * low, signs * high), np.maximum(abs(low), abs(high))
    is_wide = (least > 0) & (most > DECADES * least)
    if data.channels.is_complex or len(data.sites) > 2 or not is_wide.any():
        return data, None
    shifts = np.where(least > 0, 0, 2 * most + (most == 0))  # for outputs that have a root
    logs = np.log(np.where(data.holes[..., None], 1, signs * data.values + shifts))
    whole = fill(data.sites, logs[..., is_wide], data.holes)[0]
    of_values, of_logs = np.max([_misses(t, unfold(whole, n)) for n, t in enumerate(data.sites)], 0)
    if of_values <= max(LACKS, GAINS * of_logs):
        return data, None
    factors = signs * data.units * data.channels.scale
    logs += np.log(abs(factors))
    channels = data.channels._replace(scale=1.0)
    new = data._replace(values=logs * ~data.holes[..., None], channels=channels, units=signs**2)
    return new, Link.of(signs, -factors * shifts)


def with_link(fit: Fit, link: Link, largest: float, tol: float) -> Fit:
    """A fit of logarithms up to the `largest`, as one of the values in the relative norm."""
    error = math.expm1(fit.outcome.max_error or 0)
    outcome = replace(
        fit.outcome,
        error=error,
        max_error=error * math.exp(largest),
        norm=Norm("relative", unit=1.0, is_logarithmic=True),
        tolerance=max(tol, error),
    )
    return fit._replace(space=replace(fit.space, link=link), outcome=outcome)


def _misses(t: np.ndarray, logs: np.ndarray) -> list[float]:
    """The largest relative errors at every other site, by a cubic of the values and of the logs."""
    if len(t) < 3:
        return [0, 0]
    logs = logs[:, :: -(-logs.shape[1] // LINES)]
    is_held = (np.arange(len(t)) % 2 == 1) & (t < t[-1])
    values = np.exp(logs - logs.max(axis=0)).clip(np.finfo(float).tiny ** 0.5)
    plain, own = (CubicSpline(t[~is_held], v[~is_held])(t[is_held]) for v in (values, logs))
    return [abs(plain / values[is_held] - 1).max(), abs(own - logs[is_held]).max()]
