"""The Galerkin system on the products of the axes' modes, with fast diagonalisation.

The modes diagonalise the form with averaged coefficients. They are scaled by that diagonal, which
solves a separable problem and preconditions any other. The arrays may be NumPy's or JAX's.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import module_of
from jaxquark.elliptic.form import Fields, Form, fields, tested
from jaxquark.elliptic.modes import POINTS, AxisBasis, interpolated
from jaxquark.frame.boundary import Ends
from jaxquark.poly.quadrature import unit_gauss

Coordinates = Float[Any, "*modes functions"]
SideValues = Sequence[Float[Any, "nodes 2"]]  # for each axis, on the sides at its two ends


class ModalSystem(NamedTuple):
    """Where only the mean of u is free, the first equation gains the term `floats` · u[0, 0]."""

    form: Form
    axes: Sequence[AxisBasis]
    scales: Coordinates
    diagonal: Coordinates  # of the scaled averaged form: 1, unless a reaction is negative
    floats: Coordinates  # 1 for the constant if the form is zero on it, and otherwise 0

    @classmethod
    def of(cls, form: Form, axes: Sequence[AxisBasis], widths: Sequence[Any]) -> "ModalSystem":
        weights = list(map(gauss_weights, widths))
        sizes = form.mapped(abs).mean(weights).diagonal(axes)
        xp, floats = module_of(sizes), (sizes == 0).astype(sizes.dtype)
        sizes = sizes + floats * xp.where(sizes > 0, sizes, xp.inf).min()
        diagonal = form.mean(weights).diagonal(axes) / sizes + floats
        least = xp.finfo(sizes.dtype).eps
        return cls(
            form, axes, sizes**-0.5, xp.where(abs(diagonal) < least, least, diagonal), floats
        )

    def fields(self, u: Coordinates) -> Fields:
        return fields(self.axes, self.scales * u)

    def tested(self, fluxes: Fields) -> Coordinates:
        return self.scales * tested(self.axes, fluxes)

    def apply(self, u: Coordinates) -> Coordinates:
        """The product with the matrix."""
        needed = fields(self.axes, self.scales * u, [trial for _, trial in self.form.coefficients])
        return self.tested(self.form.fluxes(needed)) + self.floats * u


def gauss_weights(widths: Any) -> Any:
    return (widths[:, None] * unit_gauss(POINTS).weights.astype(widths.dtype)[None]).ravel()


def constant_one(widths: Sequence[Any]) -> Fields:
    roots = [gauss_weights(w)[:, None] ** 0.5 for w in widths]
    bases = [AxisBasis(r, 0 * r, 1 + 0 * r[:2]) for r in roots]
    return fields(bases, np.ones((1,) * (len(widths) + 1), widths[0].dtype))


def lifted(sides: SideValues, given: Sequence[Ends], widths: Sequence[Any]) -> Fields:
    """A function that has the Dirichlet data and blends them linearly, as a Coons patch."""
    blends = list(map(_blends, given, widths))
    if len(blends) == 1:
        return fields(blends, sides[0].T)
    across, along = (interpolated(w, values) for w, values in zip(widths[::-1], sides))
    xp = module_of(sides[0])
    # The corners count once.
    x = [xp.hstack([blend, data - blend @ along.ends]) for blend, data in zip(blends[0], along)]
    y = [xp.hstack([data, blend]) for blend, data in zip(blends[1], across)]
    return fields([AxisBasis(*x), AxisBasis(*y)], xp.eye(4, dtype=sides[0].dtype)[..., None])


def _blends(given: Ends, widths: Any) -> AxisBasis:
    """For each end with data, the line that is 1 there and 0 at any other end with data."""
    xp, dtype = module_of(widths), widths.dtype
    ends = (np.eye(2) if all(given) else np.array([given, given])).astype(dtype)
    local = unit_gauss(POINTS).points.astype(dtype)[None] - 1
    t = (xp.cumsum(widths)[:, None] + widths[:, None] * local).reshape(-1, 1)
    roots, rise = gauss_weights(widths)[:, None] ** 0.5, ends[1:] - ends[:1]
    return AxisBasis(roots * (ends[:1] + t * rise), roots * rise, ends)
