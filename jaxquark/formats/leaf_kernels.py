"""The kernels for hats and bubbles: find each point's leaf, and sum only what lives there."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark._util.arrays import capacity, einsum, matmul, module_of, pad, take
from jaxquark.domain.chain_rule import Orders
from jaxquark.formats.evaluation import Kernel, Points
from jaxquark.formats.horner import MIN_POINTS, HornerKernel
from jaxquark.formats.partition import legendre_terms
from jaxquark.formats.spaces import Space
from jaxquark.formats.synthesis import Entries, Synthesis, in_basis, synthesis
from jaxquark.frame import hats
from jaxquark.frame.atoms import times_power
from jaxquark.poly.dictionary import CACHED_AXES
from jaxquark.poly.mesh import Search, UniformSearch, levels_of, search_for
from jaxquark.poly.series import Tiling

# Eager calls on few points pad to these sizes, so that most approximants share a compilation.
MIN_LEAVES, MIN_INTERVALS = 256, 128
LINKS = 16  # for each leaf: a uniform grid of up to so many saves the search along each axis
FEW_OUTPUTS = 8  # up to here, the host converts all leaves in about the time of a launch
MANY_OUTPUTS = 64  # from here on, a row of all terms' values at a point costs less than its use
CONVERSION = 300  # multiplications in a product of matrices that cost as much as a leaf's shape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeafLocator:
    """Finds the leaves of points, from the intervals that hold them along each axis."""

    searches: tuple[Search, ...]
    owners: Int[np.ndarray, "*intervals"]
    lows: tuple[Float[np.ndarray, "axes leaves"], ...]  # a sum: one float32 cannot hold a deep one
    slopes: Float[np.ndarray, "axes leaves"]

    def __call__(self, t: Points) -> list[tuple[Array, Array, Array]]:
        """As on a mesh whose first axis has the leaves as its cells, and whose second has one."""
        leaf = take(self.owners, tuple(search(x) for search, x in zip(self.searches, t)))
        found = []
        for axis, x in enumerate(t):
            for part in self.lows:
                x = x - take(part[axis], leaf)
            slope = take(self.slopes[axis], leaf)
            found.append((jnp.zeros_like(leaf) if axis else leaf, x * slope - 1, slope))
        return found


@lru_cache(CACHED_AXES)
def leaf_locator(leaves: Tiling, dtype: np.dtype, is_padded: bool = False) -> LeafLocator:
    """A padded one is slower, and has the same shapes for many tilings."""
    size, owners = len(leaves), leaves.owners
    if is_padded:
        size, intervals = capacity(size, MIN_LEAVES), capacity(max(owners.shape), MIN_INTERVALS)
        owners = pad(owners, *[intervals] * leaves.axes)
        searches = [Search(None, pad(m[1:-1], intervals - 1, fill=np.inf)) for m in leaves.meshes]
    elif 2 ** sum(bits := [int(levels_of(mesh).max()) for mesh in leaves.meshes]) <= LINKS * size:
        searches, owners = (
            [Search(UniformSearch(n), np.zeros(0)) for n in bits],
            leaves.links(bits),
        )
    else:
        searches = list(map(search_for, leaves.meshes))
    rounded = leaves.low.astype(dtype)
    parts = [rounded] if dtype == np.float64 else [rounded, leaves.low - rounded]
    *lows, slopes = (pad(a, size).T.astype(dtype, "C") for a in (*parts, 2 / leaves.width))
    return LeafLocator(tuple(s.in_precision(dtype) for s in searches), owners, tuple(lows), slopes)


def horner_on_leaves(
    powers: Float[Any, "leaves *powers outputs"], locator: LeafLocator
) -> HornerKernel:
    """The kernel for a power series on each leaf."""
    return HornerKernel(powers if powers.ndim == 3 else powers[:, :, None], locator)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeafSum:
    """The kernel for few points. It reads the rows of the synthesis that belong to each leaf.

    For many outputs it is `dense`: it multiplies a row of all terms' values with the coefficients.
    """

    coefficients: Float[Array, "terms outputs"]
    entries: Entries
    starts: Int[np.ndarray, " leaves+1"]  # of each leaf's entries
    locator: LeafLocator
    longest: int = field(metadata={"static": True})  # the most entries of a leaf
    count: int = field(metadata={"static": True})  # of the shapes along each axis
    dense: bool = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        terms, outputs = self.coefficients.shape
        return 4 * self.longest + (terms + outputs if self.dense else self.longest * outputs)

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        entries, starts, locator = jax.lax.optimization_barrier(
            (self.entries, self.starts, self.locator)
        )
        places = locator(t)
        first, end = (take(starts, places[0][0] + n)[:, None] for n in (0, 1))
        at = first + jnp.arange(self.longest, dtype=first.dtype)[None]
        rows, columns, weights = (take(array, jnp.where(at < end, at, 0)) for array in entries)
        shapes = [rows // self.count**n % self.count for n in reversed(range(len(t)))]
        results = []
        for orders in wanted:
            factors = [
                self._shapes(u, order, n) for (_, u, _), order, n in zip(places, orders, shapes)
            ]
            values = self._sum(math.prod(factors, start=weights), columns, at < end)
            for (_, _, slope), order in zip(places, orders):
                values = times_power(values, slope[:, None] / 2, min(order, self.count))
            results.append(values)
        return results

    def _sum(self, weights: Array, columns: Array, is_used: Array) -> Float[Array, "m outputs"]:
        if not self.dense:
            terms = jnp.where(is_used[..., None], take(self.coefficients, columns), 0)
            return einsum("me,meo->mo", weights, terms)
        rows = jnp.zeros_like(weights, shape=(len(weights), len(self.coefficients)))
        rows = rows.at[np.c_[: len(rows)], columns].add(jnp.where(is_used, weights, 0))
        return matmul(rows, self.coefficients)

    def _shapes(self, u: Array, order: int, which: Int[Array, "m n"]) -> Float[Array, "m n"]:
        """A derivative of some shapes at each point, in a variable that runs from 0 to 1."""
        terms = jnp.stack(legendre_terms((u + 1) / 2, self.count, min(order, self.count)), axis=1)
        series = hats.to_legendre(self.count) / np.sqrt(2 * np.c_[: self.count] + 1)
        return jnp.take_along_axis(einsum("mp,ps->ms", terms, series.astype(u.dtype)), which, 1)


def leaf_kernel(space: Space, coefficients: Float[Array, "terms outputs"], count: int) -> Kernel:
    """The cheaper of the two at so many points. A symbolic count may turn out to be one."""
    own, dtype, is_on_host = synthesis(space), coefficients.dtype, module_of(coefficients) is np
    (terms, outputs), is_symbolic = coefficients.shape, jax.export.is_symbolic_dim(count)
    is_wide = not (is_symbolic or jax.export.is_symbolic_dim(outputs)) and outputs >= MANY_OUTPUTS
    most = CONVERSION * math.prod(own.block) / terms if is_wide else 0
    is_few = is_symbolic or count < len(own.leaves) * max(most, 1 / 4)
    if is_few and not (is_on_host and outputs <= FEW_OUTPUTS):
        entries, starts = _by_leaf(own, dtype)
        locator, longest = leaf_locator(own.leaves, dtype), int(np.diff(starts).max())
        dense = is_wide and (is_on_host or count * longest > terms)  # eager points are padded
        return LeafSum(coefficients, entries, starts, locator, longest, own.count, dense)
    is_padded = is_on_host and count < MIN_POINTS and outputs <= FEW_OUTPUTS
    locator = leaf_locator(own.leaves, dtype, is_padded)
    powers = in_basis(hats.to_powers(own.count), own(coefficients)).astype(dtype)
    if is_padded:
        return horner_on_leaves(pad(powers, locator.slopes.shape[1]), locator)
    return horner_on_leaves(powers[:, *map(slice, own.entities.degrees.max(axis=0) + 1)], locator)


@lru_cache(CACHED_AXES)
def _by_leaf(own: Synthesis, dtype: np.dtype) -> tuple[Entries, np.ndarray]:
    return Entries.of(own.matrix, dtype), own.matrix.indptr[:: math.prod(own.block)].astype(
        np.int32
    )
