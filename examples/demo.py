"""Approximate a function with a singular corner, and draw it beside its tree."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxquark as jq

PICTURE = Path("output/demo.png")


def corner(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Like the displacement at the tip of a crack, it has an infinite gradient at the origin."""
    return np.hypot(x, y) ** (1 / 2) * np.cos(6 * np.arctan2(y, x))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    a = jq.approximate(corner, [(0, 1), (0, 1)], tol=1e-6)
    x, y = np.random.default_rng(0).random((2, 10_000))
    measured = np.linalg.norm(a(x, y) - corner(x, y)) / np.linalg.norm(corner(x, y))
    print("f = r^(1/2) cos 6θ on the unit square")
    print(f"{a.size} terms from {a.samples} samples")
    print(f"relative error {a.error:.1e}, and {measured:.1e} on 10,000 random points")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    jq.plot.function(a, ax=left).set_title(f"$\\sqrt{{r}}\\,\\cos 6θ$ to 1e-6 in {a.size} terms")
    jq.plot.tree(a, ax=right).set_title("Its quarklet tree")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=90)
    print(f"wrote {PICTURE}")


if __name__ == "__main__":
    main()
