"""Approximate a function with a singular corner, and draw it beside the cells of its tree."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxquark as jq

PICTURE = Path("output/demo.png")
ZOOM = 16


def corner(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Like the displacement at the tip of a crack, it has an infinite gradient at the origin."""
    return np.hypot(x, y) ** (1 / 2) * np.cos(6 * np.arctan2(y, x))


def draw(a: jq.Approximant) -> Figure:
    figure, (values, whole, zoom) = plt.subplots(1, 3, figsize=(11.5, 3.6), layout="constrained")
    note = {"ha": "center", "va": "center", "bbox": {"boxstyle": "round", "fc": "white", "lw": 0.5}}
    arrow = {"arrowstyle": "-|>", "color": "black", "linewidth": 1.5}

    jq.plot.function(a, ax=values, cmap="RdBu_r", vmin=-1.1, vmax=1.1)
    values.set_title(f"$\\sqrt{{r}}\\,\\cos 6θ$ in {a.size:,} terms,\nto 1e-6 at every point")
    values.annotate("singularity:\ninfinite slope", (0, 0), (0.4, 0.3), arrowprops=arrow, **note)

    for ax in (whole, zoom):
        jq.plot.tree(a, ax=ax, cells=True, stretch=False, cmap="Wistia")
    whole.collections[0].colorbar.remove()
    zoom.collections[0].colorbar.set_label("highest degree of a cell's terms")
    whole.set_title("The cells of the tree,\nwith a polynomial on each")
    whole.text(0.63, 0.63, "smooth:\nfew, large cells", **note)

    ticks, labels = [0, 0.5 / ZOOM, 1 / ZOOM], ["0", f"1/{2 * ZOOM}", f"1/{ZOOM}"]
    zoom.set(xlim=(0, 1 / ZOOM), ylim=(0, 1 / ZOOM), xticks=ticks, yticks=ticks)
    zoom.set(
        xticklabels=labels, yticklabels=labels, title=f"The red corner,\nenlarged {ZOOM} times"
    )
    text, place = (
        "near the singularity:\never smaller cells",
        (0.62 / ZOOM, 0.75 / ZOOM),
    )
    zoom.annotate(text, (0.1 / ZOOM, 0.1 / ZOOM), place, arrowprops=arrow, **note)
    for ax in (whole, zoom):
        ax.plot([0, 1 / ZOOM, 1 / ZOOM], [1 / ZOOM, 1 / ZOOM, 0], "r", linewidth=2.5, clip_on=False)
    return figure


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    a = jq.approximate(corner, [(0, 1), (0, 1)], tol=1e-6)
    print("f = r^(1/2) cos 6θ on the unit square")
    print(f"{a.size} terms from {a.samples} samples, with an error of {a.error:.1e}")
    print(f"{'r':>6} {'value':>12} {'exact':>12} {'slope':>12} {'exact':>12}")
    for r in (0.5, 1e-2, 1e-4, 1e-6):  # along the lower edge, where f is √r
        value, slope = jax.value_and_grad(a)(r, 0.0)
        print(f"{r:6g} {value:12.7f} {r**0.5:12.7f} {slope:12.5f} {0.5 / r**0.5:12.5f}")

    PICTURE.parent.mkdir(exist_ok=True)
    draw(a).savefig(PICTURE, dpi=110)
    print(f"wrote {PICTURE}")


if __name__ == "__main__":
    main()
