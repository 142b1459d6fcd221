"""The norms of errors: sums of mean squares of values and of slopes, or the largest value."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxquark.domain.axes import Domain, Warp
from jaxquark.formats.host_forms import HostForm, host_form
from jaxquark.formats.spaces import Space, TrainSpace
from jaxquark.frame.boundary import Ends
from jaxquark.poly.design_matrix import Measure, Weighted

POINTWISE = ("local", "max", "relative")
NAMES = ("L2", "H1", *POINTWISE)  # that users can ask for
# The energy norm hardly sees boundary values, and without reaction it misses a constant. So their
# mean square joins it when terms are fitted, with a weight that keeps their error well below tol.
BOUNDARY_WEIGHT = 200
WIDEST = 1e60  # side of a domain in H1, and the reciprocal of the narrowest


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
        return self.name in POINTWISE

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

    def of(self, form: HostForm) -> float:
        """The norm of a function on the host, in units of its scale."""
        return form.largest() if self.is_pointwise else form.weighted_norm(self.parts)


L2 = Norm("L2")


def check_train(name: Any) -> None:
    if isinstance(name, str) and name in ("H1", "local"):
        raise ValueError(
            f"A tensor train has no fit in {name}. Use norm='L2', 'max' or 'relative'."
        )


def norm_for(space: Space | TrainSpace, coefficients: np.ndarray, name: Any, has_tol: bool) -> Norm:
    """A user's `norm` for an expansion that does not know its own.

    A root is refused in the relative norm, unless the user has asked for no tolerance.
    """
    if space.link and name not in (None, "relative"):
        raise ValueError(
            f"This approximant stores a logarithm, so its norm is 'relative'; got {name!r}. Leave "
            f"norm out, or approximate it anew."
        )
    if isinstance(space, TrainSpace):
        check_train(name)
    elif name is None and space.has_leaves:
        name = "local"
    if (norm := Norm.named("relative" if space.link else name, space.domain)).name != "relative":
        return norm
    expansion = host_form(space, coefficients)
    ends = expansion.ranges() * expansion.scale
    if space.link:  # the values over their derivative in the sum
        scale, offset = np.array(space.link)
        with np.errstate(over="ignore"):
            ends = 1 + offset / scale * np.exp(-ends * (offset != 0))
    least = abs(ends).min(axis=0) * (np.sign(ends).prod(axis=0) > 0)
    least = least.reshape(-1, 1 + expansion.channels.is_complex).max(axis=1).min()
    if not least > 0 and (has_tol or not space.link):
        raise ValueError(
            "This approximant has a root, where a relative tolerance cannot hold. Approximate it "
            "anew with norm='max', or with norm='relative' and atol."
        )
    unit = min(least or 1, 1) if space.link else least
    return norm._replace(unit=float(unit), is_logarithmic=bool(space.link))
