"""The norms of errors: weighted sums of the mean squares of values and of slopes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxquark._util.arrays import transform
from jaxquark.axis.map import Domain
from jaxquark.axis.system import Measure, r_factor_of
from jaxquark.formats.host import HostExpansion
from jaxquark.frame.boundary import Ends
from jaxquark.lowrank.series import CellSeries

NAMES = ("L2", "H1")  # that users can ask for
# The energy norm hardly sees boundary values, and without reaction it misses a constant. So their
# mean square joins it when terms are fitted, with a weight that keeps their error well below tol.
BOUNDARY_WEIGHT = 200
WIDEST = 1e60  # side of a domain in H1, and the reciprocal of the narrowest

Measures = tuple[Measure, ...]  # one for each axis
Weighted = list[tuple[Any, Measures]]


class Norm(NamedTuple):
    """A name, and the weights of the values and of the slope along each axis of the unit box."""

    name: str
    values: Any = 1.0
    slopes: tuple[Any, ...] = ()

    @classmethod
    def named(cls, name: Any, domain: Domain) -> "Norm":
        """Check a user's `norm`."""
        if not isinstance(name, str) or name not in NAMES:
            raise ValueError(f"norm must be one of {NAMES}; got {name!r}.")
        if name == "L2":
            return L2
        if not all(1 / WIDEST < side.width < WIDEST for side in domain):
            raise ValueError(
                f"H1 cannot weigh slopes against values on {list(domain)}, as their squares differ "
                f"by more than floats can hold. Scale the variable."
            )
        return cls(name, 1.0, tuple(side.width**-2 for side in domain))

    def parts(self, axes: int) -> Weighted:
        """The weight and the measures of the values, and then those of the slopes."""
        slopes = [(weight, Measure.SLOPES.along(n, axes)) for n, weight in enumerate(self.slopes)]
        return [(self.values, (Measure.VALUES,) * axes), *slopes]

    def penalties(self, pinned: Sequence[Ends]) -> Weighted:
        """What a fit minimises beside the norm: in energy, the boundary values that are free."""
        free = [n for n, ends in enumerate(pinned) if self.name == "energy" and not all(ends)]
        return [(BOUNDARY_WEIGHT, Measure.ENDS.along(axis, len(pinned))) for axis in free]

    def of(self, expansion: HostExpansion) -> float:
        """The norm of an expansion, in units of its scale."""
        total = 0.0
        for weight, measures in self.parts(len(expansion.axes)):
            r_factors = list(map(r_factor_of, expansion.axes, measures))
            total += weight * np.sum(transform(r_factors, expansion.dense) ** 2)
        return float(np.sqrt(total))


L2 = Norm("L2")


def measured(measure: Measure, functions: CellSeries) -> CellSeries:
    """What a measure finds in functions of one variable, as functions with that L2 norm.

    For the ends these are steps, with the value at the lower end and then that at the upper.
    """
    if measure is Measure.ENDS:
        return CellSeries.on_meshes([np.arange(3) / 2], functions(np.c_[[0.0, 1.0]]) / np.sqrt(2))
    return functions.derivative(0) if measure is Measure.SLOPES else functions
