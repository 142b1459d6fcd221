"""Convergence of `solve` and of `norm="H1"`, beside scikit-fem's quadratic elements.

Name parts to run only those: poisson, layers, corners, manufactured, materials, eigenvalues, large,
h1. Times are CPU seconds. The figures go to output/elliptic_*.png.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.poisson import laplace, unit_load

import jaxquark as jq
from experiments.report import in_new_process
from tests.support.energy import (
    corner_singularity,
    energy_error,
    error_by_energy,
    layered_integral,
    rhs_for,
)

SQUARE = [(0, 1), (0, 1)]
CENTRE, INTEGRAL = 0.0736713532815138, 0.0351442537387884  # of the solution of -Δu = 1


def timed(job: Callable, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return job(*arguments, **options), time.process_time() - start


def table(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def save(name: str, **labels: str) -> None:
    plt.gca().set(**labels)
    plt.legend(loc="lower left")
    Path("output").mkdir(exist_ok=True)
    plt.savefig(f"output/elliptic_{name}.png", dpi=120, bbox_inches="tight")
    plt.close()


def finite_elements(cells: int) -> tuple[int, float]:
    """The unknowns of biquadratic elements on a uniform mesh, and their integral of u."""
    lines = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(lines, lines), skfem.ElementQuad2())
    load, fixed = unit_load.assemble(basis), basis.get_dofs()
    u = skfem.solve(*skfem.condense(laplace.assemble(basis), load, D=fixed))
    return basis.N - len(fixed.flatten()), load @ u


def poisson() -> None:
    """-Δu = 1. The unknowns are those of `truncate`."""
    _, first = timed(jq.solve, 1, SQUARE, tol=1e-6)
    table("Method", "Unknowns", "Energy error", "`u.error`", "Time")
    ours, theirs = [], []
    for tol in 10.0 ** -np.arange(2, 7):
        u, seconds = timed(jq.solve, 1, SQUARE, tol=tol)
        few = u.truncate()
        ours.append((few.size, error := error_by_energy(few, INTEGRAL)))
        print(f"| `tol={tol:.0e}` | {few.size} | {error:.1e} | {few.error:.1e} | {seconds:.2f} s |")
    for cells in (8, 16, 32, 64, 128):
        (unknowns, integral), seconds = timed(finite_elements, cells)
        theirs.append((unknowns, error := np.sqrt(1 - integral / INTEGRAL)))
        print(f"| scikit-fem, {cells}² cells | {unknowns:,} | {error:.1e} | | {seconds:.2f} s |")
    print(
        f"\nAt tol=1e-6 the centre is off by {abs(u(0.5, 0.5) - CENTRE):.0e} and the integral by "
        f"{abs(u.integral() - INTEGRAL):.0e}. The first call took {first:.1f} s."
    )
    plt.loglog(*zip(*ours), "o-", label="jaxquark")
    plt.loglog(*zip(*theirs), "s-", label="scikit-fem, uniform biquadratic")
    save("poisson", title="-Δu = 1", xlabel="unknowns", ylabel="relative energy error")


def layers() -> None:
    """-ε²Δu + u = 1."""
    table("ε", "Terms", "Energy error", "`u.error`", "Time")
    for width in 10.0 ** -np.arange(1, 6):
        u, seconds = timed(jq.solve, 1, SQUARE, diffusion=width**2, reaction=1, tol=1e-6)
        error = error_by_energy(u, layered_integral(width), width**2, 1)
        print(f"| {width:.0e} | {u.size} | {error:.1e} | {u.error:.1e} | {seconds:.1f} s |")


def corners() -> None:
    table("Corner", "Terms", "Energy error", "`u.error`", "Time")
    for corner in np.ndindex(2, 2):
        exact = corner_singularity(*corner)
        u, seconds = timed(jq.solve, 0, SQUARE, boundary=exact, tol=1e-4)
        error = energy_error(u, exact, corner)
        print(f"| {corner} | {u.size} | {error:.1e} | {u.error:.1e} | {seconds:.1f} s |")


def manufactured() -> None:
    table("Solution", "`tol`", "Terms", "Energy error", "`u.error`", "Time")
    for name, (exact, rough, tol) in MANUFACTURED.items():
        u, seconds = timed(jq.solve, rhs_for(exact), SQUARE, boundary=jax.jit(exact), tol=tol)
        error = energy_error(u, exact, rough)
        print(f"| {name} | {tol:.0e} | {u.size} | {error:.1e} | {u.error:.1e} | {seconds:.1f} s |")


def materials() -> None:
    """Closed forms in one variable. The error is the largest, relative to the largest value."""

    def resistance(x: Any, power: int) -> Any:
        return np.where(x < 0.3, x**power, 0.3**power + (x**power - 0.3**power) / 1e6) / power

    problems = {
        "A bar of two materials, contrast 10⁶": (
            {"diffusion": lambda x: np.where(x < 0.3, 1, 1e6)},
            lambda x: resistance(1, 2) / resistance(1, 1) * resistance(x, 1) - resistance(x, 2),
        ),
        "−10⁻⁶u″ + u′ = 1": (
            {"diffusion": 1e-6, "convection": 1},
            lambda x: x - np.exp((x - 1) / 1e-6),
        ),
    }
    x = np.union1d(np.linspace(0, 1, 10_001), 1 - np.geomspace(1e-10, 1, 10_001))
    table("Problem", "Terms", "Largest error", "Time")
    for name, (coefficients, exact) in problems.items():
        u, seconds = timed(jq.solve, 1, (0, 1), tol=1e-6, **coefficients)
        error = np.abs(u(x) - exact(x)).max() / exact(x).max()
        print(f"| {name} | {u.size} | {error:.1e} | {seconds:.1f} s |")


def eigenvalues() -> None:
    squares, odd = np.pi**2 * np.arange(1, 6) ** 2, np.arange(1, 20, 2)
    problems = {
        "−Δu on the square": (SQUARE, 0, np.add.outer(squares, squares)),
        "−u″ + x²u on (−10, 10)": ((-10, 10), lambda x: x**2, odd),
    }
    table("Operator", "Largest relative error of ten", "Terms of a function", "Time")
    for name, (domain, reaction, exact) in problems.items():
        (values, modes), seconds = timed(jq.eigen, domain, count=10, reaction=reaction, tol=1e-10)
        error, sizes = abs(values / np.sort(exact, None)[:10] - 1).max(), [u.size for u in modes]
        print(f"| {name} | {error:.1e} | {min(sizes)} to {max(sizes)} | {seconds:.1f} s |")


def front(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.arctan(50 * (jnp.hypot(x + 0.05, y + 0.05) - 0.7))


def first_call(is_front: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    if not is_front:
        u, seconds = timed(jq.solve, 1, SQUARE, tol=1e-8)
        return {"cells": f"−Δu = 1 | 1e-08 | {u.size:,} | | {u.error:.1e} | {seconds:.1f} s"}
    u, seconds = timed(jq.solve, rhs_for(front), SQUARE, boundary=jax.jit(front), tol=1e-7)
    errors = f"{energy_error(u, front):.1e} | {u.error:.1e}"
    return {"cells": f"A circular front | 1e-07 | {u.size:,} | {errors} | {seconds:.1f} s"}


def large() -> None:
    """Each in a new process, so with compilation."""
    table("Problem", "`tol`", "Terms", "Energy error", "`u.error`", "Time", "Peak memory")
    for is_front in (False, True):
        found = in_new_process(first_call, is_front)
        print(f"| {found['cells']} | {found['megabytes']:,} MB |")


def h1() -> None:
    table("`tol`", "Terms", "H¹ error", "`a.error`", "Time")
    results = []
    for tol in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3):
        a, seconds = timed(jq.approximate, edge, SQUARE, tol=tol, norm="H1")
        results.append((a.size, error := energy_error(a, edge, (0,), reaction=1)))
        print(f"| {tol:.0e} | {a.size} | {error:.1e} | {a.error:.1e} | {seconds:.1f} s |")
    sizes, errors = np.transpose(results)
    rate, offset = np.polyfit(np.sqrt(sizes), np.log(errors), 1)
    roots = np.sqrt(sizes)
    plt.semilogy(roots, errors, "o", label='norm="H1"')
    plt.semilogy(roots, np.exp(offset + rate * roots), "k--", label=f"exp({rate:.2f} √N)")
    save("h1", title="x^0.75 on the square", xlabel="√N, for N terms", ylabel="relative H¹ error")


def edge(x: jax.Array, y: jax.Array) -> jax.Array:
    return x**0.75 + 0 * y


MANUFACTURED = {
    "sin πx sinh πy": (lambda x, y: jnp.sin(jnp.pi * x) * jnp.sinh(jnp.pi * y), (), 1e-10),
    "(1 - exp(-10⁴x)) cos y": (lambda x, y: (1 - jnp.exp(-1e4 * x)) * jnp.cos(y), (0,), 1e-6),
    "A peak of width 0.02": (
        lambda x, y: jnp.exp(-2500 * ((x - 0.3) ** 2 + (y - 0.3) ** 2)),
        (0.3,),
        1e-5,
    ),
    "tanh 20(x + y - 1)": (lambda x, y: jnp.tanh(20 * (x + y - 1)), (), 1e-4),
    "x^0.75 (1 + y)": (lambda x, y: x**0.75 * (1 + y), (0,), 1e-2),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {
        part.__name__: part
        for part in (poisson, layers, corners, manufactured, materials, eigenvalues, large, h1)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
