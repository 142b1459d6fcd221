"""`fit_scattered` against SciPy's least-squares spline with the best number of uniform knots.

The spline's knots are chosen by the true error, which no user could do. Errors are root mean
squares against the function without noise, on fresh points. Pass names to run only those.
"""

import sys
from collections.abc import Callable

import jax
import numpy as np
from scipy.interpolate import LSQBivariateSpline

import jaxquark as jq
from experiments.report import print_table, timed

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


def row(name: str) -> list:
    f, random = FUNCTIONS[name], np.random.default_rng(list(name.encode()))
    points = random.random((SAMPLES, 2))
    values = f(*points.T) + NOISE * random.normal(size=SAMPLES)
    a, seconds = timed(lambda: jq.fit_scattered(points, values, domain=[(0, 1), (0, 1)]))
    ours = true_error(a, f)
    best, count = min((true_error(spline(points, values, n), f), n) for n in KNOTS)
    sizes = a.size, f"{ours:.2e}", (count + 4) ** 2, f"{best:.2e}"
    return [name, *sizes, f"{ours / best:.2f}", f"{seconds:.0f} s"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    sizes = ["Terms", "True error", "Best spline: coefficients", "True error"]
    print_table(["Function", *sizes, "Ratio", "CPU time"], map(row, sys.argv[1:] or FUNCTIONS))


if __name__ == "__main__":
    main()
