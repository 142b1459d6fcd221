"""The near-best tree against the exact optimum, and against Theorem 4.5 of arXiv 2504.02513.

The coefficients are synthetic: random numbers that decay with level and degree, on the cells at a
singularity. The figure goes to output/optimality.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxquark as jq
from experiments.report import print_table, save

FRAME = jq.Frame(order=3)
LEVELS, DEGREES = 14, 6
TOLERANCES = 10.0 ** -np.arange(1, 6.1, 0.5)
STEPS = np.unique(np.geomspace(1, 300, 40).astype(int))
# Where each axis is singular. None stands for a smooth axis, which needs only degrees.
SINGULARITIES = {
    "point (1D)": [0.0],
    "edge": [0.0, None],
    "corner": [0.0, 0.0],
    "interior cross": [1 / 3, 0.7],
}


def one_axis(place: float | None) -> np.ndarray:
    cells = [(0, 0)] if place is None else [(j, int(place * 2**j)) for j in range(LEVELS)]
    return np.array([(p, j, k) for j, k in cells for p in range(DEGREES)])


def coefficients_at(places: list[float | None]) -> tuple[np.ndarray, np.ndarray]:
    axes = [one_axis(place) for place in places]
    picks = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    indices = np.stack([axis[pick] for axis, pick in zip(axes, picks)], axis=1)
    degree, level, _ = indices.sum(axis=1).T
    return indices, np.random.default_rng(0).normal(size=len(indices)) * 8.0**-degree * 2.4**-level


def bound(steps: int, n: np.ndarray, sigma: np.ndarray) -> float:
    """The theorem's bound on the error after these steps, at the best of the sampled n ≤ N."""
    n, sigma = n[n <= steps], sigma[n <= steps]
    return np.min((3 * steps + 1) / (steps - 2 * n / 3 + 1 / 2) * sigma)


def study(name: str, by_size: plt.Axes, by_steps: plt.Axes) -> list:
    """Draw one column of the figure, and return one row of the table."""
    indices, coefficients = coefficients_at(SINGULARITIES[name])
    terms = indices, coefficients / np.linalg.norm(coefficients), FRAME
    trees = [jq.near_best_tree(*terms, steps=steps) for steps in STEPS]
    errors, sizes = np.array([t.error for t in trees]), [t.cardinality for t in trees]
    n = np.union1d(STEPS, sizes)
    sigma = np.array([jq.best_tree(*terms, cardinality=size).error for size in n])
    bounds = np.array([bound(steps, n, sigma) for steps in STEPS])
    share = np.max(errors[errors > 0] / bounds[errors > 0])
    ours, least = (
        np.array([build(*terms, tol=tol).cardinality for tol in TOLERANCES])
        for build in (jq.near_best_tree, jq.best_tree)
    )
    median, largest = np.quantile(ours / least - 1, [0.5, 1])

    by_size.loglog(n, sigma, label="optimum σ_n")
    by_size.loglog(sizes, errors, ".", label="near-best tree")
    by_size.set(title=name, xlabel="#T", ylim=(1e-14, 10))
    by_steps.loglog(STEPS, bounds, "k--", label="bound of Theorem 4.5")
    by_steps.loglog(STEPS, errors, "C1.", label="near-best tree")
    by_steps.set(xlabel="steps N")
    return [name, len(indices), f"{median:.0%}", f"{largest:.0%}", f"{share:.2f}"]


def main() -> None:
    figure, plots = plt.subplots(
        2, len(SINGULARITIES), figsize=(13, 6.5), sharey=True, layout="constrained"
    )
    columns = [
        "Singularity",
        "Coefficients",
        "Excess #T, median",
        "largest",
        "Error / bound, largest",
    ]
    print_table(columns, map(study, SINGULARITIES, *plots))
    for plot in plots[:, 0]:
        plot.set_ylabel("discarded share of Σ|c|²")
        plot.legend(loc="lower left")
    save(figure, "optimality")


if __name__ == "__main__":
    main()
