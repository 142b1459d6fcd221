"""The size of a fit to noisy data, chosen by its error on samples that it has not seen.

Several pursuits lower their price in step, each with another part of the data held out. Their mean
is far more accurate than any of them, as each has chosen terms for its own share of the noise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxquark.data.cloud import Cloud, Sites
from jaxquark.data.guesses import Values, on_plane, plane
from jaxquark.data.inputs import Scatter
from jaxquark.data.pursuit import Fit, Pursuit, Terms

FOLDS = (4, 10)  # the fewest and the most; few samples need more, and can afford them
FOLD_WORK = 20_000  # samples times folds, where that lies between
FIRST_PRICE = 1 / 100  # share of the first squared error
STEP = 0.65  # ratio of successive prices once the error has ceased to fall
STEEPEST = 0.2  # the same while it falls fast
BLEND = 3  # successive rounds whose mean is tried too
OVERGROWN = 1.5  # times the terms of the best round: if these are no better, more will not be
LEAST_PRICE = 0.3  # times the mean squared error of a fit: any term would gain that from noise
EXHAUSTED = 1e-3  # squared error on the samples seen, as a share of that on the others
AIM = 0.7  # share of the goal for the folds; the rest is for condensing their mean
CONDENSING = 0.1  # share of the best price at which terms of the mean are dropped
CONDENSING_ROUNDS = 2  # the second one mends the seams between groups


class Validated(NamedTuple):
    fit: Fit  # its error is that on held-out samples
    misses: Values  # at each sample, of the fits that did not see it


class _Trial(NamedTuple):
    fits: list[Fit]  # to be averaged
    misses: Values
    error: float
    price: float

    @property
    def size(self) -> float:
        return sum(len(fit.terms) for fit in self.fits) / len(self.fits)


def cross_validate(
    data: Scatter, sites: Sites, goal: float, announce: Callable[[str], None]
) -> Validated:
    """The first mean of fits whose held-out squared error is within the goal, or else the best."""
    trials = _trials(data, sites)
    best = next(trials)
    while best.error > AIM * goal and (trial := next(trials, None)):
        announce(f"{trial.size:.0f} terms")
        if trial.error < best.error:
            best = trial
        elif trial.size > OVERGROWN * (best.size + BLEND):
            break
    announce("condense")
    return Validated(_condensed(best, data, sites, goal), best.misses)


def _trials(data: Scatter, sites: Sites) -> Iterator[_Trial]:
    """After each round, the folds' latest fits, and those of the latest few rounds."""
    count = len(data.points)
    folds = min(np.clip(FOLD_WORK // count, *FOLDS), count)
    fold = _deal(count, folds)
    clouds = [Cloud(sites, data.values, data.weights * (fold != n)) for n in range(folds)]
    pursuits = [Pursuit(cloud, _plane_terms(data)) for cloud in clouds]
    seen = _mean_error(pursuits)
    rounds: list[_Trial] = []
    price = FIRST_PRICE * seen
    while True:
        misses = np.stack([cloud.residual for cloud in clouds])[fold, np.arange(count)]
        rounds = [*rounds[1 - BLEND :], _trial([p.fit for p in pursuits], misses, price, data)]
        yield rounds[-1]
        fits, misses = [f for r in rounds for f in r.fits], np.mean([r.misses for r in rounds], 0)
        yield _trial(fits, misses, price, data)
        too_cheap = len(rounds) == BLEND and price <= LEAST_PRICE * seen / count
        if too_cheap or seen < EXHAUSTED * rounds[-1].error:
            return
        for pursuit in pursuits:
            pursuit.advance(price)
        before, seen = seen, _mean_error(pursuits)
        price *= np.clip(STEP * seen / before, STEEPEST, STEP)


def _deal(count: int, folds: int) -> np.ndarray:
    """The fold of each sample. They are sorted by x, and each run of them has one of every fold."""
    runs = np.tile(np.arange(folds), (-(-count // folds), 1))
    return np.random.default_rng(0).permuted(runs, axis=1).ravel()[:count]


def _plane_terms(data: Scatter) -> Terms:
    return np.array([(0, 0), (1, 0), (0, 1)])[: len(data.units.domain) + 1]


def _mean_error(pursuits: list[Pursuit]) -> float:
    return sum(pursuit.fit.error for pursuit in pursuits) / len(pursuits)


def _trial(fits: list[Fit], misses: Values, price: float, data: Scatter) -> _Trial:
    return _Trial(fits, misses, float(data.weights @ np.sum(misses**2, axis=1)), price)


def _condensed(trial: _Trial, data: Scatter, sites: Sites, goal: float) -> Fit:
    """The mean of a trial's fits, without the terms that it hardly needs."""
    terms, which = np.unique(np.vstack([f.terms for f in trial.fits]), axis=0, return_inverse=True)
    coefficients = np.zeros((len(terms), data.values.shape[1]))
    np.add.at(coefficients, which.ravel(), np.vstack([fit.coefficients for fit in trial.fits]))
    mean = Fit(terms, coefficients / len(trial.fits), 0)

    cloud = Cloud(sites, data.values, data.weights)
    cloud.reset(mean.terms, mean.coefficients)
    # With very few samples, the mean of the folds' planes is not the plane of all.
    tilt = on_plane(plane(data.points, cloud.residual, data.weights), data.points)
    smooth = Cloud(sites, data.values - cloud.residual + tilt, data.weights, noise=trial.error)
    pursuit = Pursuit(smooth, _plane_terms(data), mean)
    for _ in range(CONDENSING_ROUNDS):
        pursuit.advance(CONDENSING * trial.price)
    fit = mean if trial.error <= goal < trial.error + pursuit.fit.error else pursuit.fit
    return fit._replace(error=trial.error + fit.error)
