"""A smaller approximant from a larger one, with no new samples."""

import warnings
from dataclasses import replace

import numpy as np

from jaxquark._util.arrays import along, unfold
from jaxquark._util.host import one_blas_thread
from jaxquark._util.numbers import count, real
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import ConvergenceWarning
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.host import HostExpansion
from jaxquark.formats.space import Space
from jaxquark.space import refit as fits
from jaxquark.space.products import Axis, Products
from jaxquark.space.selection import AXIS_SHARE, damping_for, select
from jaxquark.space.system import System


def truncate(
    space: Space,
    coefficients: np.ndarray,
    outcome: Outcome,
    tol: float | None,
    max_terms: int | None,
    refit: bool,
) -> tuple[np.ndarray, Space, Outcome]:
    """The coefficients, terms and diagnostics of `Approximant.truncate`."""
    if tol is None and max_terms is None:
        raise ValueError("truncate needs tol, max_terms or both, as in a.truncate(tol=1e-3).")
    if tol is not None and real("tol", tol) <= 0:
        raise ValueError(f"tol must be positive; got {tol}. It is a relative error, such as 1e-3.")
    limit, known = min(count("max_terms", max_terms, len(space)), len(space)), outcome.error or 0
    with one_blas_thread():
        unit = HostExpansion.of(space, coefficients)
        norm = unit.norm()
        allowed = max((tol or 0) - known, 0) * norm
        choice = (_refitted if refit else _cut)(space, unit, allowed, limit) if norm else None
    if choice is None or (limit == len(space) and choice.error > allowed**2):
        error = known  # nothing can go
    else:
        error = float(np.hypot(known, np.sqrt(choice.error) / norm))
        columns = np.ascontiguousarray(choice.coefficients * unit.scale)
        columns = columns.view(complex) if np.iscomplexobj(coefficients) else columns
        coefficients = columns.reshape(len(columns), *coefficients.shape[1:])
        space = replace(space, rows=choice.rows)
        outcome = Outcome(samples=outcome.samples, tree=choice.tree)
    converged = None if tol is None else bool(error <= tol)
    if converged is False:
        remedy = (
            "Build it anew with a smaller tol." if known > error / 2 else "Raise max_terms or tol."
        )
        warnings.warn(
            f"The relative error is {error:.1e}, above the {tol:.1e} asked for. {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return coefficients, space, replace(outcome, error=error, converged=converged)


def _cut(space: Space, unit: HostExpansion, error: float, limit: int) -> fits.Choice:
    def loss(kept: np.ndarray) -> float:
        lost = unit.dense.copy()
        lost[tuple(places[kept] for places in space.positions)] = 0
        return unit._replace(dense=lost).norm() ** 2

    return fits.first_tree(
        space.rows, unit.dense[space.positions], space.frame, loss, error**2, limit
    )


def _refitted(space: Space, unit: HostExpansion, error: float, limit: int) -> fits.Choice:
    """Choose among each axis's elements again, and then among their products.

    The elements that suit an error depend on it. If it is `limit` that binds, a first choice
    tells what error to expect.
    """
    systems = [System(axis) for axis in space.axes]
    functions, strengths, core = _separate(systems, unit.dense)
    norm, share = float(np.linalg.norm(core)), AXIS_SHARE[len(systems)]

    def choose(expected: float) -> fits.Choice:
        damping, axes = damping_for(expected, norm, np.finfo(working_dtype())), []
        for system, values, weights in zip(systems, functions, strengths):
            dampings, goal = np.full(len(system.norms), damping), share * expected**2
            chosen = select(system, values * weights, dampings, np.arange(1), goal, limit)
            axes.append(Axis.ordered(system, chosen, values, weights, damping))
        return fits.refit(Products.of(tuple(axes), core), error, limit)

    first = choose(max(error, 1e-14 * norm))
    if first.error <= error**2 or limit == len(space):
        return first
    return min(first, choose(np.sqrt(first.error) / 2), key=lambda choice: choice.error)


def _separate(systems: list[System], dense: np.ndarray) -> tuple[list, list, np.ndarray]:
    """Orthonormal functions for each axis, their singular values, and the core that joins them."""
    bases = []
    for n, system in enumerate(systems):
        span = np.linalg.qr(unfold(dense, n))[0]  # few columns if there are few slices
        values = system.combine(np.arange(len(span)), span * system.norms[:, None])
        basis, triangle = np.linalg.qr(values)
        bases.append(basis)
        dense = along(triangle @ span.T, dense, n)
    functions, strengths = [], []
    for n, basis in enumerate(bases):
        rotation, values, _ = np.linalg.svd(unfold(dense, n), full_matrices=False)
        rank = max(int(np.sum(values > 1e-15 * values[0])), 1)
        functions.append(basis @ rotation[:, :rank])
        strengths.append(values[:rank])
        dense = along(rotation[:, :rank].T, dense, n)
    return functions, strengths, dense
