"""Stepwise regression: rounds of forward selection and backward elimination at a term penalty."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxquark.data.axis import AxisCandidates
from jaxquark.data.exchange import exchange
from jaxquark.data.groups import groups

TermIndices = Int[np.ndarray, "term 2"]  # the index of each term's element on each axis
Coefficients = Float[np.ndarray, "term channel"]

SLOPES = np.eye(2, dtype=int)  # the terms x and y
NEGLIGIBLE_PENALTY = 1e-30  # so that any improvement above rounding errors is taken
FEWEST_CANDIDATES = 200  # in a round; the best of the screening often all show one feature
CANDIDATES_PER_TERM = 3  # more make a round slower and the fit no smaller


class SparseFit(NamedTuple):
    terms: TermIndices
    coefficients: Coefficients
    error_sq: float  # summed over the data


class NormalEquations(NamedTuple):
    """The least-squares problem of some terms, with all others fixed."""

    gram: Float[np.ndarray, "term term"]
    products: Coefficients  # with the residual
    subtract: Callable[[Coefficients], None]  # takes a change of coefficients off the residual


class Samples(Protocol):
    """Data, regularisation points where they are missing, and the current residual."""

    axes: tuple[AxisCandidates, ...]
    channels: int

    def group_size(self, terms: int) -> int:
        """How many out of so many terms can be refitted together at a fair cost."""

    def reset(self, terms: TermIndices, coefficients: Coefficients) -> float:
        """Compute the residual of a fit afresh, and return its squared error on the data."""

    def residual_sq(self, axis: int) -> Float[np.ndarray, " point"]:
        """The squared residual at each point of an axis."""

    def error_reductions(self) -> Float[np.ndarray, "element element"]:
        """By how much each product of two elements would lower the squared residual alone."""

    def normal_equations(self, terms: TermIndices) -> NormalEquations:
        """The normal equations of these terms at the current residual."""


class Pursuit:
    """A stepwise regression and its latest `fit`, at first a plane. `free` terms are always in."""

    def __init__(self, samples: Samples, free: TermIndices, start: SparseFit | None = None) -> None:
        self.samples, self._free, self._random = samples, free, np.random.default_rng(0)
        terms, coefficients, _ = start or (free, np.zeros((len(free), samples.channels)), 0)
        self.fit = self._with_error(terms, coefficients)
        if start is None:
            slopes = SLOPES[[len(axis) > 1 for axis in samples.axes]]
            self._exchange(slopes[~self._is_free(slopes)], NEGLIGIBLE_PENALTY)

    def advance(self, term_penalty: float) -> SparseFit:
        """Run one round: screen all products against the residual, then select and eliminate."""
        for n, axis in enumerate(self.samples.axes):
            axis.refine(self.samples.residual_sq(n), term_penalty, np.unique(self.fit.terms[:, n]))
        scores = self.samples.error_reductions()
        scores /= np.add.outer(*(axis.penalty_weights for axis in self.samples.axes))
        scores[tuple(self.fit.terms.T)] = 0
        count = max(FEWEST_CANDIDATES, int(CANDIDATES_PER_TERM * len(self.fit.terms)))
        self._exchange(_largest(scores, count), term_penalty)
        return self.fit

    def _exchange(self, candidates: TermIndices, term_penalty: float) -> None:
        held, terms = len(self.fit.terms), np.r_[self.fit.terms, candidates]
        coefficients = np.pad(self.fit.coefficients, [(0, len(candidates)), (0, 0)])
        (x, y), (i, j) = self.samples.axes, terms.T
        penalties = term_penalty * (x.penalty_weights[i] + y.penalty_weights[j])
        penalties[self._is_free(terms)] = -1
        supports = np.stack([x.supports[i], y.supports[j]], axis=1)
        for group in groups(supports, self.samples.group_size(len(terms)), self._random):
            group = np.sort(group)
            equations, before = self.samples.normal_equations(terms[group]), coefficients[group]
            after = exchange(
                equations.gram, equations.products, before[group < held], penalties[group]
            )
            equations.subtract(after - before)
            coefficients[group] = after
        kept = coefficients.any(axis=1) | (penalties < 0)
        self.fit = self._with_error(terms[kept], coefficients[kept])

    def _is_free(self, terms: TermIndices) -> np.ndarray:
        return (terms[:, None] == self._free).all(axis=2).any(axis=1)

    def _with_error(self, terms: TermIndices, coefficients: Coefficients) -> SparseFit:
        return SparseFit(terms, coefficients, self.samples.reset(terms, coefficients))


def _largest(scores: np.ndarray, count: int) -> TermIndices:
    flat = scores.ravel()
    places = np.argpartition(flat, -min(count, len(flat)))[-count:]
    return np.stack(np.unravel_index(places[flat[places] > 0], scores.shape), axis=1)
