"""Terms, leaves and trains on the host, for the algorithms whose steps depend on their values."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike

from jaxquark._util.arrays import (
    Channels,
    along,
    is_in,
    module_of,
    real_columns,
    scatter,
    transform,
)
from jaxquark.domain.norm import Measure, Measures, Weighted
from jaxquark.formats.spaces import DerivedSpace, Space, TrainSpace
from jaxquark.formats.synthesis import columns_of, in_basis, in_legendre, synthesis
from jaxquark.frame import hats
from jaxquark.linalg.least_squares import r_factor
from jaxquark.lowrank.cores import Samples, ascend, frobenius
from jaxquark.lowrank.decompositions import LowRank, Train, compress, contract
from jaxquark.poly.design_matrix import r_factor_of
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.mesh import Mesh
from jaxquark.poly.pieces import as_piecewise, exact_mesh, pieces
from jaxquark.poly.quadrature import legendre, legendre_slopes
from jaxquark.poly.series import CellSeries, Points, Tiling

GRID_FLOATS = 2**20  # values on a grid that are formed at a time

ROUNDING = 4 * np.finfo(float).eps
GRID = 32  # Chebyshev points along each axis of a leaf, which show its extrema to a few percent

Parts = Callable[[int], Weighted]  # of a norm, given the number of axes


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

    def weighted_norm(self, parts: Parts) -> float:
        """That of values and slopes."""
        total = 0.0
        for weight, measures in parts(len(self.axes)):
            r_factors = list(map(r_factor_of, self.axes, measures))
            total += weight * np.sum(transform(r_factors, self.dense) ** 2)
        return float(np.sqrt(total))

    def low_rank(self, measures: Measures, accuracy: float) -> LowRank:
        """The decomposition of the values or of a slope."""
        factors = list(map(_measured, measures, map(as_piecewise, self.axes)))
        return LowRank.of(factors, self.dense, accuracy)

    def as_train(self) -> Train:
        return Train.from_tucker(self.low_rank((Measure.VALUES,) * len(self.axes), 0))

    def as_cells(self) -> CellSeries:
        """The exact pieces, on a tensor mesh."""
        axes = list(map(as_piecewise, self.axes))
        coordinates = transform([own.matrix for own in axes], self.dense)
        return CellSeries.on_meshes([own.meshes[0] for own in axes], coordinates)

    def on_line(self) -> tuple[Mesh, np.ndarray, np.ndarray]:
        """Of a real curve: a mesh, the power series on its cells, and the size of each sum."""
        (axis,), column = self.axes, self.dense[:, 0]
        return exact_mesh(axis), pieces(axis) @ column, abs(pieces(axis)).sum(axis=1) @ abs(column)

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

    def weighted_norm(self, parts: Parts) -> float:
        weighted = parts(self.series.axes)
        return math.hypot(*(w**0.5 * self._measured(m).norm for w, m in weighted))

    def low_rank(self, measures: Measures, accuracy: float) -> LowRank:
        if Measure.ENDS not in measures:
            return compress(self._measured(measures), accuracy)
        found = compress(self._traces(across := measures.index(Measure.ENDS)), accuracy)
        pairs = enumerate(zip(found.factors, self.series.meshes))  # the sides lack some edges
        return LowRank(tuple(f if n == across else f.on_mesh(t) for n, (f, t) in pairs), found.core)

    def _traces(self, axis: int) -> CellSeries:
        """The values on the two sides of an axis, each on its half of the box."""
        f, count = self.series, self.series.coefficients.shape[1]
        cell, end = np.nonzero(np.c_[f.low[:, axis] == 0, f.high[:, axis] == 1])
        low, width, blocks = (
            f.low[cell],
            f.width[cell],
            np.moveaxis(f.coefficients[cell], axis + 1, 1),
        )
        rows = legendre(end.astype(float), count - 1) / np.sqrt(2 * width[:, axis, None])
        steps = np.zeros_like(blocks)
        steps[:, 0] = np.einsum("cp,cp...->c...", rows, blocks)
        low[:, axis], width[:, axis] = end / 2, 1 / 2
        return CellSeries(low, width, np.moveaxis(steps, 1, axis + 1))

    def _measured(self, measures: Measures) -> CellSeries:
        is_slope = Measure.SLOPES in measures
        return self.series.derivative(measures.index(Measure.SLOPES)) if is_slope else self.series

    def as_train(self) -> Train:
        return Train.from_tucker(compress(self.series, ROUNDING * self.norm()))

    def as_cells(self) -> CellSeries:
        return self.series

    def on_line(self) -> tuple[Mesh, np.ndarray, np.ndarray]:
        series = self.powers()[..., 0]
        return Mesh(self.series.meshes[0], series.shape[1]), series, abs(series).sum(axis=1)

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


def _measured(measure: Measure, functions: CellSeries) -> CellSeries:
    """What a measure finds in functions of one variable, as functions with that L2 norm.

    For the ends these are steps, with the value at the lower end and then that at the upper.
    """
    if measure is Measure.ENDS:
        return CellSeries.on_meshes([np.arange(3) / 2], functions(np.c_[[0.0, 1.0]]) / np.sqrt(2))
    return functions.derivative(0) if measure is Measure.SLOPES else functions


@dataclass(frozen=True, eq=False)
class HostTrain:
    """A train in float64, on the exact pieces of its elements, with cores of moderate size."""

    axes: tuple[Dictionary, ...]
    patches: list[Train]
    boxes: Float[np.ndarray, "patches axes 2"]
    channels: Channels

    @classmethod
    def of(cls, space: TrainSpace, coefficients: np.ndarray) -> "HostTrain":
        pieces, patches, scales = list(map(as_piecewise, space.axes)), [], []
        for blocks in space.blocks(coefficients.astype(float)):
            factors = (
                u if factor is None else u.with_coefficients(u.matrix @ factor)
                for u, (factor, _) in zip(pieces, blocks)
            )
            largest = [float(np.abs(block.core).max()) for block in blocks]
            cores = (block.core / (size or 1) for block, size in zip(blocks, largest))
            patches.append(Train(tuple(factors), tuple(cores)))
            scales.append(math.prod(largest))
        channels = Channels(space.outputs, space.is_complex, scales[0] or max(scales) or 1.0)
        patches = [train.times(own / channels.scale) for train, own in zip(patches, scales)]
        return cls(space.axes, patches, space.boxes, channels)

    @property
    def scale(self) -> float:
        return self.channels.scale

    @cached_property
    def train(self) -> Train:
        """The sum of the patches."""
        return Train.total(self.patches)

    def __call__(self, t: Points) -> Float[np.ndarray, "m channels"]:
        """The values at points of the unit box."""
        values = self.patches[0](t)
        for patch, box in zip(self.patches[1:], self.boxes[1:]):
            if (is_inside := is_in(box, t)).any():
                values[is_inside] += patch(t[is_inside])
        return values

    def norm(self) -> float:
        """The L2 norm."""
        return float(frobenius([along(r_factor(u.matrix), c, 1) for u, c in zip(*self.train)]))

    def weighted_norm(self, parts: Parts) -> float:
        """A train has no norm with slopes."""
        return self.norm()

    def low_rank(self, measures: Measures, accuracy: float) -> Train:
        return Train.of(*self.train, accuracy)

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
