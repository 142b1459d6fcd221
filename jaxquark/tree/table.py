"""The local errors of finitely many nodes: all that growth and the exact optimum read."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

NONE = -1  # in place of a node's number

# Errors this close count as tied. Equal sums that were added in another order differ by less.
TIE = 1 + 2.0**-47

# Errors are scaled into [2^-RANGE, 2^RANGE], where sums of them and of their reciprocals are safe.
RANGE = 960


class ErrorTable(NamedTuple):
    """Numbered nodes. The root is 0, and a node comes before its copies.

    A node without children is a dead end: refining it would only raise its degree.
    """

    dimension: int
    children: Int[np.ndarray, "node axis 3"]  # for each move, filled up with NONE
    axis: Int[np.ndarray, " node"]  # the move that growth makes
    floor: Float[np.ndarray, " node"]
    first: Int[np.ndarray, " node"]
    last: Int[np.ndarray, " node"]
    excess: Float[np.ndarray, " entry"]  # e_p - floor for p = 0, 1, ..., from `first` to `last`
    exponent: int  # the true errors are 2^exponent times these

    def error(self, node: np.ndarray | slice | int, degree: np.ndarray | int) -> np.ndarray:
        """The scaled local error e_p."""
        entry = np.minimum(self.first[node] + degree, self.last[node])
        return self.floor[node] + self.excess[entry]

    def unscaled(self, errors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.ldexp(errors, self.exponent)


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order: one row for each number, and each row's number.

    The columns are packed into one key, which sorts many times faster than rows do.
    """
    key, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        column = column - column.min(initial=0)
        span = int(column.max(initial=0)) + 1
        if size * span >= 2**63:
            key, column = (np.unique(part, return_inverse=True)[1] for part in (key, column))
            size = span = len(key)
        key, size = key * span + column, size * span
    values, number = np.unique(key, return_inverse=True)
    example = np.empty(len(values), np.int64)
    example[number] = np.arange(len(key))
    return example, number
