"""The search for few terms that fit data: rounds of exchange, at a price that the caller lowers."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxquark.data.axis import Axis
from jaxquark.data.exchange import exchange
from jaxquark.data.groups import groups

Terms = Int[np.ndarray, "term 2"]  # the place of each term's element on each axis
Coefficients = Float[np.ndarray, "term channel"]

SLOPES = np.eye(2, dtype=int)  # the terms x and y
NEGLIGIBLE = 1e-30  # a price that any gain above rounding errors exceeds
FEWEST_CANDIDATES = 200  # in a round; the best of the screening often all show one feature
CANDIDATES_PER_TERM = 3  # more make a round slower and the fit no smaller


class Fit(NamedTuple):
    terms: Terms
    coefficients: Coefficients
    error: float  # squared, and summed over the data


class Part(NamedTuple):
    """The least-squares problem of some terms, with all others fixed."""

    gram: Float[np.ndarray, "term term"]
    products: Coefficients  # with the residual
    subtract: Callable[[Coefficients], None]  # takes a change of coefficients off the residual


class Samples(Protocol):
    """Data, the guesses that keep a fit tame where they are missing, and the current residual."""

    axes: tuple[Axis, ...]
    channels: int

    def group_size(self, terms: int) -> int:
        """How many out of so many terms can be refitted together at a fair cost."""

    def reset(self, terms: Terms, coefficients: Coefficients) -> float:
        """Compute the residual of a fit afresh, and return its squared error on the data."""

    def misses(self, axis: int) -> Float[np.ndarray, " point"]:
        """The squared residual at each point of an axis."""

    def gains(self) -> Float[np.ndarray, "element element"]:
        """By how much each product of two elements would lower the squared residual alone."""

    def part(self, terms: Terms) -> Part:
        """The problem of these terms at the current residual."""


class Pursuit:
    """Holds the latest `fit`, at first a plane. Every fit has the `free` terms, at no cost."""

    def __init__(self, samples: Samples, free: Terms, start: Fit | None = None) -> None:
        self.samples, self._free, self._random = samples, free, np.random.default_rng(0)
        terms, coefficients, _ = start or (free, np.zeros((len(free), samples.channels)), 0)
        self.fit = self._measured(terms, coefficients)
        if start is None:
            slopes = SLOPES[[len(axis) > 1 for axis in samples.axes]]
            self._exchange(slopes[~self._is_free(slopes)], NEGLIGIBLE)

    def advance(self, price: float) -> Fit:
        """One round: look for promising terms, and let them compete with those in use."""
        for n, axis in enumerate(self.samples.axes):
            axis.refine(self.samples.misses(n), price, np.unique(self.fit.terms[:, n]))
        gains = self.samples.gains()
        gains /= np.add.outer(*(axis.tariffs for axis in self.samples.axes))
        gains[tuple(self.fit.terms.T)] = 0
        count = max(FEWEST_CANDIDATES, int(CANDIDATES_PER_TERM * len(self.fit.terms)))
        self._exchange(_largest(gains, count), price)
        return self.fit

    def _exchange(self, candidates: Terms, price: float) -> None:
        held, terms = len(self.fit.terms), np.r_[self.fit.terms, candidates]
        coefficients = np.pad(self.fit.coefficients, [(0, len(candidates)), (0, 0)])
        (x, y), (i, j) = self.samples.axes, terms.T
        prices = price * (x.tariffs[i] + y.tariffs[j])
        prices[self._is_free(terms)] = -1
        supports = np.stack([x.supports[i], y.supports[j]], axis=1)
        for group in groups(supports, self.samples.group_size(len(terms)), self._random):
            group = np.sort(group)
            part, before = self.samples.part(terms[group]), coefficients[group]
            after = exchange(part.gram, part.products, before[group < held], prices[group])
            part.subtract(after - before)
            coefficients[group] = after
        kept = coefficients.any(axis=1) | (prices < 0)
        self.fit = self._measured(terms[kept], coefficients[kept])

    def _is_free(self, terms: Terms) -> np.ndarray:
        return (terms[:, None] == self._free).all(axis=2).any(axis=1)

    def _measured(self, terms: Terms, coefficients: Coefficients) -> Fit:
        return Fit(terms, coefficients, self.samples.reset(terms, coefficients))


def _largest(gains: np.ndarray, count: int) -> Terms:
    flat = gains.ravel()
    places = np.argpartition(flat, -min(count, len(flat)))[-count:]
    return np.stack(np.unravel_index(places[flat[places] > 0], gains.shape), axis=1)
