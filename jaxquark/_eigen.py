"""The verb `eigen`."""

import math
import warnings
from typing import Any

import numpy as np

from jaxquark._util import numbers
from jaxquark._util.host import on_host
from jaxquark._util.progress import stages
from jaxquark._util.status import ConvergenceWarning
from jaxquark.axis.domain import as_affine_domain
from jaxquark.elliptic.equation import Equation
from jaxquark.elliptic.source import approximant
from jaxquark.elliptic.spectrum import MAX_COUNT, Spectrum
from jaxquark.fitting.budget import tolerances
from jaxquark.fitting.settings import Settings
from jaxquark.results import Approximant

# An eigenvalue's error is the square of its function's. Functions get this share of the root.
FUNCTION_SHARE = 0.01


def eigen(
    domain: Any,
    *,
    count: int,
    diffusion: Any = 1,
    reaction: Any = 0,
    boundary: Any = 0,
    tol: float | None = None,
    points: Any = None,
    breaks: Any = None,
    progress: bool | None = None,
) -> tuple[np.ndarray, list[Approximant]]:
    """Find the lowest λ and u with -∇·(diffusion ∇u) + reaction·u = λu, by LOBPCG.

    The eigenvalues ascend, and a repeated one appears as often as it has eigenfunctions. Those
    are orthonormal over the domain, and within max(tol, √tol / 100) in the energy norm. A
    `ConvergenceWarning` says if a tolerance is not met, and why.

    Args:
        domain: `(a, b)` or `[(a, b), (c, d)]`, in which a pair may be a `PeriodicAxis`.
        count: How many eigenvalues to find.
        diffusion: As in `solve`. A matrix must be symmetric.
        reaction: A number, a function or an approximant: the potential.
        boundary: As in `solve`, but with zero data: 0, `Neumann(0)`, `Robin(alpha, 0)`, or a dict.
        tol: The relative error of each eigenvalue. By default 1e-6 in JAX's 64-bit mode, and 1e-4
            otherwise.
        points: Places where a coefficient may have a feature too narrow for the first look.
        breaks: For each axis, known places of jumps in the coefficients. False looks for none.
        progress: Whether to show a bar. By default long builds show one on a terminal.

    Example:
        >>> values, functions = eigen([(0, np.pi), (0, np.pi)], count=4)
        >>> values.round(6).tolist(), round(float(functions[0](np.pi / 2, np.pi / 2) * np.pi), 4)
        ([2.0, 5.0, 5.0, 8.0], 2.0)
    """
    if (count := numbers.count("count", count, 1)) > MAX_COUNT:
        raise ValueError(f"count may be {MAX_COUNT} at most; got {count}.")
    box, (tol, _) = as_affine_domain(domain, "eigen"), tolerances(tol, 0)
    of_functions = max(tol, FUNCTION_SHARE * tol**0.5)
    settings = Settings.checked(box, tol=of_functions, points=points, breaks=breaks)
    equation = Equation.checked(settings.domain, 0, diffusion, None, reaction, boundary)
    for datum in (*equation.dirichlet.values(), *equation.loads):
        if not datum.is_zero:
            raise ValueError(
                f"{datum.name} must be the number 0, as a multiple of an eigenfunction is one too. "
                f"Use 0, Neumann(0) or Robin(alpha, 0)."
            )
    with stages(progress, "eigen") as announce:
        announce("solve on a mesh")
        with on_host():
            spectrum = Spectrum(equation, settings, count, tol)
            eigenvalues, error, solutions = spectrum.resolve()
        unit = math.prod(side.width for side in box) ** -0.5
        functions = [approximant(spectrum.operator, each, unit, announce) for each in solutions]
    worst = max((u._outcome for u in functions), key=lambda outcome: outcome.error or 0)
    if error > tol:
        cause = worst.status.message(settings.budget.limits) if worst.status else "Raise tol."
        message = (
            f"An eigenvalue has a relative error of {error:.1e}, above the {tol:.1e} asked for."
        )
        warnings.warn(f"{message} {cause}", ConvergenceWarning, 2)
    else:
        worst.warn(settings.budget.limits, stacklevel=2)
    return eigenvalues, functions
