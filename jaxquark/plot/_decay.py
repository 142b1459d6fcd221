"""Pictures of how fast an expansion converges."""

import numpy as np

from jaxquark.approximant import Approximant, host
from jaxquark.plot._canvas import Axes, axes_or_new, check_approximant


def coefficients(a: Approximant, *, ax: Axes | None = None) -> Axes:
    """Draw the sizes of the coefficients, largest first. Several outputs give their length.

    Args:
        a: The approximant.
        ax: The matplotlib axes to draw on. By default those of a new figure.
    """
    check_approximant(a)
    values = np.abs(host.concrete(a.coefficients, "A picture")).astype(float)
    sizes = np.hypot.reduce(values, axis=tuple(range(1, values.ndim)))
    sizes = np.sort(sizes[sizes > 0])[::-1]
    ax = axes_or_new(ax)
    ax.plot(np.arange(1, len(sizes) + 1), sizes, ".", markersize=3)
    ax.set(xlabel="rank", ylabel="size of the coefficient", yscale="log")
    return ax
