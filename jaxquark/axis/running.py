"""Gauss rules for integrals up to limits that vary: whole panels, and a part of one more."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxquark._util.arrays import module_of
from jaxquark.axis.integration import EXTRA, Degrees, IntegralRule, integral_rule, panel_edges
from jaxquark.axis.map import AxisMap
from jaxquark.axis.quadrature import gauss, unit_gauss

FAR = 2.0**64  # lengths from the centre: panels reach so far along an infinite axis


class RunningRule(NamedTuple):
    """Edges and weights are in z, which is t on an affine side, and x itself on a warped one."""

    side: AxisMap
    edges: Float[np.ndarray, " panels+1"]
    points: Float[np.ndarray, " m"]  # on the unit interval
    weights: Float[np.ndarray, " m"]
    panels: Int[np.ndarray, " m"]
    order: int  # the number of points on a part of a panel
    # For each infinite end, 0 or 1: the outermost knot in x, and the rule from there on.
    tails: dict[int, tuple[float, IntegralRule]]

    @classmethod
    def of(cls, side: AxisMap, knots: np.ndarray, degrees: Degrees) -> "RunningRule":
        edges, tails, (centre, length) = knots, {}, side.units
        if not side.is_affine:
            with np.errstate(over="ignore"):
                far = np.clip(centre + length * np.array([-FAR, FAR]), -1e308, 1e308)
            edges = panel_edges(side, tuple(np.where(np.isinf(side), far, side)), knots)
            outermost = panel_edges(side, side, knots)[[0, -1]].tolist()
            for end in np.flatnonzero(np.isinf(side)).tolist():
                limits = (outermost[1], math.inf) if end else (-math.inf, outermost[0])
                tails[end] = outermost[end], integral_rule(side, limits, knots, degrees)
        on_unit = edges if side.is_affine else side.to_unit(edges).clip(0, 1)
        counts = degrees(on_unit) // 2 + 1 + EXTRA * (not side.is_affine)
        z, weights = gauss(edges, counts)
        points = z if side.is_affine else side.to_unit(z).clip(0, 1)
        panels = np.arange(len(counts)).repeat(counts)
        return cls(side, edges, points, weights, panels, int(counts.max()), tails)

    @property
    def length(self) -> float:
        """dx/dz."""
        return self.side.width if self.side.is_affine else 1.0

    def up_to(self, z: Any) -> tuple[Any, Float[Any, "n order"], Float[Any, "n order"]]:
        """The number of whole panels below each limit, and the points and weights of the rest."""
        xp = module_of(z)
        with np.errstate(over="ignore"):
            edges, u, w = (np.asarray(a, z.dtype) for a in (self.edges, *unit_gauss(self.order)))
        whole = xp.searchsorted(edges[1:-1], z, side="right")
        start = xp.asarray(edges)[whole][:, None]
        return whole, start + (z[:, None] - start) * u[None], (z[:, None] - start) * w[None]
