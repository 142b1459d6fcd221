"""A result or one of its derivatives as a function on the unit box, in NumPy and in float64."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jaxquark._util.arrays import along, tensor_grid
from jaxquark._util.host import eager_float64
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link, leibniz, lower_orders
from jaxquark.domain.points import to_domain
from jaxquark.formats.curved_format import CurvedFormat
from jaxquark.formats.host_forms import HostCells, HostForm, HostTrain, host_form
from jaxquark.formats.spaces import CurvedSpace, TrainSpace, derived
from jaxquark.formats.synthesis import synthesis
from jaxquark.poly.pieces import as_piecewise
from jaxquark.poly.series import CellSeries, Points, Values

CHUNK_FLOATS = 2**17  # of the functions' values that are formed at a time
CORNER_STEP, MOST_CORNERS = 2.0**-20, 96  # along each axis of a result with curves


@dataclass(frozen=True, eq=False)
class HostFunction:
    """Values are in the user's units, with a column for each output. Calls compile nothing."""

    space: Any  # of terms, of a train, or with curves
    coefficients: Any  # concrete; they are fetched only when they are needed
    orders: Orders = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the outputs."""
        return (
            self.space.outputs
            if isinstance(self.space, TrainSpace)
            else self.coefficients.shape[1:]
        )

    @property
    def is_complex(self) -> bool:
        is_train = isinstance(self.space, TrainSpace) and self.space.is_complex
        return is_train or np.iscomplexobj(self.coefficients)

    @cached_property
    def meshes(self) -> list[np.ndarray]:
        """With curves, some coordinates of the corners of the cells."""
        if isinstance(self.space, CurvedSpace):
            corners = self.space.geometry.curved(synthesis(self.space.terms).leaves.low)
            found = map(np.unique, np.round(corners.T / CORNER_STEP) * CORNER_STEP)
            return [np.union1d(t[:: -(-len(t) // MOST_CORNERS)], [0, 1]) for t in found]
        if self.space.has_leaves:
            return synthesis(self.space).leaves.meshes
        return [axis.knots for axis in self.space.axes]

    def is_inside(self, t: Points) -> np.ndarray:
        """Which points of the unit box belong to its domain."""
        is_curved = isinstance(self.space, CurvedSpace)
        return self.space.geometry.is_inside(t) if is_curved else np.ones(len(t), bool)

    def without_offset(self) -> "HostFunction":
        """For a stored logarithm: the multiple of the exponential alone."""
        assert self.space.link
        return HostFunction(
            replace(self.space, link=Link.of(self.space.link.scale, 0)), self.coefficients
        )

    def form(self, orders: Orders = ()) -> HostForm:
        """The sum before any link, or a derivative of it. With curves, the sum on their grid."""
        if isinstance(self.space, CurvedSpace):
            return host_form(self.space.terms, np.asarray(self.coefficients))
        space = derived(self.space, orders) if any(orders) else self.space
        return host_form(space, np.asarray(self.coefficients))

    def __call__(self, t: Points) -> Values:
        return self._linked([own(t) for own in self._sums.values()])

    def on_grid(self, lines: Sequence[np.ndarray]) -> Inexact[np.ndarray, "*lines outputs"]:
        """The values on a tensor grid, in one or two variables."""
        values = self._linked([own.on_grid(lines) for own in self._sums.values()])
        return values.reshape(*map(len, lines), values.shape[1])

    def _linked(self, sums: list[np.ndarray]) -> Values:
        if link := self.space.link:
            with np.errstate(over="ignore", invalid="ignore"):
                sums = [leibniz(link, self.shape, list(self._sums), *sums)]
        return sums[0].reshape(len(sums[0]), math.prod(self.shape))

    @cached_property
    def _sums(self) -> dict[Orders, Any]:
        orders = self.orders or (0,) * len(self.space.domain)
        needed = lower_orders(orders) if self.space.link else [orders]
        if isinstance(self.space, CurvedSpace):
            return {own: _CurvedSum(self, own) for own in needed}
        return {own: _Sum(self.form(own)) for own in needed}


class _CurvedSum:
    """Beyond the limits of y it has the value on them. Only a derivative needs JAX's kernel."""

    def __init__(self, function: HostFunction, orders: Orders) -> None:
        self._space, self._orders = replace(function.space, link=None), orders
        self._coefficients, self._straight = (
            np.asarray(function.coefficients),
            _Sum(function.form()),
        )

    def __call__(self, t: Points) -> np.ndarray:
        geometry, domain = self._space.geometry, self._space.domain
        if not any(self._orders):
            return self._straight(geometry.straightened(t))
        x = tuple(map(to_domain, domain, geometry.trapezoids.nearest(tuple(t.T))))
        coefficients = self._coefficients.astype(np.result_type(self._coefficients, float))
        with eager_float64():
            return np.array(
                CurvedFormat.of(self._space, "clamp").values(coefficients, x, self._orders)
            )

    def on_grid(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        return self(tensor_grid(lines))


class _Sum:
    """Without leaves, on one or two axes it is Σ u_i(x) v_i(y); the longer axis has the sums."""

    def __init__(self, form: HostForm) -> None:
        self._form, self._channels = form, form.channels
        self._is_direct = isinstance(form, HostCells) or len(form.axes) > 2
        if isinstance(form, HostCells) or self._is_direct:
            return
        if isinstance(form, HostTrain):
            factors, core = form.train.to_tucker()
        else:
            factors, core = tuple(map(as_piecewise, form.axes)), form.dense
        self._long, self._count = int(np.argmax(core.shape[:-1])), core.shape[-1]
        self._short = factors[1 - self._long] if len(factors) == 2 else None
        matrix = along(factors[self._long].matrix, np.moveaxis(core, self._long, 0), 0)
        matrix = matrix.reshape(len(matrix), math.prod(matrix.shape[1:]))
        self._mixed = factors[self._long].with_coefficients(matrix)

    def __call__(self, t: Points) -> np.ndarray:
        if self._is_direct:
            return self._channels.restore(self._form(t))
        step, parts = max(CHUNK_FLOATS // max(self._mixed.matrix.shape[1], 1), 256), []
        for chunk in np.split(t, range(step, len(t), step)):
            u, v = self._on_lines(chunk.T)
            parts.append((v[:, None] @ u)[:, 0])
        return self._channels.restore(np.concatenate(parts))

    def on_grid(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        if self._is_direct:
            return self(tensor_grid(lines))
        u, v = self._on_lines(lines)
        values = np.moveaxis(along(v, u, 1), 0, self._long) if self._short else u
        return self._channels.restore(values.reshape(-1, self._count))

    def _on_lines(self, lines: Any) -> tuple[np.ndarray, np.ndarray]:
        u = _at(self._mixed, lines[self._long])
        u = u.reshape(len(u), u.shape[1] // self._count, self._count)
        return u, _at(self._short, lines[1 - self._long]) if self._short else np.ones((len(u), 1))


def _at(f: CellSeries, t: np.ndarray) -> np.ndarray:
    """The nodes of a cell share their coordinates, so each is evaluated once."""
    distinct, which = np.unique(t, return_inverse=True)
    return f(distinct[:, None])[which]
