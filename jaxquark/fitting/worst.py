"""The search for the point at which a fit is farthest from its function."""

from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark._util.host import on_host
from jaxquark.fitting.source import Reference
from jaxquark.fitting.terms import Terms
from jaxquark.formats.host_train import HostForm
from jaxquark.formats.points import to_domain
from jaxquark.lowrank.series import Points, Values
from jaxquark.sampling.worst import climb

# From so many of the worst known points. In a mean square a few places stand out by far, and in
# the maximum norm many are nearly level.
SEARCHES = {False: 6, True: 32}


class WorstPoint(NamedTuple):
    distance: float  # of the sum of terms, in the reference's units
    place: tuple[float, ...]
    max_error: float  # of the values, in the user's units


def worst_point(fit: HostForm, values: Values, terms: Terms, reference: Reference) -> WorstPoint:
    """Search from the worst of the known points, at which the fit has these values."""
    assert reference.truth is not None
    (f, known, _, available), domain = reference.truth, terms.space.domain

    def miss(points: Points, values: Values) -> np.ndarray:
        with on_host():
            return np.sqrt(norms_sq(fit(points) * fit.scale - values))

    misses = np.sqrt(norms_sq(values - known.values))
    starts = known.take(np.argsort(-misses)[: SEARCHES[reference.norm.is_pointwise]])
    if terms.peaks and available() > len(terms.peaks.points):
        starts = starts.join(terms.peaks._replace(values=f(terms.peaks.points)))
    found = climb(f, miss, starts, domain, available())
    known, misses = known.join(found), np.r_[misses, miss(found.points, found.values)]

    scale = reference.channels.scale
    errors = misses * scale
    if reference.link:
        factors = abs(np.array(reference.link.scale))
        with np.errstate(over="ignore"):
            errors = np.expm1(errors) * (factors * np.exp(known.values * scale)).max(axis=1)
    place = (float(to_domain(side, t)) for side, t in zip(domain, known.points[misses.argmax()]))
    return WorstPoint(float(misses.max()), tuple(place), float(errors.max()))
