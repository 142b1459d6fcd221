"""The solution among all products of the axes' modes, by fast diagonalisation.

These functions are the test space in which the residual of a few terms is measured: its dual norm
is the distance from this solution. The arrays may be NumPy's or JAX's.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import outer, transform
from jaxquark.axis.system import Measure
from jaxquark.elliptic.modes import Modes
from jaxquark.elliptic.operator import Operator

Coefficients = Float[Any, "*modes 1"]
Sides = Sequence[Float[Any, "2 nodes"]]  # for each axis, the values on the sides at its two ends


def solve_on_modes(
    operator: Operator, axes: Sequence[Modes], load: Float[Any, "*coordinates 1"], sides: Sides
) -> Coefficients:
    """The Galerkin solution for a load that has been divided by the operator's scale."""
    lifted = _lift(axes, sides)
    residual, eigenvalues = transform([axis.values.T for axis in axes], load), 0
    for weight, measures in operator.form():
        matrices = list(map(Modes.seen_by, axes, measures))
        residual -= weight * transform([m.T for m in matrices], transform(matrices, lifted))
        eigenvalues += weight * reduce(outer, [(m**2).sum(axis=0) for m in matrices])
    inner = reduce(outer, [np.arange(len(axis.interpolation)) >= 2 for axis in axes])
    return lifted + residual * (inner / (inner * eigenvalues + ~inner))[..., None]


def coordinates(axes: Sequence[Modes], measures: Sequence[Measure], u: Coefficients) -> Any:
    """The values or one slope of u, in the orthonormal bases of the products of cells."""
    return transform(list(map(Modes.seen_by, axes, measures)), u)


def _lift(axes: Sequence[Modes], sides: Sides) -> Coefficients:
    """The function that has the boundary values and blends them linearly, as a Coons patch."""
    ends = [np.eye(len(axis.interpolation), 2, dtype=axis.values.dtype) for axis in axes]
    if len(axes) == 1:
        return ends[0] @ sides[0]
    across, along = (side @ axis.interpolation.T for side, axis in zip(sides, axes[::-1]))
    along -= along[:, :2] @ ends[0].T  # the corners count once
    return (ends[0] @ across + (ends[1] @ along).T)[..., None]
