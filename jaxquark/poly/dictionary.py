"""The functions of one variable from which the terms along one axis are made."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial.legendre import legder, legvander
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, diags_array

from jaxquark._util.arrays import capacity, pad, runs
from jaxquark._util.host import eager_float64
from jaxquark.domain.axes import AxisMap
from jaxquark.domain.chain_rule import chain_factors
from jaxquark.domain.points import PointFormat
from jaxquark.frame import Frame, atoms
from jaxquark.frame.indices import BREAK_DEGREE, Rows, weights
from jaxquark.linalg.least_squares import Block
from jaxquark.poly.quadrature import Rule, gauss, local_degrees, wave_degrees

# The host evaluates all dictionaries in tiles of one shape, so that they share one compilation.
TILE_POINTS, TILE_ATOMS = 256, 64
CACHED_AXES = 32  # how many dictionaries keep the host arrays that were derived from them
PEAK_POINTS = 12  # on a cell at least; the error of a spline has one or two lobes there


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The weighted frame elements ψ/w of some rows, on the unit interval."""

    frame: Frame
    rows: Rows

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, selection: np.ndarray) -> "Dictionary":
        return Dictionary(self.frame, self.rows[selection])

    @cached_property
    def atoms(self) -> atoms.Atoms:
        """The elements without their weights."""
        return atoms.pack(self.frame, self.rows)

    @cached_property
    def weights(self) -> np.ndarray:
        return weights(self.frame, self.rows)

    @cached_property
    def knots(self) -> np.ndarray:
        """All knots in ascending order, with 0 and 1."""
        return np.union1d(np.r_[self.atoms.knots.ravel(), self.atoms.end] % 1, [0.0, 1.0])

    def degrees(self, breaks: np.ndarray) -> np.ndarray:
        """The elements' degree, to rounding, on each cell of breaks that include the knots."""
        splines = self.atoms.pieces.shape[2] - 1 if self.atoms.length.any() else 0
        return np.maximum(splines, self.smooth_degrees(breaks))

    def smooth_degrees(self, breaks: np.ndarray, at_least: int = 0) -> np.ndarray:
        """That of the polynomials and the waves, or of a Legendre polynomial of a higher degree."""
        degrees = local_degrees(breaks, self.atoms.legendre.max(initial=at_least))
        if frequency := self.atoms.frequencies.max(initial=0):
            return np.maximum(degrees, wave_degrees(np.pi * frequency * np.diff(breaks)))
        return degrees

    def rule(self, breaks: ArrayLike = (), degree: int = 0) -> Rule:
        """A rule that is exact for products of the elements and of splines on other breaks."""
        breaks = np.union1d(self.knots, breaks)
        return gauss(breaks, np.maximum(self.degrees(breaks), degree) + 1)

    def chebyshev_points(self, breaks: ArrayLike = ()) -> np.ndarray:
        """Ascending points from one end to the other of each cell of the knots and breaks."""
        breaks = np.union1d(self.knots, breaks)
        counts = np.maximum(2 * self.smooth_degrees(breaks), PEAK_POINTS)
        cell, steps = runs(counts)
        t = (
            breaks[cell]
            + np.diff(breaks)[cell] * np.sin(np.pi / 2 * steps / (counts[cell] - 1)) ** 2
        )
        return np.minimum(t, np.nextafter(breaks[cell + 1], 0))

    def evaluate(self, t: Float[Array, " m"], derivative: int = 0) -> Float[Array, "m n"]:
        """The matrix of values, traceable and in the precision of t."""
        return atoms.evaluate(self.atoms, t, derivative) / self.weights.astype(t.dtype)[None]

    def sample(self, t: np.ndarray, derivative: int = 0) -> Float[np.ndarray, "m n"]:
        """The matrix of values at points of [0, 1], on the host and in float64."""
        matrix, order = np.zeros((len(t), len(self))), np.argsort(t, kind="stable")
        for block in self.blocks(t[order], derivative):
            matrix[order[block.rows, None], block.columns] = block.values
        return matrix

    def blocks(self, t: np.ndarray, derivative: int = 0) -> Iterator[Block]:
        """The same matrix at ascending points, without most of its zeros."""
        start, end, degrees = self.atoms.start, self.atoms.end, self.atoms.legendre
        polynomials, waves = np.flatnonzero(degrees >= 0), np.flatnonzero(self.atoms.wave)
        series = self._series
        if derivative:
            series = csc_array(legder(series.toarray(), derivative, scl=2))
        sines = self.atoms.frequencies[waves], self.atoms.phases[waves], derivative
        for first in range(0, len(t), TILE_POINTS):
            points = slice(first, min(first + TILE_POINTS, len(t)))
            x = t[points]
            reaches = (end >= x[0]) | (start + 1 <= x[-1]) | (self.atoms.beyond != 0)
            splines = np.flatnonzero((self.atoms.length > 0) & (start <= x[-1]) & reaches)
            plain = degrees[splines] < 0  # the others are ramps, which have a polynomial too
            smooth = legvander(2 * x - 1, series.shape[0] - 1) @ series
            tiles = np.hstack([smooth[:, :0], *self._tiles(splines, x, derivative)])
            smooth[:, np.searchsorted(polynomials, splines[~plain])] += tiles[:, ~plain]
            columns = np.r_[polynomials, waves, splines[plain]]
            values = np.c_[smooth, atoms.sines(x, *sines), tiles[:, plain]]
            yield Block(points, columns, values / self.weights[columns])

    def _tiles(self, splines: np.ndarray, x: np.ndarray, derivative: int) -> list[np.ndarray]:
        padded = pad(x, TILE_POINTS)
        parts = [splines[i : i + TILE_ATOMS] for i in range(0, len(splines), TILE_ATOMS)]
        operands = [tuple(o[np.resize(p, TILE_ATOMS)] for o in self._operands) for p in parts]
        with eager_float64():
            tiles = [atoms.kernel(arrays, padded, 0, derivative) for arrays in operands]
        return [np.asarray(tile)[: len(x), : len(part)] for tile, part in zip(tiles, parts)]

    @cached_property
    def _series(self) -> csc_array:
        """The polynomials in NumPy's Legendre basis, which is not normalised."""
        roots = np.sqrt(2 * np.arange(self.atoms.legendre.max(initial=0) + 1) + 1)
        return csc_array(self.atoms.blended(csc_array(diags_array(roots))))

    @cached_property
    def _operands(self) -> tuple[np.ndarray, ...]:
        count, longest, powers = self.atoms.pieces.shape
        pieces = pad(self.atoms.pieces, count, longest, capacity(powers, 8))
        splines = self.atoms._replace(pieces=pieces, wave=0 * self.atoms.wave)
        return atoms.operands(splines, np.dtype(float))


@dataclass(frozen=True, eq=False)
class DerivedDictionary(Dictionary):
    """One derivative of each element in the user's variable, as a function on the unit interval."""

    side: AxisMap
    order: int

    def smooth_degrees(self, breaks: np.ndarray, at_least: int = 0) -> np.ndarray:
        """A warp multiplies all elements by an exponential or by waves."""
        degrees = super().smooth_degrees(breaks, at_least)
        if self.side.is_affine:
            return degrees
        turns = self.order * self.side.line.width * np.diff(breaks)
        return np.maximum(degrees, BREAK_DEGREE + 1) + wave_degrees(turns)

    def evaluate(self, t: Float[Array, " m"], derivative: int = 0) -> Float[Array, "m n"]:
        assert not derivative
        factors = self._factors(t, t.dtype).items()
        return reduce(add, (factor * Dictionary.evaluate(self, t, n) for n, factor in factors))

    def blocks(self, t: np.ndarray, derivative: int = 0) -> Iterator[Block]:
        assert not derivative
        factors = self._factors(t, np.dtype(float))
        for parts in zip(*(Dictionary.blocks(self, t, n) for n in factors)):
            rows, columns, _ = parts[0]
            terms = (own[rows] * part.values for own, part in zip(factors.values(), parts))
            yield Block(rows, columns, reduce(add, terms))

    def _factors(self, t: Any, dtype: np.dtype) -> dict[int, Any]:
        """The column that multiplies each derivative on the unit interval."""
        rate, factors = chain_factors(
            self.order, PointFormat(self.side, dtype, 0, False).unit_map, t
        )
        return {n: (0 * t[:, None] + own) * rate**self.order for n, own in factors.items()}
