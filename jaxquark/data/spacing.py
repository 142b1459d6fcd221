"""Changes of variable that make very uneven coordinates nearly even."""

from collections.abc import Callable
from functools import partial

import numpy as np

Stretch = Callable[[np.ndarray], np.ndarray]  # maps the unit interval to itself

UNEVEN = 0.15  # the largest distance of coordinates from even ones that needs no change
FEWEST = 6  # coordinates from which their spacing tells something


def stretches(t: np.ndarray, is_periodic: bool) -> list[Stretch]:
    """The identity, and for uneven coordinates a logarithm from one end or from the middle."""
    t, identity = np.unique(t), np.asarray
    if is_periodic or len(t) < FEWEST:
        return [identity]

    def unevenness(stretch: Stretch) -> float:
        u = stretch(t)
        return abs((u - u[0]) / (u[-1] - u[0]) - np.linspace(0, 1, len(t))).max()

    if unevenness(identity) < UNEVEN:
        return [identity]
    low, first, median, third, high = np.quantile(t, np.linspace(0, 1, 5))
    tried: list[Stretch] = [partial(_asinh, median, (third - first) / n) for n in (2, 20)]
    for near, far in (low, high), (high, low):
        if (share := (median - near) / (far - near)) < 1 / 2:  # the median goes to the middle
            pole = (near - far) * share**2 / (1 - 2 * share)
            tried.append(partial(_logarithm, near, pole))
    return [identity, min(tried, key=unevenness)]


def _asinh(centre: float, scale: float, t: np.ndarray) -> np.ndarray:
    return _on_unit(lambda t: np.arcsinh((t - centre) / scale), t)


def _logarithm(end: float, pole: float, t: np.ndarray) -> np.ndarray:
    """With its pole so far from the end. Beyond the end, it is mirrored."""
    return _on_unit(lambda t: np.sign(t - end) * np.log1p(abs((t - end) / pole)), t)


def _on_unit(function: Stretch, t: np.ndarray) -> np.ndarray:
    low, high = function(np.array([0.0, 1.0]))
    return (function(t) - low) / (high - low)
