"""An expansion in hats and bubbles on the host, as the polynomial that it is on each leaf."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxquark._util.arrays import along, module_of, transform
from jaxquark._util.channels import Channels, real_columns
from jaxquark.axis.quadrature import legendre, legendre_slopes
from jaxquark.formats.derived import DerivedSpace
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.pieces import as_piecewise
from jaxquark.formats.space import Space
from jaxquark.formats.synthesis import columns_of, in_basis, in_legendre, synthesis
from jaxquark.frame import hats
from jaxquark.lowrank.series import CellSeries, Points, Tiling
from jaxquark.lowrank.train import Train
from jaxquark.lowrank.tucker import compress

ROUNDING = 4 * np.finfo(float).eps
GRID = 32  # Chebyshev points along each axis of a leaf, which show its extrema to a few percent


def leaf_series(
    space: Space, coefficients: Inexact[Any, "terms *outputs"]
) -> tuple[Tiling, Inexact[Any, "leaves *degrees outputs"]]:
    """The leaves, and the coefficients of a `CellSeries` on them. In NumPy if it can."""
    own = synthesis(Space(space.frame, space.domain, space.rows))
    blocks, leaves = in_legendre(own(columns_of(coefficients))), own.leaves
    factors = [np.sqrt(leaves.volume)]
    for axis, order in enumerate(space.orders if isinstance(space, DerivedSpace) else ()):
        for _ in range(min(order, own.count)):
            blocks = along(legendre_slopes(own.count - 1), blocks, axis + 1)
            factors.append(1 / (leaves.width[:, axis] * space.domain[axis].width))
    dtype = blocks.real.dtype if module_of(blocks) is not np else float
    columns = (own.reshape(-1, *[1] * (blocks.ndim - 1)).astype(dtype) for own in factors)
    return leaves, reduce(lambda product, column: product * column, columns, blocks)


class HostCells(NamedTuple):
    """In float64, with one real column for each channel."""

    series: CellSeries
    channels: Channels

    @classmethod
    def of(cls, space: Space, coefficients: np.ndarray) -> "HostCells":
        columns = real_columns(columns_of(coefficients))
        scale = float(np.abs(columns).max(initial=0, where=np.isfinite(columns))) or 1.0
        scale = 2.0 ** (np.frexp(scale)[1] - 1) if not 1e-100 < scale < 1e100 else 1.0
        leaves, blocks = leaf_series(space, columns / scale)
        channels = Channels(coefficients.shape[1:], np.iscomplexobj(coefficients), scale)
        return cls(CellSeries(leaves.low, leaves.width, blocks), channels)

    @property
    def scale(self) -> float:
        return self.channels.scale

    def __call__(self, t: Points, orders: Sequence[int] = ()) -> Float[np.ndarray, "m channels"]:
        """The values, or a derivative, at points of the unit box."""
        return reduce(
            CellSeries.derivative, np.arange(len(orders)).repeat(orders).tolist(), self.series
        )(t)

    def norm(self) -> float:
        """The L2 norm."""
        return self.series.norm

    def as_train(self) -> Train:
        return Train.from_tucker(compress(self.series, ROUNDING * self.norm()))

    def largest(self) -> float:
        """The greatest length of the channels on a grid: the norm, to within a few percent."""
        return float(np.linalg.norm(self._on_grids(), axis=-1).max())

    def ranges(self) -> Float[np.ndarray, "2 channels"]:
        """The least and the greatest value of each channel on that grid."""
        values = self._on_grids()
        return np.array([values.min(axis=0), values.max(axis=0)])

    def powers(self) -> Float[np.ndarray, "leaves *powers channels"]:
        """The power series in each leaf's own variables, which run from -1 to 1."""
        blocks = self.series.scaled(self.series.volume**-0.5).coefficients
        count = blocks.shape[1]
        matrix = hats.to_powers(count) @ np.linalg.inv(hats.to_legendre(count))
        return in_basis(np.triu(matrix) * np.sqrt(2 * np.arange(count) + 1), blocks)

    def _on_grids(self) -> Float[np.ndarray, "points channels"]:
        blocks = self.series.scaled(self.series.volume**-0.5).coefficients
        t = np.sin(np.linspace(0, np.pi / 2, GRID)) ** 2
        return in_basis(legendre(t, blocks.shape[1] - 1), blocks).reshape(-1, blocks.shape[-1])


def host_terms(space: Space, coefficients: np.ndarray) -> HostCells | HostExpansion:
    """Terms on the host: on their leaves if they have any."""
    return (HostCells if space.has_leaves else HostExpansion).of(space, coefficients)


def as_cells(form: HostCells | HostExpansion) -> CellSeries:
    """The exact pieces of either. Without leaves they lie on a tensor mesh."""
    if isinstance(form, HostCells):
        return form.series
    axes = list(map(as_piecewise, form.axes))
    coordinates = transform([own.matrix for own in axes], form.dense)
    return CellSeries.on_meshes([own.meshes[0] for own in axes], coordinates)
