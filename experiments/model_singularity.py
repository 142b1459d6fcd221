"""The paper's model singularity x₁^α on the square (section 5.3), in `Frame(3, 3, 0)`.

Quarklets are fitted for each tolerance, or cut by the tree from one expansion at 1e-9. Beside them
are the wavelets of the same frame (degree 0 only), cut by the tree or taken level by level. All
errors are true L2 errors.
"""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxquark as jq
from experiments.battery import graded_rule
from experiments.report import print_table, save
from jaxquark.axis.quadrature import gauss

FRAME, POWERS = jq.Frame(3, 3, 0), (0.6, 0.75, 1.5)
QUARKS = [(0, -1, k) for k in (-2, -1, 0)]  # they sum to 1, which is all that x₂ needs
X, W = graded_rule((0,), 997)


def error_of(power: float, indices: np.ndarray, coefficients: np.ndarray) -> float:
    y, v = np.polynomial.legendre.leggauss(12)
    weights = np.prod(indices[:, :, 0] + 1, axis=1)
    across = np.asarray(FRAME.evaluate(indices[:, 1], (y + 1) / 2)) * coefficients / weights
    rows, which = np.unique(indices[:, 0], axis=0, return_inverse=True)
    values = np.asarray(FRAME.evaluate(rows, X)) @ (np.eye(len(rows))[which].T @ across.T)
    return float(np.sqrt(W @ (values - X[:, None] ** power) ** 2 @ v / 2 * (2 * power + 1)))


def wavelet_expansion(power: float) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on all wavelets of coarse levels, and on those near the edge of fine ones."""
    rows = QUARKS + [(0, j, k) for j in range(26) for k in range(2**j if j < 9 else 32)]
    knots = np.union1d([k / 2 ** (j + 1) for j in range(26) for k in range(72)], np.r_[:513] / 512)
    x, w = gauss(knots[knots <= 1], 4)
    matrix = np.asarray(FRAME.evaluate(rows, x)) * np.sqrt(w)[:, None]
    coefficients = np.linalg.lstsq(matrix, x**power * np.sqrt(w))[0]
    return np.array([(row, quark) for row in rows for quark in QUARKS]), coefficients.repeat(3)


def along_the_tree(power: float, indices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Rows (#T, terms, error) as the tree grows."""
    rows = []
    for tol in np.geomspace(3e-2, 3e-8, 19):
        tree = jq.near_best_tree(indices, coefficients, FRAME, tol=tol)
        error = error_of(power, indices, coefficients * tree.kept)
        rows.append((tree.cardinality, tree.kept.sum(), error))
    return np.array(rows)


def refitted(power: float) -> np.ndarray:
    """The same for `approximate`, which chooses coefficients anew for each tolerance."""
    rows = []
    for tol in np.geomspace(1e-2, 1e-8, 13):
        a = jq.approximate(lambda x, y: x**power + 0 * y, tol=tol, frame=FRAME)
        tree = jq.near_best_tree(a.indices, a.coefficients, FRAME)
        rows.append(
            (tree.cardinality, a.size, error_of(power, a.indices, np.asarray(a.coefficients)))
        )
    return np.array(rows)


def uniform(power: float, indices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The same for all wavelets below each level, on both axes."""
    rows = []
    for level in range(8):
        error = error_of(power, indices, coefficients * (indices[:, 0, 1] < level))
        axis = QUARKS + [(0, j, k) for j in range(level) for k in range(2**j)]
        full = np.array(list(itertools.product(axis, axis)))
        tree = jq.near_best_tree(full, np.ones(len(full)), FRAME)
        rows.append((tree.cardinality, len(full), error))
    return np.array(rows)


def rates(sizes: np.ndarray, errors: np.ndarray) -> list[float]:
    """The s of N^-s, and the b of exp(-b N^(1/5)), fitted past the first few points."""
    sizes, logs = sizes[3:], np.log(errors[3:])
    return [-float(np.polyfit(scale, logs, 1)[0]) for scale in (np.log(sizes), sizes**0.2)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure, panels = plt.subplots(2, 3, figsize=(11, 6), sharey=True, layout="constrained")
    table = []
    for power, column in zip(POWERS, panels.T):
        e = jq.expand(lambda x, y, a=power: x**a + 0 * y, tol=1e-9, frame=FRAME)
        wavelets = wavelet_expansion(power)
        for name, curve in {
            "quarklets, refitted": refitted(power),
            "quarklet tree": along_the_tree(power, e.indices, np.asarray(e.coefficients)),
            "wavelet tree": along_the_tree(power, *wavelets),
            "uniform": uniform(power, *wavelets),
        }.items():
            nodes, terms, errors = curve.T
            needed = [
                min(map(int, terms[errors <= tol]), default=None) for tol in (1e-3, 1e-6, 1e-7)
            ]
            table.append([power, name, *needed, *rates(terms, errors), *rates(nodes, errors)])
            for ax, sizes, label in zip(column, (nodes, terms), ("#T", "terms")):
                ax.loglog(sizes, errors, ".-", label=name)
                ax.set_xlabel(label)
        column[0].set_title(f"α = {power}")
    panels[1, 2].legend(loc="lower right")
    figure.supylabel("relative L2 error")
    columns = [
        "α",
        "Method",
        "Terms for 1e-3",
        "1e-6",
        "1e-7",
        "s, terms",
        "b, terms",
        "s, #T",
        "b, #T",
    ]
    print_table(columns, table)
    save(figure, "model_singularity")


if __name__ == "__main__":
    main()
