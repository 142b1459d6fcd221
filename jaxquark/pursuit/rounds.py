"""Stepwise regression: rounds of forward selection and backward elimination at a term penalty."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jaxquark.pursuit.axis import AxisCandidates
from jaxquark.pursuit.exchange import exchange
from jaxquark.pursuit.groups import groups

TermIndices = Int[np.ndarray, "term 2"]  # the index of each term's element on each axis
Coefficients = Float[np.ndarray, "term channel"]

CONSTANT, SLOPES = np.zeros((1, 2), int), np.eye(2, dtype=int)  # the terms 1, and x and y
NEGLIGIBLE_PENALTY = 1e-30  # so that any improvement above rounding errors is taken
FEWEST_CANDIDATES = 200  # in a round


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
    """Data, further points where they are missing, and the current residual."""

    axes: tuple[AxisCandidates, ...]
    channels: int

    def group_size(self, terms: int) -> int:
        """How many out of so many terms can be refitted together at a fair cost."""

    def reset(self, terms: TermIndices, coefficients: Coefficients) -> float:
        """Compute the residual of a fit afresh, and return its squared error on the data."""

    def error_reductions(self, term_penalty: float) -> Iterator[tuple[int, np.ndarray]]:
        """By how much each product would lower the squared residual alone.

        A block has a row for each element of y, and columns for those of x from a given one on.
        Blocks in which no product can outweigh its penalty may be left out.
        """

    def equations(self, terms: TermIndices) -> Callable[[np.ndarray], NormalEquations]:
        """A function from some of these terms, by number, to their current normal equations."""


class Pursuit:
    """A stepwise regression and its latest `fit`, at first a plane. The constant is always in."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self._random = samples, np.random.default_rng(0)
        self.fit = self._with_error(CONSTANT, np.zeros((1, samples.channels)))
        self._exchange(SLOPES[[len(axis) > 1 for axis in samples.axes]], NEGLIGIBLE_PENALTY)

    def advance(self, term_penalty: float, share: float, enough: float = np.inf) -> SparseFit:
        """Run one round: screen all products against the residual, then select and eliminate.

        It tries `share` candidates for each term, and ends if the squared error falls by `enough`.
        """
        count = max(FEWEST_CANDIDATES, int(share * len(self.fit.terms)))
        self._exchange(self._screen(term_penalty, count), term_penalty, enough)
        return self.fit

    def _screen(self, term_penalty: float, count: int) -> TermIndices:
        """The unused products with the largest reductions for their penalty weights.

        Of neighbours only the best is taken, as they all show the same feature.
        """
        (x, y), (i, j) = self.samples.axes, self.fit.terms.T
        best, terms = np.zeros(0), np.zeros((0, 2), int)
        for first, scores in self.samples.error_reductions(term_penalty):
            end = first + scores.shape[1]
            scores /= y.penalty_weights[:, None] + x.penalty_weights[first:end]
            is_here = (i >= first) & (i < end)
            scores[j[is_here], i[is_here] - first] = 0
            is_new = scores > (best.min() if len(best) == count else 0)
            for marks, own, is_free in (
                (is_new, scores, y.is_smooth),
                (is_new.T, scores.T, x.is_smooth[first:end]),
            ):
                marks[1:] &= (own[1:] >= own[:-1]) | is_free[1:, None]
                marks[:-1] &= (own[:-1] >= own[1:]) | is_free[:-1, None]
            places = np.flatnonzero(is_new)
            best = np.r_[best, scores.ravel()[places]]
            terms = np.r_[terms, np.c_[np.divmod(places, end - first)][:, ::-1] + [first, 0]]
            if len(best) > count:
                kept = np.argpartition(best, -count)[-count:]
                best, terms = best[kept], terms[kept]
        return terms

    def _exchange(
        self, candidates: TermIndices, term_penalty: float, enough: float = np.inf
    ) -> None:
        held, terms = len(self.fit.terms), np.r_[self.fit.terms, candidates]
        coefficients = np.pad(self.fit.coefficients, [(0, len(candidates)), (0, 0)])
        (x, y), (i, j) = self.samples.axes, terms.T
        penalties = term_penalty * (x.penalty_weights[i] + y.penalty_weights[j])
        penalties[(terms == CONSTANT).all(axis=1)] = -1
        supports = np.stack([x.supports(i), y.supports(j)], axis=1)
        equations_of = self.samples.equations(terms)
        for group in groups(supports, self.samples.group_size(len(terms)), self._random):
            group = np.sort(group)
            (gram, products, subtract), before = equations_of(group), coefficients[group]
            coefficients[group] = exchange(gram, products, before[group < held], penalties[group])
            subtract(change := coefficients[group] - before)
            if (enough := enough - np.vdot(change, 2 * products - gram @ change)) < 0:
                break
        kept = coefficients.any(axis=1) | (penalties < 0)
        self.fit = self._with_error(terms[kept], coefficients[kept])

    def _with_error(self, terms: TermIndices, coefficients: Coefficients) -> SparseFit:
        return SparseFit(terms, coefficients, self.samples.reset(terms, coefficients))
