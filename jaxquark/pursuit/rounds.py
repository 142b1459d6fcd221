"""Stepwise regression: rounds of forward selection and backward elimination at a term penalty.

Both are its own, not those of `space`: it has only Gram matrices, and a penalty for each column.

The data are too many to factor. The Gram matrix would limit the accuracy to 1e-8 if it gave the
coefficients; here it only gives their change, from a true residual.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxquark.pursuit.pyramid import AxisCandidates

WIDE_RATIO = 4  # times the span of a group's centres: a term this wide is not local to the group
CUT_QUANTILES = (0.35, 0.65)  # a cut is random between these, so groups differ from round to round

RIDGE = 1e-11  # on the diagonal of unit columns; it covers the rounding of their products
MIN_DISTANCE_SQ = 1e-7  # of a new column from the span of the others; it bounds cancellation
ENTRY_SHARE = 0.5  # of its penalty, at which a term may enter: it may make others needless

TermIndices = Int[np.ndarray, "term 2"]  # the index of each term's element on each axis
Coefficients = Float[np.ndarray, "term channel"]

CONSTANT, SLOPES = np.zeros((1, 2), int), np.eye(2, dtype=int)  # the terms 1, and x and y
NEGLIGIBLE_PENALTY = 1e-30  # so that any improvement above rounding errors is taken
FEWEST_CANDIDATES = 200  # in a round


def groups(
    supports: Float[np.ndarray, "term axis 2"], size: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Partition terms by recursive bisection into groups of at most `size`, coarse ones first.

    Terms that are wide for their group are set apart before it is cut. A group of fine terms thus
    meets only a small part of the data, and a round costs about as much as a few passes over them.
    """
    low, high = supports.T.copy()
    centres, widths = (low + high) / 2, high - low
    pending = [np.arange(len(supports))]
    while pending:
        members = pending.pop()
        if len(members) <= size:
            yield members
            continue
        spans = np.ptp(centres.take(members, axis=1), axis=1)
        axis = np.argmax(spans / np.exp(np.log(widths.take(members, axis=1)).mean(axis=1)))
        wide = widths[axis, members] > WIDE_RATIO * spans[axis]
        if wide.any() and not wide.all():
            pending += [members[~wide], members[wide]]
        else:
            members = members[np.argsort(centres[axis, members], kind="stable")]
            pending += np.split(members, [int(random.uniform(*CUT_QUANTILES) * len(members))])


def exchange(
    gram: Float[np.ndarray, "n n"],
    products: Float[np.ndarray, "n channels"],
    held: Float[np.ndarray, "held channels"],
    penalties: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "n channels"]:
    """Lower the sum of squared error and penalties: select forward, refit, eliminate backward.

    Args:
        gram: The inner products of the columns. Those in use come first.
        products: Their inner products with the residual.
        held: The coefficients of the columns in use.
        penalties: By how much each column must lower the squared error.

    Returns:
        The new coefficients, with zeros for the columns that are left out.
    """
    n, norms = len(held), np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))[:, None]
    gram, products = gram / norms / norms.T + RIDGE * np.eye(len(gram)), products / norms
    lower = scipy.linalg.cholesky(gram[:n, :n], lower=True, check_finite=False)
    solved = scipy.linalg.solve_triangular(
        lower, np.c_[gram[:n, n:], products[:n]], lower=True, check_finite=False
    )
    overlaps, fitted = np.split(solved, [len(gram) - n], axis=1)
    rest = gram[n:, n:] - overlaps.T @ overlaps
    added, _ = _pivot(
        rest, products[n:] - overlaps.T @ fitted, ENTRY_SHARE * penalties[n:], adding=True
    )

    chosen, result = np.r_[:n, n + added], np.zeros_like(products)
    if len(chosen):
        factor = scipy.linalg.cholesky(gram[chosen][:, chosen], lower=True, check_finite=False)
        duals = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        result[:n] = held * norms[:n]
        best = result[chosen] + duals.T @ (duals @ products[chosen])
        dropped, result[chosen] = _pivot(duals.T @ duals, best, penalties[chosen], adding=False)
        result[chosen[dropped]] = 0
    return result / norms


def _pivot(
    matrix: np.ndarray, sides: np.ndarray, penalties: np.ndarray, adding: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Run a pivoted Cholesky elimination while the penalised error falls.

    With a Gram matrix and the products with a residual, side²/diagonal is the fall of the squared
    error on adding a column. With its inverse and the coefficients, the same ratio is the rise on
    dropping one. Returns the pivots, and what is left of the right-hand sides.
    """
    diagonal, factor, sides = np.diag(matrix).copy(), np.empty_like(matrix), sides.T.copy()
    pivots: list[int] = []
    # A score is the change over the penalty, with a sign such that the largest is the best.
    sign, is_open = (1 if adding else -1), (penalties > 0) & (diagonal > MIN_DISTANCE_SQ)
    rates, closed = sign / np.abs(penalties), np.where(is_open, 0, -np.inf)
    for step in range(len(matrix)):
        scores = (sides * sides).sum(axis=0) if len(sides) > 1 else sides[0] * sides[0]
        scores *= rates
        scores /= np.maximum(diagonal, MIN_DISTANCE_SQ)
        scores += closed
        if scores[best := int(scores.argmax())] <= sign:
            break
        root = math.sqrt(diagonal[best])
        factor[step] = row = (matrix[best] - factor[:step, best] @ factor[:step]) / root
        sides -= sides[:, best, None] / root * row
        diagonal -= row * row
        closed[diagonal <= MIN_DISTANCE_SQ] = closed[best] = -np.inf
        pivots.append(best)
    return np.array(pivots, int), sides.T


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
