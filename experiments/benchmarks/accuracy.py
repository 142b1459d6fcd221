"""What a careful user asks. Name sections to run only those.

python -m experiments.benchmarks.accuracy [tight] [pointwise] [narrow] [many] [hopeless]
"""

import sys
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxquark as jq
from experiments.report import in_new_process, print_table, timed
from tests.support.battery import BATTERY, Case, true_error

HOPELESS = {
    "exp(x) to 5 decimals": (lambda x: np.round(np.exp(x), 5), 1e-10),
    "Noise of 1e-3 on x + y": (lambda x, y: x + y + 1e-3 * np.sin(1e9 * (x + y * y) ** 2), 1e-6),
    "Pure noise": (lambda x, y: np.sin(1e9 * (x + y * y) ** 2), 1e-6),
    "Indicator of a disc": (lambda x, y: np.hypot(x - 0.5, y - 0.45) < 0.3, 1e-8),
    "abs(x − y)": (lambda x, y: abs(x - y), 1e-8),
    "sin(1/x)": (lambda x: np.sin(1 / x), 1e-6),
}


def tight() -> None:
    def cell(case: Case, tol: float, double: bool) -> str:
        with jax.enable_x64(double):
            a = jq.approximate(case.f, tol=tol, norm="L2")
            mark = "" if a.converged else ", not converged"
            return f"{true_error(case, a):.1e} ({a.size:,}{mark})"

    settings = [(1e-10, True), (1e-12, True), (1e-6, False)]
    names = ["wave", "root", "cusp", "edge_y", "franke", "corner", "layers"]
    rows = ([name, *(cell(BATTERY[name], *s) for s in settings)] for name in names)
    print_table(["True error (terms)", "1e-10", "1e-12", "1e-6, 32-bit mode"], rows)


def pointwise() -> None:
    """Median and largest errors of √r and its x-derivatives on rings, over their largest size."""

    def f(x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.hypot(x, y) ** 0.5

    def rows(norm: str, tol: float) -> Iterator[list]:
        a, random = (
            jq.approximate(BATTERY["corner"].f, tol=tol, norm=norm),
            np.random.default_rng(0),
        )
        for low, high in [(0.1, 1), (1e-3, 1e-2), (1e-5, 1e-4)]:
            r, angle = random.uniform(low, high, 2000), random.uniform(0, np.pi / 2, 2000)
            x, y, exact, errors = r * np.cos(angle), r * np.sin(angle), f, []
            for order in range(3):
                truth = jax.vmap(exact)(x, y)
                misses = abs(a.derivative(order, 0)(x, y) - truth) / abs(truth).max()
                errors.append(f"{np.median(misses):.0e}, {misses.max():.0e}")
                exact = jax.grad(exact)
            yield [f"{norm}, {tol:.0e}", a.size, f"{low:g} to {high:g}", *errors]

    table = [*rows("L2", 1e-6), *rows("L2", 1e-10), *rows("H1", 1e-4)]
    print_table(["Norm, tol", "Terms", "r", "Value", "∂/∂x", "∂²/∂x²"], table)


def narrow() -> None:
    """How many of 20 bumps of a given diameter, at random places on the constant 1, are found."""

    def found(axes: int, diameter: float) -> int:
        count = 0
        for centre in np.random.default_rng(0).uniform(0.05, 0.95, (20, axes)):

            def f(*x: np.ndarray, centre: np.ndarray = centre) -> np.ndarray:
                squares = sum((t - c) ** 2 for t, c in zip(x, centre)) / (diameter / 2) ** 2
                return 1 + np.maximum(1 - squares, 0) ** 4

            a = jq.approximate(f, [(0, 1)] * axes, tol=diameter ** (axes / 2) / 30)
            count += bool(a(*centre) > 1.5)
        return count

    sizes = [(1, 1 / 2000), (1, 1 / 4000), (1, 1 / 16000), (2, 1 / 50), (2, 1 / 100), (2, 1 / 200)]
    rows = ([axes, f"1/{1 / diameter:.0f}", found(axes, diameter)] for axes, diameter in sizes)
    print_table(["Variables", "Diameter", "Found, of 20"], rows)


def singularities(axes: int, count: int) -> dict:
    """Cusps |x - c|^(1/2) at 1e-6, or cones at 1e-4, with alternating signs."""
    centres = np.random.default_rng(0).random((count, axes))

    def f(*x: np.ndarray) -> np.ndarray:
        squares = (sum((t - c) ** 2 for t, c in zip(x, centre)) for centre in centres)
        return sum((-1) ** n * square ** (axes / 4) for n, square in enumerate(squares))

    tol = 1e-6 if axes == 1 else 1e-4
    a, seconds = timed(lambda: jq.approximate(f, [(0, 1)] * axes, tol=tol))
    return {"terms": a.size, "converged": a.converged, "samples": a.samples, "seconds": seconds}


def many() -> None:
    cases = [(axes, count) for axes in (1, 2) for count in (1, 3, 10, 30)]
    rows = ([*case, *in_new_process(singularities, *case).values()] for case in cases)
    columns = ["Variables", "Singularities", "Terms", "Converged", "Samples", "Seconds", "MB"]
    print_table(columns, rows)


def give_up(name: str) -> dict:
    f, tol = HOPELESS[name]
    with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        a, seconds = timed(lambda: jq.approximate(f, tol=tol))
    return {"terms": a.size, "error": f"{a.error:.0e}", "converged": a.converged, "s": seconds}


def hopeless() -> None:
    rows = ([name, *in_new_process(give_up, name).values()] for name in HOPELESS)
    print_table(["Function", "Terms", "`error`", "Converged", "Seconds", "MB"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for section in (tight, pointwise, narrow, many, hopeless):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section()
