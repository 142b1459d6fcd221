"""Shared terms in L2: choose them for a few members, fit all, and let those that fail join."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquark._util.progress import progress_bar
from jaxquark._util.status import Status
from jaxquark.batch.devices import COPIED, SPLIT, Devices
from jaxquark.batch.family import NONE_FINITE, Family, Members
from jaxquark.batch.stacked_members import NotFinite, SharedTerms, common_breaks, shared_terms
from jaxquark.calling.tracing import Values
from jaxquark.domain.norm import L2
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import Settings
from jaxquark.formats.spaces import Space
from jaxquark.projection.grids import Grids, checking_grids
from jaxquark.projection.projector import Projector, compare, projector, rounded
from jaxquark.results.rounding import relative_losses

CHUNK_VALUES = 2**20  # of f on each device at a time; more would leave a CPU's cache
STEPS = 8  # of conjugate gradients: the terms were chosen for the sweep, and each fit is verified

ROUNDS = 7
FIRST, GROWTH, MOST = 8, 4, 1024  # representatives: at first, their factor a round, and at most
SAFE = 0.8  # share of the tolerance above which an estimate is too close to stop at
OUTLIERS = 1 / 4  # the largest share of the representatives that is given up for the others' sake
UNRESOLVED = (Status.MAX_SAMPLES, Status.NOISE, Status.MAX_LEVEL, Status.FLOAT_SPACING)
EXHAUSTED = (Status.MAX_TERMS, Status.MAX_CANDIDATES)


class Fits(NamedTuple):
    """Arrays with the members first. All are NaN for a member that is not finite."""

    coefficients: Any
    distance: Any
    norm: Any
    largest: Any


def fit_members(
    family: Family, space: Space, settings: Settings, devices: Devices, progress: bool | None
) -> Fits:
    """The fits of all members, on the host."""
    dtype = settings.budget.precision.dtype
    checks = rounded(checking_grids(space, dtype, settings.resolution, settings.places), dtype)
    shared = devices.put((projector(space, dtype), checks), COPIED)
    points = shared[0].grid.points, shared[1].points

    def sample(leaves: list, points: tuple) -> list[Values]:
        return [family.sample(leaves, grids) for grids in points]

    one = jax.eval_shape(sample, family.take(np.arange(1)), points)
    size = devices.chunk_size(len(family), CHUNK_VALUES // sum(values.size for values in one))
    # f is compiled apart, and anew for each batch, since what it closes over may have changed.
    sampled, fitted = devices.parallel(sample), _compiled(devices)

    def launch(members: np.ndarray) -> Fits:
        return fitted(sampled(devices.put(family.take(members), SPLIT), points), shared)

    chunks: list[Fits] = []
    with progress_bar(progress, desc="fit", total=len(family), unit="member") as bar:
        for members, fits in devices.in_chunks(launch, np.arange(len(family)), size):
            chunks.append(fits)
            bar.update(len(members))
    return Fits(*map(np.concatenate, zip(*chunks)))


def fit_chunk(values: list[Values], shared: tuple[Projector, Grids]) -> Fits:
    """The kernel: from members' values on the fitting and the checking grids to their fits."""
    arrays, checks = shared

    def fit(fitted: Values, fresh: Values) -> Fits:
        coefficients = arrays.fit(fitted, STEPS)
        seen = compare(arrays.grid, arrays.positions, coefficients, fitted)
        unseen = compare(checks, arrays.positions, coefficients, fresh)
        # Two rules disagree where f is rougher than both, and then both may be too low.
        distance = jnp.maximum(seen.distance, unseen.distance)
        distance += jnp.abs(seen.distance - unseen.distance)
        fits = Fits(coefficients, distance, unseen.norm, jnp.maximum(seen.largest, unseen.largest))
        return jax.tree.map(lambda a: jnp.where(jnp.isfinite(distance), a, jnp.nan), fits)

    return jax.vmap(fit)(*values)


@lru_cache
def _compiled(devices: Devices) -> Callable[[Any, Any], Any]:
    return devices.parallel(fit_chunk)


class SharedFit(NamedTuple):
    """All members on their terms, in any norm."""

    space: Space
    coefficients: np.ndarray
    outcome: Outcome
    shares: np.ndarray  # each member's error over its tolerance; NaN if it is not finite
    status: Status | None


class Round(NamedTuple):
    space: Space
    fits: Fits
    shares: np.ndarray  # each member's error over its tolerance; NaN if it is not finite
    status: Status | None

    @property
    def rank(self) -> tuple:
        """Lower is better."""
        return np.sum(self.shares > 1), np.max(self.shares, initial=0, where=self.shares > 0)


def in_least_squares(
    family: Family, settings: Settings, devices: Devices, progress: bool | None
) -> SharedFit:
    """The first round in which all members are safe, or else the best."""
    if settings.finds_breaks:
        domain = common_breaks(family, settings)
        agreed = (
            side.with_breaks(devices.agree(_bits(side.breaks)).view(float)) for side in domain
        )
        settings = replace(settings, domain=tuple(agreed))
    chosen, best = _Representatives(family, settings, devices), None
    is_rounded = False
    for _ in range(ROUNDS):
        rows, status = chosen.terms()
        space = Space(settings.frame, settings.domain, rows)
        fits = fit_members(family, space, settings, devices, progress)
        if status is Status.FLOAT32:  # other terms cannot mend that, so it waits for the end
            status, is_rounded = None, True
        shares = _shares(fits, settings)
        latest = Round(space, fits, shares, status or _predicted_status(space, shares, settings))
        best = latest if best is None or latest.rank < best.rank else best
        if not chosen.learn_from(latest):
            break
    assert best is not None
    space, fits, shares, status = _in_float32(best, settings) if is_rounded else best
    coefficients, distance, norm, largest = fits
    error: Any = distance.astype(float) / np.where(distance == 0, 1, np.maximum(norm, distance))
    error[np.isinf(shares)] = np.inf
    converged: Any = shares <= 1
    outcome = Outcome(error, largest.astype(float), converged, norm=settings.norm)
    return SharedFit(space, coefficients, outcome, shares, status)


def _bits(numbers: tuple[float, ...]) -> np.ndarray:
    return np.array(numbers, float).view(np.int64)


def _in_float32(exact: Round, settings: Settings) -> Round:
    """Add what calls lose in 32-bit mode. The members' grids hold only points that float32 can."""
    coefficients, distance, norm, _ = exact.fits
    distance = np.hypot(distance, relative_losses(coefficients, exact.space, L2) * norm)
    fits = exact.fits._replace(distance=distance)
    shares = _shares(fits, settings)
    is_cause = np.any((shares > 1) & (exact.shares < shares / 2))
    return Round(exact.space, fits, shares, Status.FLOAT32 if is_cause else exact.status)


def _shares(fits: Fits, settings: Settings) -> np.ndarray:
    allowed = np.maximum(settings.budget.tol * fits.norm.astype(float), settings.budget.atol)
    with np.errstate(all="ignore"):
        return np.where(fits.distance == 0, 0, fits.distance / allowed)


def _predicted_status(space: Space, shares: np.ndarray, settings: Settings) -> Status | None:
    """Half of an axis's limit has served under half of the members, so all of it will not do."""
    is_long = 2 * max(map(len, space.axes)) > settings.budget.limits.elements
    futile = is_long and np.sum(shares > 1) > np.sum(shares <= 1)
    return Status.MAX_CANDIDATES if futile else None


class _Representatives:
    """The members that terms are chosen for: those whose priority is not zero."""

    def __init__(self, family: Family, settings: Settings, devices: Devices) -> None:
        self._family, self._settings, self._devices = family, settings, devices
        self._priority, self._norms = np.zeros(len(family)), np.full(len(family), np.nan)
        self._eligible = np.ones(len(family), bool)
        self._add(np.arange(len(family)), FIRST)

    @property
    def _members(self) -> Members:
        return np.flatnonzero(self._priority * self._eligible)

    def terms(self) -> SharedTerms:
        """The same terms in every process."""
        rows, status = self._own_terms()
        causes = [None, *Status]
        (cause,) = self._devices.agree(np.array([causes.index(status)]))
        self._eligible, self._priority = map(self._devices.agree, (self._eligible, self._priority))
        return SharedTerms(self._devices.agree(rows), causes[cause])

    def learn_from(self, latest: Round) -> bool:
        """Prepare another round, if one is needed and may help."""
        self._norms = latest.fits.norm.astype(float)
        self._eligible &= np.isfinite(latest.shares)
        shares = np.where(self._eligible, latest.shares, 0)
        if latest.status in UNRESOLVED and shares.max() > SAFE:
            return self._give_up_outliers(shares)
        doubtful = np.argsort(-shares, kind="stable")[: np.sum(shares > SAFE)]
        new = doubtful[self._priority[doubtful] == 0]
        self._priority[doubtful] *= 2
        self._add(new, (GROWTH - 1) * len(self._members))
        # If the pipeline missed its aim, it is of no use to ask more of it for the same members.
        return latest.status not in EXHAUSTED and len(new if latest.status else doubtful) > 0

    def _give_up_outliers(self, shares: np.ndarray) -> bool:
        """A few members that cannot be resolved at all keep the pipeline from the others."""
        members = self._members
        worst = members[shares[members] > np.max(shares[members] / 2, initial=1)]
        self._eligible[worst] = False
        return 0 < len(worst) <= OUTLIERS * len(members) and shares[self._eligible].max() > SAFE

    def _own_terms(self) -> SharedTerms:
        while len(members := self._members):
            known = self._priority[members], self._norms[members]
            try:
                return shared_terms(self._family, members, *known, self._settings)
            except NotFinite as error:
                self._eligible[error.args[0]] = False
                others = np.flatnonzero(self._eligible & (self._priority == 0))
                self._add(others, GROWTH * len(error.args[0]))
        raise ValueError(NONE_FINITE)

    def _add(self, candidates: Members, count: int) -> None:
        count = min(max(count, 1), len(candidates), MOST - len(self._members))
        if count > 0:
            self._priority[self._family.spread(candidates, count)] = 1
