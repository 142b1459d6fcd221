"""What ten times the data cost `fit_grid` and `fit_scattered`.

Times are CPU times after a warm-up. The memory is the peak of Python's and NumPy's allocations,
taken in the same run, which slows the small fits a little.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from matplotlib.cbook import get_sample_data

import jaxquark as jq
from experiments.report import print_table, traced

Job = Callable[[], jq.Approximant]


def elevation(samples: int) -> Job:
    """A corner of matplotlib's elevation model: more data need more terms."""
    side = round(samples**0.5)
    values = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:side, :side]
    return partial(jq.fit_grid, [np.arange(side)] * 2, values, tol=0.01)


def cone_on_grid(samples: int) -> Job:
    x = np.linspace(0, 1, round(samples**0.5))
    return partial(jq.fit_grid, (x, x), np.hypot(x[:, None] - 0.3, x - 0.6), tol=1e-3)


def noisy_cone(samples: int) -> Job:
    random = np.random.default_rng(0)
    points = random.random((samples, 2))
    values = np.hypot(*(points - [0.3, 0.6]).T) + 0.01 * random.normal(size=samples)
    return partial(jq.fit_scattered, points, values)


def _series(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Waves with noise: a longer series needs more terms."""
    t = np.arange(samples)
    signal = np.sin(t / 3000) + 0.3 * np.sin(t / 170) * np.cos(t / 1e5)
    return t, signal + 0.05 * np.random.default_rng(0).normal(size=samples)


def series_on_grid(samples: int) -> Job:
    return partial(jq.fit_grid, *_series(samples), atol=0.051)


def scattered_series(samples: int) -> Job:
    return partial(jq.fit_scattered, *_series(samples))


def row(make: Callable[[int], Job], samples: int) -> list:
    (seconds, memory), (longer, more) = traced(make(samples)), traced(make(10 * samples))
    growth = f"{longer / seconds:.1f}×", f"{more / memory:.1f}×"
    return [
        make.__name__.replace("_", " "),
        samples,
        f"{seconds:.1f} s",
        f"{memory:.0f} MB",
        *growth,
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cone_on_grid(100)()
    makers = elevation, cone_on_grid, noisy_cone, series_on_grid, scattered_series
    rows = map(row, makers, (10_000, 50_000, 2_000, 100_000, 100_000))
    print_table(["Data", "Samples", "Time", "Memory", "10×: time", "10×: memory"], rows)


if __name__ == "__main__":
    main()
