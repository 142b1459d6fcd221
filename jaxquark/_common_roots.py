"""The verb that solves two equations in two variables."""

from typing import Any

import numpy as np

from jaxquark.results import common_roots as method
from jaxquark.results.derivative import with_same_roots
from jaxquark.results.operators import Operators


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
