"""Batches against a loop over `approximate`, on many devices, and `minimize` against `project`.

Name sections as arguments to run only those. Times are CPU seconds on a CPU, and wall-clock seconds
elsewhere. The memory is the peak of this process on the host.
"""

import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial, reduce
from itertools import product
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxquark as jq
from experiments.report import peak_megabytes, print_table
from tests.support.battery import Case, graded_rule
from tests.support.local_rule import local_error

TOL = 1e-6
JUDGED = 50  # members of a large batch, in the local norm, whose rule takes half a second for each
Rough = Callable[[Any], tuple[tuple[float, ...], ...]]  # from a parameter to its rough places


def family(s: Any, x: Any, y: Any) -> Any:
    return (x + s * y) ** (0.5 + s / 4)


def members(count: int) -> np.ndarray:
    return np.linspace(0.5, 2, count)


def errors(b: jq.Batch, f: Callable, parameters: Any, rough: Rough, panels: int) -> np.ndarray:
    """Each member's relative L2 error on the unit box, by the battery's graded Gauss rule."""
    found, elements = [], {}
    scales = np.prod((b.indices[..., 0] + 1.0) ** (-b.frame.delta / 2), axis=1)
    for p, coefficients in zip(parameters, np.asarray(b.coefficients) * scales):
        points, weights = zip(*(graded_rule(places, panels) for places in rough(p)))
        if rough(p) not in elements:
            elements = {rough(p): [terms_along(b, *pair) for pair in enumerate(points)]}
        u, *others = elements[rough(p)]
        fit = (u * coefficients) @ others[0].T if others else u @ coefficients
        exact = np.asarray(f(p, *np.meshgrid(*points, indexing="ij")))
        weight = reduce(np.multiply.outer, weights)
        found.append(np.sqrt(np.sum(weight * (fit - exact) ** 2) / np.sum(weight * exact**2)))
    return np.array(found)


def terms_along(b: jq.Batch, axis: int, x: np.ndarray) -> np.ndarray:
    rows, which = np.unique(b.indices[:, axis], axis=0, return_inverse=True)
    padded = np.resize(x, len(x) + -len(x) % 256)  # so that most rules share a compilation
    return np.asarray(b.frame.evaluate(rows, padded))[: len(x), which]


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    start = clock()
    result = jax.block_until_ready(run())
    return clock() - start, result


def local_errors(b: jq.Batch, f: Callable, parameters: Any, rough: Rough) -> np.ndarray:
    """The same in the local norm, for an f that NumPy can run."""
    return np.array([local_error(Case(partial(f, p), rough(p)), a) for p, a in zip(parameters, b)])


def speed() -> Iterator[tuple]:
    """Each norm has a process of its own, for its first call and its memory."""
    columns = "Seconds", "Times as fast as the loop", "Terms", "Worst error", "Peak GB"
    yield "Norm", "Run", "Members", *columns
    for norm in "local", "L2":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            yield from process.submit(speed_in, norm).result()


def speed_in(norm: str) -> list[tuple]:
    jax.config.update("jax_enable_x64", True)
    runs = [("Batch, first call", 1000), ("Batch, warm", 1000), ("Batch, warm", 10_000)]
    results, options = [], {"tol": TOL, "norm": norm}
    for _, count in runs:
        seconds, b = timed(partial(jq.approximate_batch, family, members(count), **options))
        results.append((seconds, b, peak_megabytes() / 1024))

    def loop() -> list[jq.Approximant]:
        return [jq.approximate(partial(family, s), **options) for s in members(1000)[10::20]]

    loop()
    looped, fits = timed(loop)
    terms = round(np.mean([a.size for a in fits]))
    rows = [(norm, "Loop over `approximate`, warm", len(fits), f"{looped:.1f}", 1, terms, "", "")]
    for (name, count), (seconds, b, peak) in zip(runs, results):
        at = np.linspace(0, count - 1, count if norm == "L2" else JUDGED).astype(int)
        judge = partial(errors, panels=7) if norm == "L2" else local_errors
        worst = judge(b[at], family, members(count)[at], lambda s: ((0,), (0,))).max()
        ratio = looped / len(fits) / (seconds / count)
        figures = f"{seconds:.1f}", f"{ratio:.0f}", b.size, f"{worst:.1e}", f"{peak:.1f}"
        rows.append((norm, name, count, *figures))
    return rows


def calls() -> Iterator[tuple]:
    yield "Call on 10,000 members", "Seconds, warm", "The same in L2"
    x, y = np.random.default_rng(0).random((2, 10_000))
    options = ({"tol": TOL, "norm": norm} for norm in ("local", "L2"))
    batches = [jq.approximate_batch(family, members(len(x)), **own) for own in options]
    for name, call in {
        "`b(x, y)` at one point": lambda b: b(0.3, 0.4),
        "At 100 points": lambda b: b(x[:100], y[:100]),
        "At 1,000 points": lambda b: b(x[:1000], y[:1000]),
        "Each at a point of its own": lambda b: b.map(lambda a, x, y: a(x, y), x, y),
        "`b.map(lambda a: a.integral())`": lambda b: b.map(lambda a: a.integral()),
    }.items():
        yield name, *(f"{min(timed(partial(call, b))[0] for _ in range(3)):.2f}" for b in batches)


def moving() -> Iterator[tuple]:
    columns = "Terms", "Converged", "Their worst error", "True / reported", "Seconds"
    yield "Family", "Norm", *columns
    s = np.linspace(0.2, 0.8, 100)
    families = {
        "abs(x − s)^1.5": lambda s, x: abs(x - s) ** 1.5,
        "abs(x − s)^0.5": lambda s, x: abs(x - s) ** 0.5,
        "hypot(x − s, y − s)": lambda s, x, y: ((x - s) ** 2 + (y - s) ** 2) ** 0.5,
    }
    for (name, f), norm in product(families.items(), ("local", "L2")):
        with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
            seconds, b = timed(partial(jq.approximate_batch, f, s, tol=1e-4, norm=norm))
        axes = len(b.domain)
        judge = partial(errors, panels={1: 997, 2: 61}[axes]) if norm == "L2" else local_errors
        true = judge(b, f, s, lambda s, n=axes: ((s,),) * n)
        ratios = f"{np.min(true / b.error):.2f} to {np.max(true / b.error):.2f}"
        worst = f"{true[b.converged].max(initial=0):.1e}"
        yield name, norm, b.size, f"{b.converged.sum()} of 100", worst, ratios, round(seconds)


def devices() -> Iterator[tuple]:
    yield "Processes", "CPU devices in each", "Converged", "Largest difference from one device"
    alone, points = (
        jq.approximate_batch(family, members(1001)),
        np.random.default_rng(0).random((2, 500)),
    )
    for processes, count in [(1, 4), (2, 1)]:
        b = on_processes(processes, count, 1001)[-1]
        difference = abs(b(*points) - alone(*points)).max()
        yield processes, count, f"{b.converged.sum()} of {len(b)}", f"{difference:.0e}"


def on_processes(processes: int, devices: int, count: int, **options: Any) -> list[jq.Batch]:
    """The batch that each of some new processes on this machine ends up with."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    with tempfile.TemporaryDirectory() as folder:
        calls = [
            (address, processes, rank, count, options, f"{folder}/{rank}")
            for rank in range(processes)
        ]
        workers = [
            subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    f"from experiments.benchmarks.batches import work; work{call}",
                ],
                env=environment,
                cwd=Path(__file__).parents[2],
                stdout=subprocess.DEVNULL,
            )
            for call in calls
        ]
        try:
            if any(worker.wait(timeout=600) for worker in workers):
                raise RuntimeError("A process has failed; its error is above.")
        finally:
            for worker in workers:
                worker.kill()
        return [jq.load(call[-1]) for call in calls]


def work(address: str, processes: int, rank: int, count: int, options: dict, path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if processes > 1:
        local = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, processes, rank, **local)
    mesh = jax.make_mesh((jax.device_count(),), ("members",))
    assert mesh.size == processes * int(os.environ["JAX_NUM_CPU_DEVICES"])
    with jax.set_mesh(mesh):
        b = jq.approximate_batch(family, members(count), mesh=mesh, **options)
    b.save(path)


def minimize() -> Iterator[tuple]:
    yield "Points of the loss", "Optimiser", "Error on them", "Error on the box"
    f = partial(family, 0.5)
    a, (t, w) = jq.approximate(f, tol=TOL, norm="L2"), graded_rule((0,), 7)
    fit, (x, y) = a.project(f), np.random.default_rng(0).random((2, 4000))
    losses = {
        "Graded Gauss rule": lambda u: w @ (u.on_grid(t, t) - f(t[:, None], t)) ** 2 @ w,
        "4,000 at random": lambda u: jnp.mean((u(x, y) - f(x, y)) ** 2),
    }
    for points, loss in losses.items():
        for name, optimizer in [("default", None), ("`optax.lbfgs()`", optax.lbfgs())]:
            u = jq.minimize(loss, 0 * a, optimizer=optimizer, steps=50)
            ratios = (loss(u) / loss(fit)) ** 0.5, u.misfit(f) / fit.misfit(f)
            yield points, name, *(f"{ratio:.3g}" for ratio in ratios)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    sections = {section.__name__: section for section in (speed, calls, moving, devices, minimize)}
    for name in sys.argv[1:] or sections:
        print(f"\n{name}, on {jax.devices()[0].device_kind}")
        rows = sections[name]()
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
