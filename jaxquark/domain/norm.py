"""The norms of errors: sums of mean squares of values and of slopes, or the largest value."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxquark._util.arrays import lengths
from jaxquark.domain.axes import Domain, Warp
from jaxquark.frame.boundary import Ends

POINTWISE = ("local", "max", "relative")
NAMES = ("L2", "H1", *POINTWISE)  # that users can ask for
# The energy norm hardly sees boundary values, and without reaction it misses a constant. So their
# mean square joins it when terms are fitted, with a weight that keeps their error well below tol.
BOUNDARY_WEIGHT = 200
WIDEST = 1e60  # side of a domain in H1, and the reciprocal of the narrowest


class Measure(IntEnum):
    """What a part of a norm takes the mean square of, along one axis."""

    VALUES, SLOPES, ENDS = range(3)

    @property
    def derivative(self) -> int:
        return int(self is Measure.SLOPES)

    def along(self, axis: int, axes: int) -> tuple["Measure", ...]:
        """This measure along one axis, and the values along all others."""
        return tuple(self if n == axis else Measure.VALUES for n in range(axes))


Measures = tuple[Measure, ...]  # one for each axis
Weighted = list[tuple[Any, Measures]]


class Measurable(Protocol):
    """A function that knows its largest length and its mean squares."""

    def largest(self) -> float: ...

    def weighted_norm(self, parts: Callable[[int], Weighted]) -> float: ...


class Norm(NamedTuple):
    """A name, and the weights of the values and of the slope along each axis of the unit box.

    A fit in the relative norm may be one of f's logarithm, in the maximum norm. An error of `unit`
    in the sum of terms is a relative error of 1 at most, to first order.
    """

    name: str
    values: Any = 1.0
    slopes: tuple[Any, ...] = ()
    unit: float | None = None
    is_logarithmic: bool = False

    @classmethod
    def named(cls, name: Any, domain: Domain) -> "Norm":
        """Check a user's `norm`. None is that of least squares: L2, where the domain has a mean."""
        is_infinite = any(side.warp is Warp.ARCTAN for side in domain)
        name = ("max" if is_infinite else "L2") if name is None else name
        if not isinstance(name, str) or name not in NAMES:
            raise ValueError(f"norm must be one of {NAMES}; got {name!r}.")
        if name in POINTWISE:
            return cls(name)
        if is_infinite:
            raise ValueError(
                f"{name} is a mean over the domain, and an infinite one has none. Use a "
                f"pointwise norm, such as 'max', or cut the domain off."
            )
        if name == "L2":
            return L2
        if not all(side.is_affine for side in domain):
            raise ValueError(
                "H1 does not work on a LogAxis. Approximate f(exp(u)) on a plain side instead."
            )
        if not all(1 / WIDEST < side.width < WIDEST for side in domain):
            raise ValueError(
                f"H1 cannot weigh slopes against values on {list(domain)}, as their squares differ "
                f"by more than floats can hold. Scale the variable."
            )
        return cls(name, 1.0, tuple(side.width**-2 for side in domain))

    @property
    def is_pointwise(self) -> bool:
        """Whether the worst point counts, and not a mean square."""
        return self.name in POINTWISE

    @property
    def is_by_output(self) -> bool:
        """Whether each output is judged against its own modulus, and not all against their norm."""
        return self.name in ("local", "relative")

    @property
    def is_uniform(self) -> bool:
        """Whether every point is allowed the same error."""
        return self.name == "max"

    @property
    def has_floor(self) -> bool:
        """Whether sizes rest on medians and a floor, which lets f have roots and poles."""
        return self.name == "local"

    @property
    def fails_at_roots(self) -> bool:
        """Whether only `atol` allows an error where f is zero."""
        return self.name == "relative"

    @property
    def of_sum(self) -> "Norm":
        """That which the sum of terms is fitted in, before any exponential."""
        return MAX if self.is_logarithmic else self

    @property
    def of_values(self) -> "Norm":
        """The nearest that values can be measured in without their equation."""
        return L2 if self.name == "energy" else self

    def lengths(self, values: Any) -> Any:
        """What is judged of the last dimension: each output's modulus, or their one length."""
        is_own = self.is_by_output or values.shape[-1] == 1
        return abs(values) if is_own else lengths(values)[..., None]

    def total(self, first: float, second: float) -> float:
        """The error that two independent ones make."""
        return first + second if self.is_pointwise else math.hypot(first, second)

    def share(self, count: int) -> float:
        """That of an error which each of so many independent ones may have."""
        return 1 / count if self.is_pointwise else count**-0.5

    def of_samples(self, values: np.ndarray, weights: np.ndarray) -> float:
        """The norm of the values at the points of a quadrature rule, without any slopes."""
        own = lengths(values)
        return float(own.max() if self.is_pointwise else lengths(own * np.sqrt(weights)))

    def absolute(self, relative: float, size: float) -> float:
        """The error in the sum of terms that makes a relative one, given the sum's norm."""
        error = relative * (size if self.unit is None else self.unit)
        return math.log1p(error) if self.is_logarithmic else error

    def relative(self, error: float, size: float) -> float:
        """The inverse of `absolute`. A zero function has the relative error 0 or 1."""
        with np.errstate(over="ignore"):
            error = np.expm1(error) if self.is_logarithmic else error
            return float(error / (self.unit or size or error or math.inf))

    def parts(self, axes: int) -> Weighted:
        """The weight and the measures of the values, and then those of the slopes."""
        slopes = [(weight, Measure.SLOPES.along(n, axes)) for n, weight in enumerate(self.slopes)]
        return [(self.values, (Measure.VALUES,) * axes), *slopes]

    def penalties(self, pinned: Sequence[Ends], weight: float = BOUNDARY_WEIGHT) -> Weighted:
        """What a fit minimises beside the norm: in energy, the boundary values that are free."""
        free = [n for n, ends in enumerate(pinned) if self.name == "energy" and not all(ends)]
        return [(weight, Measure.ENDS.along(axis, len(pinned))) for axis in free]

    def of(self, form: Measurable) -> float:
        """The norm of a function on the host, in units of its scale."""
        return form.largest() if self.is_pointwise else form.weighted_norm(self.parts)


L2, MAX, LOCAL = map(Norm, ("L2", "max", "local"))
