"""The verbs that take several results: `compose` and `common_roots`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxquark.calculus import common_roots as method
from jaxquark.calculus.derivatives import with_same_roots
from jaxquark.results.operators import Operators, formula


def compose(g: Callable[..., Any], *parts: Any, tol: float | None = None) -> Any:
    """Approximate x ↦ g(a(x), b(x), ...), without calling the parts' own functions again.

    The result is a `TensorTrain` if a part is one, and otherwise an `Approximant`. Its `error`
    includes what the parts' errors become under g, and its norm is that of the least accurate part.
    A part whose error is not known, as after `jit`, counts as exact.

    Args:
        g: Any callable that takes one value of each part: a number, or an array for several
            outputs. As in `approximate` it gets many at once if it can, and may return several.
        *parts: Results of any kind on one domain. Numbers are passed on to g.
        tol: The relative error that the result may have in all. By default the fit adds a little
            less than the tolerance of the least accurate part to what the parts bring.

    Example:
        >>> import numpy as np
        >>> from jaxquark import approximate
        >>> a = approximate(np.sqrt, (0, 1), tol=1e-8)
        >>> round(float(compose(np.hypot, a, 1 - a)(0.09)), 6)
        0.761577
    """
    if not callable(g):
        raise TypeError(f"g must be callable, as in compose(np.exp, a); got {type(g).__name__}.")
    if not any(isinstance(part, Operators) for part in parts):
        raise TypeError(
            f"compose needs a result, such as an approximant, after g, as in compose(np.exp, "
            f"a); got {[type(part).__name__ for part in parts]}. For a callable, use approximate."
        )
    return formula(g, parts, "compose", tol)


def common_roots(a: Any, b: Any) -> np.ndarray:
    """The points at which two real functions of two variables are both zero, each once.

    The result has a row (x, y) for each, ascending in x and then in y. A point counts if both are
    within their errors of zero there. Where such points fill a curve or an area, they are left out
    with a warning.

    Args:
        a, b: Results on one domain. The two first derivatives of a function
            give its critical points.

    Example:
        >>> from jaxquark import approximate
        >>> a = approximate(lambda x, y: (x - 0.25) ** 2 + (x - y) ** 2)
        >>> common_roots(a.derivative(1, 0), a.derivative(0, 1)).round(6).tolist()
        [[0.25, 0.25]]
    """
    if not (isinstance(a, Operators) and isinstance(b, Operators)):
        raise TypeError(
            f"common_roots takes two results, such as approximants; got {type(a).__name__} and "
            f"{type(b).__name__}. Make a callable one with approximate."
        )
    return method.common_roots([with_same_roots(part._operand("common_roots")) for part in (a, b)])
