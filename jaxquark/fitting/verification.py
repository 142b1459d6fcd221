"""The error of chosen terms: against values that they have not seen, and in 32-bit mode."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark._util.host import on_host
from jaxquark._util.status import GAVE_UP, Status
from jaxquark.domain.points import to_domain
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import SMALLEST, Budget
from jaxquark.fitting.source import Reference, Target
from jaxquark.fitting.term_selection import Terms
from jaxquark.formats.host_forms import HostForm, host_form
from jaxquark.lowrank.decompositions import LowRank, Train
from jaxquark.poly.design_matrix import Measure
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.pattern_search import climb

# From so many of the worst known points. In a mean square a few places stand out by far, and in
# the maximum norm many are nearly level.
SEARCHES = {False: 6, True: 32}

PEAK_LOSS = 3  # the largest rounding error in 32-bit mode, over its root mean square
BEYOND_ROUNDING = 1e-4  # a relative error in H1 that rounding cannot explain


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


def verify(
    terms: Terms, targets: Sequence[Target], reference: Reference, budget: Budget
) -> Outcome:
    """The error of the terms in the caller's mode, and its main cause if it is too large."""
    norm, scale, truth = reference.norm, reference.channels.scale, reference.truth
    with on_host():
        fit, loss = host_form(terms.space, terms.coefficients), 0.0
        values = fit(truth.known.points) * fit.scale if truth else np.zeros((0, 0))
        if budget.precision.bits == 32:
            loss = math.hypot(*float32_loss(terms.space, terms.coefficients, norm)[0])
    worst = worst_point(fit, values, terms, reference) if truth else None
    max_error = worst.max_error if worst else None
    if worst and norm.is_pointwise:
        error = worst.distance + reference.unchecked_error + loss
    elif (misses := reference.misses(fit) if reference.misses else terms.misses) is not None:
        error = math.hypot(np.sqrt(np.mean(misses**2)), loss)
        max_error = float(misses.max() + PEAK_LOSS * loss) * scale
    elif reference.true_share:
        with on_host():
            distance = np.sqrt(reference.true_share(fit) * terms.errors_sq.sum())
        error = math.hypot(distance, reference.unchecked_error, loss)
    else:
        error = _mean_error(values, terms, targets, reference, loss)
    allowed = max(reference.tolerance, SMALLEST)
    converged = bool(error <= allowed)

    own_error = max(reference.attainable, reference.unchecked_error)
    causes = [
        Status.FLOAT32 if loss > error / 2 else None,
        reference.status if reference.status in GAVE_UP and own_error > error / 2 else None,
        terms.status if terms.status is Status.MAX_TERMS else None,
        reference.status if own_error > reference.tolerance / 2 else None,
        terms.status,
        Status.NOT_IN_H1
        if reference.norm.name == "H1" and error > BEYOND_ROUNDING * reference.size
        else None,
        Status.FLOAT32 if budget.precision.bits == 32 else Status.ROUNDING,
    ]
    return Outcome(
        norm.relative(error * scale, reference.size * scale),
        max_error,
        converged,
        reference.samples(),
        norm,
        norm.relative(reference.tolerance * scale, (reference.size or error) * scale),
        None if converged else next(filter(None, causes)),
        terms.tree,
        worst.place if worst and norm.is_pointwise else None,
        reference.costly_axes,
    )


def _mean_error(
    values: np.ndarray, terms: Terms, targets: Sequence[Target], reference: Reference, loss: float
) -> float:
    errors_sq = terms.errors_sq.copy()
    if reference.truth and reference.truth.fresh:
        fresh = np.arange(reference.truth.fresh)
        checks = reference.truth.known.take(fresh)
        errors_sq[0] = _checked(values[fresh], errors_sq[0], targets[0].function, checks)
    in_norm = [Measure.ENDS not in target.measures for target in targets]
    error = math.hypot(np.sqrt(errors_sq[in_norm].sum()), reference.unchecked_error, loss)
    with_penalties = np.sqrt(errors_sq.sum())  # a miss there must show too
    is_missed = with_penalties > max(reference.tolerance, SMALLEST)
    return max(error, with_penalties) if is_missed else error


def _checked(
    values: np.ndarray, known_sq: float, target: LowRank | Train, checks: CheckPoints
) -> float:
    """The squared L2 error of a fit a of f, from its values, with a control variate.

    A few points for each cell estimate ‖a - f‖² only roughly. They estimate ‖a - g‖², where g is
    the target, with nearly the same fault, which is known and so can be taken out. The rough
    estimate still bounds the result: from below against chance, and from above as the known
    distance includes the damping, which is all of it where the fit is exact.
    """
    weights = checks.extents.prod(axis=1)
    rough = weights @ norms_sq(values - checks.values)
    corrected = known_sq + rough - weights @ norms_sq(values - target(checks.points))
    return np.clip(corrected, rough / 2, 100 * rough)
