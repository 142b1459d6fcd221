"""Batches against a loop over `approximate`, on many devices, and `minimize` against `project`.

Name sections to run only those, as in `python -m experiments.batches speed`. Times are CPU seconds
on a CPU, and wall-clock seconds elsewhere. The memory is the peak of this process on the host.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial, reduce
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxquark as jq
from experiments.battery import graded_rule
from experiments.report import peak_megabytes, print_table

TOL = 1e-6
Rough = Callable[[Any], tuple[tuple[float, ...], ...]]  # from a parameter to its rough places


def family(s: Any, x: Any, y: Any) -> Any:
    return (x + s * y) ** (0.5 + s / 4)


def members(count: int) -> np.ndarray:
    return np.linspace(0.5, 2, count)


def errors(b: jq.Batch, f: Callable, parameters: Any, rough: Rough, panels: int) -> np.ndarray:
    """Each member's relative error on the unit box, by the battery's graded Gauss rule."""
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


def speed() -> Iterator[tuple]:
    yield "Run", "Members", "Seconds", "Times as fast as the loop", "Worst error", "Peak GB"
    runs = [("Batch, first call", 1000), ("Batch, warm", 1000), ("Batch, warm", 10_000)]
    results = []
    for _, count in runs:
        seconds, b = timed(partial(jq.approximate_batch, family, members(count), tol=TOL))
        results.append((seconds, b, peak_megabytes() / 1024))

    def loop() -> list[jq.Approximant]:
        return [jq.approximate(partial(family, s), tol=TOL) for s in members(1000)[25::50]]

    loop()
    looped, fits = timed(loop)
    yield "Loop over `approximate`, warm", len(fits), f"{looped:.1f}", 1, "", ""
    for (name, count), (seconds, b, peak) in zip(runs, results):
        worst = errors(b, family, members(count), lambda s: ((0,), (0,)), panels=7).max()
        ratio = looped / len(fits) / (seconds / count)
        yield name, count, f"{seconds:.1f}", f"{ratio:.0f}", f"{worst:.1e}", f"{peak:.1f}"


def moving() -> Iterator[tuple]:
    yield "Family", "tol", "Terms", "Converged", "Their worst error", "True / reported", "Seconds"
    s = np.linspace(0.2, 0.8, 100)
    for name, f, tol in [
        ("abs(x − s)^1.5", lambda s, x: abs(x - s) ** 1.5, 1e-4),
        ("abs(x − s)^0.5", lambda s, x: abs(x - s) ** 0.5, 1e-4),
        ("hypot(x − s, y − s)", lambda s, x, y: ((x - s) ** 2 + (y - s) ** 2) ** 0.5, 1e-4),
    ]:
        with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
            seconds, b = timed(partial(jq.approximate_batch, f, s, tol=tol))
        axes = len(b.domain)
        true = errors(b, f, s, lambda s, n=axes: ((s,),) * n, panels={1: 997, 2: 61}[axes])
        ratios = f"{np.min(true / b.error):.2f} to {np.max(true / b.error):.2f}"
        worst = f"{true[b.converged].max(initial=0):.1e}"
        yield (
            name,
            f"{tol:.0e}",
            b.size,
            f"{b.converged.sum()} of 100",
            worst,
            ratios,
            round(seconds),
        )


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


def on_processes(processes: int, devices: int, count: int, shared: bool = True) -> list[jq.Batch]:
    """The batch that each of some new processes on this machine ends up with."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    with tempfile.TemporaryDirectory() as folder:
        calls = [
            (address, processes, rank, count, shared, f"{folder}/{rank}")
            for rank in range(processes)
        ]
        workers = [
            subprocess.Popen(
                [sys.executable, "-c", f"from experiments.batches import work; work{call}"],
                env=environment,
                cwd=Path(__file__).parents[1],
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


def work(address: str, processes: int, rank: int, count: int, shared: bool, path: str) -> None:
    jax.config.update("jax_enable_x64", True)
    if processes > 1:
        options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, processes, rank, **options)
    mesh = jax.make_mesh((jax.device_count(),), ("members",))
    assert mesh.size == processes * int(os.environ["JAX_NUM_CPU_DEVICES"])
    with jax.set_mesh(mesh):
        b = jq.approximate_batch(family, members(count), shared=shared, mesh=mesh)
    b.save(path)


def minimize() -> Iterator[tuple]:
    yield "Points of the loss", "Optimiser", "Error on them", "Error on the box"
    f = partial(family, 0.5)
    a, (t, w) = jq.approximate(f, tol=TOL), graded_rule((0,), 7)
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
    sections = {section.__name__: section for section in (speed, moving, devices, minimize)}
    for name in sys.argv[1:] or sections:
        print(f"\n{name}, on {jax.devices()[0].device_kind}")
        rows = sections[name]()
        print_table(next(rows), rows)


if __name__ == "__main__":
    main()
