"""An expansion on the host, for the algorithms whose steps depend on its values."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxquark._util.arrays import along, scatter, transform
from jaxquark._util.channels import Channels, real_columns
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.system import r_factor_of
from jaxquark.formats.pieces import as_piecewise
from jaxquark.formats.space import Space
from jaxquark.lowrank.series import Points
from jaxquark.lowrank.train import Train
from jaxquark.lowrank.tucker import LowRank, contract

GRID_FLOATS = 2**20  # values on a grid that are formed at a time


def concrete(values: ArrayLike, verb: str) -> np.ndarray:
    """The values on the host, or an error that says why `verb` cannot be traced."""
    if isinstance(values, jax.core.Tracer):
        raise TypeError(
            f"{verb} needs the values of the coefficients, so it cannot run on a result "
            f"that jit, vmap or grad is tracing. Call it outside, and pass its result in."
        )
    return np.asarray(values)


def finite(values: ArrayLike, verb: str) -> np.ndarray:
    """The same, for a `verb` that cannot go on with NaN."""
    array = concrete(values, verb)
    if not np.isfinite(array).all():
        raise ValueError(
            f"{verb} needs finite coefficients. These come from a slice outside the domain, an "
            f"overflow, or an optimiser that diverged."
        )
    return array


class HostExpansion(NamedTuple):
    """An expansion in float64, as a dense array with one real column for each channel."""

    axes: tuple[Dictionary, ...]
    dense: Float[np.ndarray, "*elements channels"]
    channels: Channels

    @classmethod
    def of(cls, space: Space, coefficients: np.ndarray) -> "HostExpansion":
        outputs = coefficients.shape[1:]
        columns = real_columns(coefficients.reshape(len(space), math.prod(outputs)))
        scale = float(np.abs(columns).max(initial=0, where=np.isfinite(columns))) or 1.0
        dense = scatter(columns / scale, space.positions, [len(axis) for axis in space.axes])
        return cls(space.axes, dense, Channels(outputs, np.iscomplexobj(coefficients), scale))

    @property
    def scale(self) -> float:
        return self.channels.scale

    def __call__(self, t: Points, orders: Sequence[int] = ()) -> Float[np.ndarray, "m channels"]:
        """The values, or a derivative, at points of the unit box."""
        pairs = zip(self.axes, orders or [0] * len(self.axes))
        return contract([partial(a.sample, derivative=n) for a, n in pairs], self.dense, t)

    def norm(self) -> float:
        """The L2 norm."""
        return float(np.linalg.norm(transform(list(map(r_factor_of, self.axes)), self.dense)))

    def as_train(self) -> Train:
        return Train.from_tucker(LowRank.of(list(map(as_piecewise, self.axes)), self.dense, 0))

    def magnitude(self) -> float:
        """The L2 norm if no terms cancelled. Rounding errors are in proportion to it."""
        sizes = [np.diag(np.linalg.norm(r_factor_of(axis), axis=0)) for axis in self.axes]
        return float(np.linalg.norm(transform(sizes, self.dense)))

    def lines(self) -> list[np.ndarray]:
        """For each axis, points that show the extrema of the elements' sums."""
        return [axis.chebyshev_points() for axis in self.axes]

    def largest(self) -> float:
        """The greatest length of the channels on a grid: the norm, to within a few percent."""
        return max(float(np.linalg.norm(part, axis=-1).max()) for part in grid_values(self))

    def ranges(self) -> Float[np.ndarray, "2 channels"]:
        """The least and the greatest value of each channel on that grid."""
        parts = (part.reshape(-1, part.shape[-1]) for part in grid_values(self))
        ends = np.array([(part.min(axis=0), part.max(axis=0)) for part in parts])
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])


def on_lines(
    matrices: Sequence[np.ndarray], core: np.ndarray
) -> Iterator[Float[np.ndarray, "*points channels"]]:
    """A sum of products on a tensor grid, for a few points of the first axis at a time."""
    first, *others = matrices
    rest = along(others[0], core, 1) if others else core
    step = max(GRID_FLOATS // max(math.prod(rest.shape[1:]), 1), 1)
    for start in range(0, len(first), step):
        yield along(first[start : start + step], rest, 0)


def grid_values(expansion: HostExpansion) -> Iterator[Float[np.ndarray, "*points channels"]]:
    matrices = list(map(Dictionary.sample, expansion.axes, expansion.lines()))
    return on_lines(matrices, expansion.dense)
