"""The public face of a frame."""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxquark._util.arrays import capacity, pad_edge
from jaxquark._util.placement import fetched, namespace, placed
from jaxquark._util.precision import working_dtype
from jaxquark.frame import atoms
from jaxquark.frame.indices import as_rows
from jaxquark.frame.parameters import FrameParameters

MIN_POINTS = 64  # fewer cost as much


class Frame(FrameParameters):
    """A quarklet frame on the unit interval (arXiv 2504.02513, section 2).

    Args:
        order: The B-splines' order m, from 2 to 6. They have m - 2 continuous derivatives.
        vanishing_moments: The quarklets' m̃: at least m, with m + m̃ even. By default m.
        coarsest_level: The paper's j0. By default the lowest at which the construction works.
        delta: The δ > 1 of the weights w = (p + 1)^(δ/2).
        enriched: Whether the frame also holds the quarks of all finer levels (kind 1), the
            orthonormal Legendre polynomials (kind 2), and the elements for zero boundary values
            (kinds 3 and 4), periodic axes (5 and 6) and breaks (7 to 10), and the hats and
            bubbles of the pointwise norms (11 and 12). The integral of a spline, as in an
            antiderivative, has that spline's kind plus 16.
    """

    def evaluate(
        self, indices: ArrayLike, x: ArrayLike, derivative: int = 0
    ) -> Float[Array, "*x n"]:
        """The unweighted frame elements, or one of their derivatives, at points of [0, 1].

        Args:
            indices: Rows (p, j, k) of degree, level and shift in the paper's numbering, with
                level j0 - 1 for the quarks. An enriched frame takes the kind as a fourth column.
            x: Points of any shape. The elements are zero outside [0, 1].
            derivative: Its order. At a knot it is taken from the right, and at 1 from the left.

        Example:
            >>> Frame(order=3).evaluate([(0, -1, -2), (0, -1, -1), (0, -1, 0)], 0.5).tolist()
            [0.25, 0.5, 0.25]
        """
        rows = as_rows(self, indices)
        if rows.ndim != 2:
            raise ValueError(
                f"indices must have one row for each element; got {rows.ndim} dimensions. "
                f"For the terms of an approximant, pass one axis: a.indices[:, 0]."
            )
        if not isinstance(derivative, Integral) or derivative < 0:
            raise ValueError(f"derivative must be an integer from 0 up; got {derivative!r}.")
        return _matrix(atoms.pack(self, rows), x, int(derivative))


@placed
def _matrix(elements: atoms.Atoms, x: ArrayLike, derivative: int) -> Float[Array, "*x n"]:
    """Concrete points are copied and padded, so that calls with other counts share the kernel."""
    xp = namespace(*jax.tree.leaves(x))
    points = xp.asarray(x, working_dtype())
    flat = points.ravel()
    padded: Any = (
        pad_edge(flat, capacity(flat.size, MIN_POINTS)) if xp is np and flat.size else flat
    )
    (values,) = fetched(atoms.evaluate(elements, padded, derivative))
    outside = ((flat < 0) | (flat > 1))[:, None]
    values = namespace(values).where(outside, 0, values[: flat.size])
    return values.reshape(*points.shape, values.shape[1])
