"""Wall-clock seconds of a build whose function sleeps, with one worker and with eight.

python -m experiments.benchmarks.workers [seconds for each value]
"""

import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import numpy as np
from distributed import Client

import jaxquark as jq
from experiments.report import print_table

WORKERS = 8


def scalar(x: float, seconds: float) -> float:
    value = math.sqrt(x)
    time.sleep(seconds)
    return value


def vectorised(x: np.ndarray, seconds: float) -> np.ndarray:
    time.sleep(seconds * np.size(x))
    return np.sqrt(x)


def wall_seconds(f: Callable, **options: object) -> float:
    start = time.perf_counter()
    jq.approximate(f, norm="L2", **options)
    return time.perf_counter() - start


def main(seconds: float) -> None:
    jax.config.update("jax_enable_x64", True)
    samples = jq.approximate(np.sqrt, norm="L2").samples  # it also compiles
    print(f"{samples:,} samples of {seconds} s\n")
    functions = [partial(f, seconds=seconds) for f in (scalar, vectorised)]
    with ThreadPoolExecutor() as timers:  # they only sleep, so they can share the wait
        alone = list(timers.map(wall_seconds, functions))
    rows = [["One worker", *(f"{s:.1f}" for s in alone)]]

    def measure(name: str, workers: object, folder: Path | None = None) -> None:
        caches = [folder and folder / f.func.__name__ for f in functions]
        times = [wall_seconds(f, workers=workers, cache=c) for f, c in zip(functions, caches)]
        rows.append([name, *(f"{s:.1f} ({one / s:.1f}×)" for s, one in zip(times, alone))])

    measure("`workers=8`, with the start of the processes", WORKERS)
    with ThreadPoolExecutor(WORKERS) as threads, TemporaryDirectory() as folder:
        measure("8 threads and a cache", threads.map, Path(folder))
    with Client(
        n_workers=1, threads_per_worker=WORKERS, host="127.0.0.1", dashboard_address=None
    ) as client:
        measure("Dask, 8 threads in another process", client)
    print_table(["Seconds (speed-up)", "Scalar f", "Vectorised f"], rows)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 0.08)
