"""From a separated function to a dictionary for each axis, and coordinates in their products."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxquark.axis.dictionary import Dictionary
from jaxquark.fitting import candidates
from jaxquark.fitting.proxy import DEGREE
from jaxquark.fitting.separation import Piecewise, Separated
from jaxquark.fitting.settings import Settings
from jaxquark.frame.indices import Kind, Rows
from jaxquark.space.products import Axis, Products
from jaxquark.space.pruning import threshold
from jaxquark.space.selection import AXIS_SHARE, POOL, damping_for, select, select_decaying
from jaxquark.space.system import Factor, System, triangle_of

ROUGHNESS = (1 / 30, 1 / 300, 1 / 3000)  # shares of the error: a lower one brings more candidates
STARTS = (4, 24)  # polynomials that a search starts from: few suit a point, and many a layer
MAX_POLYNOMIALS = 2048
SPARE_DEGREES = 4  # polynomials tried for each rough cell; splines need two or three elements
CLEARLY_SMOOTH = 1.5  # with fewer polynomials than this for each rough cell, splines cannot win


class Expansion(NamedTuple):
    products: Products
    limited: bool  # whether `max_candidates` kept an axis from being larger


def expand(separated: Separated, error: float, settings: Settings) -> Expansion:
    """Choose each axis's elements, so that their products can fit f well within `error`."""
    damping = damping_for(error, float(np.linalg.norm(separated.core)), settings.precision)
    share = settings.axes * AXIS_SHARE[settings.axes] if settings.refit else AXIS_SHARE[1]
    left, limited = share * error**2, False
    options: dict[int, list[Axis]] = {}
    # The simpler axis goes first, and leaves what it does not need of its part to the other.
    for n in sorted(range(settings.axes), key=lambda n: len(separated.factors[n].breaks)):
        goal = left / (settings.axes - len(options))
        search = _Search(
            separated.factors[n], separated.strengths(n), error, goal, damping, settings
        )
        options[n] = search.options()
        left -= min(goal, max(map(search.miss, options[n])))
        limited |= search.limited
    choices = itertools.product(*(options[n] for n in range(settings.axes)))
    fits = (Products.of(axes, separated.core) for axes in choices)
    return Expansion(min(fits, key=lambda products: _promise(products, error)), limited)


def _promise(products: Products, error: float) -> tuple[float, int]:
    """How far a fit misses, and about how many terms it will need."""
    squares = np.sum(products.coordinates**2, axis=-1)
    price = threshold(products.coordinates, max(error**2 - products.floor, 0), squares.size + 1)
    return max(products.floor, 0.95 * error**2), int(np.sum(squares >= price))


@dataclass
class _Search:
    """The search for the elements of one axis."""

    functions: Piecewise
    strengths: np.ndarray
    error: float
    goal: float  # the squared error that this axis may cause
    damping: float
    settings: Settings
    limited: bool = False

    def options(self) -> list[Axis]:
        """Mixed dictionaries, and polynomials alone if not many more of them will do."""
        cells, enriched = self._rough_cells(ROUGHNESS[0]), self.settings.frame.enriched
        count = SPARE_DEGREES * len(cells) + 2 * candidates.ROOT_POLYNOMIALS
        count = min(count, MAX_POLYNOMIALS, self.settings.max_elements)
        hopeful = enriched and candidates.least_degree(cells) < count
        options = self._polynomials(count) if hopeful else []
        if options and len(options[0].dictionary) < len(cells) * CLEARLY_SMOOTH:
            return options
        if len(cells) > self.settings.max_elements:  # each needs an element, so this is hopeless
            self.settings = self.settings.half_hearted()
        miss = np.inf
        for share in ROUGHNESS:
            cells = cells if share == ROUGHNESS[0] else self._rough_cells(share)
            options += self._mixed(self._candidates(cells))
            before, miss = miss, min(map(self.miss, options))
            if miss <= 1.1 * self.goal or miss > before / 2 or self.limited:
                break
        return options

    def _mixed(self, rows: Rows) -> list[Axis]:
        system, values = self._system(rows)
        polynomial = rows[:, 3] == Kind.POLYNOMIAL
        # Splines of high degree are the most nearly dependent, so they are damped most.
        damping = self.damping * np.where(polynomial, 1, 1 + rows[:, 0])
        axes, most = [], self.settings.max_elements
        for count in STARTS if polynomial.any() else (1,):
            task = system, values * self.strengths, damping, np.arange(count), self.goal, most
            chosen, final = (
                (select(*task), self.damping) if self.settings.refit else select_decaying(*task)
            )
            axes.append(Axis.ordered(system, chosen, values, self.strengths, final))
            self.limited |= len(chosen) >= most
            if len(chosen) > POOL // 2:  # the start then hardly matters
                break
        return axes

    def _rough_cells(self, share: float) -> candidates.Cells:
        weighted = Piecewise(self.functions.breaks, self.functions.coefficients * self.strengths)
        return candidates.rough_cells(weighted, share * self.error, self.settings.max_level)

    def _candidates(self, cells: candidates.Cells) -> Rows:
        rows = candidates.candidates(self.settings.frame, cells)
        while len(rows) > self.settings.max_candidates and len(cells):
            cells, self.limited = (
                cells[: len(cells) * self.settings.max_candidates // len(rows)],
                True,
            )
            rows = candidates.candidates(self.settings.frame, cells)
        return rows

    def _polynomials(self, count: int) -> list[Axis]:
        """They are orthonormal, so each can be judged on its own."""
        system, values = self._system(candidates.polynomials(count))
        coordinates = system.correlate(values)
        rest = values - system.combine(np.arange(count), coordinates)
        floor = np.sum((rest * self.strengths) ** 2)
        if floor > self.goal:
            return []
        squares = np.sum((coordinates * self.strengths) ** 2, axis=1)
        order = np.argsort(squares, kind="stable")
        needless = np.sum(np.cumsum(squares[order[:-1]]) < self.goal - floor)
        chosen, remainder = order[needless:][::-1], np.r_[rest, coordinates[order[:needless]]]
        factor = Factor(np.eye(len(chosen)), coordinates[chosen], triangle_of(remainder))
        return [Axis(system.dictionary.take(chosen), system.norms[chosen], factor)]

    def _system(self, rows: Rows) -> tuple[System, np.ndarray]:
        dictionary = Dictionary(self.settings.frame, rows)
        system = System(dictionary, dictionary.rule(self.functions.breaks, DEGREE))
        return system, self.functions(system.points) * system.roots

    def miss(self, axis: Axis) -> float:
        return float(np.sum((axis.factor.remainder * self.strengths) ** 2))
