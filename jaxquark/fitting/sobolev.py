"""Fits in a weighted sum of norms of values, slopes and boundary values."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from jaxquark.fitting import candidates
from jaxquark.fitting.expansion import MAX_POLYNOMIALS
from jaxquark.fitting.proxy import DEGREE, Proxy
from jaxquark.fitting.sampling import UNDERESTIMATE, Sampler
from jaxquark.fitting.separation import Panels, Piecewise, Separated, separate
from jaxquark.fitting.settings import Settings
from jaxquark.frame.boundary import Ends, pinned_polynomials, ramps, vanishes
from jaxquark.frame.indices import Rows, is_polynomial
from jaxquark.space import greedy
from jaxquark.space.dictionary import Dictionary
from jaxquark.space.galerkin import Adapted, Galerkin
from jaxquark.space.objective import Objective, Part
from jaxquark.space.products import Axis, Products
from jaxquark.space.quadrature import Rule
from jaxquark.space.refit import Choice
from jaxquark.space.selection import damping_for, select
from jaxquark.space.system import Factor, System

# Of the squared error. An axis is chosen for its values and for its slopes apart, and no one
# function is best for both, so this is small.
AXIS_SHARE = 0.03
STRICTNESS = (1, 5)  # if the axes' elements did not suffice, aim so much lower
ROUGHNESS = 1 / 10  # share of that error above which a cell brings candidates
MAX_ELEMENTS = 600  # for the values or for the slopes of an axis
# Polynomials alone are taken unless they are more than SMOOTH times a mixture, and SPARE more.
SMOOTH, SPARE = 1.3, 4
FEW_POLYNOMIALS = 200  # factoring more takes long enough to try a third of them first


class Measure(Enum):
    """What a part of a norm looks at along one axis."""

    VALUES, SLOPES, ENDS = range(3)

    def system(self, dictionary: Dictionary, breaks: np.ndarray) -> System:
        if self is Measure.ENDS:
            return System(dictionary, Rule(np.arange(2.0), np.ones(2)))
        return System(dictionary, dictionary.rule(breaks, DEGREE), int(self is Measure.SLOPES))

    def factor(self, dictionary: Dictionary, functions: Piecewise) -> Factor:
        """The undamped factor of the elements, in the paper's scaling, with some functions."""
        system = self.system(dictionary, functions.breaks)
        targets = functions(system.points) * system.roots
        factor = system.factor(np.arange(len(dictionary)), targets, 0)
        return factor._replace(triangle=factor.triangle * system.norms)


def only(measure: Measure, axis: int | None, axes: int) -> tuple[Measure, ...]:
    """One measure along one axis, and the values along all others."""
    return tuple(measure if n == axis else Measure.VALUES for n in range(axes))


class Target(NamedTuple):
    """The weight of a part of the norm, what it measures, and what it should find there."""

    weight: float
    measures: tuple[Measure, ...]
    separated: Separated

    def functions(self, axis: int) -> Piecewise:
        """The factors along an axis, each as large as its share of the norm."""
        breaks, coefficients = self.separated.factors[axis]
        return Piecewise(breaks, coefficients * self.separated.strengths(axis) * self.weight**0.5)

    def part(self, axes: Sequence[Dictionary]) -> Part:
        factors = map(Measure.factor, self.measures, axes, self.separated.factors)
        fitted = tuple(Axis(axis, np.ones(len(axis)), f) for axis, f in zip(axes, factors))
        products = Products.of(fitted, self.separated.core)
        return Part(self.weight, products.triangles, products.coordinates, products.floor)


def fit_proxy(
    sampler: Sampler, proxy: Proxy, error: float, separation: float
) -> tuple[Choice, Separated, float]:
    """Terms with the error of their values, those values' target, and the error in the slopes."""
    settings, derivatives = sampler.settings, sampler.derivatives(proxy)
    targets, accuracy = [], separation * error / np.sqrt(len(derivatives))
    for axis, coefficients in zip([None, *range(settings.axes)], derivatives):
        width = 1 if axis is None else settings.domain[axis].width
        separated = separate(Panels(proxy.low, proxy.width, coefficients * width), accuracy * width)
        targets.append(Target(width**-2, only(Measure.SLOPES, axis, settings.axes), separated))
    fit = fit_targets(targets, error, settings)
    values, *slopes = fit.errors
    # Fresh values cannot verify slopes, so the proxy's own error counts for them.
    doubt = UNDERESTIMATE**2 * np.sum(sampler.importance(proxy) * proxy.tails) if slopes else 0
    choice = Choice(fit.rows, fit.coefficients, fit.tree, values, fit.capped)
    return choice, targets[0].separated, float(np.sqrt(sum(slopes) + doubt))


def fit_targets(targets: list[Target], error: float, settings: Settings) -> Adapted:
    """Few terms that are within `error` of the targets, if that can be reached."""
    size = np.sqrt(sum(target.weight * np.sum(target.separated.core**2) for target in targets))
    fits: list[Adapted] = []
    for strictness in STRICTNESS:
        goal = AXIS_SHARE * (error / strictness) ** 2
        damping = damping_for(np.sqrt(goal), size, settings.precision)
        axes = [
            _Search(targets, axis, goal, damping, settings).elements()
            for axis in range(settings.axes)
        ]
        galerkin = Galerkin(Objective([target.part(axes) for target in targets]), axes, damping)
        fits.append(galerkin.adapt(error**2, settings.max_terms, settings.precision.dtype))
        if fits[-1].errors.sum() <= error**2 or fits[-1].capped:
            break
    return min(fits, key=lambda fit: fit.errors.sum())


class _Search(NamedTuple):
    """The search for the elements of one axis."""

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
        if count > FEW_POLYNOMIALS and (fewer := self._smooth(wanted, count // 3)):
            return fewer
        rows = self._polynomials(min(count + SPARE, MAX_POLYNOMIALS))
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
                found = select(system, targets, damping, chosen, self.goal, MAX_ELEMENTS)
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
