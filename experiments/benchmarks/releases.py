"""This checkout beside an earlier commit: the import, compilation, batches, `solve` and `fit_grid`.

    python -m experiments.benchmarks.releases [commit] [task ...]

Each task runs in new processes on one core, in turns for the two versions, and the least CPU time
counts. Both have their bytecode. A task calls only what both versions have, with the same options.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.report import print_table, use_one_core

ROOT, RELEASE, TURNS = Path(__file__).parents[2], "528f11a", 2

# The statements before the clock starts, and the one that is timed.
IMPORT = "import jaxquark as jq; "
VALUE = IMPORT + "float(jq.approximate(lambda x, y: np.sqrt(x + y))(0.3, 0.4))"
CUSP, CONE = "abs(x - s) ** 0.5", "jnp.hypot(x - s, y - s)"
FRONT, PEAK = "jnp.tanh(200 * (x - s))", "jnp.exp(-60 * ((x - s) ** 2 + (y - s * s) ** 2))"
TERRAIN = (
    "import matplotlib.cbook as c; z = c.get_sample_data('jacksboro_fault_dem.npz')['elevation']; "
)


def warm(call: str, before: str = "") -> tuple[str, str]:
    return IMPORT + before + call, call


def variables(f: str) -> str:
    return "x, y" if "y -" in f else "x"


def compiling(f: str, norm: str) -> tuple[str, str]:
    build = f"jq.adapt(lambda {variables(f)}: {f}, norm='{norm}').integral()"
    return IMPORT, f"jax.jit(lambda s: {build})(0.37).block_until_ready()"


def members(f: str, count: int) -> tuple[str, str]:
    s, options = f"np.linspace(0.2, 0.8, {count})", "norm='max', shared=False, progress=False"
    return warm(f"jq.approximate_batch(f, {s}, {options})", f"f = lambda s, {variables(f)}: {f}; ")


def solving(options: str) -> tuple[str, str]:
    return warm(f"jq.solve(domain=[(0, 1)] * 2, tol=1e-6, {options})")


TASKS = {
    "value": {"From the import to a first value": ("", VALUE)},
    "compile": {
        "`adapt`, a cusp in L2": compiling(CUSP, "L2"),
        "`adapt`, a cone in `max`": compiling(CONE, "max"),
    },
    "batch": {
        "1,024 cusps": members(CUSP, 1024),
        "1,024 fronts": members(FRONT, 1024),
        "128 cones": members(CONE, 128),
        "128 peaks": members(PEAK, 128),
    },
    "solve": {
        "−Δu = 1": solving("rhs=1"),
        "A boundary layer": solving("rhs=1, diffusion=1e-4, reaction=1"),
        "A peak": solving("rhs=lambda x, y: np.exp(-300 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))"),
    },
    "grid": {"`jacksboro`": warm("jq.fit_grid([np.arange(n) for n in z.shape], z)", TERRAIN)},
}


def seconds(checkout: Path, before: str, timed: str) -> float:
    clock = "time.process_time()"
    lines = (
        "import time, jax, jax.numpy as jnp, numpy as np",
        before.strip(),
        f"start = {clock}",
        timed,
    )
    environment = os.environ | {
        "JAX_ENABLE_X64": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": ".",
    }
    command = [sys.executable, "-c", "\n".join([*lines, f"print({clock} - start)"])]
    return float(subprocess.check_output(command, cwd=checkout, env=environment))


def row(earlier: Path, name: str, task: tuple[str, str]) -> list:
    turns = ([seconds(checkout, *task) for checkout in (earlier, ROOT)] for _ in range(TURNS))
    before, now = map(min, zip(*turns))
    return [name, before, now, before / now]


def main(commit: str = RELEASE, *names: str) -> None:
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxquark"], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        for checkout in folder, ROOT:
            subprocess.run([sys.executable, "-m", "compileall", "-q", "jaxquark"], cwd=checkout)
        tasks = (task for name in names or TASKS for task in TASKS[name].items())
        rows = (row(Path(folder), *task) for task in tasks)
        print_table(["Task", f"Seconds at {commit}", "Seconds now", "Times as fast"], rows)


if __name__ == "__main__":
    use_one_core()
    main(*sys.argv[1:])
