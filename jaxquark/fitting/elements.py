"""The elements along one axis that can fit both the values and the slopes of some targets."""

from typing import NamedTuple

import numpy as np

from jaxquark.axis.dictionary import Dictionary
from jaxquark.fitting import candidates
from jaxquark.fitting.expansion import MAX_POLYNOMIALS
from jaxquark.fitting.separation import Piecewise
from jaxquark.fitting.settings import Settings
from jaxquark.fitting.targets import Measure, Target
from jaxquark.frame.boundary import Ends, pinned_polynomials, ramps, vanishes
from jaxquark.frame.indices import Rows, is_polynomial
from jaxquark.space import greedy
from jaxquark.space.selection import select

ROUGHNESS = 1 / 10  # share of the axis's error above which a cell brings candidates
MAX_ELEMENTS = 600  # for the values or for the slopes of an axis
# Polynomials alone are taken unless they are more than SMOOTH times a mixture, and SPARE more.
SMOOTH, SPARE = 1.3, 4
FEW_POLYNOMIALS = 200  # factoring more takes long enough to try a third of them first


class Search(NamedTuple):
    """The search along one axis. `goal` is the squared error that it may cause."""

    targets: list[Target]
    axis: int
    goal: float
    damping: float
    settings: Settings

    @property
    def pinned(self) -> Ends:
        return self.settings.zero_boundary[self.axis]

    def elements(self) -> Dictionary:
        """Elements that can fit the targets' slopes, and their values too."""
        wanted = {m: f for m in (Measure.SLOPES, Measure.VALUES) if (f := self._functions(m))}
        cells = candidates.rough_cells(
            _joined(list(wanted.values())), ROUGHNESS * np.sqrt(self.goal), self.settings.max_level
        )
        if few := self._smooth(wanted, len(cells)):  # a mixture needs an element for each cell
            return few
        mixed = self._mixed(wanted, self._candidates(wanted, cells))
        return self._smooth(wanted, int(SMOOTH * len(mixed))) or mixed

    def _smooth(self, wanted: dict[Measure, Piecewise], count: int) -> Dictionary | None:
        """The first polynomials alone, if hardly more than `count` of them will do."""
        if not self.settings.frame.enriched:
            return None
        count = min(count, MAX_POLYNOMIALS - SPARE, self.settings.max_elements)
        if count > FEW_POLYNOMIALS and (fewer := self._smooth(wanted, count // 3)):
            return fewer
        rows = self._polynomials(count + SPARE)
        polynomials = Dictionary(self.settings.frame, rows)
        needed = max(self._needed(polynomials, *pair) for pair in wanted.items())
        return polynomials.take(np.arange(max(needed, 1))) if needed <= len(rows) else None

    def _functions(self, measure: Measure) -> Piecewise | None:
        found = [t.functions(self.axis) for t in self.targets if t.measures[self.axis] is measure]
        return _joined(found) if found else None

    def _polynomials(self, count: int) -> Rows:
        if any(self.pinned):
            return pinned_polynomials(count - 1, self.pinned)
        return candidates.polynomials(count)

    def _needed(self, polynomials: Dictionary, measure: Measure, functions: Piecewise) -> int:
        """How many of the first polynomials meet the goal: one too many if all of them fail."""
        system = measure.system(polynomials, functions.breaks)
        targets = functions(system.points) * system.roots
        factor = system.factor(np.arange(len(polynomials)), targets, self.damping)
        squares = np.r_[np.sum(factor.coordinates**2, axis=1), factor.residual]
        return int(np.sum(np.cumsum(squares[::-1]) > self.goal))

    def _mixed(self, wanted: dict[Measure, Piecewise], pool: Dictionary) -> Dictionary:
        """The coarsest elements always stay. Slopes miss a constant, but a joint fit needs it."""
        (degree, level, _, _), polynomial = pool.rows.T, is_polynomial(pool.rows)
        coarse = (level < pool.frame.coarsest_level) & (degree == 0)
        chosen = np.union1d(0, np.flatnonzero(coarse | (polynomial & (degree < SPARE))))
        damping = self.damping * np.where(polynomial, 1, 1 + degree)
        for measure, functions in wanted.items():
            system = measure.system(pool, functions.breaks)
            targets = functions(system.points) * system.roots
            if system.factor(chosen, targets, damping[chosen]).residual > self.goal:
                most = min(MAX_ELEMENTS, self.settings.max_elements // 2 + 1)
                found = select(system, targets, damping, chosen, self.goal, most)
                chosen = np.union1d(chosen, found)
        return pool.take(chosen)

    def _candidates(self, wanted: dict[Measure, Piecewise], cells: candidates.Cells) -> Dictionary:
        frame = self.settings.frame
        rows = candidates.candidates(frame, cells[: self.settings.max_elements])
        if frame.enriched:
            polynomials = self._polynomials(candidates.ROOT_POLYNOMIALS)
            best = [
                self._best_ramp(ramps(frame, rows, end), wanted)
                for end in np.flatnonzero(self.pinned).tolist()
            ]
            rows = np.concatenate([polynomials, *best, rows[~is_polynomial(rows)]])
        return Dictionary(frame, rows[vanishes(frame, rows, self.pinned)])

    def _best_ramp(self, ramps: Rows, wanted: dict[Measure, Piecewise]) -> Rows:
        """The one that best completes the polynomials. Several would cancel in every product."""
        measure, functions = next(iter(wanted.items()))
        rows = np.r_[self._polynomials(candidates.ROOT_POLYNOMIALS), ramps]
        factor = measure.factor(Dictionary(self.settings.frame, rows), functions)
        last = slice(len(rows) - len(ramps), None)
        return ramps[greedy.add(factor.triangle[last, last], factor.coordinates[last], 0, 1)[0]]


def _joined(functions: list[Piecewise]) -> Piecewise:
    return Piecewise(functions[0].breaks, np.dstack([f.coefficients for f in functions]))
