"""Does cross approximation ever claim a tolerance that it has missed? Random functions tell.

    python -m tests.trials.random_crosses frugal [count] [first seed]    one and two variables
    python -m tests.trials.random_crosses many [count] [first seed]      three to six, in L2
    python -m tests.trials.random_crosses local [count] [first seed]     the same, judged at points

Interior peaks are at least as wide as the manual says that the first look needs. Layers and
singularities on the boundary are of any width.
"""

import sys
from functools import partial

import numpy as np

from tests.support.battery import Case, true_error
from tests.support.battery_many import local_error, relative_error
from tests.trials.random_functions import ORDER, Feature, judge, random_sum

KINDS = "edge", "kink", "jump", "layer", "narrowing", "corner layer", "cone", "peak", "wave"
NARROWEST = {1: 0.02, 2: 0.04, 3: 0.04, 4: 0.06, 5: 0.08, 6: 0.1}  # peak, by its axes


def feature(random: np.random.Generator, axes: int) -> Feature:
    """One of `KINDS`, in some of the variables, times a smooth function of all."""
    kind = random.choice(KINDS)
    own = random.permutation(axes)[: random.integers(min(2, axes), axes + 1)]
    if kind in ("edge", "kink", "jump", "layer"):
        own = own[:1]
    elif kind != "peak" and kind != "wave":
        own = own[: 2 + (kind != "narrowing")]
    is_inside = kind in ("kink", "jump", "peak") or kind == "cone" and axes < 3
    centre = random.random(len(own)) if is_inside else random.integers(2, size=len(own))
    power, slopes = random.uniform(0.3, 2.5), random.normal(size=axes) / np.sqrt(axes)
    thin, wide = 10 ** random.uniform(-5, -1), NARROWEST[len(own)] * 5 ** random.random()
    frequency = 10 ** random.uniform(0.5, 2.5 if axes == 1 else 1.5)
    is_gaussian = random.random() < 0.7

    def f(*x: np.ndarray) -> np.ndarray:
        offsets = [x[n] - c for n, c in zip(own, centre)]
        r, phase = np.sqrt(sum(t**2 for t in offsets)), sum(map(np.multiply, slopes, x))
        if kind == "wave":
            return np.sin(frequency * sum(slopes[n] * x[n] for n in own) + power)
        if kind == "jump":
            return np.cos(phase) * (offsets[0] >= 0)
        if kind == "narrowing":
            return np.exp(phase - abs(offsets[0]) / (thin**0.5 * (1e-9 + abs(offsets[-1]) ** 0.5)))
        if kind in ("layer", "corner layer"):
            return np.exp(phase - r / (thin ** (1 / len(own)) * np.exp(phase / 2)))
        if kind == "peak":
            return np.exp(-((r / wide) ** 2)) if is_gaussian else 1 / (1 + (r / wide) ** 2)
        return r**power * np.cos(phase)

    return f, [] if kind == "wave" else list(zip(own, centre))


def frugal_case(seed: int) -> tuple[Case, float]:
    """A quarter have one variable. Tolerances are from 1e-9 to 1e-3."""
    random = np.random.default_rng(seed)
    return random_sum(random, 1 + (seed % 4 > 0), feature), 10 ** random.uniform(-9, -3)


def many_case(seed: int) -> tuple[Case, float]:
    """Tolerances are from 1e-7 to 1e-3."""
    random = np.random.default_rng(seed)
    return random_sum(random, 3 + seed % 4, feature), 10 ** random.uniform(-7, -3)


def main(which: str, count: int | None = None, first: int = 0) -> None:
    if which == "frugal":
        seeds = range(first, first + (count or 500))
        judge(frugal_case, seeds, partial(true_error, order=ORDER), sampling="frugal", norm="L2")
    elif which == "many":
        seeds = range(first, first + (count or 200))
        judge(many_case, seeds, partial(relative_error, power=15), norm="L2")
    else:
        judge(many_case, range(first, first + (count or 200)), partial(local_error, count=20_000))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
