"""Pictures of how fast an expansion converges."""

from typing import Any

import numpy as np

from jaxquark.formats import host_forms
from jaxquark.plot._canvas import Axes, as_approximant, axes_or_new, line_style
from jaxquark.results import Result

SIZES = 8  # on the curve of the error; closer together at first, where it falls fastest


def coefficients(a: Result, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the sizes of the coefficients, largest first. Several outputs give their length.

    Args:
        a: The approximant.
        ax: The matplotlib axes to draw on. By default those of a new figure.
        **style: Keywords for matplotlib's `plot`, such as `color` or `label`.
    """
    a = as_approximant(a)
    values = np.abs(host_forms.concrete(a.coefficients, "A picture")).astype(float)
    sizes = np.hypot.reduce(values, axis=tuple(range(1, values.ndim)))
    sizes = np.sort(sizes[sizes > 0])[::-1]
    ax = axes_or_new(ax)
    style = line_style(style, marker=".", markersize=3, linestyle="none")
    ax.plot(np.arange(1, len(sizes) + 1), sizes, **style)
    ax.set(xlabel="rank", ylabel="size of the coefficient", yscale="log")
    return ax


def convergence(a: Result, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the relative error against the number of terms, by truncating an approximant.

    Each of about eight points costs one `a.truncate`. If `a.error` is not known, the error is the
    distance from `a`.

    Args:
        a: The approximant.
        ax: The matplotlib axes to draw on. By default those of a new figure.
        **style: Keywords for matplotlib's `plot`, such as `color` or `label`.
    """
    a = as_approximant(a)
    ax = axes_or_new(ax)
    limits = np.unique(np.ceil(a.size * np.linspace(0, 1, SIZES + 1) ** 2).astype(int))
    smaller = [a.truncate(max_terms=limit) for limit in limits[1:-1]]
    points = sorted({b.size: b.error for b in [*smaller, a] if b.error}.items())
    style = line_style(style, marker="o", markersize=4)
    ax.plot([size for size, _ in points], [error for _, error in points], **style)
    ax.set(xlabel="terms", ylabel="relative error", yscale="log")
    return ax
