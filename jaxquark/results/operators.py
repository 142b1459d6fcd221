"""Python's operators and NumPy's ufuncs on results, where they make a new fit."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquark._util.arrays import is_traced
from jaxquark._util.placement import namespace
from jaxquark._util.precision import working_dtype
from jaxquark.calculus.formula import Operand, Outer, check_divisor, common_domain, composed
from jaxquark.calculus.refit import Refit
from jaxquark.calculus.roots import sign_changes
from jaxquark.formats.spaces import Space, derived

# The method for a function on the left, and for one on the right.
METHODS = {
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.true_divide: ("__truediv__", "__rtruediv__"),
    np.power: ("__pow__", "__rpow__"),
    np.negative: ("__neg__",),
    np.absolute: ("__abs__",),
    np.reciprocal: ("_reciprocal",),
}
SCALARS: tuple[type, ...] = (Number, np.ndarray, np.generic, jax.Array)


class Operators:
    """Formulas. Sums and multiples are a subclass's own, as they can be exact."""

    def _operand(self, verb: str) -> Operand:
        """This function on the host, or an error that says why `verb` cannot have it."""
        raise NotImplementedError

    @staticmethod
    def _of_fit(new: Refit, parts: Sequence[Operand]) -> Any:
        """What the user gets for a fit of a function of some parts."""
        raise NotImplementedError

    @property
    def real(self) -> Any:
        """The real part, as a formula."""
        return formula(np.real, (self,), "real", is_smooth=True)

    @property
    def imag(self) -> Any:
        """The imaginary part, as a formula."""
        return formula(np.imag, (self,), "imag", is_smooth=True)

    def __sub__(self: Any, other: Any) -> Any:
        return -(-self + other)

    def __rsub__(self: Any, other: Any) -> Any:
        return -self + other

    def __pos__(self) -> Any:
        return self

    def __rtruediv__(self, other: Any) -> Any:
        return quotient(other, self)

    def _reciprocal(self) -> Any:
        return 1 / self

    def __pow__(self, other: Any) -> Any:
        if isinstance(other, Operators):
            return formula(np.power, (self, other), "A power")
        p = _number(other)
        if p.real < 0:
            check_divisor(self._operand("A power"))
        return formula(np.power, (self, p), "A power", is_smooth=p.real % 1 == 0 == p.imag)

    def __rpow__(self, other: Any) -> Any:
        return formula(np.power, (other, self), "A power")

    def __abs__(self) -> Any:
        part = self._operand("abs")
        space, coefficients, kinks = part.function.space, part.function.coefficients, np.zeros(0)
        is_curve = isinstance(space, Space) and len(space.domain) == 1 and not space.link
        if is_curve and np.isrealobj(coefficients):
            space = derived(space, part.function.orders)
            columns = coefficients.reshape(len(space), -1).T if len(space) else ()
            kinks = np.r_[kinks, *(sign_changes(space, c, part.uncertainty) for c in columns)]
        return self._of_fit(composed(np.abs, [part], kinks=kinks), [part])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented
        if ufunc in METHODS:
            at = int(not isinstance(inputs[0], Operators))
            return getattr(inputs[at], METHODS[ufunc][at])(*inputs[:at], *inputs[at + 1 :])
        return formula(ufunc, inputs, f"np.{ufunc.__name__}")


def total(left: Operators, right: Any) -> Any:
    """A sum that cannot be exact."""
    return formula(operator.add, (left, right), "This sum", is_smooth=True)


def product(left: Operators, right: Any) -> Any:
    return formula(operator.mul, (left, right), "This product", is_smooth=True)


def quotient(left: Any, right: Operators) -> Any:
    verb = "A quotient by a function"
    common_domain([part._operand(verb) for part in (left, right) if isinstance(part, Operators)])
    check_divisor(right._operand(verb))
    return formula(operator.truediv, (left, right), verb, is_smooth=True)


def formula(
    g: Callable[..., Any],
    arguments: Sequence[Any],
    verb: str,
    tol: float | None = None,
    is_smooth: bool = False,
) -> Any:
    """The fit of g of functions and numbers."""
    numbers = [None if isinstance(x, Operators) else _number(x) for x in arguments]
    parts = [x._operand(verb) for x in arguments if isinstance(x, Operators)]

    def of_parts(f: Callable[..., Any], *values: Any) -> Any:
        rest = iter(values)
        return f(*(next(rest) if number is None else number for number in numbers))

    outer = None
    if isinstance(g, Operators):
        own = g._operand(verb)
        _check_inner(own, parts, len(arguments))
        outer = Outer(partial(of_parts, own.errors_at), own.uncertainty)
    first = next(x for x in arguments if isinstance(x, Operators))
    return first._of_fit(composed(partial(of_parts, g), parts, tol, is_smooth, outer=outer), parts)


def _check_inner(outer: Operand, parts: Sequence[Operand], count: int) -> None:
    axes = len(outer.function.space.domain)
    if count != axes or any(part.function.shape or part.function.is_complex for part in parts):
        raise ValueError(
            f"g is a result of {axes} variable(s), so compose needs as many parts, each with one "
            f"real output; got {count}. Pick an output first, as in compose(lambda v: v[0], a)."
        )


def _check_scalar(value: Any) -> None:
    """Refuse the other operand of an arithmetic operator, unless it is one number."""
    if not isinstance(value, SCALARS) or getattr(value, "shape", ()) != ():
        raise TypeError(
            f"A result can be combined with another, or with a scalar; got "
            f"{type(value).__name__}. Make a callable an approximant first, and for an array use "
            f"compose(lambda v: v * array, a)."
        )


def as_scalar(value: Any) -> Any:
    """One number in the working precision."""
    _check_scalar(value)
    dtype = np.result_type(working_dtype(), 1j if jnp.iscomplexobj(value) else 1)
    return namespace(value).asarray(value, dtype)


def is_plain_number(value: Any) -> bool:
    """Whether it is one finite real number that is not traced, which a link can take in."""
    is_concrete = isinstance(value, SCALARS) and not is_traced(value)
    return (
        is_concrete and not (np.iscomplexobj(value) or np.ndim(value)) and bool(np.isfinite(value))
    )


def _number(value: Any) -> complex:
    _check_scalar(value)
    if is_traced(value):
        raise TypeError(
            "A formula is a new fit, as is a sum or a multiple of a stored logarithm, so its "
            "numbers cannot be traced. Make it outside the trace, or apply it to the values a(x)."
        )
    number = complex(jax.device_get(value))
    return number if np.iscomplexobj(value) else number.real
