"""Two classic problems of sensitivity analysis, with indices that owe nothing to the library."""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import jaxquark as jq

OFFSETS = np.r_[0, 0.5, 3, 9, np.linspace(20, 99, 16)]
RANGES = (63070, 115600), (990, 1110), (63.1, 116), (700, 820), (1120, 1680), (9855, 12045)
RADIUS, REACH = (0.1, 0.0161812), (7.71, 1.0056)  # of the well, and the logarithm of its influence


class Model(NamedTuple):
    f: Callable[..., np.ndarray]
    domain: list
    dists: list
    indices: Callable[[], np.ndarray]  # first-order and total


def of_product(means, variances):
    """The mean, the variance and both kinds of index of a product of independent factors."""
    ratios = np.array(variances) / np.square(means)
    whole = np.prod(1 + ratios) - 1
    indices = np.array([ratios / whole, ratios / (1 + ratios) * (1 + whole) / whole])
    return np.prod(means), np.prod(means) ** 2 * whole, indices


def g_function(*x):
    return reduce(np.multiply, ((abs(4 * t - 2) + c) / (1 + c) for t, c in zip(x, OFFSETS)))


def borehole(rw, r, tu, hu, tl, hl, length, kw):
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


@cache
def borehole_indices():
    """By a tensor Gauss rule, whose nodes follow each distribution."""
    (z, hermite), (u, legendre) = special.roots_hermitenorm(10), special.roots_legendre(5)
    nodes = [RADIUS[0] + RADIUS[1] * z, np.exp(REACH[0] + REACH[1] * z)]
    nodes += [low + (high - low) * (u + 1) / 2 for low, high in RANGES]
    weights = np.ix_(*(w / w.sum() for w in [hermite] * 2 + [legendre] * 6))
    values, axes = borehole(*np.ix_(*nodes)), set(range(8))

    def mean(array, over):
        return reduce(lambda a, n: (a * weights[n]).sum(n, keepdims=True), over, array)

    def variance(given):
        return mean((mean(values, axes - given) - mean(values, axes)) ** 2, axes).item()

    first, others = ([variance(own({n})) for n in axes] for own in (set, axes.difference))
    return np.array([first, variance(axes) - np.array(others)]) / variance(axes)


MODELS = {
    "g function": Model(
        g_function,
        [(0, 1)] * 20,
        [stats.uniform()] * 20,
        lambda: of_product(np.ones(20), 1 / (3 * (1 + OFFSETS) ** 2))[2],
    ),
    "borehole": Model(
        borehole,
        [(0.01, 0.19), jq.LogAxis(10, 5e5), *RANGES],
        [stats.norm(*RADIUS), stats.lognorm(REACH[1], scale=np.exp(REACH[0]))]
        + [stats.uniform(low, high - low) for low, high in RANGES],
        borehole_indices,
    ),
}
