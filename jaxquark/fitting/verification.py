"""The error of chosen terms: against values that they have not seen, and in 32-bit mode."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark._util.host import on_host
from jaxquark._util.status import GAVE_UP, Status
from jaxquark.domain.axes import Domain
from jaxquark.domain.norm import Measure
from jaxquark.fitting.float32 import float32_loss
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import SMALLEST, Budget
from jaxquark.fitting.source import Attempt, Measurement, Source, Target, Terms
from jaxquark.formats.host_forms import HostForm
from jaxquark.lowrank.decompositions import LowRank, Train
from jaxquark.poly.series import Points, Values
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.pattern_search import climb

SEARCHES = 6  # from so many of the worst known points; a few places stand out by far

PEAK_LOSS = 3  # the largest rounding error in 32-bit mode, over its root mean square
BEYOND_ROUNDING = 1e-4  # a relative error in H1 that rounding cannot explain


class Verifier(NamedTuple):
    """The function itself, for a source that can call it. Its values are real columns."""

    f: Callable[[Points], Values]
    known: CheckPoints  # from which the search starts
    fresh: int  # the first so many are a quadrature rule that the source was not made from
    available: Callable[[], int]  # the samples that it may still take

    def error_of(self, source: Source, attempt: Attempt) -> Measurement:
        (terms, targets, _), fit = attempt, attempt.on_host()
        with on_host():
            values = fit(self.known.points) * fit.scale
        largest = _largest_miss(self, values, fit, terms.space.domain) * source.channels.scale
        errors_sq = terms.errors_sq.copy()
        if self.fresh:
            checks = self.known.take(np.arange(self.fresh))
            errors_sq[0] = _checked(values[: self.fresh], errors_sq[0], targets[0].function, checks)
        checked = attempt._replace(terms=terms._replace(errors_sq=errors_sq))
        return Measurement(from_targets(source, checked).error, largest)


def from_targets(source: Source, attempt: Attempt) -> Measurement:
    """The mean square, where the targets are all that is known of the function."""
    errors_sq = attempt.terms.errors_sq
    in_norm = [Measure.ENDS not in target.measures for target in attempt.targets]
    error = math.hypot(np.sqrt(errors_sq[in_norm].sum()), source.own.unchecked, attempt.loss)
    with_penalties = np.sqrt(errors_sq.sum())  # a miss there must show too
    is_missed = with_penalties > max(source.tolerance, SMALLEST)
    return Measurement(max(error, with_penalties) if is_missed else error)


def from_samples(source: Source, attempt: Attempt) -> Measurement:
    """That of data, from the distances of the terms from their samples."""
    misses, loss = attempt.terms.misses, attempt.loss
    assert misses is not None
    largest = float(misses.max() + PEAK_LOSS * loss) * source.channels.scale
    return Measurement(math.hypot(np.sqrt(np.mean(misses**2)), loss), largest)


def _largest_miss(truth: Verifier, values: Values, fit: HostForm, domain: Domain) -> float:
    """Search from the worst of the known points, at which the fit has these values."""
    f, known, _, available = truth

    def miss(points: Points, values: Values) -> np.ndarray:
        with on_host():
            return np.sqrt(norms_sq(fit(points) * fit.scale - values))

    misses = np.sqrt(norms_sq(values - known.values))
    found = climb(f, miss, known.take(np.argsort(-misses)[:SEARCHES]), domain, available())
    return float(np.r_[misses, miss(found.points, found.values)].max())


def verify(
    terms: Terms, targets: Sequence[Target], source: Source, budget: Budget
) -> tuple[Outcome, bool]:
    """The error in the caller's mode with its main cause, and whether that error is stepwise."""
    norm, scale = source.norm, source.channels.scale
    loss = 0.0
    if budget.precision.bits == 32:
        with on_host():
            loss = math.hypot(*float32_loss(terms.space, terms.coefficients, norm)[0])
    error, max_error, is_stepwise = source.error_of(source, Attempt(terms, targets, loss))
    allowed = max(source.tolerance, SMALLEST)
    converged = bool(error <= allowed)

    own_error = max(source.own.attainable, source.own.unchecked)
    causes = [
        Status.FLOAT32 if loss > error / 2 else None,
        source.own.status if source.own.status in GAVE_UP and own_error > error / 2 else None,
        terms.status if terms.status is Status.MAX_TERMS else None,
        source.own.status if own_error > source.tolerance / 2 else None,
        terms.status,
        Status.NOT_IN_H1
        if source.norm.name == "H1" and error > BEYOND_ROUNDING * source.size
        else None,
        Status.FLOAT32 if budget.precision.bits == 32 else Status.ROUNDING,
    ]
    outcome = Outcome(
        norm.relative(error * scale, source.size * scale),
        max_error,
        converged,
        source.samples(),
        norm,
        norm.relative(source.tolerance * scale, (source.size or error) * scale),
        None if converged else next(filter(None, causes)),
        terms.tree,
        costly_axes=source.own.costly_axes,
    )
    return outcome, is_stepwise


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
