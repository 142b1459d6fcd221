"""The claim of arXiv 2504.02513, section 5.3, against true errors for x₁^α on the square.

It bounds the squared error of ∂/∂x₁ by C exp(-b N^(1/5)), with b = min(2, 2α - 1) ln 2, on a tree
of depth L and N ~ L⁵ indices. The figure goes to output/model_singularity.png.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxquark as jq
from experiments.paper import power_curves as methods
from experiments.paper.power_curves import DEPTHS, FRAME, GOAL
from experiments.paper.power_error import Target, lower_bound
from experiments.report import print_table, save
from jaxquark.frame.atoms import MAX_SPLINE_DEGREE
from jaxquark.frame.parameters import MAX_LEVEL

POWERS = (0.6, 0.75, 1.5)
NORMS = {1: "seminorm", 0: "L2"}
MARKS = {1: (0.05, 1e-3, 1e-7, GOAL), 0: (1e-3, 1e-7, GOAL)}  # errors at which sizes are compared
SKIPPED = 3  # a rate is fitted past so many points, as the smallest trees only hold the root

Curves = dict[str, np.ndarray]


def study(target: Target) -> Curves:
    quarklets, wavelets = methods.quarklet_expansion(target), methods.wavelet_expansion(target)
    curves = {
        "explicit set": methods.explicit(target),
        "algorithm": methods.truncated(target, quarklets, jq.near_best_tree),
        "optimum": methods.truncated(target, quarklets, jq.best_tree),
        "refitted": methods.refitted(target),
        "wavelet tree": methods.truncated(target, wavelets, jq.near_best_tree),
        "uniform": methods.uniform(target),
    }
    if target.derivative:  # the paper's own local errors know only L2
        in_values = methods.quarklet_expansion(Target(target.power, 0))
        curves["algorithm for L2"] = methods.truncated(target, in_values, jq.near_best_tree)
    return curves


def claimed_rate(power: float) -> float:
    return min(2, 2 * power - 1) * np.log(2)


def floor(target: Target) -> float:
    """The error that no sum of elements within the library's limits can beat."""
    return lower_bound(target, FRAME, MAX_LEVEL, MAX_SPLINE_DEGREE)


def rate(scale: np.ndarray, errors: np.ndarray) -> float:
    """The r of a least-squares fit of errors ≈ C exp(-r scale)."""
    return -float(np.polyfit(scale[SKIPPED:], np.log(errors[SKIPPED:]), 1)[0])


def sizes_at(curve: np.ndarray, error: float) -> str | None:
    """#T and terms where the curve first meets this error, interpolated in logarithms."""
    if curve[:, 2].min() > error:
        return None
    first = int(np.argmax(curve[:, 2] <= error))
    nodes, terms, errors = np.log(curve[[first, max(first - 1, 0)]]).T
    sizes = (np.exp(np.interp(np.log(error), errors, size)) for size in (nodes, terms))
    return " / ".join(f"{size:,.0f}" for size in sizes)


def method_row(target: Target, name: str, curve: np.ndarray) -> list:
    nodes, terms, errors = curve.T
    sizes = [sizes_at(curve, error) for error in MARKS[target.derivative]]
    rates = rate(nodes**0.2, errors**2), rate(terms**0.2, errors**2), rate(np.log(terms), errors)
    return [target.power, name, *sizes, f"{errors.min():.1e}", *rates]


def summary_row(target: Target, curves: Curves) -> list:
    errors = curves["explicit set"][:, 2]
    depths = np.array(DEPTHS[: len(errors)])
    narrow, wide = (methods.fit(target, methods.explicit_rows(12, n)).error() for n in (2, 8))
    claimed = claimed_rate(target.power) if target.derivative else None
    excess = curves["algorithm"][:, 0] / curves["optimum"][:, 0] - 1
    rates = claimed, rate(depths, errors**2)
    ratios = narrow / wide, *(f"{q:.0%}" for q in np.quantile(excess, [0.5, 1]))
    return [NORMS[target.derivative], target.power, *rates, *ratios, f"{floor(target):.1e}"]


def draw(target: Target, curves: Curves, by_nodes: plt.Axes, by_terms: plt.Axes) -> None:
    """Plot errors against N^(1/5), on which scale the claimed bound is a straight line."""
    for column, (plot, label) in enumerate([(by_nodes, "#T"), (by_terms, "terms")]):
        for name, curve in curves.items():
            style = "x" if name == "optimum" else ".-"
            plot.semilogy(curve[:, column] ** 0.2, curve[:, 2], style, ms=5, lw=1, label=name)
        ticks = np.array([10, 100, 1000, 10_000, 40_000])
        plot.set_xticks(ticks**0.2, [f"{tick:,}" for tick in ticks])
        plot.set(xlabel=label, xlim=(1, (45_000, 18_000)[column] ** 0.2))
        if floor(target) > GOAL:
            plot.axhline(floor(target), color="k", ls=":", label="floor")
    if target.derivative:
        nodes, _, errors = curves["explicit set"].T
        line = errors[0] * np.exp(-claimed_rate(target.power) / 2 * (nodes**0.2 - nodes[0] ** 0.2))
        by_nodes.plot(nodes**0.2, line, "k--", lw=1, label="claimed slope")
    by_nodes.set_title(f"α = {target.power}, {NORMS[target.derivative]}")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure, plots = plt.subplots(4, len(POWERS), figsize=(12, 12), layout="constrained")
    summary = []
    for derivative, panels in zip(NORMS, np.split(plots, 2)):
        table = []
        for power, column in zip(POWERS, panels.T):
            target = Target(power, derivative)
            curves = study(target)
            table += [method_row(target, name, curve) for name, curve in curves.items()]
            summary.append(summary_row(target, curves))
            draw(target, curves, *column)
        first, *marks = (f"{error:g}" for error in MARKS[derivative])
        sizes = f"#T / terms for {first}", *marks
        rates = "b, #T", "b, terms", "s, terms"
        print_table(["α", f"Method, {NORMS[derivative]}", *sizes, "Least error", *rates], table)
    rates, excess = ["b claimed", "b per level L"], ["Excess #T, median", "largest"]
    print_table(["Norm", "α", *rates, "Gain of 8 shifts", *excess, "Floor"], summary)
    figure.legend(*plots[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.supylabel("relative error")
    save(figure, "model_singularity")


if __name__ == "__main__":
    main()
