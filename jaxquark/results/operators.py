"""What results and their derivatives share, as it needs only their values on the host."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import Any

import jax
import numpy as np

from jaxquark._util.arrays import is_traced
from jaxquark._util.numbers import real
from jaxquark._util.precision import in_working_precision
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.derived import derived
from jaxquark.formats.space import Space
from jaxquark.results import algebra
from jaxquark.results.contours import contours
from jaxquark.results.formula import Operand, Outer, check_divisor, common_domain, composed
from jaxquark.results.refit import Refit
from jaxquark.results.roots import sign_changes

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


class Operators:
    """Formulas and contours. Sums and multiples are a subclass's own, as they can be exact."""

    def _operand(self, verb: str) -> Operand:
        """This function on the host, or an error that says why `verb` cannot have it."""
        raise NotImplementedError

    def contours(self, level: float = 0) -> list[np.ndarray]:
        """The curves across which a real function of two variables passes a level.

        Each is a polyline of shape (n, 2), in float64, whose points lie on the curve. A closed one
        ends on its first point.
        """
        level = real("level", level)
        return contours((self._operand if level else self._with_same_roots)("contours"), level)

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

    def _with_same_roots(self, verb: str) -> Operand:
        """A function whose roots are those of this one, and easier to find."""
        return self._operand(verb)

    def __abs__(self) -> Any:
        part = self._operand("abs")
        space, coefficients, kinks = part.function.space, part.function.coefficients, np.zeros(0)
        is_curve = isinstance(space, Space) and len(space.domain) == 1 and not space.link
        if is_curve and np.isrealobj(coefficients):
            space = derived(space, part.function.orders)
            columns = coefficients.reshape(len(space), -1).T if len(space) else ()
            kinks = np.r_[kinks, *(sign_changes(space, c, part.uncertainty) for c in columns)]
        return as_result(composed(np.abs, [part], kinks=kinks), [part])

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
        outer = Outer(partial(of_parts, own.errors_at), own.uncertainty.grade)
    return as_result(composed(partial(of_parts, g), parts, tol, is_smooth, outer=outer), parts)


def _check_inner(outer: Operand, parts: Sequence[Operand], count: int) -> None:
    axes = len(outer.function.space.domain)
    if count != axes or any(part.function.shape or part.function.is_complex for part in parts):
        raise ValueError(
            f"g is a result of {axes} variable(s), so compose needs as many parts, each with one "
            f"real output; got {count}. Pick an output first, as in compose(lambda v: v[0], a)."
        )


def as_result(new: Refit, parts: Sequence[Operand]) -> Any:
    """An approximant or a train, with the parts' policy outside if they agree."""
    (space, coefficients, outcome, _), policies = new.fit, {part.outside for part in parts}
    outside = policies.pop() if len(policies) == 1 else "nan"
    with jax.core.eval_context():  # the result is concrete even if it is made under a trace
        rounded = in_working_precision(coefficients)
    return on_space(space, rounded, outside, outcome)._with(new.uncertainty)


@singledispatch
def on_space(space: Any, coefficients: Any, outside: str, outcome: Outcome) -> Any:
    """The result of the format that the space has. Each format registers its own."""
    raise NotImplementedError


def _number(value: Any) -> complex:
    algebra.check_scalar(value)
    if is_traced(value):
        raise TypeError(
            "A formula is a new fit, as is a sum or a multiple of a stored logarithm, so its "
            "numbers cannot be traced. Make it outside the trace, or apply it to the values a(x)."
        )
    number = complex(jax.device_get(value))
    return number if np.iscomplexobj(value) else number.real
