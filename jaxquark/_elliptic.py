"""The verbs `solve` and `eigen`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxquark._util import options
from jaxquark._util.arrays import is_traced
from jaxquark._util.host import on_host
from jaxquark._util.progress import stages
from jaxquark._util.status import ConvergenceWarning, callers_level
from jaxquark.domain.axes import without_breaks
from jaxquark.domain.box import as_affine_domain, as_domain
from jaxquark.elliptic.boundary_problem import Problem
from jaxquark.elliptic.equation import Equation, default_domain
from jaxquark.elliptic.fixed_terms import solve_on_terms, useless
from jaxquark.elliptic.solutions import approximant
from jaxquark.elliptic.spectrum import MAX_COUNT, Spectrum
from jaxquark.fitting.settings import Settings, tolerances
from jaxquark.frame import Frame
from jaxquark.results import Approximant

# An eigenvalue's error is the square of its function's. Functions get this share of the root.
FUNCTION_SHARE = 0.01
LOOSER = 10  # times their own tolerance, which terms are to meet on another problem


def solve(
    rhs: Callable[..., Any] | Any,
    domain: Any = None,
    *,
    diffusion: Any = 1,
    convection: Any = None,
    reaction: Any = 0,
    boundary: Any = 0,
    tol: float | None = None,
    terms: Approximant | None = None,
    frame: Frame | None = None,
    points: Any = None,
    breaks: Any = None,
    max_terms: int | None = None,
    progress: bool | None = None,
) -> Approximant:
    """Solve -∇·(diffusion ∇u) + convection·∇u + reaction·u = rhs on an interval or a box.

    Each coefficient is a real number, a function of x or of x and y, or an approximant. Jumps along
    the axes are found, unless they are too close for the first look. `tol` and `u.error` are
    relative, in the energy norm: the root of ∫ ∇u·diffusion ∇u + reaction·u². If the tolerance is
    not met, the best result is returned with `converged=False`, and a `ConvergenceWarning` says
    why. It is made of hats and bubbles, and `u.truncate()` gives the fewest terms.

    Args:
        rhs: A number or a function. It may be singular on a side where u is given.
        domain: `(a, b)` or `[(a, b), (c, d)]`, in which a pair may be a `PeriodicAxis`. By default
            the unit square if the data show two variables, and else the unit interval.
        diffusion: Positive, or a positive definite 2×2 matrix of numbers and functions.
        convection: The velocity: a number or a function for each axis.
        reaction: It may be negative. At a resonance there is a warning.
        boundary: The values of u, as a number or a function; `Neumann(g)`;
            `Robin(alpha, g)`; or a dict of these for the sides "left", "right", "bottom" and "top",
            with u = 0 on the others. If nothing fixes a constant, u has mean zero.
        tol: By default 1e-6 in JAX's 64-bit mode, and 1e-4 otherwise. With `terms` it is ten
            times theirs.
        terms: An earlier solution, to solve on its terms and its domain. This works under jit,
            vmap and grad, where `error` and `converged` are traced. A solution or a derivative that
            the terms cannot resemble is NaN.
        frame: Asks for the fewest terms of this frame, in place of hats and bubbles.
        points: Places where the data may have a feature that is too narrow for the first look.
        breaks: For each axis, known places of jumps in the data. False looks for none.
        max_terms: The most terms of the result. More hats and bubbles are truncated to it.
        progress: Whether to show a bar. By default long builds show one on a terminal.

    Example:
        >>> import jax
        >>> u = solve(1, [(0, 1), (0, 1)], tol=1e-4)
        >>> u.converged, round(float(u(0.5, 0.5)), 5)
        (True, 0.07367)
        >>> round(float(jax.grad(lambda d: solve(1, terms=u, diffusion=d).integral())(1.0)), 6)
        -0.035144
    """
    options: dict[str, Any] = {
        "frame": frame,
        "points": points,
        "breaks": breaks,
        "max_terms": max_terms,
    }
    data = rhs, diffusion, convection, reaction, boundary
    if terms is not None:
        _check_terms(terms, domain, **options)
        return _on_terms(terms, Equation.checked(terms.domain, *data), tol)

    box = as_affine_domain(default_domain(*data) if domain is None else domain, "solve")
    settings = Settings.checked(box, tol=tol, **options)
    equation = Equation.checked(settings.domain, *data)
    with stages(progress, "solve") as announce:
        announce("solve on a mesh")
        with on_host():
            problem = Problem(equation, settings)
            solution, samples = problem.resolve(), problem.loads[0].function.samples
        u = approximant(problem.operator, solution, problem.unit, announce, frame is not None)
    u = replace(u, _outcome=replace(u._outcome, samples=samples))
    u._outcome.warn(settings.budget.limits, stacklevel=2)
    return u


def _on_terms(terms: Approximant, equation: Equation, tol: float | None) -> Approximant:
    own = terms._outcome.tolerance or terms.error or tolerances(None, 0)[0]
    tolerance = LOOSER * own if tol is None else tolerances(tol, 0)[0]
    coefficients, outcome = solve_on_terms(terms._format.space, equation, tolerance)
    if not is_traced(outcome.error) and (
        tol is not None or (outcome.error or 0) >= useless(tolerance)
    ):
        outcome.warn(None, callers_level())
    return Approximant(coefficients, terms._format, outcome)


def _check_terms(terms: Any, domain: Any, **adaptive: Any) -> None:
    if not isinstance(terms, Approximant):
        raise TypeError(f"terms must be an earlier solution; got {type(terms).__name__}.")
    if not terms._format.space.is_plain:
        raise ValueError(
            "terms must be continuous, on plain or periodic sides, and not fitted in the relative "
            "norm. Pass an earlier solution, or an approximant that was built with breaks=False."
        )
    if domain is not None and as_domain(domain) != without_breaks(terms.domain):
        raise ValueError(f"terms is on {list(terms.domain)}, not on {domain}. Leave domain out.")
    if given := [name for name, value in adaptive.items() if value is not None]:
        raise ValueError(f"{given[0]} has no effect on fixed terms. Leave it out, or terms.")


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
    if (count := options.count("count", count, 1)) > MAX_COUNT:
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
