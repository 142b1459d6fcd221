"""Probability distributions on the sides of a box, and their Gauss rules on the cells of a mesh.

Panels are cut until a Gauss-Legendre rule of the density agrees with the distribution function, so
a density may have poles and jumps, and a distribution may be discrete. The Lanczos process then
turns the many points of each cell into the few of its own Gauss rule.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import cell_of
from jaxquark.domain.axes import AxisMap, Domain
from jaxquark.domain.points import to_domain
from jaxquark.poly.integral_rules import EXTRA, Degrees
from jaxquark.poly.quadrature import Rule, gauss

LOST = 1e-3  # of the mass: the most that may lie beyond a side
AGREEMENT = 1e-14  # on the mass of a panel
CUT = (3 - 5**0.5) / 2  # of a panel; a symmetric rule would not notice a jump in its middle
ROUNDS, MOST_CUTS = 80, 2**13  # the second bounds the work on a noisy distribution function
TAILS = 10.0 ** -np.arange(1, 16, 2)  # the first panels end at these quantiles on both sides


class Marginal(NamedTuple):
    """A distribution that is cut to a side. None is uniform on the side's unit interval."""

    side: AxisMap
    dist: Any = None

    def below(self, t: np.ndarray) -> np.ndarray:
        """The probability below points of the unit interval, or up to its end. It is not cut."""
        x = to_domain(self.side, t)
        return self.dist.cdf(np.where(t < 1, np.nextafter(x, -np.inf), x))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The points of the unit interval below which these shares of the mass lie."""
        if self.dist is None:
            return shares
        first, last = self.below(np.array([0.0, 1.0]))
        x = np.clip(self.dist.ppf(first + shares * (last - first)), *self.side)
        return self.side.to_unit(x).clip(0, 1)

    def rule(self, knots: np.ndarray, degrees: Degrees) -> Rule:
        """That for means of the squares of functions that are polynomials between the knots."""
        counts = degrees(knots) + 1
        if self.dist is None:
            return gauss(knots, counts)
        with np.errstate(all="ignore"):
            edges = self._panels(knots)
            points, weights = self._on_panels(edges, counts[cell_of(knots, edges[:-1])] + EXTRA)
        points, weights = _gauss_rules(knots, counts, Rule(points, weights))
        return Rule(points, weights / weights.sum())

    def _panels(self, knots: np.ndarray) -> np.ndarray:
        edges = np.union1d(knots, np.nan_to_num(self.quantiles(np.r_[0, TAILS, 1 - TAILS, 1])))
        low, high = edges[:-1], edges[1:]
        for _ in range(ROUNDS):
            is_wide = high - low > 4 * EXTRA * self._spacing(high)
            if not 0 < is_wide.sum() <= max(MOST_CUTS, len(knots)):
                break
            low, high = low[is_wide], high[is_wide]
            edges = np.union1d(edges, cuts := low + CUT * (high - low))
            low, high = np.r_[low, cuts], np.r_[cuts, high]
            t, w = gauss(np.array([0.0, 1.0]), EXTRA)
            densities = self._density(low[:, None] + (high - low)[:, None] * t)
            misses = abs(densities @ w * (high - low) - (self.below(high) - self.below(low)))
            is_rough = misses > AGREEMENT + 4 * self._spacing(high) * densities.max(axis=1)
            low, high = low[is_rough], high[is_rough]
        return edges

    def _on_panels(self, edges: np.ndarray, counts: np.ndarray) -> Rule:
        """A panel that the density does not explain gets its mass from the distribution."""
        (t, plain), panel = gauss(edges, counts), np.arange(len(counts)).repeat(counts)
        t = np.minimum(t, np.nextafter(edges[panel + 1], 0))
        weights, masses = plain * self._density(t), np.diff(self.below(edges)).clip(0)
        is_off = abs(np.bincount(panel, weights) - masses) > AGREEMENT
        shapes = np.where(np.bincount(panel, weights)[panel] > 0, weights, plain)
        scaled = shapes / np.bincount(panel, shapes)[panel] * masses[panel]
        return Rule(t, np.where(is_off[panel], scaled, weights))

    def _density(self, t: np.ndarray) -> np.ndarray:
        """On the unit interval. A discrete distribution has none."""
        if not hasattr(self.dist, "pdf"):
            return 0 * t
        return np.nan_to_num(self.dist.pdf(self.side.point(t)) * self.side.jacobian(t), posinf=0)

    def _spacing(self, t: np.ndarray) -> np.ndarray:
        """How far rounding moves these points, there or in the user's variable."""
        return np.spacing(t) + np.spacing(abs(t + self.side.origin))


def marginals(dists: Any, domain: Domain, verb: str) -> list[Marginal]:
    """Check a user's `dists`. With one variable its distribution may stand alone."""
    dists = [None] * len(domain) if dists is None else [dists] if hasattr(dists, "cdf") else dists
    if not isinstance(dists, Sequence | np.ndarray) or len(dists) != len(domain):
        raise ValueError(
            f"dists must be a list with a frozen SciPy distribution, or None for uniform, for "
            f"each of the {len(domain)} variables; got {dists!r}."
        )
    for axis, (side, dist) in enumerate(zip(domain, dists)):
        if dist is not None:
            _check(Marginal(side, dist), axis)
        elif np.isinf(side).any():
            raise ValueError(
                f"{verb} needs a mean over the domain, and an infinite one has none. Name the "
                f"distribution of that variable in dists, or cut the domain off."
            )
    return list(map(Marginal, domain, dists))


def _check(marginal: Marginal, axis: int) -> None:
    side, dist = marginal
    try:
        median, (first, last) = dist.ppf(0.5), marginal.below(np.array([0.0, 1.0]))
    except (AttributeError, TypeError, ValueError):
        median = np.nan
    if np.ndim(median) or np.isnan(median):
        raise TypeError(
            f"dists[{axis}] must be None, or a frozen SciPy distribution of one variable with "
            f"valid parameters, such as scipy.stats.norm(2, 0.1); got {dist!r}."
        )
    if (lost := 1 - (last - first)) > LOST:
        low, high = dist.ppf([LOST / 10, 1 - LOST / 10])
        raise ValueError(
            f"dists[{axis}] has {lost:.2g} of its mass beyond the side {side}, and at most {LOST} "
            f"may be cut off. Approximate f on a side that includes ({low:.4g}, {high:.4g}), or "
            f"pass a truncated distribution."
        )


def _gauss_rules(knots: np.ndarray, counts: np.ndarray, fine: Rule) -> Rule:
    """On each cell, at most so many points with the moments of a finer rule, by Golub and Welsch.

    The Jacobi matrix of a cell is padded with a diagonal that lies beyond the cell.
    """
    cell, cells, size = cell_of(knots, fine.points), len(counts), counts.max()
    s, masses = (fine.points - knots[cell]) / np.diff(knots)[cell], np.bincount(cell, fine.weights)
    jacobi, steps = np.zeros((cells, size, size)), np.zeros(cells)
    before, vector = 0 * s, np.sqrt(fine.weights / np.where(masses > 0, masses, 1)[cell])
    for n in range(size):
        jacobi[:, n, n - 1], means = steps, np.bincount(cell, s * vector**2)
        jacobi[:, n, n] = np.where((steps > 0) | (n == 0), means, 2)
        following = (s - means[cell]) * vector - steps[cell] * before
        steps = np.sqrt(np.bincount(cell, following**2)) * (n + 1 < counts)
        before, vector = vector, following / np.where(steps > 0, steps, np.inf)[cell]
    nodes, vectors = np.linalg.eigh(jacobi)
    weights = masses[:, None] * vectors[:, 0] ** 2
    points = knots[:-1, None] + np.diff(knots)[:, None] * nodes.clip(0, 1)
    points = np.minimum(points, np.nextafter(knots[1:, None], 0))
    return Rule(*(array[(nodes < 1.5) & (weights > 0)] for array in (points, weights)))
