"""A tensor train on the host, for the algorithms whose steps depend on its values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquark._util.arrays import along
from jaxquark._util.channels import Channels
from jaxquark.axis.dictionary import Dictionary
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.host_cells import HostCells, host_terms
from jaxquark.formats.pieces import as_piecewise
from jaxquark.formats.space import Space
from jaxquark.formats.train_space import TrainSpace
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.cores import Samples, frobenius
from jaxquark.lowrank.fibres import ascend
from jaxquark.lowrank.series import Points
from jaxquark.lowrank.train import Train


class HostTrain(NamedTuple):
    """A train in float64, on the exact pieces of its elements, with cores of moderate size."""

    axes: tuple[Dictionary, ...]
    train: Train
    channels: Channels

    @classmethod
    def of(cls, space: TrainSpace, coefficients: np.ndarray) -> "HostTrain":
        factors, cores, scale = [], [], 1.0
        for axis, (factor, core) in zip(space.axes, space.blocks(coefficients.astype(float))):
            pieces, largest = as_piecewise(axis), float(np.abs(core).max()) or 1.0
            mixed = pieces.matrix if factor is None else pieces.matrix @ factor
            factors.append(pieces.with_coefficients(mixed))
            cores.append(core / largest)
            scale *= largest
        channels = Channels(space.outputs, space.is_complex, scale)
        return cls(space.axes, Train(tuple(factors), tuple(cores)), channels)

    @property
    def scale(self) -> float:
        return self.channels.scale

    def __call__(self, t: Points) -> Float[np.ndarray, "m channels"]:
        """The values at points of the unit box."""
        return self.train(t)

    def norm(self) -> float:
        """The L2 norm."""
        return float(frobenius([along(r_factor(u.matrix), c, 1) for u, c in zip(*self.train)]))

    def as_train(self) -> Train:
        return self.train

    def tables(self) -> list[Samples]:
        """The functions of each axis, at points that show the extrema of their sums."""
        pairs = zip(self.train.factors, self.axes)
        return [u(axis.chebyshev_points()[:, None]) for u, axis in pairs]

    def highest(self, score: Callable[[np.ndarray], np.ndarray]) -> tuple[Points, np.ndarray]:
        """Local maxima of a function of the channels on that grid, the highest first."""
        found = ascend(self.tables(), self.train.cores, lambda axis, at, fibres: score(fibres))
        lines = (axis.chebyshev_points()[at] for axis, at in zip(self.axes, found.indices.T))
        return np.stack(list(lines), axis=1), found.scores

    def largest(self) -> float:
        """The greatest length of the channels that the search finds."""
        return float(self.highest(lambda values: np.linalg.norm(values, axis=-1))[1][0])

    def ranges(self) -> Float[np.ndarray, "2 channels"]:
        """The least and the greatest value of each channel that the search finds."""

        def end(sign: int, channel: int) -> float:
            return sign * self.highest(lambda values: sign * values[..., channel])[1][0]

        channels = range(self.train.cores[-1].shape[2])
        return np.array([[end(sign, channel) for channel in channels] for sign in (-1, 1)])


HostForm = HostExpansion | HostCells | HostTrain


def host_form(space: Space | TrainSpace, coefficients: np.ndarray) -> HostForm:
    """Coefficients of either format on the host."""
    if isinstance(space, Space):
        return host_terms(space, coefficients)
    return HostTrain.of(space, coefficients)
