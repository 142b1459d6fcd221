"""The parts of a norm: values, slopes or boundary values, each with the function to be fitted."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.quadrature import Rule
from jaxquark.fitting.proxy import DEGREE
from jaxquark.fitting.separation import Piecewise, Separated
from jaxquark.space.objective import Part
from jaxquark.space.products import Axis, Products
from jaxquark.space.system import Factor, System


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
