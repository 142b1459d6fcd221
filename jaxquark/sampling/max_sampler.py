"""The sampler that resolves the fibres of a train in the maximum norm, and its infinite tails."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import norms_sq
from jaxquark._util.precision import TIGHTEST_TOL, working_dtype
from jaxquark.domain.axes import Domain
from jaxquark.formats.partition import nodes
from jaxquark.frame.boundary import Ends
from jaxquark.poly.series import Points
from jaxquark.sampling.check_points import CheckPoints
from jaxquark.sampling.interpolants import ByAxis, Interpolant
from jaxquark.sampling.sampler import FLOOR, Sampler
from jaxquark.tree.functionals import BULK

FASTER = 1.1  # the power of 1/x above which a function counts as integrable
NEGLIGIBLE = 0.01  # of the tolerance: a smaller limit counts as zero

PEAK = 5  # about the largest value of the top Legendre polynomials, over their root mean square
NOISE = 8  # times the error that rounding the nodes typically causes
FAR = 2.0**-40  # from an infinite end: where the first look shows how f decays
HINT = 1000  # times its tails: a cusp in a cell makes a smaller miss than that


LineFactors = Callable[[np.ndarray], np.ndarray]  # multiples of the tolerance at points of a line


class Tails(NamedTuple):
    """A uniform error has no integral to infinity. So where f has one, a fit aims lower."""

    vanishes: Ends
    decays: Ends  # faster than 1/x
    least: float  # the lowest aim, as a share of the tolerance

    def aims(self, distances: np.ndarray) -> np.ndarray:
        """The share of the tolerance at distances from a decaying end. It falls like dt/dx."""
        return np.clip(4 * distances**2, self.least, 1)


def tails_of(
    domain: Domain, points: Points, sizes: np.ndarray, near: float, tol: float, floor: float
) -> list[Tails]:
    """From the sizes of f near the ends. These, `tol` and its `floor` are over the norm of f."""
    vanishes, decays = np.zeros((2, len(domain), 2), bool)
    for axis, end in np.argwhere(np.isinf(domain)):
        distances = abs(points[:, axis] - end)
        if (is_near := distances < near).any():
            vanishes[axis, end] = np.all(sizes[is_near] <= NEGLIGIBLE * tol)
            decays[axis, end] = np.all((sizes <= distances**FASTER)[is_near])
    least = floor / max(tol, floor)
    pairs = zip(vanishes.tolist(), decays.tolist())
    return [Tails((a, b), (c, d), least) for (a, b), (c, d) in pairs]


class PointwiseSampler(Sampler):
    """Errors are the largest on each cell, and the worst cell counts in place of their sum."""

    floor, innermost = 2 * PEAK * FLOOR, 2.0**-70
    reserve = 0.2  # searches for the worst point take more
    factors: LineFactors = staticmethod(np.ones_like)

    @cached_property
    def tails(self) -> list[Tails]:
        f = self.interpolant
        return tails_from(self.function.domain, self.seen, self.size(f), self._tolerance(f))

    def size(self, f: Interpolant) -> float:
        of_cells = (abs(f.values) ** 2).sum(axis=2).max(axis=1) / self._on_cells(f) ** 2
        seen = norms_sq(self.seen.values) / self.factors(self.seen.points[:, 0]) ** 2
        return float(np.sqrt(max(of_cells.max(), seen.max())))

    def weights(self, f: Interpolant) -> ByAxis:
        """The last cells of integrable tails count for more, so the cells are graded there."""
        aims, is_last = np.ones(len(f)), np.zeros(len(f), bool)
        for low, width, tails in zip(f.low.T, f.width.T, self.tails):
            distances = np.where(tails.decays, np.c_[low + width, 1 - low], 1).min(axis=1)
            aims, is_last = (
                aims * tails.aims(distances),
                is_last | (distances == width) & (width < 1),
            )
        aims = np.where(is_last, np.maximum(aims, self.tails[0].least), 1) * self._on_cells(f)
        return np.broadcast_to((PEAK**2 / f.volume / aims**2)[:, None], f.width.shape)

    def total(self, errors_sq: ByAxis) -> float:
        return float(errors_sq.sum(axis=1).max())

    def profile(self, f: Interpolant) -> np.ndarray:
        """The largest error on each cell of the mesh, over its factor."""
        errors_sq = np.maximum(f.tails_sq, super()._rounding_sq(f))
        errors_sq += super()._contradictions_sq(f) / self.weights(f)
        errors = self._trusted * PEAK * np.sqrt(errors_sq[:, 0] / f.volume) / self._on_cells(f)
        return errors[np.argsort(f.low[:, 0])]

    def _on_cells(self, f: Interpolant) -> np.ndarray:
        ends = f.low + f.width * [nodes(0)[0], nodes(0)[-1]]
        return self.factors(ends.ravel()).reshape(ends.shape).min(axis=1)

    def _rounding_sq(self, f: Interpolant) -> ByAxis:
        """With room to spare, as the halves of a noisy cell are as noisy as it is."""
        return NOISE**2 * super()._rounding_sq(f)

    def _residuals_sq(self, f: Interpolant, points: CheckPoints) -> ByAxis:
        """A cell whose tails hint at the miss is cut where they are largest."""
        errors_sq = self._beyond_rounding(f, super()._residuals_sq(f, points))
        sums_sq, tops_sq = errors_sq.sum(axis=1), f.tails_sq.max(axis=1)
        by_tails = sums_sq[:, None] * (f.tails_sq == tops_sq[:, None])
        return np.where((sums_sq < HINT**2 * tops_sq)[:, None], by_tails, errors_sq)

    def _contradictions_sq(self, f: Interpolant) -> ByAxis:
        weights = self.weights(f)
        if not self.function.may_hide:  # its parts may step between their cells
            return weights * self._residuals_sq(f, self.seen)
        return weights * self._beyond_rounding(f, super()._contradictions_sq(f) / weights)

    def _beyond_rounding(self, f: Interpolant, errors_sq: ByAxis) -> ByAxis:
        return errors_sq * (errors_sq > self._rounding_sq(f).sum(axis=1, keepdims=True))

    def _volumes(self, f: Interpolant) -> np.ndarray:
        return f.volume / PEAK**2

    def _enough_sq(self, goal_sq: float, stuck_sq: float) -> float:
        """One cell that cannot be resolved excuses no other."""
        return goal_sq

    def _marked(self, errors_sq: ByAxis, modified: np.ndarray, goal_sq: float) -> np.ndarray:
        is_worst = errors_sq.sum(axis=1) > max(goal_sq, BULK * self.total(errors_sq))
        return is_worst[:, None] & (errors_sq >= errors_sq.max(axis=1, keepdims=True) / 4)


def tails_from(domain: Domain, seen: CheckPoints, size: float, tolerance: float) -> list[Tails]:
    """The tails of a function with this largest value, from its check points."""
    sizes, floor = np.sqrt(norms_sq(seen.values)), TIGHTEST_TOL[np.finfo(working_dtype()).bits]
    return tails_of(domain, seen.points, sizes / (size or 1), FAR, tolerance / (size or 1), floor)
