"""The paper's trees for an edge, a corner and a layer, with nodes coloured by degree."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxquark as jq
from experiments.report import print_table, save

FUNCTIONS = {
    "edge": lambda x, y: x**0.75 * np.cos(y),
    "corner": lambda x, y: np.hypot(x, y) ** 0.5,
    "layer": lambda x, y: (1 + x) * (1 - np.exp((y - 1) / 1e-3)),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    rows = []
    for (name, f), ax in zip(FUNCTIONS.items(), panels):
        a = jq.approximate(f, tol=1e-7, frame=jq.Frame(3), refit=False)
        jq.plot.tree(a, ax=ax).set_title(name)
        rows.append([name, a.size, len(a.tree.nodes), a.tree.cardinality, a.tree.steps])
    print_table(["Function", "Terms", "Nodes", "#T", "Steps"], rows)
    save(figure, "trees")


if __name__ == "__main__":
    main()
