"""What the experiments share: tables, figures and measurements of a call."""

import json
import os
import resource
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np


def print_table(columns: list[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print Markdown, each row as soon as it is known. None is shown as a dash."""
    print("\n|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    for row in rows:
        print("|", " | ".join(map(_cell, row)), "|", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "–" if np.isnan(value) else f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
    return "–" if value is None else f"{value:,}" if type(value) is int else str(value)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def save(figure: Any, name: str) -> None:
    path = Path("output", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nWrote {path}")


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the CPU seconds that it took."""
    start = time.process_time()
    return call(), time.process_time() - start


def traced(call: Callable[[], Any]) -> tuple[float, float]:
    """The CPU seconds of a call, and the most MB that Python and NumPy held for it."""
    tracemalloc.start()
    seconds, peak = timed(call)[1], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def in_new_process(function: Callable[..., dict], *arguments: Any) -> dict:
    """Call a function of an experiment in a new process, and add its peak memory in MB."""
    module = sys.modules[function.__module__].__spec__.name
    call = f"{__name__}._answer({module}.{function.__name__}(*{arguments!r}))"
    command = [sys.executable, "-c", f"import {__name__}, {module}; {call}"]
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment).stdout
    return json.loads(output.splitlines()[-1])


def peak_megabytes() -> float:
    status = Path("/proc/self/status")  # on Linux, getrusage would include the parent's peak
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _answer(result: dict) -> None:
    print(json.dumps(result | {"megabytes": round(peak_megabytes())}))
