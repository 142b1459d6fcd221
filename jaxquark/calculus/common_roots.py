"""The common roots of two surfaces, by Newton's method from the cells where both may vanish."""

from collections.abc import Sequence

import numpy as np

from jaxquark._util.arrays import cell_of
from jaxquark._util.host import on_host
from jaxquark.calculus.formula import Operand, common_domain
from jaxquark.calculus.roots import WIDE
from jaxquark.calculus.surface import (
    AROUND,
    Surface,
    cell_widths,
    may_vanish,
    on_domain,
    on_side,
    resolving_grid,
    warn_near,
)
from jaxquark.domain.axes import Domain, Warp
from jaxquark.poly.series import Points

STARTS = np.array([[2, 2], [1, 1], [1, 3], [3, 1], [3, 3]]) / 4  # a cell may hold a close pair
STEPS = 40  # at a double root each halves the distance
DIFFERENCE = 1e-5  # of a cell, for the Jacobian
PARALLEL = 0.01  # the angle below which two curves may be one
COMPASS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])  # two are within 45° of any curve
CUTOFFS = (1e-12, 0.99)  # of singular values: for Newton's steps, and for those in one direction
TINY = np.finfo(float).tiny


@on_host()
def common_roots(parts: Sequence[Operand]) -> Points:
    """The isolated ones in the user's variables, ascending in x and then in y."""
    surfaces = [Surface(part, 0, "common_roots") for part in parts]
    domain = common_domain(parts)
    lines, values, dips = resolving_grid(surfaces, domain)
    near = (may_vanish(v, own + f.least) for f, v, own in zip(surfaces, values, dips))
    cells = np.logical_and(*near)
    for axis, end in np.ndindex(2, 2):  # a root on a side may lie outside by the error
        t = on_side(lines, axis, end)
        rims = [abs(np.moveaxis(v, axis, 0)[-end]) <= f.errors(t) for f, v in zip(surfaces, values)]
        signs = [np.diff(np.sign(np.moveaxis(v, axis, 0)[-end])) != 0 for v in values]
        both = (rim[1:] | rim[:-1] | turns for rim, turns in zip(rims, signs))
        np.moveaxis(cells, axis, 0)[-end] |= np.logical_and(*both)
    at = np.nonzero(cells)
    low = np.stack([line[own] for line, own in zip(lines, at)], axis=1)
    widths = np.stack([np.diff(line)[own] for line, own in zip(lines, at)], axis=1)

    system, centres = _System(surfaces, domain, lines), low + widths / 2
    is_flat = np.logical_or(*(f.is_flat(centres) for f in surfaces))
    starts = low[~is_flat, None] + widths[~is_flat, None] * STARTS
    t = system.merged(*system.solved(starts.reshape(-1, 2)))
    around = (t[:, None] + AROUND).reshape(-1, 2).clip(0, 1)
    is_beside_flat = np.logical_or(*(f.is_flat(around) for f in surfaces)).reshape(-1, len(AROUND))
    is_on_curve = system.continues(t) | is_beside_flat.any(axis=1)
    if len(vague := np.r_[centres[is_flat], t[is_on_curve]]):
        warn_near(domain, vague[0], "the common roots are not isolated")
    t = t[~is_on_curve & ~surfaces[0].is_no_root(t) & ~surfaces[1].is_no_root(t)]
    return on_domain(domain, t[np.lexsort(np.round(t, 5).T[::-1])])


class _System:
    """Two equations on the unit square. A miss is the larger residual, over its error."""

    def __init__(self, surfaces: list[Surface], domain: Domain, lines: list[np.ndarray]) -> None:
        self._surfaces, self._domain, self._lines = surfaces, domain, lines
        self._bounds = np.array([line[[0, -1]] for line in lines]).T

    def solved(self, starts: Points, across: bool = False) -> tuple[Points, np.ndarray]:
        """The best point on the way from each start, and its miss. Steps are at most a cell long.

        With `across` they only cross the curves, to where both are nearest for their errors.
        """
        t, best, misses = starts.copy(), starts.copy(), np.full(len(starts), np.inf)
        errors, active = self._errors(starts), np.arange(len(starts))
        for _ in range(STEPS):
            if not len(active):
                break
            values, widths = self._values(t[active]), self._widths(t[active])
            own = np.max(abs(values) / errors[active], axis=1)
            better = active[own < misses[active]]
            best[better], misses[active] = t[better], np.minimum(own, misses[active])
            jacobians, sizes = self._jacobians(t[active], values, widths)
            blurs = (errors[active] / sizes).clip(TINY) if across else np.ones_like(sizes)
            weights = blurs.min(axis=1, keepdims=True) / blurs
            inverses = np.linalg.pinv(weights[..., None] * jacobians, CUTOFFS[across])
            steps = (inverses @ (weights * values / sizes)[..., None])[..., 0]
            steps /= np.maximum(np.max(abs(steps) / widths, axis=1, keepdims=True), 1)
            before, t[active] = t[active], (t[active] - steps).clip(*self._bounds)
            active = active[
                np.any(abs(t[active] - before) > 1e-12 * widths + 2 * np.spacing(before), axis=1)
            ]
        return best, self._misses(best)

    def merged(self, t: Points, misses: np.ndarray) -> Points:
        """The roots among the points. Near ones are one if both functions are zero between."""
        t, kept = t[np.argsort(misses)[: np.sum(misses <= 1)]], []
        periods = np.array([side.warp is Warp.WRAP for side in self._domain])
        while len(t):
            kept.append(t[0])
            steps = t - t[0] - periods * np.round(t - t[0])
            is_same = np.max(abs(steps), axis=1) <= WIDE
            for share in (0.5, 0.2):
                between = t[0] + share * steps[is_same]
                is_same[is_same] = self._misses(np.where(periods, between % 1, between)) <= 1
            t = t[1:][~is_same[1:]]
        t = np.reshape(kept, (-1, 2))
        return np.where(periods & (t > 1 - 1e-9), 0, t)

    def continues(self, t: Points) -> np.ndarray:
        """Whether a little way off there are further roots, at which the curves are parallel.

        All directions are tried, as a point where two branches cross has none of its own.
        """
        centres = t.repeat(len(COMPASS), axis=0)
        starts = (t[:, None] + 2 * WIDE * COMPASS).reshape(-1, 2).clip(*self._bounds)
        ends, misses = self.solved(starts, across=True)
        jacobians = self._jacobians(ends, self._values(ends), self._widths(ends))[0]
        is_parallel = np.linalg.svd(jacobians, compute_uv=False)[:, 1] < PARALLEL
        is_near = abs(np.hypot(*(ends - centres).T) - 2 * WIDE) < WIDE
        return (is_parallel & is_near & (misses <= 1)).reshape(-1, len(COMPASS)).any(axis=1)

    def _values(self, t: Points) -> np.ndarray:
        return np.stack([f(t) for f in self._surfaces], axis=1)

    def _errors(self, t: Points) -> np.ndarray:
        return np.stack([f.errors(t) for f in self._surfaces], axis=1) + TINY

    def _misses(self, t: Points) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.max(abs(self._values(t)) / self._errors(t), axis=1)

    def _widths(self, t: Points) -> Points:
        """Those of the cells of the grid, but at least that of some floats."""
        return np.maximum(cell_widths(self._lines, t), 16 * np.spacing(t) / DIFFERENCE)

    def _jacobians(self, t: Points, values: np.ndarray, widths: Points) -> tuple[np.ndarray, ...]:
        """With rows of length 1, and their lengths before. No difference crosses a break."""
        columns = []
        for axis, side in enumerate(self._domain):
            step, moved = DIFFERENCE * widths[:, axis], t.copy()
            ends = side.edges[1 + cell_of(side.edges, t[:, axis])]
            moved[:, axis] += np.where(t[:, axis] + step < ends, step, -step)
            columns.append((self._values(moved) - values) / (moved - t)[:, [axis]])
        sizes = np.where((sizes := np.hypot(*columns)) > 0, sizes, np.inf)
        return np.stack(columns, axis=2) / sizes[..., None], sizes
