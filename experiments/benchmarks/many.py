"""Trains of three to ten variables on one core, beside teneva and a published table.

    python -m experiments.benchmarks.many [local] [battery] [published] [plane] [sobol]

Each build runs in a new process, so its time includes compilation. teneva is left out unless it
is installed.
"""

import sys
from importlib.util import find_spec

import jax
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.peers.teneva_peer import Trial, tuned
from experiments.report import in_new_process, peak_megabytes, print_table, timed, use_one_core
from tests.support.battery import BATTERY, true_error
from tests.support.battery_many import MANY, PUBLISHED, local_error, relative_error
from tests.support.sensitivity import MODELS, Model

TOL = 1e-6
OURS = ["Numbers", "Samples", "True error", "`error` / true", "Largest rank", "Seconds", "Peak MB"]

# Our tolerance, and the numbers, samples and error of extended functional tensor trains at 1e-10,
# from Strössner, Sun and Kressner, arXiv 2211.11338.
EXTENDED_TRAINS = {
    "alpine": (1e-6, Trial(1518, 5464, 4.1e-3)),
    "michalewicz": (1e-6, Trial(1518, 5464, 2.5e-2)),
    "schwefel": (1e-6, Trial(1518, 5463, 4.0e-4)),
    "wing": (1e-10, Trial(560, 2867, 2.8e-14)),
    "friedman": (1e-10, Trial(704, 5238, 2.2e-11)),
    "circuit": (1e-10, Trial(1083, 6670, 7.9e-11)),
}


def build(name: str, tol: float) -> dict:
    case = (MANY | PUBLISHED)[name]
    with threadpool_limits(1):
        a, seconds = timed(lambda: jq.approximate(case.f, case.domain, tol=tol, norm="L2"))
    megabytes, error = round(peak_megabytes()), relative_error(case, a)
    cells = a.size, a.samples, f"{error:.1e}", a.error / error, max(a.ranks), seconds, megabytes
    return dict(zip(OURS, cells))


def default_row(name: str) -> dict:
    case = MANY[name]
    with threadpool_limits(1):
        a, seconds = timed(lambda: jq.approximate(case.f, case.domain))
    megabytes, error = round(peak_megabytes()), local_error(case, a)
    sizes = len(a._format.space.masks), a.size, a.samples, max(a.ranks)
    return {"row": [name, a.converged, error / TOL, f"{a.floor:.1e}", *sizes, seconds, megabytes]}


def local() -> None:
    """All defaults, judged at 100,000 points."""
    columns = ["Function", "Converged", "Largest error over the allowed one", "Floor", "Patches"]
    columns += ["Numbers", "Samples", "Largest rank", "Seconds", "Peak MB"]
    print_table(columns, (in_new_process(default_row, name)["row"] for name in MANY))


def row(name: str, tol: float, peer: Trial | None) -> list:
    ours = in_new_process(build, name, tol)
    theirs = [peer.numbers, peer.samples, f"{peer.error:.1e}"] if peer else [None] * 3
    return [name, *(ours[column] for column in OURS), *theirs]


def battery() -> None:
    """The same functions in L2."""
    has_peer = find_spec("teneva")
    rows = (row(name, TOL, tuned(case, TOL) if has_peer else None) for name, case in MANY.items())
    print_table([f"At {TOL:.0e}", *OURS, "teneva: numbers", "Samples", "True error"], rows)


def published() -> None:
    rows = (row(name, *entry) for name, entry in EXTENDED_TRAINS.items())
    print_table(["Function", *OURS, "Published: numbers", "Samples", "Error"], rows)


def plane() -> None:
    """`low_rank=True` beside the default's terms, in two variables."""

    def sizes(name: str) -> list[int]:
        found = []
        for tol in 1e-6, 1e-8:
            for low_rank in True, False:
                a = jq.approximate(BATTERY[name].f, tol=tol, low_rank=low_rank, norm="L2")
                if true_error(BATTERY[name], a) > 1.1 * tol:
                    raise SystemExit(f"{a} misses its tolerance.")
                found.append(a.size)
        return found

    rows = ([name, *sizes(name)] for name in list(BATTERY)[:10])
    print_table(["Function", "Train at 1e-6", "Terms", "Train at 1e-8", "Terms"], rows)


def sobol() -> None:
    """The largest error of an index, beside the samples that SciPy's estimate needs for 1e-2."""

    def scipy_samples(model: Model) -> int:
        """The fewest with which half of its runs are that accurate."""
        for count in 2 ** np.arange(6, 20):
            options = {"func": lambda x: model.f(*x), "n": count, "dists": model.dists}
            runs = (stats.sobol_indices(**options, rng=seed) for seed in range(21))
            misses = [abs([r.first_order, r.total_order] - model.indices()).max() for r in runs]
            if np.median(misses) <= 1e-2:
                break
        return count * (len(model.dists) + 2)

    def sobol_row(name: str, model: Model) -> list:
        cells = []
        for options in {}, {"sampling": "frugal", "norm": "L2"}:
            a = jq.approximate(model.f, model.domain, **options)
            cells += [a.samples, f"{abs(a.sobol_indices(model.dists) - model.indices()).max():.1e}"]
        return [name, *cells, scipy_samples(model)]

    columns = ["Model", "Samples", "Error", "Frugal in L2", "Error", "SciPy: samples for 1e-2"]
    print_table(columns, map(sobol_row, MODELS, MODELS.values()))


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (local, battery, published, plane, sobol)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
