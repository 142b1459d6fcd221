"""The sum of the terms as it stands: by dense matrices, or by the few terms that meet a point."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxquark._util.arrays import capacity, einsum, pad, runs, scatter
from jaxquark._util.placement import fetched, namespace
from jaxquark._util.precision import rounded_up
from jaxquark.domain.chain_rule import Orders
from jaxquark.formats.evaluation import Points
from jaxquark.formats.spaces import Space
from jaxquark.frame import atoms
from jaxquark.poly.dictionary import CACHED_AXES, Dictionary

# Smaller dictionaries are padded to these sizes, so that most approximants share a compilation.
MIN_ELEMENTS, MIN_POLYNOMIALS, MIN_POWERS = 64, 32, 8

FEWEST = 1024  # splines, below which all are summed at each point
STARTS = 16  # splines that begin in one block
GAIN = 4  # splines that are summed in the time in which one is looked up


def dense(
    space: Space,
    coefficients: Inexact[Array, "terms *outputs"],
    first: int = 0,
    shape: tuple[int, ...] | None = None,
) -> Array | np.ndarray:
    """The array with the axis `first` in front, padded with zeros to `shape` along the axes."""
    order = sorted(range(len(space.axes)), key=lambda axis: axis != first)
    positions = tuple(space.positions[axis] for axis in order)
    shape = tuple(shape[axis] if shape else len(space.axes[axis]) for axis in order)
    return scatter(coefficients, positions, shape)


def on_terms(
    matrix: Float[Any, "rows elements"], space: Space, coefficients: Any, axis: int = 0
) -> Inexact[Any, "rows *other_elements_then_outputs"]:
    """A matrix applied to the elements of one axis, term by term and without that array."""
    matrix, coefficients = fetched(matrix, coefficients)
    xp, others = namespace(matrix, coefficients), [n for n in range(len(space.axes)) if n != axis]
    factors = xp.asarray(matrix, coefficients.real.dtype).T[space.positions[axis]]
    products = (
        xp.expand_dims(factors, tuple(range(2, 1 + coefficients.ndim))) * coefficients[:, None]
    )
    if not others:
        return products.sum(axis=0)
    (other,) = others
    return scatter(products, [space.positions[other]], [len(space.axes[other])]).swapaxes(0, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DirectSum:
    """The kernel for few points. It costs no set-up, and much for each point."""

    dense: Float[Array | np.ndarray, "*elements outputs"]
    scales: tuple[Float[np.ndarray, " elements"], ...]  # 1/w, and 0 for padding
    operands: tuple[tuple[np.ndarray, ...], ...]
    polynomials: tuple[int, ...] = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        return len(self.dense) + self.dense.size // len(self.dense)

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        operands = jax.lax.optimization_barrier(self.operands)  # see `atoms.operands`
        results = []
        for orders in wanted:  # XLA shares what the derivatives have in common
            matrices = map(atoms.kernel, operands, t, self.polynomials, orders)
            first, *others = (m * scales[None] for m, scales in zip(matrices, self.scales))
            values = einsum("mi,i...->m...", first, self.dense)
            for matrix in others:
                values = (matrix[:, :, None] * values).sum(axis=1)
            results.append(values)
        return results


def direct_sum(space: Space, coefficients: Float[Array, "terms outputs"]) -> DirectSum:
    scales, operands, counts = zip(*(_padded(axis, coefficients.dtype) for axis in space.axes))
    return DirectSum(
        dense(space, coefficients, shape=tuple(map(len, scales))), scales, operands, counts
    )


@lru_cache(CACHED_AXES)
def _padded(axis: Dictionary, dtype: np.dtype) -> tuple[np.ndarray, tuple[np.ndarray, ...], int]:
    """One axis's scales, operands and count of polynomials."""
    size, (_, longest, powers) = capacity(len(axis), MIN_ELEMENTS), axis.atoms.pieces.shape
    pieces = pad(axis.atoms.pieces, len(axis), longest, capacity(powers, MIN_POWERS))
    operands = tuple(
        pad(a, size) for a in atoms.operands(axis.atoms._replace(pieces=pieces), dtype)
    )
    scales = pad(1 / axis.weights, size).astype(dtype)
    return scales, operands, max(axis.atoms.polynomials, MIN_POLYNOMIALS)


class _Blocks(NamedTuple):
    """Intervals, and for each the splines that meet it. Other terms are the `rest`."""

    edges: np.ndarray
    members: Int[np.ndarray, "blocks slots"]  # numbers of terms; one past the last is padding
    rest: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalSum:
    """A kernel that looks up the splines of a point's block, and needs no table of values."""

    rest: DirectSum
    coefficients: Float[Array, "terms outputs"]
    edges: Float[np.ndarray, " edges"]
    members: Int[np.ndarray, "blocks slots"]
    operands: tuple[np.ndarray, ...]

    @property
    def footprint(self) -> int:
        return self.rest.footprint + self.members.shape[1] * (4 + self.coefficients.shape[1])

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        edges, members, operands = jax.lax.optimization_barrier(
            (self.edges, self.members, self.operands)
        )
        own = members[jnp.searchsorted(edges, jax.lax.stop_gradient(t[0]), side="right")]
        values = (atoms.chosen_splines(operands, own, t[0], order) for (order,) in wanted)
        local = (einsum("ms,mso->mo", v, self.coefficients[own]) for v in values)
        return list(map(jnp.add, local, self.rest(t, wanted, adjoint)))


def is_local(space: Space, outputs: int) -> bool:
    """Whether that kernel is cheaper than the sum of all terms. Many outputs favour the latter."""
    if type(space) is not Space or len(space.domain) > 1 or len(space) < FEWEST:
        return False
    _, members, rest = _blocks(space)
    return len(space) - len(rest) >= max(FEWEST, members.shape[1] * (GAIN + outputs / 16))


def local_sum(space: Space, coefficients: Float[Array, "terms outputs"]) -> LocalSum:
    edges, members, operands, scales, others = _arrays(space, coefficients.dtype)
    rest = direct_sum(others, coefficients[_blocks(space).rest])
    return LocalSum(
        rest, jnp.pad(coefficients, [(0, 1), (0, 0)]) * scales, edges, members, operands
    )


@lru_cache(4)  # these can be large
def _arrays(space: Space, dtype: np.dtype) -> tuple:
    (axis,), (positions,), (edges, members, rest) = space.axes, space.positions, _blocks(space)
    own = axis.atoms._replace(pieces=axis.atoms.pieces[:, : int(axis.atoms.length.max())])
    operands = tuple(pad(a[positions], len(space) + 1) for a in atoms.operands(own, dtype)[:-3])
    scales = pad(1 / axis.weights[positions, None], len(space) + 1).astype(dtype)
    others = Space(space.frame, space.domain, space.rows[rest])
    return rounded_up(edges, dtype), members, operands, scales, others


@lru_cache(4)
def _blocks(space: Space) -> _Blocks:
    (axis,), (positions,) = space.axes, space.positions
    start, end = axis.atoms.start[positions], axis.atoms.end[positions]
    is_plain = (axis.atoms.length > 0) & (axis.atoms.legendre < 0) & (axis.atoms.beyond == 0)
    is_plain = is_plain[positions] & (start >= 0)
    is_plain[0] = False  # so that there is a rest
    splines = np.flatnonzero(is_plain)
    edges = np.unique(np.sort(start[splines])[STARTS::STARTS])
    edges = edges[edges > 0]
    first, last = (
        np.searchsorted(edges, start[splines], "right"),
        np.searchsorted(edges, end[splines]),
    )
    spline, blocks = runs(last - first + 1, first)
    order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks, minlength=len(edges) + 1)
    members = np.full((len(sizes), sizes.max() + 1), len(space), np.int32)
    members[np.arange(members.shape[1]) < sizes[:, None]] = splines[spline[order]]
    return _Blocks(edges, members, np.flatnonzero(~is_plain))
