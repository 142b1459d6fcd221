"""`fit_scattered` against SciPy's least-squares spline with the best number of uniform knots.

The spline's knots are chosen by the true error, which no user could do. Errors are root mean
squares against the function without noise, on fresh points. Pass names to run only those.
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np
from scipy.interpolate import LSQBivariateSpline

import jaxquark as jq

SAMPLES, NOISE = 20_000, 0.01
KNOTS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 24)  # inner ones, along each axis
FUNCTIONS = {
    "cone": lambda x, y: np.hypot(x - 0.3, y - 0.6),
    "corner, r^(1/2)": lambda x, y: np.hypot(x, y) ** (1 / 2),
    "corner, r^(2/3)": lambda x, y: np.hypot(x, y) ** (2 / 3),
    "L-shape": lambda x, y: np.hypot(x, y) ** (2 / 3) * np.sin(2 / 3 * np.arctan2(y, x)),
    "edge": lambda x, y: np.sqrt(x) * np.cos(2 * y),
    "smooth": lambda x, y: np.sin(5 * x) * np.cos(4 * y + x**2),
}


def true_error(fit: Callable, f: Callable) -> float:
    x, y = np.random.default_rng(1).random((2, 50_000))
    return float(np.sqrt(np.mean((fit(x, y) - f(x, y)) ** 2)))


def spline(points: np.ndarray, values: np.ndarray, count: int) -> Callable:
    knots = np.linspace(0, 1, count + 2)[1:-1]
    return LSQBivariateSpline(*points.T, values, knots, knots, bbox=[0, 1, 0, 1]).ev


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        "| Function | Terms | True error | Best spline: coefficients | True error | Ratio "
        "| CPU time |\n|---|---|---|---|---|---|---|"
    )
    for name in sys.argv[1:] or FUNCTIONS:
        f, random = FUNCTIONS[name], np.random.default_rng(list(name.encode()))
        points = random.random((SAMPLES, 2))
        values = f(*points.T) + NOISE * random.normal(size=SAMPLES)
        start = time.process_time()
        a = jq.fit_scattered(points, values, domain=[(0, 1), (0, 1)])
        seconds, ours = time.process_time() - start, true_error(a, f)
        best, count = min((true_error(spline(points, values, n), f), n) for n in KNOTS)
        print(
            f"| {name} | {a.size} | {ours:.2e} | {(count + 4) ** 2} | {best:.2e} "
            f"| {ours / best:.2f} | {seconds:.0f} s |",
            flush=True,
        )


if __name__ == "__main__":
    main()
