"""The maximum and the relative norm on special and random functions, and infinite axes.

Name sections as arguments to run only those. True errors come from SciPy and from grids that know
where each function is rough.
"""

import sys
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.special

import jaxquark as jq
from experiments.report import print_table, timed
from tests.support.battery import Case, graded_rule
from tests.trials.random_functions import random_case

POINTS, FUNCTIONS = 100_000, 300
TIGHTEST = {1: 1e-8, 2: 1e-6}  # by the axes; below it many cusps outrun the spacing of floats
SPECIAL = {
    "K_ν(x)": (scipy.special.kv, [(0, 5), jq.LogAxis(1e-3, 50)], 1e-8),
    "`gammaincinv`": (scipy.special.gammaincinv, [(0.1, 10), jq.LogAxis(1e-6, 0.99)], 1e-6),
    "`gammaincinv`, plain sides": (scipy.special.gammaincinv, [(0.1, 10), (1e-6, 0.99)], 1e-6),
    "erfc": (scipy.special.erfc, [(0, 20)], 1e-10),
}
INTEGRALS = {
    "x³/(eˣ − 1) from 0": (lambda x: x**3 / np.expm1(x), (0, np.inf), np.pi**4 / 15),
    "1/(1 + x²)": (lambda x: 1 / (1 + x * x), (-np.inf, np.inf), np.pi),
    "exp(−x²)": (lambda x: np.exp(-x * x), (-np.inf, np.inf), np.pi**0.5),
    "(1 + x)^−1.5 from 0": (lambda x: (1 + x) ** -1.5, (0, np.inf), 2),
}


def largest_relative_error(f: Callable[..., np.ndarray], a: jq.Approximant, count: int) -> float:
    """At the corners, and at random points: half even in x, and half in log x if x is positive."""
    random, points = np.random.default_rng(0), []
    for n, (low, high) in enumerate(a.domain):
        x = random.uniform(low, high, count)
        if low > 0:
            x = np.where(random.random(count) < 0.5, x, low * (high / low) ** random.random(count))
        points.append(np.r_[x, np.where(np.arange(4) >> n & 1, high, low)])
    return float(np.max(abs(a(*points) / f(*points) - 1)))


def special() -> Iterator[tuple]:
    yield "Function", "tol", "Terms", "Converged", "`error`", "True error", "Seconds"
    for name, (f, domain, tol) in SPECIAL.items():
        a, seconds = timed(
            lambda f=f, d=domain, t=tol: jq.approximate(f, d, tol=t, norm="relative")
        )
        errors = (f"{error:.1e}" for error in (a.error, largest_relative_error(f, a, POINTS)))
        yield name, f"{tol:.0e}", a.size, a.converged, *errors, seconds


def integrals() -> Iterator[tuple]:
    yield "Relative error of the integral (terms)", "1e-06", "1e-10", "1e-12"
    for name, (f, side, exact) in INTEGRALS.items():
        fits = [jq.approximate(f, side, tol=tol) for tol in (1e-6, 1e-10, 1e-12)]
        yield name, *(f"{abs(a.integral() / exact - 1):.0e} ({a.size})" for a in fits)


def random_problem(seed: int, norm: str) -> tuple[Case, float, float]:
    """A random function, every third with a jump, and its tol and atol.

    For the relative norm it is raised to a power of up to 40 decades, lifted to just above zero, or
    given an `atol`.
    """
    (case, tol), random = random_case(seed), np.random.default_rng([1, seed])
    axis, place, height = random.integers(len(case.rough)), random.random(), random.normal()
    height, rough = height * (seed % 3 == 0), list(case.rough)
    rough[axis] += (place,) * bool(height)

    def f(*x: np.ndarray) -> np.ndarray:
        return case.f(*x) + height * (x[axis] >= place) * np.cos(sum(x))

    values, kind = f(*np.meshgrid(*dense_lines(rough), sparse=True)), random.integers(3)
    low, span, tol = values.min(), np.ptp(values), max(tol, TIGHTEST[len(rough)])
    if norm == "max" or kind == 0:
        return (
            Case(f, tuple(rough)),
            tol,
            (norm != "max") * tol * span * 10 ** random.uniform(-3, 0),
        )
    decades, lift = random.uniform(-40, 40), 10 ** random.uniform(-2, 0)
    outer = (lambda s: 10 ** (decades * s)) if kind == 1 else (lambda s: -s - lift)
    return Case(lambda *x: outer((f(*x) - low) / span), tuple(rough)), tol, 0


def dense_lines(rough: tuple | list) -> list[np.ndarray]:
    """With the ends, the rough places themselves, and the floats just below those."""
    lines = []
    for places in rough:
        near = np.add.outer(places, np.outer([-1, 1], 3.0 ** -np.arange(20, 34))).ravel()
        rule = graded_rule(places, 151 if len(rough) > 1 else 9973)[0]
        lines.append(np.unique(np.r_[0, 1, places, np.nextafter(places, 0), near, rule].clip(0, 1)))
    return lines


def true_share(case: Case, a: jq.Approximant, norm: str, tol: float, atol: float) -> float:
    """The largest error over what is allowed at its place."""
    lines = dense_lines(case.rough)
    exact = case.f(*np.meshgrid(*lines, indexing="ij", sparse=True))
    allowed = np.maximum(tol * (abs(exact).max() if norm == "max" else abs(exact)), atol)
    return float(np.max(abs(np.asarray(a.on_grid(*lines)) - exact) / allowed))


def _random(norm: str) -> Iterator[tuple]:
    yield (
        "Norm",
        "Converged",
        "Of those, true error above tol",
        "Largest true error over tol",
        "Others with `error` below half the truth",
        "Median terms",
        "Median and most seconds",
    )
    rows = []
    for seed in range(FUNCTIONS):
        case, tol, atol = random_problem(seed, norm)
        options = {"tol": tol, "atol": atol, "norm": norm}
        a, seconds = timed(lambda c=case, o=options: jq.approximate(c.f, c.domain, **o))
        share = true_share(case, a, **options)
        rows.append((a.converged, share, a.error / tol, a.size, seconds))
        if not a.converged or share > 1:
            print(
                f"seed {seed}: {share:.2g} times tol={tol:.1e}, {seconds:.0f} s, {a}",
                file=sys.stderr,
            )
    converged, shares, estimates, sizes, times = map(np.array, zip(*rows))
    yield (
        norm,
        f"{converged.sum()} of {FUNCTIONS}",
        np.sum(converged & (shares > 1)),
        shares[converged].max(),
        np.sum(~converged & (estimates < shares / 2)),
        int(np.median(sizes)),
        f"{np.median(times):.1f} and {times.max():.0f}",
    )


def random_max() -> Iterator[tuple]:
    return _random("max")


def random_relative() -> Iterator[tuple]:
    return _random("relative")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", UserWarning)
    sections = {s.__name__: s for s in (special, integrals, random_max, random_relative)}
    for name in sys.argv[1:] or sections:
        rows = sections[name]()
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
