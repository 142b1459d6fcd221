"""The term penalty for noisy data, chosen by k-fold cross-validation.

One stepwise regression for each fold lowers its penalty in step with the others. Their mean is far
more accurate than any of them, as each has chosen terms for its own share of the noise.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxquark.data.cloud import Cloud, Sites
from jaxquark.data.guesses import Values, on_plane, plane
from jaxquark.data.inputs import ScatteredData
from jaxquark.data.pursuit import Pursuit, SparseFit, TermIndices

FOLDS = (4, 10)  # the fewest and the most; few samples need more, and can afford them
FOLD_WORK = 20_000  # samples times folds, where that lies between
FIRST_PENALTY = 1 / 100  # share of the first squared error
PENALTY_RATIO = 0.65  # ratio of successive penalties once the error has ceased to fall
MIN_PENALTY_RATIO = 0.2  # the same while it falls fast
AVERAGED_ROUNDS = 3  # successive rounds whose mean is tried too
MAX_SIZE_RATIO = 1.5  # times the terms of the best round: if no better, more will not be
MIN_PENALTY = 0.3  # times the mean squared error of a fit: any term removes that much noise
OVERFIT_RATIO = 1e-3  # training error, as a share of the held-out error, that ends the search
GOAL_SHARE = 0.7  # share of the goal for the folds; the rest is for pruning their mean
PRUNING_SHARE = 0.1  # share of the best penalty at which terms of the mean are dropped
PRUNING_ROUNDS = 2  # the second one repairs the borders between groups


class Validated(NamedTuple):
    fit: SparseFit  # its `error_sq` is that on held-out samples
    residuals: Values  # at each sample, of the fits that did not see it


class _Trial(NamedTuple):
    fits: list[SparseFit]  # to be averaged
    residuals: Values
    error_sq: float
    term_penalty: float

    @property
    def size(self) -> float:
        return sum(len(fit.terms) for fit in self.fits) / len(self.fits)


def cross_validate(
    data: ScatteredData, sites: Sites, goal_sq: float, announce: Callable[[str], None]
) -> Validated:
    """Fit by k-fold cross-validation: the first mean of folds within `goal_sq`, or the best."""
    trials = _trials(data, sites)
    best = next(trials)
    while best.error_sq > GOAL_SHARE * goal_sq and (trial := next(trials, None)):
        announce(f"{trial.size:.0f} terms")
        if trial.error_sq < best.error_sq:
            best = trial
        elif trial.size > MAX_SIZE_RATIO * (best.size + AVERAGED_ROUNDS):
            break
    announce("condense")
    return Validated(_pruned_mean(best, data, sites, goal_sq), best.residuals)


def _trials(data: ScatteredData, sites: Sites) -> Iterator[_Trial]:
    """After each round, the folds' latest fits, and those of the latest few rounds."""
    count = len(data.points)
    folds = min(np.clip(FOLD_WORK // count, *FOLDS), count)
    fold = _assign_folds(count, folds)
    clouds = [Cloud(sites, data.values, data.weights * (fold != n)) for n in range(folds)]
    pursuits = [Pursuit(cloud, _plane_terms(data)) for cloud in clouds]
    training_sq = _mean_error_sq(pursuits)
    rounds: list[_Trial] = []
    term_penalty = FIRST_PENALTY * training_sq
    while True:
        residuals = np.stack([cloud.residual for cloud in clouds])[fold, np.arange(count)]
        rounds = [
            *rounds[1 - AVERAGED_ROUNDS :],
            _trial([p.fit for p in pursuits], residuals, term_penalty, data),
        ]
        yield rounds[-1]
        fits = [f for r in rounds for f in r.fits]
        residuals = np.mean([r.residuals for r in rounds], 0)
        yield _trial(fits, residuals, term_penalty, data)
        at_noise_level = (
            len(rounds) == AVERAGED_ROUNDS and term_penalty <= MIN_PENALTY * training_sq / count
        )
        if at_noise_level or training_sq < OVERFIT_RATIO * rounds[-1].error_sq:
            return
        for pursuit in pursuits:
            pursuit.advance(term_penalty)
        previous_sq, training_sq = training_sq, _mean_error_sq(pursuits)
        term_penalty *= np.clip(
            PENALTY_RATIO * training_sq / previous_sq, MIN_PENALTY_RATIO, PENALTY_RATIO
        )


def _assign_folds(count: int, folds: int) -> np.ndarray:
    """The fold of each sample. They are sorted by x, and each run of them has one of every fold."""
    runs = np.tile(np.arange(folds), (-(-count // folds), 1))
    return np.random.default_rng(0).permuted(runs, axis=1).ravel()[:count]


def _plane_terms(data: ScatteredData) -> TermIndices:
    return np.array([(0, 0), (1, 0), (0, 1)])[: len(data.units.domain) + 1]


def _mean_error_sq(pursuits: list[Pursuit]) -> float:
    return sum(pursuit.fit.error_sq for pursuit in pursuits) / len(pursuits)


def _trial(
    fits: list[SparseFit], residuals: Values, term_penalty: float, data: ScatteredData
) -> _Trial:
    return _Trial(fits, residuals, float(data.weights @ np.sum(residuals**2, axis=1)), term_penalty)


def _pruned_mean(trial: _Trial, data: ScatteredData, sites: Sites, goal_sq: float) -> SparseFit:
    """Average a trial's fits, and prune the mean by backward elimination at a small penalty."""
    terms, which = np.unique(np.vstack([f.terms for f in trial.fits]), axis=0, return_inverse=True)
    coefficients = np.zeros((len(terms), data.values.shape[1]))
    np.add.at(coefficients, which.ravel(), np.vstack([fit.coefficients for fit in trial.fits]))
    mean = SparseFit(terms, coefficients / len(trial.fits), 0)

    cloud = Cloud(sites, data.values, data.weights)
    cloud.reset(mean.terms, mean.coefficients)
    # With very few samples, the mean of the folds' planes is not the plane of all.
    tilt = on_plane(plane(data.points, cloud.residual, data.weights), data.points)
    smooth = Cloud(
        sites, data.values - cloud.residual + tilt, data.weights, noise_sq=trial.error_sq
    )
    pursuit = Pursuit(smooth, _plane_terms(data), mean)
    for _ in range(PRUNING_ROUNDS):
        pursuit.advance(PRUNING_SHARE * trial.term_penalty)
    loses_goal = trial.error_sq <= goal_sq < trial.error_sq + pursuit.fit.error_sq
    fit = mean if loses_goal else pursuit.fit
    return fit._replace(error_sq=trial.error_sq + fit.error_sq)
