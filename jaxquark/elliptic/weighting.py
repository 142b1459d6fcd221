"""The norm in which terms are fitted: the energy, with a separable bound on its coefficients."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxquark._util.arrays import outer
from jaxquark.axis.system import Measure
from jaxquark.elliptic.form import Fields, Form, slope, values
from jaxquark.elliptic.modes import POINTS
from jaxquark.elliptic.system import gauss_weights
from jaxquark.fitting.norm import BOUNDARY_WEIGHT, Measures, Norm

POLE = 1000  # a mean reaction so far above what the solution sees comes from a pole


class Weighting(NamedTuple):
    """The form is about `scale` times the square of the norm, under a density on each axis's cells.

    Without the densities, the norm still gives the solution its true energy.
    """

    norm: Norm
    scale: float
    densities: Sequence[np.ndarray]
    boundary_weight: float

    @classmethod
    def of(cls, form: Form, u: Fields, widths: Sequence[np.ndarray]) -> "Weighting":
        axes, mean = form.axes, form.mean(list(map(gauss_weights, widths)))
        means = np.array([mean.diffusion(n).item() for n in range(axes)])
        slopes = [u[slope(n, axes)] ** 2 for n in range(axes)]
        plain = sum(m * s.sum() for m, s in zip(means, slopes))
        true = sum(np.sum(form.diffusion(n) * s) for n, s in enumerate(slopes))
        stiffness = means * (true / plain if plain else 1)
        ratios = (form.diffusion(n) / s * (1 + form.correlation()) for n, s in enumerate(stiffness))
        densities = _separable_bound(_largest_in_cells(reduce(np.maximum, ratios), widths))
        density, squares = _on_points(densities, values(axes)), u[values(axes)] ** 2
        seen = np.sum(form.reaction * squares) / (np.sum(density * squares) or 1)
        typical = mean.reaction.item() / math.prod(map(np.dot, densities, widths))
        mass = max(seen, min(typical, POLE * (seen + stiffness.sum())))
        scale = stiffness.sum() + mass
        robin = max(
            np.max(2 * form.alpha(n) / _on_points(densities, Measure.ENDS.along(n, axes)))
            for n in range(axes)
        )
        norm = Norm("energy", float(mass / scale), tuple((stiffness / scale).tolist()))
        return cls(norm, float(scale), densities, max(BOUNDARY_WEIGHT, float(robin / scale)))

    @property
    def overstates(self) -> bool:
        """Whether the densities can count an error for more than it is."""
        return any(abs(density - 1).max() > 1e-9 for density in self.densities)

    def relaxed(self, share: float) -> "Weighting":
        """With the squared errors inside the box counted at this share."""
        factor = share ** (1 / len(self.densities))
        return self._replace(densities=[factor * density for density in self.densities])

    def roots(self, measures: Measures) -> list[np.ndarray]:
        """The roots of the densities on the cells of a field. The two ends are two cells."""
        pairs = zip(measures, self.densities)
        return [np.ones(2) if m is Measure.ENDS else np.sqrt(density) for m, density in pairs]

    def form(self, pinned: Sequence[tuple[bool, bool]]) -> Form:
        """All that a fit minimises."""
        parts = self.norm.parts(len(pinned)) + self.norm.penalties(pinned, self.boundary_weight / 2)
        return Form({(m, m): self.scale * w * _on_points(self.densities, m) for w, m in parts})


def _largest_in_cells(array: np.ndarray, widths: Sequence[np.ndarray]) -> np.ndarray:
    full = np.broadcast_to(array[..., 0], [POINTS * len(w) for w in widths])
    split = full.reshape([size for w in widths for size in (len(w), POINTS)])
    return split.max(axis=tuple(range(1, split.ndim, 2)))


def _separable_bound(array: np.ndarray) -> list[np.ndarray]:
    """Vectors whose outer product is at least the array, and equal to it if that has rank one.

    An axis along which the array is constant gets ones, unless both are.
    """
    if array.ndim == 1:
        return [array]
    x = (array / np.exp(np.log(array).mean(axis=0))).max(axis=1)
    y = (array / x[:, None]).max(axis=0)
    spans = np.ptp(np.log(x)) + 1e-3, np.ptp(np.log(y)) + 1e-3
    least = x.min() * y.min()
    return [v / v.min() * least ** (span / sum(spans)) for v, span in zip((x, y), spans)]


def _on_points(densities: Sequence[np.ndarray], measures: Measures) -> np.ndarray:
    lines = [
        np.ones(2) if m is Measure.ENDS else d.repeat(POINTS) for m, d in zip(measures, densities)
    ]
    return reduce(outer, lines)[..., None]
