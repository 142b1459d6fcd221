"""Unknowns and time to a relative energy error, beside NGSolve's adaptive elements of high order.

    python -m experiments.peers.ngsolve_peer [problem ...]

NGSolve solves with static condensation, and runs in two ways until the true error meets the target.
"Adaptive" has triangles of one order: it estimates the error by recovering the flux in H(div), and
bisects the worst. "Uniform" has a few squares and raises their order, which suits smooth solutions.
Both try several settings. The table has the one with the fewest free unknowns, condensed ones
included, and the time of its loop. "Fastest" is the least time of any setting.

`solve` gets the target as its tolerance, and a tighter one if the true error misses. Its time is
that of a later call, and its unknowns are those of `truncate`. Times are CPU seconds on one core,
and leave out the measurement of true errors. A dash marks a target that is missed within the limits
on time and size, or NGSolve if it is not installed.
"""

import math
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from itertools import product, tee
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.benchmarks import nist
from experiments.benchmarks.elliptic import INTEGRAL
from experiments.report import geometric_mean, print_table, timed, use_one_core
from tests.support.energy import error_by_energy

if HAS_NGSOLVE := find_spec("ngsolve") is not None:
    import ngsolve as ng
    from netgen.geom2d import SplineGeometry
    from ngsolve.meshes import MakeStructured2DMesh

NAMES = ["poisson", "analytic", "peak", "layer", "front"]
TARGETS = 1e-3, 1e-6
TIGHTENINGS = 1, 0.8, 0.5  # `solve`'s tolerance over the target
PATIENCE = 30  # CPU seconds for a first call of `solve`, with its compilation
ORDERS = 4, 6, 8, 10, 12, 16  # of the triangles
WIDTHS = 0.5, 0.3  # of the first triangles, over the side
SQUARES = 1, 2, 4, 8  # along a side
RISING_ORDERS = range(2, 33, 2)  # of the squares
MAX_UNKNOWNS, MAX_SECONDS = 100_000, 6  # of one loop
MARKED = 0.5  # of the largest squared indicator; a smaller share costs unknowns and saves no time
EXTRA_ORDER = 8  # of the rules for the data, which are steep on the first meshes


class Trial(NamedTuple):
    unknowns: int
    seconds: float
    error: float
    order: int | None = None


class Equation(NamedTuple):
    """A problem in NGSolve's coefficient functions."""

    side: tuple[float, float]
    rhs: Any
    boundary: Any
    true_error: Callable[[Any], float]
    diffusion: Any = 1
    convection: Any = None


def poisson_error(integral: float) -> float:
    """A Galerkin solution's squared energy error is what its integral lacks."""
    return math.sqrt(abs(1 - integral / INTEGRAL))


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    def expire(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def ours(name: str, target: float) -> Trial | None:
    problem = nist.PROBLEMS.get(name)
    solve = problem.solve if problem else lambda tol: jq.solve(1, nist.UNIT, tol=tol)
    for share in TIGHTENINGS:
        try:
            with time_limit(PATIENCE):
                u = solve(share * target)
        except TimeoutError:
            break
        with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
            fewest = u.truncate()
        errors = (
            nist.errors(v, problem).energy if problem else error_by_energy(v, INTEGRAL)
            for v in (u, fewest)
        )
        if (error := max(errors)) <= target:
            seconds = min(timed(partial(solve, share * target))[1] for _ in range(3))
            return Trial(fewest.size, seconds, error)
        if not u.converged:
            break
    return None


def integral(f: Any, u: Any) -> float:
    """Over the mesh of u, by a rule well beyond its order."""
    return ng.Integrate(f, u.space.mesh, order=2 * u.space.globalorder + 16)


def manufactured(problem: nist.Problem, exact: Any) -> Equation:
    diffusion, wind = problem.arguments.get("diffusion", 1), problem.arguments.get("convection")
    slopes, size = ng.CF((exact.Diff(ng.x), exact.Diff(ng.y))), nist.norms(problem).energy
    rhs = -diffusion * (slopes[0].Diff(ng.x) + slopes[1].Diff(ng.y))
    if wind:
        rhs += ng.CF(wind) * slopes

    def true_error(u: Any) -> float:
        miss = ng.grad(u) - slopes
        return math.sqrt(diffusion * integral((miss * miss).Compile(), u)) / size

    return Equation(problem.domain[0], rhs.Compile(), exact, true_error, diffusion, wind)


def equation_of(name: str) -> Equation:
    if name == "poisson":
        return Equation((0, 1), ng.CF(1), ng.CF(0), lambda u: poisson_error(integral(u, u)))
    x, y = ng.x, ng.y
    square = (x - 0.5) ** 2 + (y - 0.5) ** 2
    damping = (1 - ng.exp((x - 1) / nist.EPSILON)) * (1 - ng.exp((y - 1) / nist.EPSILON))
    solutions = {
        "analytic": (16 * x * (1 - x) * y * (1 - y)) ** 10,
        "peak": ng.exp(-1000 * square),
        "layer": damping * ng.cos(math.pi * (x + y)),
        "front": ng.atan(50 * (ng.sqrt(square) - 0.25)),
    }
    return manufactured(nist.PROBLEMS[name], solutions[name])


def galerkin(equation: Equation, mesh: Any, order: int) -> Any:
    space = ng.H1(mesh, order=order, dirichlet=".*")
    (trial, test), is_symmetric = space.TnT(), equation.convection is None
    form = equation.diffusion * ng.grad(trial) * ng.grad(test)
    if not is_symmetric:
        form += ng.CF(equation.convection) * ng.grad(trial) * test
    matrix = ng.BilinearForm(form * ng.dx, condense=True, symmetric=is_symmetric).Assemble()
    load = ng.LinearForm(equation.rhs * test * ng.dx(bonus_intorder=EXTRA_ORDER)).Assemble().vec
    u = ng.GridFunction(space)
    u.Set(equation.boundary, ng.BND, dual=True, bonus_intorder=EXTRA_ORDER)
    method = "sparsecholesky" if is_symmetric else "umfpack"
    inverse = matrix.mat.Inverse(space.FreeDofs(coupling=True), inverse=method)
    load.data += matrix.harmonic_extension_trans * load
    u.vec.data += inverse * (load - matrix.mat * u.vec).Evaluate()
    u.vec.data += matrix.harmonic_extension * u.vec
    u.vec.data += matrix.inner_solve * load
    return u


def refine(equation: Equation, u: Any) -> None:
    """Bisect the triangles on which the flux is furthest from one with continuous normal parts."""
    mesh, order = u.space.mesh, u.space.globalorder
    flux = equation.diffusion * ng.grad(u)
    recovered = ng.GridFunction(ng.HDiv(mesh, order=order - 1))
    recovered.Set(flux)
    density = (flux - recovered) * (flux - recovered) / equation.diffusion
    indicators = np.array(ng.Integrate(density, mesh, order=2 * order, element_wise=True))
    mesh.SetRefinementFlags((indicators > MARKED * indicators.max()).tolist())
    mesh.Refine(onlyonce=True)


def adaptive(equation: Equation, order: int, width: float) -> Iterator[Any]:
    (low, high), geometry = equation.side, SplineGeometry()
    geometry.AddRectangle((low, low), (high, high))
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=width * (high - low)))
    while True:
        yield (u := galerkin(equation, mesh, order))
        refine(equation, u)


def uniform(equation: Equation, count: int) -> Iterator[Any]:
    mesh = MakeStructured2DMesh(
        quads=True, nx=count, ny=count, mapping=lambda *t: np.interp(t, (0, 1), equation.side)
    )
    for order in RISING_ORDERS:
        yield galerkin(equation, mesh, order)


def trials(equation: Equation, solutions: Iterator[Any]) -> Iterator[Trial]:
    """Follow a loop until it meets all targets or a limit, timing only the loop itself."""
    seconds, start = 0.0, time.process_time()
    for u in solutions:
        seconds += time.process_time() - start
        unknowns, error = u.space.FreeDofs().NumSet(), equation.true_error(u)
        yield Trial(unknowns, seconds, error, u.space.globalorder)
        if error <= min(TARGETS) or unknowns > MAX_UNKNOWNS or seconds > MAX_SECONDS:
            return
        start = time.process_time()


def theirs(name: str) -> list[list[Trial]]:
    """All adaptive trials, and all uniform ones."""
    if not HAS_NGSOLVE:
        return [[], []]
    ng.SetNumThreads(1)
    equation = equation_of(name)
    ways = (
        (adaptive(equation, *setting) for setting in product(ORDERS, WIDTHS)),
        (uniform(equation, count) for count in SQUARES),
    )
    return [[trial for loop in loops for trial in trials(equation, loop)] for loops in ways]


class Comparison(NamedTuple):
    name: str
    target: float
    ours: Trial | None
    adaptive: Trial | None
    uniform: Trial | None
    fastest: float | None


def compare(name: str) -> Iterator[Comparison]:
    ways = theirs(name)
    for target in TARGETS:
        met = [[trial for trial in way if trial.error <= target] for way in ways]
        smallest = (min(way, default=None) for way in met)
        fastest = min((trial.seconds for way in met for trial in way), default=None)
        yield Comparison(name, target, ours(name, target), *smallest, fastest)


def row(found: Comparison) -> list[Any]:
    name = nist.PROBLEMS[found.name].name if found.name in nist.PROBLEMS else "−Δu = 1"
    cells = [name, f"{found.target:.0e}"]
    for trial in found.ours, found.adaptive, found.uniform:
        order = f" (order {trial.order})" if trial and trial.order else ""
        cells += [f"{trial.unknowns:,}{order}", f"{trial.seconds:.3f} s"] if trial else [None, None]
    return [*cells, found.fastest and f"{found.fastest:.3f} s"]


def print_ratio(label: str, pairs: Iterable[tuple[Trial | None, Trial | None]]) -> None:
    if ratios := [peer.unknowns / own.unknowns for peer, own in pairs if peer and own]:
        print(f"{label}: {geometric_mean(ratios):.1f} times the unknowns, over {len(ratios)} rows.")


def main(names: list[str]) -> None:
    shown, kept = tee(found for name in names for found in compare(name))
    columns = ["Problem", "Error", "`solve`", "Time", "Adaptive", "Time", "Uniform", "Time"]
    print_table([*columns, "Fastest"], map(row, shown))
    results = list(kept)
    print("\nGeometric means of NGSolve over `solve`, where both meet the target:")
    print_ratio("Adaptive", ((found.adaptive, found.ours) for found in results))
    best = (min(filter(None, (found.adaptive, found.uniform)), default=None) for found in results)
    print_ratio("The better way", zip(best, (found.ours for found in results)))
    for target in TARGETS:
        rows = [own for own in results if own.target == target and own.ours and own.fastest]
        if ratios := [own.ours.seconds / own.fastest for own in rows]:
            print(f"At {target:.0e}, `solve` takes {geometric_mean(ratios):.2f} times the fastest.")


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        main(sys.argv[1:] or NAMES)
