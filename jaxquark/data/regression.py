"""Sparse regression on the frame, which adapts to local features. Cross-validation sets its size.

One stepwise regression for each fold lowers its penalty in step with the others. Their mean is far
more accurate than any of them, as each has chosen terms for its own share of the noise.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxquark._util.arrays import along, scatter, tensor_grid
from jaxquark.data.data_sources import quantiles
from jaxquark.data.samples import Model, Scatter
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.series import Values
from jaxquark.pursuit.cloud_problem import Cloud, Sites
from jaxquark.pursuit.masks import FRAME
from jaxquark.pursuit.pyramid import AxisCandidates
from jaxquark.pursuit.rounds import Pursuit, SparseFit

FOLDS = 5
GUESSES = 2048  # points with values from a smooth model, denser toward the boundary
HOLE_RADIUS = 1.5  # mean spacings from the nearest sample at which such a point has full weight
SPACINGS = 2  # mean ones, between the sites that set the finest level
FIRST_PENALTY = 1 / 100  # share of the first squared error
PENALTY_RATIO = 0.65  # ratio of successive penalties once the error has ceased to fall
MIN_PENALTY_RATIO = 0.2  # the same while it falls fast
CANDIDATES = 2  # for each term
AVERAGED_ROUNDS = 3  # successive rounds whose mean is tried too
MAX_SIZE_RATIO = 1.5  # times the terms of the best round: if no better, more will not be
MIN_PENALTY = 0.3  # times the mean squared error of a fit: any term removes that much noise
OVERFIT_RATIO = 1e-3  # training error, as a share of the held-out error, that ends the search


class _Trial(NamedTuple):
    fits: list[SparseFit]  # to be averaged
    fitted: Values  # the residuals of their mean
    held_out: Values  # those of the fits that did not see the sample

    @property
    def size(self) -> float:
        return sum(len(fit.terms) for fit in self.fits) / len(self.fits)


def regress(data: Scatter, smooth: Model, enough: float) -> Model:
    """The first mean of the folds' fits whose held-out error is small `enough`, or the best."""
    sites, guesses = _sites(data, smooth)
    trials = _trials(data, sites, guesses)
    best = next(trials)
    while data.rms(best.held_out) > enough and (trial := next(trials, None)):
        if data.rms(trial.held_out) < data.rms(best.held_out):
            best = trial
        elif trial.size > MAX_SIZE_RATIO * (best.size + AVERAGED_ROUNDS):
            break
    terms, coefficients, _ = (np.vstack(parts) for parts in zip(*best.fits))
    used, places = zip(*(np.unique(at, return_inverse=True) for at in terms.T))
    core = scatter(coefficients / len(best.fits), places, list(map(len, used)))
    x, y = (Dictionary(FRAME, axis.rows[at]) for axis, at in zip(sites.axes, used))

    def on_grid(lines: Sequence[np.ndarray]) -> np.ndarray:
        rest = along(y.sample(lines[1]), core, 1) if len(lines) > 1 else core[:, 0]
        return np.concatenate([along(b.values, rest[b.columns], 0) for b in x.blocks(lines[0])])

    error = data.rms(best.held_out) * math.sqrt(min(best.size / data.size, 1))
    return Model(
        on_grid, data.values - best.fitted, data.values - best.held_out, error, data.per_side
    )


def _sites(data: Scatter, smooth: Model) -> tuple[Sites, Values]:
    variables = data.points.shape[1]
    per_side, line = data.per_side, np.linspace(0, 1, round(GUESSES ** (1 / variables)))
    lines = [np.sin(np.pi / 2 * line) ** 2] * variables
    extra, guesses = tensor_grid(lines), smooth.on_grid(lines)
    distances = KDTree(data.points).query(extra)[0]
    shares = np.minimum(distances * per_side / HOLE_RADIUS, 1) ** 4 / len(extra)
    both, count = np.r_[data.points, extra], math.ceil(per_side / SPACINGS)
    sites = (quantiles(t, count) for t in data.points.T)
    axes = list(map(AxisCandidates, both.T, sites, data.periodic))
    axes += [AxisCandidates(np.zeros(len(both)), np.zeros(1))] * (2 - variables)
    return Sites.of(tuple(axes), data.weights, shares), guesses.reshape(len(extra), -1)


def _trials(data: Scatter, sites: Sites, guesses: Values) -> Iterator[_Trial]:
    """After each round, the folds' latest fits, and those of the latest few rounds."""
    count, fold = data.size, _assign_folds(data)
    clouds = [Cloud(sites, data.values, data.weights * (fold != n), guesses) for n in range(FOLDS)]
    pursuits = list(map(Pursuit, clouds))
    training_sq = np.mean([pursuit.fit.error_sq for pursuit in pursuits])
    rounds: list[_Trial] = []
    term_penalty = FIRST_PENALTY * training_sq
    while True:
        residuals = np.stack([cloud.residual for cloud in clouds])
        fits = [pursuit.fit for pursuit in pursuits]
        latest = _Trial(fits, residuals.mean(axis=0), residuals[fold, np.arange(count)])
        rounds = [*rounds[1 - AVERAGED_ROUNDS :], latest]
        yield latest
        all_fits, fitted, held_out = zip(*rounds)
        yield _Trial(sum(all_fits, []), np.mean(fitted, axis=0), np.mean(held_out, axis=0))
        is_noise = (
            len(rounds) == AVERAGED_ROUNDS and term_penalty <= MIN_PENALTY * training_sq / count
        )
        if is_noise or training_sq <= OVERFIT_RATIO * count * data.rms(latest.held_out) ** 2:
            return
        previous_sq = training_sq
        training_sq = np.mean([p.advance(term_penalty, CANDIDATES).error_sq for p in pursuits])
        ratio = PENALTY_RATIO * training_sq / previous_sq
        term_penalty *= np.clip(ratio, MIN_PENALTY_RATIO, PENALTY_RATIO)


def _assign_folds(data: Scatter) -> np.ndarray:
    """The fold of each sample. Along the first axis, each run of them has one of every fold."""
    runs = np.tile(np.arange(FOLDS), (-(-data.size // FOLDS), 1))
    ranks = np.argsort(np.argsort(data.points[:, 0], kind="stable"))
    return np.random.default_rng(0).permuted(runs, axis=1).ravel()[ranks]
