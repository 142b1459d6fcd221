"""jaxquark beside its peers, on one core: size, samples, build time, memory and evaluation rate.

    python -m experiments.benchmarks.benchmark [--tasmanian]

Peers that are not installed are left out.
"""

import argparse
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import matplotlib.pyplot as plt
from threadpoolctl import threadpool_limits

import jaxquark as jq
from experiments.benchmarks import evaluation_speed
from experiments.peers.surfaces import PEERS, Entry, Judge
from experiments.report import (
    geometric_mean,
    in_new_process,
    print_table,
    save,
    timed,
    use_one_core,
)
from tests.support.battery import BATTERY

FUNCTIONS = list(BATTERY)[:10]

# The fewest terms that any of these peers reached in a far longer search over its settings. A ratio
# is taken against this record wherever the search here falls short of it.
RECORDS = {
    1e-6: dict(zip(FUNCTIONS, (67, 135, 729, 342, 270, 1225, 210, 5252, 236, 1641))),
    1e-8: dict(zip(FUNCTIONS, (164, 339, 2548, 1892, 1354, 7600, 250, 13312, 288, 3164))),
}

Results = dict[str, dict[str, Entry]]  # by function, then by library


def ours(judge: Judge) -> Entry:
    build = partial(jq.approximate, judge.case.f, tol=judge.tol, norm="L2")
    a = build()
    if not judge.passes(a.on_grid(judge.x, judge.y)):
        raise SystemExit(f"{a} misses its tolerance.")
    with tempfile.TemporaryDirectory() as folder:
        a.save(path := Path(folder, "a.npz"))
        return Entry(a.size, path.stat().st_size, a.samples, timed(build)[1])


def measure(name: str, tol: float, peers: list[str]) -> dict[str, Entry]:
    judge = Judge(BATTERY[name], tol)
    found = {peer: min(PEERS[peer][0](judge), default=None) for peer in peers}
    return {"jaxquark": ours(judge)} | {peer: entry for peer, entry in found.items() if entry}


def sizes(results: Results, tol: float, peers: list[str]) -> None:
    """Terms for each library, then the other measures beside the peer that is best at each."""
    rows, ratios = [], []
    for name, entries in results.items():
        terms = [entries[n].terms if n in entries else None for n in ["jaxquark", *peers]]
        record = RECORDS.get(tol, {}).get(name)
        ratios.append(terms[0] / min(filter(None, [*terms[1:], record]), default=float("nan")))
        rows.append([name, *terms, record, f"{ratios[-1]:.2f}"])
    print_table([f"Terms at {tol:.0e}", "jaxquark", *peers, "Record", "Ratio"], rows)
    wins = sum(ratio <= 1 for ratio in ratios)
    print(f"\nGeometric mean {geometric_mean(ratios):.2f}; ahead on {wins} of {len(ratios)}.")

    def beside_best(entries: dict[str, Entry], field: str) -> list:
        mine, *others = (getattr(entry, field) for entry in entries.values())
        return [mine, min(others, default=None)]

    fields = ["bytes", "samples", "seconds"]
    rows = [[n, *(c for f in fields for c in beside_best(e, f))] for n, e in results.items()]
    print_table([f"At {tol:.0e}", *(c for f in fields for c in (f.title(), "Best peer"))], rows)


def plot(results: dict[float, Results]) -> None:
    figure, panels = plt.subplots(
        1, len(results), figsize=(11, 4), squeeze=False, layout="constrained"
    )
    for ax, (tol, table) in zip(panels[0], results.items()):
        for n, (library, marker) in enumerate(zip(["jaxquark", *PEERS], "o+x1234_")):
            terms = [e[library].terms if library in e else float("nan") for e in table.values()]
            ax.semilogy(list(table), terms, marker, color=f"C{n}", markersize=8, label=library)
        ax.set(title=f"relative L2 error {tol:.0e}", ylabel="terms")
        ax.tick_params(axis="x", rotation=45)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper")
    save(figure, "benchmark")


def cold_and_warm(name: str) -> dict:
    build = partial(jq.approximate, BATTERY[name].f, tol=1e-6, norm="L2")
    return {"cold": timed(build)[1], "warm": timed(build)[1]}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", nargs="*", default=FUNCTIONS)
    parser.add_argument("--tol", type=float, action="append")
    parser.add_argument("--only", choices=["sizes", "builds", "rates"])
    parser.add_argument("--tasmanian", action="store_true")
    options = parser.parse_args(arguments)
    peers = [name for name, (_, module) in PEERS.items() if find_spec(module)]
    peers = [name for name in peers if name != "Tasmanian" or options.tasmanian]
    if options.only in (None, "sizes"):
        results = {}
        for tol in options.tol or RECORDS:
            results[tol] = {name: measure(name, tol, peers) for name in options.functions}
            sizes(results[tol], tol, peers)
        plot(results)
    if options.only in (None, "builds"):
        rows = ([n, *in_new_process(cold_and_warm, n).values()] for n in options.functions)
        print_table(["Build at 1e-6", "Cold seconds", "Warm seconds", "Peak MB"], rows)
    if options.only in (None, "rates"):
        evaluation_speed.main(options.functions)


if __name__ == "__main__":
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        main()
