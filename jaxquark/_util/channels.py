"""A function's outputs as real columns of moderate size, and the way back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact


class Channels(NamedTuple):
    """How real columns stand for outputs: over `scale`, and a complex output as two columns.

    The scale keeps squares from overflowing or vanishing, whatever the user's units.
    """

    shape: tuple[int, ...]
    is_complex: bool
    scale: float

    def restore(self, columns: Float[np.ndarray, "n channels"]) -> Inexact[np.ndarray, "n *shape"]:
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(columns * self.scale)
        values = values.view(complex) if self.is_complex else values
        return values.reshape(len(values), *self.shape)


def real_columns(values: Inexact[np.ndarray, "*m outputs"]) -> Float[np.ndarray, "*m channels"]:
    """Values in float64, each complex output as its real and its imaginary part."""
    return np.ascontiguousarray(values, np.result_type(values, float)).view(float)
