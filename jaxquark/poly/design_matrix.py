"""The least-squares problem of one axis: elements and functions on a Gauss rule."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import cell_of
from jaxquark.domain.norm import Measure
from jaxquark.linalg.least_squares import BlockMatrix, Factor
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.quadrature import Rule
from jaxquark.poly.series import Series

CACHED_FACTORS = 64


class Functions(Protocol):
    """Piecewise polynomials of one variable, with their cells in ascending order."""

    @property
    def meshes(self) -> list[np.ndarray]: ...

    @property
    def coefficients(self) -> Series: ...

    def __call__(self, t: Float[np.ndarray, "m 1"]) -> Float[np.ndarray, "m functions"]: ...


class AxisSystem:
    """The measure of some elements as a matrix, and functions on one mesh as its `targets`.

    The functions are what the measure should find: for slopes, they are slopes already. A
    `density` on the cells of their mesh weights the mean square.
    """

    def __init__(
        self,
        elements: Dictionary,
        measure: Measure,
        functions: Sequence[Functions] = (),
        density: np.ndarray | None = None,
    ) -> None:
        if measure is Measure.ENDS:
            points, weights = Rule(np.arange(2.0), np.full(2, 0.5))
        elif functions:
            degree = functions[0].coefficients.shape[1] - 1
            points, weights = elements.rule(functions[0].meshes[0], degree)
        else:
            points, weights = elements.rule()
        if density is not None and measure is not Measure.ENDS:
            cells = cell_of(functions[0].meshes[0], points)
            weights = weights * density[cells]
        roots, values = np.sqrt(weights), [f(points[:, None]) for f in functions]
        self.elements, self._measure = elements, measure
        self.matrix = BlockMatrix(elements.blocks(points, measure.derivative), len(elements), roots)
        self.targets = np.hstack([np.zeros((len(points), 0)), *values]) * roots[:, None]

    def factor(self, chosen: np.ndarray | None = None, damping: np.ndarray | float = 0) -> Factor:
        """The factor of all or some elements, in the paper's scaling. They are damped at norm 1."""
        chosen = np.arange(len(self.matrix.norms)) if chosen is None else chosen
        factor = self.matrix.factor(chosen, self.targets, damping)
        # An element that slopes or ends do not see is damped in the part for its values alone.
        unseen = self.matrix.is_zero & (self._measure is not Measure.VALUES)
        return factor._replace(r_factor=factor.r_factor * (self.matrix.norms * ~unseen)[chosen])


@lru_cache(CACHED_FACTORS)
def r_factor_of(
    elements: Dictionary, measure: Measure = Measure.VALUES
) -> Float[np.ndarray, "n n"]:
    """The R for which ‖R c‖ is the measure of Σ c ψ/w, even where the terms cancel."""
    return AxisSystem(elements, measure).factor().r_factor
