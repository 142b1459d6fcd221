"""The verb `solve`."""

from collections.abc import Callable
from typing import Any

from jaxquark._util.progress import stages
from jaxquark.axis.domain import as_domain, as_plain_domain
from jaxquark.elliptic.data import as_function
from jaxquark.elliptic.fixed import solve_on_terms
from jaxquark.elliptic.operator import Operator
from jaxquark.elliptic.refinement import Problem
from jaxquark.elliptic.source import solution
from jaxquark.fitting.settings import Settings
from jaxquark.frame import Frame
from jaxquark.results import Approximant


def solve(
    rhs: Callable[..., Any] | Any,
    domain: Any = None,
    *,
    diffusion: Any = 1,
    reaction: Any = 0,
    boundary: Callable[..., Any] | Any = 0,
    tol: float | None = None,
    terms: Approximant | None = None,
    frame: Frame | None = None,
    points: Any = None,
    max_terms: int | None = None,
    progress: bool | None = None,
) -> Approximant:
    """Solve -diffusion·Δu + reaction·u = rhs on an interval or a box, with Dirichlet data.

    `tol` and `u.error` are relative, in the energy norm: the root of ∫ diffusion·|∇u|² +
    reaction·u². If the tolerance is not met, the best result is returned with `converged=False`,
    and a `ConvergenceWarning` says why.

    Args:
        rhs: A real number, or a function of x or of x and y. It may be singular on the boundary.
        domain: `(a, b)` or `[(a, b), (c, d)]`.
        diffusion: A positive number.
        reaction: A number. It may be negative, but not down to the lowest resonance.
        boundary: A real number, or a function that is continuous along the boundary.
        tol: By default 1e-6 in JAX's 64-bit mode, and 1e-4 otherwise.
        terms: An earlier solution, to solve on its terms and its domain. This works under jit,
            vmap and grad. Nothing is adapted or verified, so the result has no `error`.
        frame: By default `Frame(order=6, enriched=True)`.
        points: Places where the data may have a feature that is too narrow for the first look.
        max_terms: The most terms of the result. In two variables there are at most 5,000.
        progress: Whether to show a bar. By default long builds show one on a terminal.

    Example:
        >>> import jax
        >>> u = solve(1, [(0, 1), (0, 1)], tol=1e-4)
        >>> u.converged, round(float(u(0.5, 0.5)), 5)
        (True, 0.07367)
        >>> round(float(jax.grad(lambda d: solve(1, terms=u, diffusion=d).integral())(1.0)), 6)
        -0.035144
    """
    data = as_function("rhs", rhs), as_function("boundary", boundary)
    if terms is not None:
        _check_terms(terms, domain, tol=tol, frame=frame, points=points, max_terms=max_terms)
        operator = Operator.checked(terms.domain, diffusion, reaction)
        space = terms._space
        return Approximant(solve_on_terms(space, operator, *data), space, terms._outside)

    box = as_plain_domain(domain, "solve")
    settings = Settings.checked(box, tol=tol, frame=frame, points=points, max_terms=max_terms)
    with stages(progress, "solve") as announce:
        announce("solve on a mesh")
        u = solution(Problem(Operator.checked(box, diffusion, reaction), *data, settings), announce)
    u._outcome.warn(settings.budget.limits, stacklevel=2)
    return u


def _check_terms(terms: Any, domain: Any, **adaptive: Any) -> None:
    if not isinstance(terms, Approximant):
        raise TypeError(f"terms must be an earlier solution; got {type(terms).__name__}.")
    if not terms._space.is_plain:
        raise ValueError(
            "terms must be continuous, on plain sides, and not fitted in the relative norm. Pass "
            "an earlier solution, or an approximant that was built with breaks=False."
        )
    if domain is not None and as_domain(domain) != terms.domain:
        raise ValueError(f"terms is on {list(terms.domain)}, not on {domain}. Leave domain out.")
    if given := [name for name, value in adaptive.items() if value is not None]:
        raise ValueError(f"{given[0]} has no effect on fixed terms. Leave it out, or terms.")
