"""Builds, batches and evaluation on an accelerator, beside the same machine's CPU and interpax.

    python -m experiments.benchmarks.accelerator
    python -m experiments.benchmarks.accelerator --small --platforms cpu cpu --rows table interpax

The functions are (x + s·y)^(1/2 + s/4) on the unit square, for s from 1/2 to 2; a single one has
s = 1/2. Times are wall-clock, with the arguments on the device. "Run" is the best of a few warm
calls. "Compile" is what the first call takes beyond that. `approximate` works on the host on any
platform. So does the choice of shared terms, and such a batch compiles f anew in each run.

All builds are in L2. The error is the relative L2 error of the very result that was timed, against
f in NumPy's float64, and for many members the worst. A wrong result gets no time. If one is wrong
or missing, the exit status is 1.

Each platform and precision has a process of its own, one after the other. This process starts no
backend, so it holds none of the accelerator's memory.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.backend import backends, get_backend

import jaxquark as jq
from experiments.benchmarks.batches import family, members
from experiments.report import print_table
from tests.support.battery import graded_rule

TOL = {32: 1e-4, 64: 1e-6}
KNOTS = {32: 16, 64: 64}  # of interpax along each axis: about the fewest that meet the tolerance
SLACK = 2  # an error may be so many tolerances, since it is measured on a sample
SINGLE = 0.5  # the parameter of a single function
MAX_CELLS = 64  # enough for every member, and one compilation for `shared=False`
REPEATS, REPEAT_SECONDS = 20, 1.5  # warm calls stop at either
SECONDS = 450  # for all processes together; one that overruns its share loses its last rows
NO_ACCELERATOR = "JAX finds no accelerator, so there are columns for the CPU only."


class Size(NamedTuple):
    mapped: int  # members under vmap
    members: int  # of a batch
    points: int


FULL, SMALL = Size(256, 1024, 2_000_000), Size(4, 8, 20_000)


class Task(NamedTuple):
    """A call to time, and the error of its result."""

    run: Callable[[], Any]
    error: Callable[[Any], float]


def labels(size: Size, bits: int) -> dict[str, str]:
    """The rows, each by the name of its method of `Tasks`."""
    points = f"at {size.points:,} points"
    return {
        "approximate": "`approximate`",
        "adapt": "`jit(adapt)`",
        "vmap": f"`jit(vmap(adapt))`, {size.mapped:,} members",
        "shared": f"Batch on shared terms, {size.members:,} members",
        "unshared": f"Batch with `shared=False`, {size.members:,} members",
        "approximant": f"`Approximant` {points}",
        "table": f"Its `tabulate()` {points}",
        "piecewise": f"`Piecewise` {points}",
        "interpax": f"interpax, cubic on {KNOTS[bits]} × {KNOTS[bits]} Chebyshev knots, {points}",
    }


class Tasks:
    """What each row times, on JAX's default device."""

    def __init__(self, size: Size, bits: int) -> None:
        self.size, self.bits, self.aim = size, bits, {"tol": TOL[bits], "norm": "L2"}
        self.build = jax.jit(
            lambda s: jq.adapt(partial(family, s), **self.aim, max_cells=MAX_CELLS)
        )

    def approximate(self) -> Task:
        run = partial(jq.approximate, partial(family, SINGLE), **self.aim)
        return Task(run, partial(self.worst_error, SINGLE))

    def adapt(self) -> Task:
        return Task(partial(self.build, self.put(SINGLE)), partial(self.worst_error, SINGLE))

    def vmap(self) -> Task:
        s = self.put(members(self.size.mapped))

        def error(stack: jq.Piecewise) -> float:
            return self.worst_error(s, lambda x, y: jax.lax.map(lambda c: c(x, y), stack))

        return Task(partial(jax.jit(jax.vmap(self.build)), s), error)

    def shared(self) -> Task:
        return self.batch()

    def unshared(self) -> Task:
        return self.batch(shared=False, max_cells=MAX_CELLS)

    def approximant(self) -> Task:
        return self.evaluation(self.approximate().run())

    def table(self) -> Task:
        return self.evaluation(self.approximate().run().tabulate())

    def piecewise(self) -> Task:
        return self.evaluation(self.adapt().run())

    def interpax(self) -> Task:
        from interpax import Interpolator2D

        t = np.sin(np.linspace(0, np.pi / 2, KNOTS[self.bits])) ** 2
        arrays = map(self.put, (t, t, family(SINGLE, t[:, None], t)))
        # By default a GPU multiplies float32 matrices with about three digits.
        precise = partial(jax.default_matmul_precision, "highest")
        with precise():
            task = self.evaluation(Interpolator2D(*arrays, "cubic2"))

        def run() -> jax.Array:
            with precise():
                return task.run()

        return task._replace(run=run)

    def batch(self, **options: Any) -> Task:
        s = members(self.size.members)
        run = partial(jq.approximate_batch, family, s, **self.aim, progress=False, **options)
        return Task(run, partial(self.worst_error, s))

    def evaluation(self, function: Any) -> Task:
        x, y = map(self.put, np.random.default_rng(0).random((2, self.size.points)))
        function = jax.block_until_ready(jax.device_put(function, x.device))
        run = partial(jax.jit(lambda function, x, y: function(x, y)), function, x, y)
        return Task(run, partial(distance, SINGLE, x, y, 1))

    def worst_error(self, s: Any, function: Callable[..., Any]) -> float:
        """That of one function or of many, by a Gauss rule that is graded toward the corner."""
        t, w = graded_rule((0,), panels=7, levels=10)
        x, y = (self.put(axis.ravel()) for axis in np.meshgrid(t, t))
        return distance(s, x, y, np.outer(w, w).ravel(), function(x, y))

    def put(self, values: Any) -> jax.Array:
        array = np.asarray(values, f"float{self.bits}")
        return jax.device_put(array, jax.devices()[0]).block_until_ready()


def distance(s: Any, x: Any, y: Any, weights: Any, values: Any) -> float:
    """The largest relative error among the members' values; NaN if any value is."""
    s, x, y, values = (np.asarray(array, np.float64) for array in (s, x, y, values))
    exact = family(s[..., None], x, y)
    squares = np.sum(weights * (values - exact) ** 2, -1) / np.sum(weights * exact**2, -1)
    return float(np.sqrt(squares.max()))


def measure(task: Task) -> dict[str, float]:
    def timed() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(task.run())
        return time.perf_counter() - start, result

    first, best, spent = timed()[0], (math.inf, None), 0.0
    for _ in range(REPEATS):
        call = timed()
        best, spent = call if call[0] < best[0] else best, spent + call[0]
        if spent > REPEAT_SECONDS:
            break
    return {"run": best[0], "compile": max(first - best[0], 0.0), "error": task.error(best[1])}


def work(platform: str, bits: int, size: tuple[int, int, int], rows: list[str]) -> None:
    """Print a line of JSON for each row as soon as it is known. A failure spares the others."""
    device = jax.devices()[0]
    if device != jax.devices(platform)[0] or jax.config.jax_enable_x64 != (bits == 64):
        raise RuntimeError(f"JAX is not set to {platform} and float{bits}; it runs on {device}.")
    print(json.dumps({"device": describe(device)}), flush=True)
    tasks = Tasks(Size(*size), bits)
    for row in rows:
        try:
            print(json.dumps({row: measure(getattr(tasks, row)())}), flush=True)
        except Exception:
            traceback.print_exc()


def describe(device: Any) -> str:
    if device.platform != "cpu":
        return device.device_kind
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[-1] for line in lines if line.startswith("model name")), "CPU")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"{name}, {cores} core{'s' * (cores != 1)}"


def tell_platform() -> None:
    """Print the default platform as JAX_PLATFORMS names it, which is "cuda" and not "gpu"."""
    name = next(name for name, backend in backends().items() if backend is get_backend())
    print(json.dumps({"platform": name}))


def in_process(call: str, environment: dict[str, str], seconds: float) -> dict[str, Any]:
    """All that a call of this module prints as JSON in a new process, before it ends or must."""
    command = [
        sys.executable,
        "-c",
        f"from experiments.benchmarks import accelerator; accelerator.{call}",
    ]
    options = {"env": os.environ | environment, "cwd": Path(__file__).parents[2]}
    try:
        output = subprocess.run(command, stdout=subprocess.PIPE, timeout=seconds, **options).stdout
    except subprocess.TimeoutExpired as expired:
        print(f"Stopped {call} after {seconds:.0f} s.", file=sys.stderr)
        output = expired.stdout or b""
    lines = (line for line in output.splitlines() if line.startswith(b'{"'))
    return {key: value for line in lines for key, value in json.loads(line).items()}


def default_platforms() -> list[str]:
    found = in_process("tell_platform()", {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}, SECONDS / 4)
    if not found:
        raise RuntimeError("JAX could not start its default platform; its error is above.")
    return list(dict.fromkeys([found["platform"], "cpu"]))


def environment_of(platform: str, bits: int) -> dict[str, str]:
    return {
        # The first is the default. The library runs its small kernels on the CPU beside it.
        "JAX_PLATFORMS": "cpu" if platform == "cpu" else f"{platform},cpu",
        "JAX_ENABLE_X64": str(int(bits == 64)),
        "JAX_ENABLE_COMPILATION_CACHE": "0",
    }


def is_right(result: dict[str, float] | None, bits: int) -> bool:
    return result is not None and result["error"] <= SLACK * TOL[bits]


def cells(results: list[dict[str, float] | None], bits: int) -> Iterator[Any]:
    """One row's numbers from its result on each platform, which may be missing."""
    right = [result if is_right(result, bits) else None for result in results]
    for result, checked in zip(results, right):
        yield 1e3 * checked["run"] if checked else "wrong" if result else "missing"
    yield from (right[-1]["run"] / r["run"] if r and right[-1] else None for r in right[:-1])
    yield from (result and f"{result['compile']:.1f}" for result in right)
    yield from (result and f"{result['error']:.1e}" for result in results)


def columns(platforms: list[str]) -> list[str]:
    return [
        *(f"Run on {name}, ms" for name in platforms),
        *(f"Speed-up of {name} over {platforms[-1]}" for name in platforms[:-1]),
        *(f"Compile on {name}, s" for name in platforms),
        *(f"Error on {name}" for name in platforms),
    ]


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    rows = list(labels(FULL, 64))
    parser.add_argument("--small", action="store_true", help="few members and points")
    parser.add_argument("--platforms", nargs="+", help="as in JAX_PLATFORMS, such as: cuda cpu")
    parser.add_argument("--bits", nargs="+", type=int, choices=list(TOL), default=list(TOL))
    parser.add_argument("--rows", nargs="+", choices=rows, default=rows)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for the whole")
    return parser.parse_args(arguments)


def main(arguments: list[str]) -> int:
    options, start = parse(arguments), time.monotonic()
    size, rows = SMALL if options.small else FULL, options.rows
    platforms = options.platforms or default_platforms()
    if not options.platforms and platforms == ["cpu"]:
        print(NO_ACCELERATOR)
    if "interpax" in rows and not find_spec("interpax"):
        print("interpax is not installed, so its row is left out.")
        rows = [row for row in rows if row != "interpax"]

    # The CPU goes first, and leaves what it saves of its time to the accelerator's slow compiler.
    jobs = [(n, bits) for n in reversed(range(len(platforms))) for bits in options.bits]
    found = {}
    for done, (n, bits) in enumerate(jobs):
        print(f"Measuring {platforms[n]} in float{bits} ...", file=sys.stderr)
        share = (start + options.seconds - time.monotonic()) / (len(jobs) - done)
        call = f"work{platforms[n], bits, tuple(size), rows}"
        found[n, bits] = in_process(call, environment_of(platforms[n], bits), share)

    print(f"\nJAX {jax.__version__}, {time.monotonic() - start:.0f} s in all\n")
    for n, platform in enumerate(platforms):
        names = (found[n, bits].get("device") for bits in options.bits)
        print(f"- {platform}: {next(filter(None, names), 'did not start')}")
    for bits in options.bits:
        print(f"\nfloat{bits}, tol = {TOL[bits]:.0e}")
        results = {row: [found[n, bits].get(row) for n in range(len(platforms))] for row in rows}
        table = ([labels(size, bits)[row], *cells(results[row], bits)] for row in rows)
        print_table(["Task", *columns(platforms)], table)
    return int(not all(is_right(found[job].get(row), job[1]) for job in jobs for row in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
