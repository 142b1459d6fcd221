"""`near_best_tree` against the same algorithm in plain Python, and how it scales.

Times are CPU times with all set-up, the best of a few warm runs. The memory is the peak of Python's
and NumPy's allocations, which leaves out the kernel's one copy of its operands.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxquark as jq
from experiments.report import print_table, timed, traced
from tests.tree import reference

FRAME = jq.Frame(order=3)
TERMS, STEPS = 100_000, 20_000
Terms = tuple[np.ndarray, np.ndarray]


def graded(count: int) -> Terms:
    """Like an expansion near a corner: nine pairs of degrees on all products of cells near 0."""
    width = int(count**0.5) // 60 + 1
    axis = np.array(
        [(p, j, k) for j in range(50) for k in range(min(width, 2**j)) for p in range(3)]
    )
    axis = axis[: int(count**0.5) + 1]
    indices = axis[np.indices((len(axis),) * 2).reshape(2, -1).T[:count]]
    return indices, decaying(indices, 0.5)


def scattered(count: int) -> Terms:
    """Random cells up to level 10, which mostly own one term: many nodes for each coefficient."""
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 11, (3 * count, 2))
    rows = np.stack([rng.integers(0, 4, levels.shape), levels, rng.integers(0, 2**levels)], axis=2)
    keys = np.ravel_multi_index(tuple(rows.reshape(-1, 6).T), (4, 11, 2**10) * 2)
    indices = rows[np.sort(np.unique(keys, return_index=True)[1])[:count]]
    # Moves often tie here. Whole numbers keep rounding from deciding them in the plain version.
    return indices, np.round(2**22 * decaying(indices, 0.7))


def decaying(indices: np.ndarray, rate: float) -> np.ndarray:
    noise = np.random.default_rng(1).normal(size=len(indices))
    return noise * rate ** indices[..., :2].sum(axis=(1, 2))


def plain_python(indices: np.ndarray, coefficients: np.ndarray) -> list[bool]:
    energies = reference.Energies(indices.tolist(), (coefficients**2).tolist(), FRAME)
    return energies.kept(reference.near_best(energies, 2, STEPS)[0])


def fastest(run: Callable[[], object], repeats: int) -> tuple[Any, float]:
    return min((timed(run) for _ in range(repeats)), key=lambda pair: pair[1])


def row(make: Callable[[int], tuple]) -> list[str]:
    terms, many = make(TERMS), make(10 * TERMS)
    run = partial(jq.near_best_tree, *terms, FRAME, steps=STEPS)
    large = partial(jq.near_best_tree, *many, FRAME, steps=10 * STEPS)
    kept, plain = fastest(partial(plain_python, *terms), 3)
    (tree, ours), (large_tree, longer) = fastest(run, 6), fastest(large, 6)
    assert tree.kept.tolist() == kept and tree.steps == STEPS
    assert (len(large_tree.kept), large_tree.steps) == (10 * TERMS, 10 * STEPS)
    memory, more = traced(run)[1], traced(large)[1]
    times = f"{plain:.2f} s", f"{ours:.3f} s", f"{plain / ours:.1f}"
    return [
        make.__name__,
        *times,
        f"{memory:.0f} MB",
        f"{longer / ours:.1f}×",
        f"{more / memory:.1f}×",
    ]


def main() -> None:
    small = partial(jq.near_best_tree, *graded(1000), FRAME, tol=1e-6)
    cold, warm = timed(small)[1], fastest(small, 20)[1]
    print(f"1,000 coefficients: {cold:.2f} s in a new process, then {1000 * warm:.1f} ms.")
    columns = ["Coefficients", "Plain Python", "jaxquark", "Ratio", "Memory"]
    print_table([*columns, "10×: time", "10×: memory"], map(row, (graded, scattered)))


if __name__ == "__main__":
    main()
