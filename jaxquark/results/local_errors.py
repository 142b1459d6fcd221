"""How far a fit may be from its function on a cell, as far as its diagnostics tell."""

import numpy as np

from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.host_train import HostForm

PEAK_FACTOR = 2  # the true largest error, over the one that was found
CELL_FACTOR = 10  # how far the error on a cell may rise above its root mean square there
CEILING = 3  # times √error: at a pole or a jump the error is large, but so is the function


def local_errors(
    unit: HostForm, volumes: np.ndarray, outcome: Outcome
) -> tuple[np.ndarray, np.ndarray]:
    """The likely and the possible error of the sum of terms on cells, in units of its scale.

    A mean square bounds it as if all of the error were on that one cell.
    """
    error, norm = outcome.error or 0, outcome.norm
    if norm and norm.is_pointwise:
        error = error if error < np.inf else outcome.tolerance or 0  # that holds away from roots
        bound = norm.absolute(error, norm.of(unit) * unit.scale) / unit.scale
        return (np.full_like(volumes, bound * (1 + 1 / PEAK_FACTOR)),) * 2
    size, peak = unit.norm(), (outcome.max_error or 0) / unit.scale
    possible = np.minimum(PEAK_FACTOR * peak, CELL_FACTOR * error * size / np.sqrt(volumes))
    return np.minimum(possible, CEILING * np.sqrt(error) * size), possible


def ceiling_of(errors: np.ndarray, values: np.ndarray) -> float:
    """The most that an error is likely to be where the values are small, from some of both."""
    return CEILING * float(np.sqrt(np.mean(errors)) * np.sqrt(np.mean(abs(values))))
