"""The format of a `TensorTrain`: the functions of each axis, and then a product of matrices."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquark._util.arrays import Channels, along, matmul, module_of
from jaxquark._util.placement import alike, are_at_hand, fetched, namespace, placed
from jaxquark._util.precision import rounded_up, working_dtype
from jaxquark.domain.box import MAX_AXES, from_header
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link, linked
from jaxquark.domain.points import grid_lengths
from jaxquark.formats import train_algebra as algebra
from jaxquark.formats.curved_format import CurvedFormat
from jaxquark.formats.evaluation import Kernel, Points, as_outputs, evaluate
from jaxquark.formats.format import Arrays, Expansion, Header, Operation, Rows, Separable
from jaxquark.formats.patches import AxisTables, PatchKernel, axis_tables, padded_blocks
from jaxquark.formats.spaces import Blocks, CurvedSpace, Space, TrainBlock, TrainSpace, as_functions
from jaxquark.formats.terms import TermsFormat, in_float64
from jaxquark.frame import Frame
from jaxquark.frame.indices import as_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TrainKernel:
    """A kernel of one variable for each axis. Where there is no core, it gives the matrix."""

    functions: tuple[Kernel, ...]
    cores: tuple[Array | None, ...]

    @property
    def footprint(self) -> int:
        products = (core.size // max(core.shape[::2]) for core in self.cores if core is not None)
        return max([*products, *(kernel.footprint for kernel in self.functions)])

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        found = []
        for axis, (kernel, x) in enumerate(zip(self.functions, t)):
            own = along_axis(wanted, axis)
            found.append(dict(zip(own, kernel((x,), own, adjoint))))

        @cache  # derivatives share the product of their first axes
        def product(orders: Orders) -> Array:
            axis = len(orders) - 1
            values = found[axis][orders[-1:]]
            state = product(orders[:-1]) if axis else jnp.ones_like(values[:, :1])
            return _advance(state, values, self.cores[axis])

        return list(map(product, wanted))


def along_axis(wanted: tuple[Orders, ...], axis: int) -> tuple[Orders, ...]:
    """The derivatives of one axis's functions that the wanted ones need."""
    return tuple(sorted({orders[axis : axis + 1] for orders in wanted}))


def _advance(state: Array, values: Array, core: Array | None) -> Array:
    """Each point's row vector times its matrix, by way of the smaller intermediate product."""
    count, before = state.shape
    if core is None:
        return (state[:, :, None] * values.reshape(count, before, values.shape[1] // before)).sum(1)
    _, functions, after = core.shape
    if before <= after:
        pairs = (state[:, :, None] * values[:, None]).reshape(count, before * functions)
        return matmul(pairs, core.reshape(-1, after))
    return _advance(values, matmul(state, core.reshape(before, -1)), None)


@dataclass(frozen=True)
class TrainFormat(Separable):
    """Its coefficients are one real vector, in which it is not linear."""

    space: TrainSpace
    outside: str = "nan"

    def describe(self) -> str:
        patches = len(self.space.masks)
        return f"{len(self)} numbers" + f" in {patches} patches" * (patches > 1)

    @property
    def channels(self) -> Channels:
        return self.space.channels

    @property
    def is_widened(self) -> bool:
        return self.along(0).is_widened

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        if len(self.space.masks) > 1:
            factors, cores = zip(*padded_blocks(self.space, coefficients[:, 0]))
            tables = axis_tables(self.space, coefficients.dtype)
            stack = TrainKernel(tuple(map(AxisTables.kernel, tables, factors)), cores)
            return PatchKernel(stack, rounded_up(self.space.boxes, coefficients.dtype))
        (blocks,) = self.space.blocks(coefficients[:, 0])
        factors, cores = zip(*map(as_functions, blocks))
        functions = (
            self.along(axis).kernel(factor, count, along_axis(wanted, axis))
            for axis, factor in enumerate(factors)
        )
        return TrainKernel(tuple(functions), cores)

    def along(self, axis: int) -> TermsFormat:
        """The format of the elements along one axis."""
        return TermsFormat(self.space.lines[axis], self.outside)

    def values(self, data: Any, points: tuple, orders: Orders = (), grid: bool = False) -> Array:
        if self.is_widened and are_at_hand(data, points):
            return in_float64(self.values, data, points, orders, grid)
        if not grid:
            return super().values(data, points, orders)
        products = partial(_on_grid, self, data, points)
        return linked(self.link, products, self.space.outputs, orders or (0,) * len(self.domain))

    def contracted(self, data: Any, rows: Rows) -> Any:
        """One or two axes are left as terms."""
        if len(rows) == len(self.domain):
            return algebra.value(self.expanded(data), rows)
        rest = algebra.contracted(self.expanded(data), rows)
        return rest if len(rest.space.domain) > 2 else algebra.as_terms(rest)

    def sliced(self, data: Any, fixed: Mapping[int, Any], orders: Orders) -> Expansion:
        rows = {}
        for (axis, x), order in zip(fixed.items(), orders):
            identity = np.eye(len(self.space.lines[axis]), dtype=working_dtype())
            rows[axis] = evaluate(self.along(axis), identity[:, None], (x,), (order,))
        return self.contracted(data, rows)

    def norms(self, data: Any) -> Array:
        return algebra.norms(self.expanded(data))

    def constant(self, data: Any, values: Any) -> Expansion:
        return algebra.constant(values, self.space)

    def plus(self, data: Any, other: Expansion) -> Expansion:
        return algebra.total(self.expanded(data), other)

    def scaled(self, data: Any, operation: Operation, scalar: Any) -> Expansion:
        return algebra.multiple(self.expanded(data), operation(1, scalar))

    def integrated(self, data: Any, axis: int) -> Expansion:
        return algebra.antiderivative(self.expanded(data), axis)

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        space = self.space
        first, *others = (
            {
                "functions": [None if f is None else f.shape[1] for f, _ in masks],
                "ranks": [mask.core.shape[2] for mask in masks[:-1]],
            }
            for masks in space.masks
        )
        sizes = {
            "elements": list(map(len, space.lines)),
            **first,
            "patches": others,
            "outputs": space.outputs,
            "complex": space.is_complex,
        }
        return {"frame": dataclasses.asdict(space.frame), "train": sizes}, {
            "coefficients": coefficients,
            "elements": np.concatenate([axis.rows for axis in space.axes]),
            "stored": np.concatenate([mask.ravel() for mask in jax.tree.leaves(space.masks)]),
        }

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple["TrainFormat", np.ndarray, None]:
        frame, domain = Frame(**header["frame"]), from_header(header["domain"], MAX_AXES)
        sizes, elements = header["train"], arrays["elements"]
        counts, outputs, is_complex = (
            sizes["elements"],
            tuple(sizes["outputs"]),
            bool(sizes["complex"]),
        )
        if len(domain) < 2 or len(counts) != len(domain) or elements.shape != (sum(counts), 4):
            raise ValueError(f"elements of shape {elements.shape} do not fit {counts} on {domain}")
        rows = np.split(as_rows(frame, elements[:, None]), np.cumsum(counts[:-1]))
        lines = tuple(Space(frame, (side,), own) for side, own in zip(domain, rows))
        patches, channels = (
            [sizes, *sizes.get("patches", ())],
            math.prod(outputs) * (1 + is_complex),
        )
        masks = _masks(arrays["stored"], counts, patches, channels)
        link = Link.from_header(header, outputs)
        space = TrainSpace(lines, masks, outputs, is_complex, link)
        for axis, count in zip(space.axes, counts):
            if len(axis.atoms.start) != count:  # it refuses absurd degrees too
                raise ValueError("an axis has an element twice")
        check_vector(arrays["coefficients"], len(space))
        return cls(space, header["outside"]), arrays["coefficients"], None


def format_of(space: Any, outside: str = "nan") -> Any:
    """The format of a function on any kind of space."""
    if isinstance(space, CurvedSpace):
        return CurvedFormat.of(space, outside)
    return TermsFormat(space, outside) if isinstance(space, Space) else TrainFormat(space, outside)


def _masks(stored: np.ndarray, elements: list, patches: list[Header], channels: int) -> tuple:
    def shapes_of(functions: list, ranks: list) -> tuple[TrainBlock, ...]:
        return tuple(
            TrainBlock(
                None if m is None else np.array([n, m]), np.array([r, n if m is None else m, s])
            )
            for n, m, r, s in zip(elements, functions, [1, *ranks], [*ranks, channels], strict=True)
        )

    ranks = [patch["ranks"] for patch in patches]
    blocks = tuple(shapes_of(patch["functions"], patch["ranks"]) for patch in patches)
    shapes, structure = jax.tree.flatten(blocks)
    sizes = [math.prod(shape.tolist()) for shape in shapes]
    if stored.dtype != bool or stored.shape != (sum(sizes),) or min(map(min, shapes)) < 1:
        raise ValueError(f"{stored.size} marks of stored entries do not fit the ranks {ranks}")
    parts = np.split(stored, np.cumsum(sizes[:-1]))
    return jax.tree.unflatten(structure, list(map(np.reshape, parts, shapes)))


def check_vector(coefficients: np.ndarray, size: int) -> None:
    """Refuse a file's coefficients unless they are so many real numbers."""
    if coefficients.dtype.kind != "f" or coefficients.shape != (size,):
        raise ValueError(
            f"{coefficients.dtype} coefficients of shape {coefficients.shape} do not fit a train "
            f"of {size} real numbers"
        )


@placed
def _on_grid(plan: TrainFormat, coefficients: Array, axes: tuple, orders: Orders) -> Array:
    """Evaluate each axis's functions on its line, and multiply the matrices from the first on."""
    shape, patches = tuple(grid_lengths(plan.domain, axes)), plan.space.blocks(coefficients)
    lines, is_lost = [], False
    for axis, (blocks, x, order) in enumerate(zip(zip(*patches), axes, orders)):
        factors = [as_functions(block).factor for block in blocks]
        columns = namespace(*factors).concatenate(factors, axis=1)
        (line,) = fetched(evaluate(plan.along(axis), columns, (x,), (order,)))
        xp, ends = module_of(line), np.cumsum([factor.shape[1] for factor in factors])
        # An undefined line must not spoil the gradients along the lines that cross it.
        is_undefined = xp.isnan(line).any(axis=1, keepdims=True)
        lines.append(xp.split(xp.where(is_undefined, 0, line), ends[:-1], axis=1))
        is_lost = (is_undefined.T | is_lost).reshape(math.prod(shape[: axis + 1]), 1)
    values = sum(map(_grid_product, *alike(list(zip(*lines)), patches)))
    return as_outputs(namespace(values).where(is_lost, np.nan, values), shape, plan.space.channels)


def _grid_product(lines: Sequence[Any], blocks: Blocks) -> Any:
    values = module_of(lines[0]).ones((1, 1), lines[0].dtype)
    for line, (factor, core) in zip(lines, blocks):
        if factor is None:
            matrices = line.reshape(line.shape[0], *core.shape[::2]).swapaxes(0, 1)
        else:
            matrices = along(line, core, 1)
        values = along(values, matrices, 0).reshape(values.shape[0] * line.shape[0], core.shape[2])
    return values
