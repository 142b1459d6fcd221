"""Adaptive sampling: split the panels of a proxy until it resolves the function."""

import math
from typing import NamedTuple

import numpy as np

from jaxquark.fitting.proxy import DEGREE, TAIL, Proxy, energy, panel_points
from jaxquark.fitting.settings import RESOLUTION, Settings
from jaxquark.fitting.shortfall import Shortfall
from jaxquark.fitting.verification import fresh_points
from jaxquark.fitting.witnesses import Witnesses, contradictions, first_look, mismatches
from jaxquark.sampling.function import JAX_LENGTHS, Function, Points, Values

SHARE = 1 / 15  # of the tolerance that the proxy may use: it then costs under 1 % of the terms
FLOOR = 3e-16  # relative error below which a proxy's top degrees are rounding errors
BULK = 1e-3  # panels are split together if their squared errors are within this factor
FEWEST_FLOATS = 16  # across a panel, so that its nodes stay apart
UNDERESTIMATE = 3  # about how much the top degrees understate the error at a singularity
# Sampling has stalled if it has doubled the panels so often without halving the squared error.
STALLED_DOUBLINGS = 3
SPREAD = 0.2  # share of the box that noise fills, where a layer or a curve does not


class Resolved(NamedTuple):
    """A proxy, and what is known about it if it is less accurate than was asked for."""

    proxy: Proxy
    shortfall: Shortfall | None = None
    reachable: float = 0  # the least error that is worth aiming at
    hidden: float = 0  # error in places too narrow for verification to see


class Sampler:
    """Resolves a function. All values are divided by `scale`, so that their squares are safe."""

    def __init__(self, function: Function, settings: Settings) -> None:
        self.function, self.settings = function, settings
        points, extents = first_look(settings.resolution, settings.places)
        affordable = np.random.default_rng(0).permutation(len(points))[: settings.max_samples // 3]
        points, extents = points[affordable], extents[affordable]
        values = function(points)
        self.scale = 2.0 ** (math.frexp(np.abs(values).max())[1] - 1)
        self.witnesses = Witnesses(points, extents, values / self.scale)
        self.proxy = Proxy.whole(self, settings.axes)
        spacings = np.array([side.spacing for side in settings.domain])
        self._narrowest = np.maximum(FEWEST_FLOATS * spacings, 2.0**-settings.max_level)
        self._fresh: tuple[Proxy, Witnesses] | None = None

    def __call__(self, points: Points) -> Values:
        return self.function(points) / self.scale

    @property
    def shape(self) -> tuple[int, ...]:
        """That of f's outputs."""
        return self.function.shape

    def derivatives(self, proxy: Proxy) -> list[np.ndarray]:
        """The panels' coefficients of the values, and then of any slopes that `norm` counts."""
        return [proxy.coefficients]

    def importance(self, proxy: Proxy) -> np.ndarray:
        """What a squared L2 error counts for in `norm`, on each panel and along each axis."""
        return np.ones_like(proxy.width)

    def norm(self, proxy: Proxy) -> float:
        """The size of f in the norm in which the proxy is to be accurate."""
        return proxy.norm

    def tolerance(self, proxy: Proxy) -> float:
        return max(self.settings.tol * self.norm(proxy), self.settings.atol / self.scale)

    def resolve(self, strictness: float = 1) -> tuple[Resolved, Witnesses]:
        """A proxy, and fresh values of f that it was not made from and that do not surprise it."""
        while True:
            resolved = self._refine(strictness)
            proxy = resolved.proxy
            if self._fresh is None or self._fresh[0] is not proxy:
                left = self.settings.max_samples - self.function.samples - JAX_LENGTHS[-1]
                points, extents = fresh_points(proxy, left, seed=self.function.samples)
                self._fresh = proxy, Witnesses(points, extents, self(points))
                self.witnesses = self.witnesses.join(self._fresh[1])
            errors = self.importance(proxy) * self._contradictions(proxy, self._fresh[1])
            surprise = errors[self._free(proxy)].sum()
            if resolved.shortfall or surprise <= self._budget(proxy, strictness):
                return resolved, self._fresh[1]

    def _refine(self, strictness: float) -> Resolved:
        """Refine until neither the panels themselves nor any witness speak of a larger error."""
        history: list[tuple[Proxy, float]] = []
        while True:
            proxy, budget = self.proxy, self._budget(self.proxy, strictness)
            free, importance = self._free(proxy), self.importance(proxy)
            errors = importance * proxy.tails
            if errors[free].sum() <= max(budget, errors[~free].sum()):
                errors += importance * (
                    self._contradictions(proxy, self.witnesses) + mismatches(proxy)
                )
            error, stuck = errors[free].sum(), errors[~free].sum()
            if error <= budget >= stuck:
                return Resolved(proxy)
            if error <= stuck:
                hidden = UNDERESTIMATE * np.sqrt(stuck)
                return Resolved(proxy, Shortfall.DEPTH, hidden, hidden)
            if not history or len(proxy) > 1.3 * len(history[-1][0]):
                history.append((proxy, error))
                if self._has_stalled(history):
                    return _retreat(history)
            cuts = self._affordable(_mark(errors * free, budget), errors)
            if not cuts.any() or proxy.cells > self.settings.max_elements:
                shortfall = Shortfall.CANDIDATES if cuts.any() else Shortfall.SAMPLES
                return self._give_up([*history, (proxy, error + stuck)], shortfall)
            self._split(cuts)

    def _give_up(self, history: list[tuple[Proxy, float]], shortfall: Shortfall) -> Resolved:
        """Unless the last proxy may still do, settle for one that is quick to expand."""
        proxy, error = history[-1]
        if UNDERESTIMATE * np.sqrt(error) > self.tolerance(proxy):
            cells = max(self.settings.half_hearted().max_elements, history[0][0].cells)
            proxy, error = [pair for pair in history if pair[0].cells <= cells][-1]
        return Resolved(proxy, shortfall, UNDERESTIMATE * np.sqrt(error))

    def _contradictions(self, proxy: Proxy, witnesses: Witnesses) -> np.ndarray:
        return contradictions(proxy, witnesses)

    def _free(self, proxy: Proxy) -> np.ndarray:
        """Along which axes each panel may still be cut."""
        return proxy.width >= 2 * self._narrowest

    def _budget(self, proxy: Proxy, strictness: float) -> float:
        return max(SHARE * self.tolerance(proxy) / strictness, FLOOR * self.norm(proxy)) ** 2

    def _split(self, cuts: np.ndarray) -> None:
        proxy, parents = self.proxy, cuts.any(axis=1)
        points = panel_points(proxy.low[parents], proxy.width[parents]).reshape(-1, cuts.shape[1])
        extents = np.repeat(proxy.width[parents] / DEGREE, len(points) // parents.sum(), axis=0)
        values = proxy.values[parents].reshape(len(points), -1)
        self.witnesses = self.witnesses.join(Witnesses(points, extents, values))
        self.proxy = proxy.split(self, cuts)

    def _affordable(self, cuts: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The most urgent cuts that leave a fifth of the samples for verification."""
        left = 0.8 * self.settings.max_samples - self.function.samples
        order = np.argsort(-(errors * cuts).sum(axis=1), kind="stable")
        costs = 2 ** cuts.sum(axis=1) * (DEGREE + 1) ** cuts.shape[1]
        cuts[order[np.cumsum(costs[order]) > left]] = False
        return cuts

    def _has_stalled(self, history: list[tuple[Proxy, float]]) -> bool:
        """Whether a small error is spread over the box, and more samples have not lowered it.

        A fast wave also stalls for a while, so this is judged well beyond the first look.
        """
        proxy, error = history[-1]
        earlier = [e for p, e in history if len(p) <= len(proxy) >> STALLED_DOUBLINGS]
        axes = self.settings.axes
        first_look_size = max(self.settings.resolution, RESOLUTION[axes]) ** axes
        fine = proxy.values[..., 0].size > 8 * first_look_size
        spread = np.sqrt(proxy.tails.sum(axis=1) * proxy.volume).sum() ** 2 > SPREAD * error
        return fine and spread and bool(earlier) and earlier[-1] < 2 * error < 1e-3 * proxy.norm**2


def _retreat(history: list[tuple[Proxy, float]]) -> Resolved:
    """Go back to the smallest proxy that differs from the last by little more than noise."""
    last, tails = history[-1]
    points = panel_points(last.low, last.width).reshape(-1, last.low.shape[1])
    values = last.values.reshape(len(points), -1)
    weights = np.repeat(last.volume, len(points) // len(last))
    some = np.random.default_rng(0).choice(len(points), 20_000, p=weights / weights.sum())
    noise = tails * (DEGREE + 1) / TAIL / last.low.shape[1]  # it spreads evenly over the degrees
    for proxy, _ in history:
        fitted = proxy.evaluate(points[some], proxy.locate(points[some]))
        if energy(fitted - values[some]).mean() <= 2.5 * noise:
            break
    return Resolved(proxy, Shortfall.NOISE, 1.2 * np.sqrt(noise))


def _mark(errors: np.ndarray, budget: float) -> np.ndarray:
    """Cut where the errors are largest, and leave alone those that fit in half the budget."""
    ascending = np.sort(errors, axis=None)
    harmless = int(np.sum(np.cumsum(ascending) <= budget / 2))
    threshold = max(ascending[min(harmless, errors.size - 1)], BULK * ascending[-1])
    urgent = errors.max(axis=1, keepdims=True)
    return (urgent >= threshold) & (errors >= BULK * urgent) & (errors >= threshold / 30)
