"""The choice of covariances: parameters by maximum likelihood, and shares by leaving one out."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.linalg import lapack
from scipy.ndimage import median_filter
from scipy.optimize import minimize, nnls
from scipy.spatial import KDTree

from jaxquark.data.covariance import JITTER, Covariance, Season
from jaxquark.data.kriging import WHOLE, krige
from jaxquark.data.samples import Scatter
from jaxquark.data.spacing import stretches

MOST = 2**16  # values in the periodogram
PADDING = 8  # frequencies for each one that the span resolves
FEWEST_CYCLES = 4
BACKGROUND = 41  # resolved frequencies whose median is the power without a season
PEAK = 2.5  # times the logarithm of their number: noise alone reaches about 1.5
HARMONICS = np.arange(1, 4)  # one of which a peak may be

NEGLIGIBLE = 0.02  # share of a model that is not worth its cost

BLOCK, NEIGHBOURHOODS = 200, 3  # samples in a block, and the blocks beside the random one
START_NOISES = 1e-7, 1e-3, 0.3
LONGEST, NOISIEST = 10, 1e3  # a length on the unit box, and the variance of noise
EVALUATIONS = 20  # of the likelihood, for each parameter
SIGNIFICANT = 15  # the fall of the deviance that a season must bring
SPLINE_SPACINGS = 1000  # a longer length would leave no digits for the differences of neighbours
SPLINE_NOISES = np.logspace(-11, 2, 27)
FAILED = 1e300  # the deviance if rounding leaves no factor


def periods(data: Scatter) -> np.ndarray:
    """Those of the two clearest peaks, with multiples. There are none if nothing stands out."""
    t, count = data.points[:, 0], min(data.size, MOST)
    if count < BACKGROUND:
        return np.zeros(0)
    order, (even, step) = np.argsort(t), np.linspace(t.min(), t.max(), count, retstep=True)
    steps = np.stack([np.diff(np.interp(even, t[order], v[order])) for v in data.values.T])
    size = next_fast_len(PADDING * count)
    power = np.sum(abs(rfft(steps * np.hanning(count - 1), size)) ** 2, axis=0)
    background = median_filter(power[::PADDING], BACKGROUND, mode="reflect").repeat(PADDING)
    heights = power / (background[: len(power)] + 1e-20 * power.max() + np.finfo(float).tiny)
    is_peak = np.r_[False, (power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]), False]
    peaks = np.flatnonzero(is_peak & (heights > PEAK * np.log(count)))
    found = np.outer(size * step / peaks[np.argsort(-heights[peaks])[:2]], HARMONICS).ravel()
    return found[FEWEST_CYCLES * found < np.ptp(t)]


def mix(shares: Iterable[float], arrays: Iterable[Any]) -> Any:
    """The weighted sum."""
    return sum(map(np.multiply, shares, arrays))


def stack(residuals: Sequence[np.ndarray]) -> np.ndarray:
    """Shares that are not negative and sum to 1. Of equal models, the first takes all."""
    columns = np.linalg.qr(np.stack([np.ravel(r) for r in residuals], axis=1), mode="r")
    norms = np.linalg.norm(columns, axis=0)
    if not norms.all():
        return np.eye(len(norms))[norms.argmin()]
    # Any positive weight on the sum gives a multiple of the constrained minimum.
    system = np.r_[columns / norms, [norms.min() / norms]]
    shares = nnls(system, np.eye(len(system))[-1], maxiter=100)[0] / norms
    shares[shares < NEGLIGIBLE * shares.sum()] = 0
    return shares / shares.sum()


def covariances(data: Scatter) -> tuple[list[Covariance], np.ndarray]:
    """The likeliest covariance of each kind, and their shares in the best mean."""
    likelihood = _Likelihood(data)
    spacing, variables = 1 / data.per_side, data.points.shape[1]
    starts = [
        Covariance(1.5, np.full(variables, length), noise, own, data.periodic)
        for length in np.geomspace(spacing, 1, 4)
        for own in itertools.product(*map(stretches, data.points.T, data.periodic))
        for noise in START_NOISES
    ]
    # The likelihood often has one maximum where all detail is noise, and one where it is not.
    found = [likelihood.best(starts), likelihood.best(starts[:3], smoothness=2.5)]
    for smoothness in 0.5, 1.0, np.inf:
        found.append(likelihood.best(found[:2], smoothness=smoothness))
    if variables == 1 and not data.periodic[0] and len(tried := periods(data)):
        seasonal = likelihood.with_season(found[0], tried)
        if likelihood.deviance(seasonal) < min(map(likelihood.deviance, found)) - SIGNIFICANT:
            found.append(seasonal)

    def residuals(covariance: Covariance, blocks: Sequence[Scatter]) -> np.ndarray:
        each = ((b.values - krige(b, covariance).held_out).T * np.sqrt(b.weights) for b in blocks)
        return np.hstack(list(each))

    # With long lengths, these are the cubic spline and the thin plate. They need no likelihood.
    lengths = data.points.std(axis=0) * min(LONGEST, SPLINE_SPACINGS * spacing)
    spline = starts[0]._replace(smoothness=2 - variables / 2, lengths=lengths)
    local = likelihood.blocks[len(likelihood.blocks) > 1 :]
    splines = [spline._replace(noise=noise) for noise in SPLINE_NOISES]
    found.append(splines[_smoothest([residuals(own, local) for own in splines])])
    return found, stack([residuals(own, local if data.size > WHOLE else [data]) for own in found])


def _smoothest(residuals: Sequence[np.ndarray]) -> int:
    """The number of the last model whose error is within a standard error of the least."""
    squares = np.sum(np.square(residuals), axis=1)
    excess = squares - squares[squares.sum(axis=1).argmin()]
    return int(np.flatnonzero(excess.sum(axis=1) <= np.linalg.norm(excess, axis=1))[-1])


class _Likelihood:
    """That of all samples, or of blocks: a random one for long scales, and sets of neighbours."""

    def __init__(self, data: Scatter) -> None:
        self._spacing, self.blocks = 1 / data.per_side, [data]
        if data.size > 2 * BLOCK:
            chosen = np.random.default_rng(0).choice(data.size, BLOCK, replace=False)
            ranks = (2 * np.arange(NEIGHBOURHOODS) + 1) * BLOCK // (2 * NEIGHBOURHOODS)
            centres = data.points[chosen[np.argsort(data.points[chosen, 0])[ranks]]]
            near = KDTree(data.points, balanced_tree=False).query(centres, BLOCK)[1]
            self.blocks = list(map(data.take, [chosen, *near]))

    def deviance(self, covariance: Covariance) -> float:
        """-2 log(likelihood) at the best overall variance, up to a constant and a factor."""
        squares, log_determinant, count = np.finfo(float).tiny, 0.0, 0
        _, plane = covariance.detrended(self.blocks[0])
        for block in self.blocks:
            if (lower := covariance.factor(block)) is None:
                return FAILED
            rest = block.values - covariance.trend(block.points) @ plane
            squares += np.sum(lapack.dtrtrs(lower, rest, lower=True)[0] ** 2)
            log_determinant, count = (
                log_determinant + 2 * np.log(np.diag(lower)).sum(),
                count + block.size,
            )
        return count * np.log(squares) + log_determinant

    def best(self, starts: Sequence[Covariance], smoothness: float = 1.5) -> Covariance:
        start = min((own._replace(smoothness=smoothness) for own in starts), key=self.deviance)
        steps = np.r_[np.full(len(start.lengths), -0.7), 2 if start.noise < 1 else -2]
        return self._search(lambda p: self._at(start, p), [*start.lengths, start.noise], steps)

    def with_season(self, plain: Covariance, periods: np.ndarray) -> Covariance:
        def at(parameters: np.ndarray) -> Covariance:
            variance, period, length, memory = parameters[2:]
            season = Season(variance, period, max(length, self._spacing / 2), max(memory, period))
            return self._at(plain, parameters[:2])._replace(season=season)

        starts = (
            np.array([length, noise, 0.1, period, period / 8, 20 * period])
            for period in periods
            for length, noise in ((plain.lengths[0], plain.noise), (2 * period, 1e-3))
        )
        start = min(starts, key=lambda parameters: self.deviance(at(parameters)))
        return self._search(at, start, np.array([0.7, -2, -2, start[3] / 10, 0.7, 1]))

    def _at(self, start: Covariance, parameters: np.ndarray) -> Covariance:
        lengths = parameters[:-1].clip(self._spacing / 10, LONGEST)
        return start._replace(lengths=lengths, noise=parameters[-1].clip(JITTER, NOISIEST))

    def _search(
        self,
        at: Callable[[np.ndarray], Covariance],
        start: Sequence | np.ndarray,
        steps: np.ndarray,
    ) -> Covariance:
        """The method of Nelder and Mead, on the logarithms of the parameters."""
        simplex = np.log(start) + np.r_[[0 * steps], np.diag(steps)]
        options = {"maxfev": EVALUATIONS * len(steps), "xatol": 1, "fatol": 0.05}
        best = minimize(
            lambda logarithms: self.deviance(at(np.exp(logarithms.clip(-50, 50)))),
            simplex[0],
            method="Nelder-Mead",
            options=options | {"initial_simplex": simplex},
        )
        return at(np.exp(best.x.clip(-50, 50)))
