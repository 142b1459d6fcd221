"""Does a fit in L2 ever claim a tolerance that it has missed? 300 random functions tell.

python -m tests.trials.random_functions [count] [first seed]
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxquark as jq
from experiments.report import print_table
from tests.support.battery import Case, true_error

Feature = tuple[Callable[..., np.ndarray], list[tuple[int, float]]]  # and its (axis, place) pairs

ORDER = 10  # Gauss points on each panel; with four, the error in a thin layer is off by a fifth


def feature(random: np.random.Generator, axes: int, narrowest: float = 0) -> Feature:
    """An edge, corner, kink, layer, peak or wave, at a random place and scale."""
    kind = random.choice(["edge", "corner", "kink", "layer", "peak", "wave"])
    axis, corner, centre = random.integers(axes), random.integers(2, size=axes), random.random(axes)
    power, slopes = random.uniform(0.3, 2.5), random.normal(size=axes)

    def distance(x: tuple, point: np.ndarray) -> np.ndarray:
        return np.sqrt(sum((t - c) ** 2 for t, c in zip(x, point)))

    def phase(x: tuple) -> np.ndarray:
        return sum(slope * t for slope, t in zip(slopes, x))

    if kind in ("edge", "kink"):
        place = corner[axis] if kind == "edge" else centre[axis]
        return lambda *x: abs(x[axis] - place) ** power * np.cos(phase(x)), [(axis, place)]
    if kind == "corner":
        return lambda *x: distance(x, corner) ** power, list(enumerate(corner))
    if kind == "layer":
        width, side = 10 ** random.uniform(-6, -1), corner[axis]
        return lambda *x: np.exp(phase(x) / 2 - abs(x[axis] - side) / width), [(axis, side)]
    if kind == "peak":
        width = max(10 ** random.uniform(-3.5 if axes == 1 else -2.3, -1), narrowest)
        shape = (lambda s: np.exp(-s)) if random.random() < 0.5 else (lambda s: 1 / (1 + s))
        return lambda *x: shape((distance(x, centre) / width) ** 2), list(enumerate(centre))
    frequency = 10 ** random.uniform(0.5, 2.5 if axes == 1 else 1.6)
    return lambda *x: np.sin(frequency * phase(x) + power), []


def random_sum(random: np.random.Generator, axes: int, feature: Callable[..., Feature]) -> Case:
    """Of one to three features, whose heights are from 0.1 to 10."""
    features = [feature(random, axes) for _ in range(random.integers(1, 4))]
    heights = 10 ** random.uniform(-1, 1, len(features))
    places = [pair for _, pairs in features for pair in pairs]
    rough = tuple(tuple({float(p) for a, p in places if a == axis}) for axis in range(axes))
    return Case(lambda *x: sum(h * f(*x) for h, (f, _) in zip(heights, features)), rough)


def random_case(seed: int) -> tuple[Case, float]:
    """Tolerances are from 1e-9 to 1e-3."""
    random = np.random.default_rng(seed)
    return random_sum(random, 1 + seed % 2, feature), 10 ** random.uniform(-9, -3)


def judge(
    cases: Callable[[int], tuple[Case, float]],
    seeds: range,
    measure: Callable[..., float],
    **options: str,
) -> None:
    """Fit the case of each seed, measure the true error, and print the misses and a summary."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)  # the table reports what they say
    rows = []
    for seed in seeds:
        case, tol = cases(seed)
        start = time.process_time()
        a = jq.approximate(case.f, case.domain, tol=tol, **options)
        seconds, error = time.process_time() - start, measure(case, a)
        rows.append((a.converged, error / tol, a.error / error, a.size, a.samples, seconds))
        if not a.converged or error > tol:
            print(f"seed {seed}: tol {tol:.1e}, true error {error:.1e}, {a}", flush=True)
    converged, misses, estimates, sizes, samples, seconds = map(np.array, zip(*rows))
    telling = estimates[misses > 0.01]
    results = {
        "Converged": f"{converged.sum()} of {len(seeds)}",
        "Converged with a true error above 2 tol": np.sum(converged & (misses > 2)),
        "Largest true error over tol, where converged": f"{misses[converged].max():.2f}",
        "`a.error` over the true error": f"{telling.min():.2f} to {telling.max():.2f}",
        "Terms, median and most": f"{np.median(sizes):.0f} and {sizes.max():,}",
        "Samples, median and most": f"{np.median(samples):,.0f} and {samples.max():,}",
        "CPU seconds, median and most": f"{np.median(seconds):.1f} and {seconds.max():.1f}",
    }
    print_table(["Measure", "Result"], results.items())


def main(count: int = 300, first: int = 0) -> None:
    judge(random_case, range(first, first + count), partial(true_error, order=ORDER), norm="L2")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
