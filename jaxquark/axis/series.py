"""The Legendre or Fourier series of functions of one variable, as far as an error asks for."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.system import Functions
from jaxquark.frame.atoms import sines

BLOCK = 32  # elements that are formed at a time, so that a long series takes little memory


def orthonormal_series(
    elements: Dictionary, functions: Sequence[Functions], weights: np.ndarray, error_sq: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The first coefficients in orthonormal polynomials, and the rest on a Gauss rule.

    None if all the elements leave a larger error, in which each function has its weight.
    """
    t, masses = elements.rule(functions[0].meshes[0], functions[0].coefficients.shape[1] - 1)
    roots, series = np.sqrt(masses), []
    rest = np.hstack([f(t[:, None]) for f in functions]) * roots[:, None]
    for rows in _waves(elements, t) if elements.atoms.wave.any() else _legendre(len(elements), t):
        rows *= roots
        series.append(rows @ rest)
        rest -= rows.T @ series[-1]
        if np.sum((rest * weights) ** 2) <= error_sq:
            return np.concatenate(series), rest
    return None


def _legendre(count: int, t: np.ndarray) -> Iterator[np.ndarray]:
    x, lower, current = 2 * t - 1, 0 * t, np.ones_like(t)
    for first in range(0, count, BLOCK):
        rows = np.empty((min(BLOCK, count - first), len(t)))
        for n, row in enumerate(rows, first):
            np.multiply(current, np.sqrt(2 * n + 1), out=row)
            lower, current = current, (2 * n + 1) / (n + 1) * x * current - n / (n + 1) * lower
        yield rows


def _waves(elements: Dictionary, t: np.ndarray) -> Iterator[np.ndarray]:
    for first in range(0, len(elements), BLOCK):
        own = elements.atoms.take(slice(first, first + BLOCK))
        yield sines(t, own.frequencies, own.phases).T + (own.wave == 0)[:, None]
