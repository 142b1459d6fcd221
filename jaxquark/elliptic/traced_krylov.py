"""The solution of a modal system under jit, vmap and grad. Derivatives are implicit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import cg, gmres
from jaxtyping import Array

from jaxquark.elliptic.system import ModalSystem

RESTART, RESTARTS = 40, 25
REFINEMENTS = 3  # win back the digits that a dense matrix loses to a contrast
# In powers of the rounding error: the residual that GMRES aims at, and the largest that passes.
GOAL, ACCEPTED = 0.8, 0.5
RESONANT = 1000  # rounding errors; a scaled eigenvalue that is smaller has no digits left


def solve_traced(system: ModalSystem, residual: Array) -> Array:
    """By the diagonal if that is exact, densely on one axis, or by GMRES. A failure is NaN."""
    eps = float(jnp.finfo(residual.dtype).eps)
    if system.form.is_separable:
        is_regular = abs(system.diagonal).min() > RESONANT * eps
        return residual / system.diagonal * jnp.where(is_regular, 1, jnp.nan)
    if len(system.axes) == 1:
        factors = lu_factor(system.apply(jnp.eye(len(residual), dtype=residual.dtype)))
        solution = jnp.zeros_like(residual)
        for _ in range(REFINEMENTS):
            solution += lu_solve(factors, residual - system.apply(solution))
        return _verified(solution, system.apply(solution), residual, eps)
    diagonal = jax.lax.stop_gradient(system.diagonal)

    def solve(matrix: Callable[[Array], Array], b: Array) -> Array:
        size = jnp.where(b.any(), abs(b).max(), 1)
        b, x = b / size, jnp.zeros_like(b)
        if not system.form.has_convection:  # then it is most likely definite, and CG is faster
            x, _ = cg(matrix, b, tol=eps**GOAL / 2, maxiter=RESTART * RESTARTS)
            x = jnp.where(jnp.linalg.norm(matrix(x) - b) < jnp.linalg.norm(b), x, 0)
        x, _ = gmres(
            lambda u: matrix(u) / diagonal,
            b / diagonal,
            x,
            tol=eps**GOAL,
            restart=RESTART,
            maxiter=RESTARTS,
            solve_method="incremental",
        )
        return size * _verified(x, matrix(x), b, eps)

    return jax.lax.custom_linear_solve(system.apply, residual, solve, solve)


def _verified(x: Array, product: Array, b: Array, eps: float) -> Array:
    is_solved = jnp.linalg.norm(product - b) <= eps**ACCEPTED * jnp.linalg.norm(b)
    return x * jnp.where(is_solved, 1, jnp.nan)
