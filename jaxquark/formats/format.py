"""The interface of all formats: terms, trains, cells and tables.

A format is all that is static about a result. Its *data* are the coefficients, and for cells their
partition too. Terms and trains are *separable*: they are made of elements of one variable, and so
have an exact algebra. Every other format converts to one of those two without loss.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import Channels
from jaxquark._util.precision import in_working_precision
from jaxquark.domain.axes import Domain, without_breaks
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link, linked
from jaxquark.domain.points import grid_points
from jaxquark.formats.evaluation import Plan, evaluate

Header = dict[str, Any]  # of a file, as JSON
Arrays = dict[str, np.ndarray]
Rows = Mapping[int, Float[Any, "1 elements"]]  # a linear functional along each of some axes
Operation = Callable[[Any, Any], Any]  # a product or a quotient


class Expansion(NamedTuple):
    """The coefficients of a separable format, and their `Space` or `TrainSpace`."""

    coefficients: Any
    space: Any


class Format(Plan, Protocol):
    """A hashable description of a function on a box. The defaults suit one array of data."""

    if TYPE_CHECKING:  # each may be a field or a property

        @property
        def link(self) -> Link | None: ...

    @property
    def channels(self) -> Channels | None:
        """The outputs, if the function is not linear in its coefficients."""
        return None

    @property
    def is_widened(self) -> bool:
        """Whether eager calls in 32-bit mode compute in float64."""
        return False

    def __len__(self) -> int:
        """The number of rows of the coefficients."""

    def describe(self) -> str:
        """Its size, for a `repr`."""

    def expanded(self, data: Any) -> Expansion:
        """The same function in a separable format."""

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        """Its own entries of a file, from arrays on the host. docs/files.md describes them."""

    @classmethod
    def from_arrays(cls, header: Header, arrays: Arrays) -> tuple["Format", np.ndarray, Any]:
        """The format, coefficients and layout in a file, or a ValueError that names its fault."""

    def outputs(self, coefficients: Any) -> tuple[int, ...]:
        return self.channels.shape if self.channels else np.shape(coefficients)[1:]

    def is_complex(self, coefficients: Any) -> bool:
        return self.channels.is_complex if self.channels else np.iscomplexobj(coefficients)

    def fits(self, coefficients: Any) -> bool:
        """Whether these are coefficients of one function. `jax.tree.map` can make anything."""
        shape = getattr(coefficients, "shape", ())
        if self.channels:
            return shape == (len(self),) and not np.iscomplexobj(coefficients)
        return shape[:1] == (len(self),)

    def checked(self, coefficients: Any, layout: Any = None) -> Any:
        """The data of one function, in the caller's precision."""
        if not self.fits(coefficients):
            kind = "a real vector of" if self.channels else "an array with one row for each of"
            raise ValueError(
                f"The coefficients must be {kind} the {self.describe()}; got "
                f"{type(coefficients).__name__} of shape {getattr(coefficients, 'shape', None)}. "
                f"Use a stack of results under jax.vmap, and `scalar * a` for a multiple."
            )
        return in_working_precision(coefficients)

    def values(self, data: Any, points: tuple, orders: Orders = (), grid: bool = False) -> Array:
        """The function or a derivative, at a user's points or on their tensor grid."""
        points = tuple(grid_points(self.domain, points)) if grid else points
        sums = partial(evaluate, self, data, points, channels=self.channels)
        return linked(self.link, sums, self.outputs(data), orders or (0,) * len(self.domain))


class Separable(Format, Protocol):
    """A format with an exact algebra. It is traceable, and acts on the sum before any link."""

    if TYPE_CHECKING:

        @property
        def space(self) -> Any: ...

    @property
    def domain(self) -> Domain:
        return self.space.domain

    @property
    def link(self) -> Link | None:
        return self.space.link

    def __len__(self) -> int:
        return len(self.space)

    def expanded(self, data: Any) -> Expansion:
        return Expansion(data, self.space)

    def contracted(self, data: Any, rows: Rows) -> Any:
        """The `Expansion` that is left of the other axes, or without any the outputs."""

    def sliced(self, data: Any, fixed: Mapping[int, Any], orders: Orders) -> Expansion:
        """What is left at a user's points of some axes, after derivatives along those."""

    def norms(self, data: Any) -> Float[Array, "*outputs"]:
        """The root mean square of each output on the unit box."""

    def constant(self, data: Any, values: Any) -> Expansion:
        """A constant that can be added to this function: one number, or one for each output."""

    def plus(self, data: Any, other: Expansion) -> Expansion:
        """The sum with an expansion in the same format."""

    def scaled(self, data: Any, operation: Operation, scalar: Any) -> Expansion:
        """The product with a number in the working precision, or the quotient by it."""

    def integrated(self, data: Any, axis: int) -> Expansion:
        """The antiderivative along an affine axis."""


def check_alike(left: Any, right: Any, *outputs: tuple[int, ...]) -> None:
    """Refuse a sum of two spaces or formats that do not fit together, given their outputs."""
    for name, ours, theirs in (
        ("frame", getattr(left, "frame", None), getattr(right, "frame", None)),
        ("domain", without_breaks(left.domain), without_breaks(right.domain)),
        ("shape of outputs", *outputs),
    ):
        if ours != theirs:
            raise ValueError(
                f"A sum needs one {name}; got {ours} and {theirs}. Build both parts alike, or "
                f"on one domain make a new fit: compose(np.add, a, b)."
            )


def check_rows(coefficients: np.ndarray, rows: int, batch: bool = False) -> None:
    """Refuse a file's coefficients unless they are floats with so many rows."""
    if coefficients.dtype.kind not in "fc" or coefficients.shape[batch:][:1] != (rows,):
        raise ValueError(
            f"{coefficients.dtype} coefficients of shape {coefficients.shape} do not fit "
            f"{rows} terms"
        )
