"""From a separated function to a dictionary for each axis, and coordinates in their products."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxquark._kernels import along
from jaxquark.fitting import candidates
from jaxquark.fitting.proxy import DEGREE
from jaxquark.fitting.selection import select
from jaxquark.fitting.separation import Piecewise, Separated
from jaxquark.fitting.settings import Settings
from jaxquark.frame.indices import Kind, Rows
from jaxquark.space import greedy
from jaxquark.space.dictionary import Dictionary
from jaxquark.space.pruning import Coordinates, threshold
from jaxquark.space.system import Factor, System

AXIS_SHARE = {1: 0.9, 2: 0.15}  # of the squared error; what two axes leave goes to the refit
ROUGHNESS = (1 / 30, 1 / 300, 1 / 3000)  # shares of the error: a lower one brings more candidates
DAMPING = 1 / 30  # share of the relative error that coefficients as large as f may cost
FIRST_POLYNOMIALS = 5  # the search starts from these
MAX_POLYNOMIALS = 2048
CANDIDATES_PER_ELEMENT = 16  # an axis may use this share of `max_candidates`


class Axis(NamedTuple):
    """Elements, most important first, and their factor with the separated function's factors."""

    dictionary: Dictionary
    norms: np.ndarray
    factor: Factor
    limited: bool = False  # whether `max_candidates` kept it from being larger


class Expansion(NamedTuple):
    """The best fit by all products of the axes' elements."""

    axes: tuple[Axis, ...]
    coordinates: Coordinates
    floor: float  # its squared error

    @classmethod
    def of(cls, axes: tuple[Axis, ...], core: np.ndarray) -> "Expansion":
        floor = 0.0
        for n, axis in enumerate(axes):
            floor += np.sum(along(axis.factor.remainder, core, n) ** 2)
            core = along(axis.factor.coordinates, core, n)
        return cls(axes, core, floor)

    @property
    def triangles(self) -> list[np.ndarray]:
        return [axis.factor.triangle for axis in self.axes]

    def solve(self) -> Coordinates:
        """The coefficients of all products of the elements, scaled to unit norm."""
        array = self.coordinates
        for n, triangle in enumerate(self.triangles):
            array = along(scipy.linalg.lapack.dtrtri(triangle)[0], array, n)
        return array

    def terms(self, coefficients: Coordinates, kept: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The rows of the kept products, and their coefficients in the paper's scaling."""
        places = np.nonzero(kept)
        rows = np.stack([axis.dictionary.rows[at] for axis, at in zip(self.axes, places)], axis=1)
        norms = np.prod([axis.norms[at] for axis, at in zip(self.axes, places)], axis=0)
        return rows, coefficients[places] / norms[:, None]


def expand(separated: Separated, error: float, settings: Settings, effort: float = 1) -> Expansion:
    """Choose each axis's elements, so that their products can fit f well within `error`."""
    axes = range(len(separated.factors))
    damping = max(
        DAMPING * error / max(np.linalg.norm(separated.core), error), settings.precision.eps
    )
    most = min(
        int(effort * settings.max_candidates) // CANDIDATES_PER_ELEMENT, 4 * settings.max_terms
    )
    fits = [
        _Search(
            separated.factors[n], separated.strengths(n), error, damping, max(most, 1), settings
        )
        for n in axes
    ]
    choices = itertools.product(*(fit.options() for fit in fits))
    return min((Expansion.of(c, separated.core) for c in choices), key=lambda e: _promise(e, error))


def _promise(expansion: Expansion, error: float) -> tuple[float, int]:
    """How far an expansion misses, and about how many terms it will need."""
    price = threshold(expansion.coordinates, max(error**2 - expansion.floor, 0), 2**62)
    terms = np.sum(np.sum(expansion.coordinates**2, axis=-1) >= price)
    return max(expansion.floor, 0.95 * error**2), terms


class _Search(NamedTuple):
    """The search for the elements of one axis."""

    functions: Piecewise
    strengths: np.ndarray
    error: float
    damping: float
    most: int
    settings: Settings

    @property
    def goal(self) -> float:
        return AXIS_SHARE[self.settings.axes] * self.error**2

    def options(self) -> list[Axis]:
        """A mixed dictionary, and polynomials alone if not many more of them will do."""
        mixed = self._mixed()
        if not self.settings.frame.enriched:
            return [mixed]
        count = min(2 * len(mixed.dictionary) + candidates.ROOT_POLYNOMIALS, MAX_POLYNOMIALS)
        system, values = self._system(candidates.polynomials(count))
        targets = values * self.strengths
        products = system.correlate(targets)
        floor = np.sum((targets - system.combine(np.arange(count), products)) ** 2)
        if floor > max(self.goal, self._miss(mixed)):
            return [mixed]
        squares = np.sum(products**2, axis=1)
        order = np.argsort(squares, kind="stable")
        needless = np.sum(np.cumsum(squares[order[:-1]]) < max(self.goal - floor, 0.1 * floor))
        return [
            self._axis(system, values, order[needless:][::-1])._replace(limited=mixed.limited),
            mixed,
        ]

    def _mixed(self) -> Axis:
        """Select among candidates near the rough cells, and look further if they do not suffice."""
        settings, tried = self.settings, []
        weighted = self.functions._replace(
            coefficients=self.functions.coefficients * self.strengths
        )
        for share in ROUGHNESS:
            cells = candidates.rough_cells(weighted, share * self.error, settings.max_level)
            limited = False
            while (
                len(rows := candidates.candidates(settings.frame, cells))
                > self.most * CANDIDATES_PER_ELEMENT + 500
            ):
                cells, limited = cells[: len(cells) * 9 // 10], True
                if not len(cells):
                    break
            system, values = self._system(rows)
            damping = self._damping(rows)
            root = (rows[:, 3] == Kind.POLYNOMIAL) & (rows[:, 0] < FIRST_POLYNOMIALS)
            start = np.flatnonzero(root) if root.any() else np.zeros(1, int)
            chosen = select(system, values * self.strengths, damping, start, self.goal, self.most)
            order, _ = greedy.drop(system.factor(chosen, values * self.strengths, damping[chosen]))
            axis = self._axis(system, values, chosen[order[::-1]])
            tried.append(axis._replace(limited=limited or len(chosen) >= self.most))
            misses = [np.inf, *map(self._miss, tried)]
            if misses[-1] <= 1.01 * self.goal or misses[-1] > misses[-2] / 2 or tried[-1].limited:
                break
        return min(tried, key=self._miss)

    def _system(self, rows: Rows) -> tuple[System, np.ndarray]:
        dictionary = Dictionary(self.settings.frame, rows)
        system = System(dictionary, dictionary.rule(self.functions.breaks, DEGREE))
        return system, self.functions(system.points) * system.roots

    def _damping(self, rows: Rows) -> np.ndarray:
        """Splines of high degree are the most nearly dependent, and are damped most."""
        return self.damping * np.where(rows[:, 3] == Kind.POLYNOMIAL, 1, 1 + rows[:, 0])

    def _axis(self, system: System, values: np.ndarray, chosen: np.ndarray) -> Axis:
        factor = system.factor(chosen, values, self.damping)
        return Axis(system.dictionary.take(chosen), system.norms[chosen], factor)

    def _miss(self, axis: Axis) -> float:
        return float(np.sum((axis.factor.remainder * self.strengths) ** 2))
