"""The solution on given terms, as a traceable function of the data and the coefficients.

It is the Galerkin solution on a mesh that is as fine as the terms, projected on them in energy.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve
from jax.scipy.sparse.linalg import cg, gmres
from jaxtyping import Array, Float

from jaxquark._util.arrays import is_traced, scatter, tensor_grid, transform
from jaxquark._util.host import on_host
from jaxquark._util.placement import placed
from jaxquark._util.precision import working_dtype
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.elliptic.equation import Datum, Equation, check_elliptic
from jaxquark.elliptic.form import Fields, Form, combined, values
from jaxquark.elliptic.modes import POINTS, AxisBasis, analysis, mesh_for, modes, nodes
from jaxquark.elliptic.system import ModalSystem, SideValues, constant_one, gauss_weights, lifted
from jaxquark.fitting.norm import Norm
from jaxquark.formats.spaces import Space
from jaxquark.frame.boundary import Ends, pinned_ends
from jaxquark.linalg.kronecker import KroneckerProblem, Part, Positions
from jaxquark.poly.design_matrix import AxisSystem, Measure
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.quadrature import gauss
from jaxquark.poly.series import CellSeries
from jaxquark.projection.projector import CACHED_SPACES, rounded

RESTART, RESTARTS = 40, 25
REFINEMENTS = 3  # win back the digits that a dense matrix loses to a contrast
# In powers of the rounding error: the residual that GMRES aims at, and the largest that passes.
GOAL, ACCEPTED = 0.8, 0.5
RESONANT = 1000  # rounding errors; a scaled eigenvalue that is smaller has no digits left

MAX_TERMS = 5000  # their Gram matrix is dense
SHIFT = 2  # rounding errors of the Gram matrix's norm on its diagonal, so that Cholesky succeeds
CORRECTIONS = 24  # accelerated steps, which undo most of the shift
ROUNDINGS = 1000  # boundary values of so many rounding errors count as zero
IMBALANCE = 1e-3  # share of the load that a pure Neumann problem may owe to quadrature

FAULTS = (
    "boundary is not zero on a side where all the terms are. Take the terms from a solution whose "
    "boundary values are not zero there.",
    "The data are incompatible. With no reaction and no side that fixes u, the sources and the "
    "fluxes must balance. Subtract their mean from rhs, or give one side values.",
    "The problem could not be solved on these terms. It may be at a resonance, or its convection "
    "or its contrast too strong for the traced solver. Solve without terms.",
)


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


class AxisFactors(NamedTuple):
    """What a fit needs of one axis. The lists go by `Measure`."""

    widths: Float[Any, " cells"]
    modes: AxisBasis
    r_factors: list[Float[Any, "elements elements"]]
    coordinates: list[Float[Any, "elements points"]]  # from a field to the orthonormal elements


class Discretisation(NamedTuple):
    """All that depends only on the terms. It stays on the host, so no tracer enters the cache."""

    axes: list[AxisFactors]
    points: list[np.ndarray]
    nodes: list[np.ndarray]
    pinned: tuple[Ends, ...]


def solve_on_terms(space: Space, equation: Equation) -> Float[Array, " terms"]:
    """The coefficients. A bad problem that is traced gives NaN."""
    if not len(space):
        raise ValueError("terms has no terms. Take them from a solution that is not zero.")
    setup = _discretise(space, equation.given_ends, working_dtype())
    data = [*(datum for _, datum in equation.coefficients), *equation.loads]
    sampled = {datum: _sample(datum, space.domain, setup.points) for datum in dict.fromkeys(data)}
    sampled |= {g: _sample(g, space.domain, setup.nodes) for g in equation.dirichlet.values()}
    coefficients, faults = _assembled(equation, space, setup, list(sampled), list(sampled.values()))
    if not is_traced(faults) and np.any(faults):
        raise ValueError(FAULTS[int(np.argmax(faults))])
    return coefficients


def _sample(datum: Datum, domain: Domain, lines: Sequence[np.ndarray]) -> Array:
    if not callable(datum.value):
        return _checked(datum.name, datum.value, (1,) * (len(domain) + 1))
    variables = datum.variables(len(domain))
    free = [_inside(domain[n], lines[n]) for n in variables] or [np.zeros(1)]
    point = datum.point(domain, *tensor_grid(free).T.copy())
    try:
        found = datum.value(*point)
    except (TypeError, ValueError) as error:
        error.add_note(f"With terms=, {datum.name} gets whole arrays. Write it with jax.numpy.")
        raise
    return _checked(datum.name, found, datum.shape(lines))


@placed
def _checked(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    found, size = jnp.asarray(given), math.prod(shape)
    if found.shape not in ((), (size,)) or jnp.iscomplexobj(found):
        raise ValueError(
            f"{name} must give one real number for each point; got {found.dtype} of shape "
            f"{found.shape} for {size} points. For several problems use jax.vmap."
        )
    if not is_traced(found) and not np.isfinite(found).all():
        raise ValueError(f"{name} is not finite everywhere. Give it a value where it has none.")
    return jnp.broadcast_to(found, size).reshape(shape).astype(float)


def _inside(side: AxisMap, t: np.ndarray) -> np.ndarray:
    """Points that stay within their segments when a JAX function rounds them."""
    edges = np.array([side.low, *side.breaks, side.high], working_dtype())
    x = side.from_unit(t)
    above = np.searchsorted(side.breaks, x, "right") + 1
    return x.clip(np.nextafter(edges, np.inf)[above - 1], np.nextafter(edges, -np.inf)[above])


@lru_cache(CACHED_SPACES)
def _discretise(space: Space, given: tuple[Ends, ...], dtype: np.dtype) -> Discretisation:
    if len(space) > MAX_TERMS + 1:
        raise ValueError(
            f"terms may have {MAX_TERMS} terms at most; got {len(space)}. Truncate it."
        )
    meshes = list(map(mesh_for, space.axes, space.domain))
    with on_host():
        axes = rounded(list(map(_axis, space.axes, space.domain, meshes, given)), dtype)
    return Discretisation(
        axes,
        [gauss(mesh, POINTS).points for mesh in meshes],
        list(map(nodes, meshes)),
        tuple(pinned_ends(space.frame, axis.rows) for axis in space.axes),
    )


def _axis(elements: Dictionary, side: AxisMap, mesh: np.ndarray, given: Ends) -> AxisFactors:
    low, high = (math.inf if end else 0.0 for end in given)
    basis = modes(mesh, None if side.warp is Warp.WRAP else (low, high))
    inside = CellSeries.on_meshes([mesh], np.kron(np.eye(len(mesh) - 1), analysis()))
    at_ends = CellSeries.on_meshes([np.arange(3) / 2], np.eye(2) / np.sqrt(2))
    factors = [
        AxisSystem(elements, measure, [functions]).factor()
        for measure, functions in zip(Measure, (inside, inside, at_ends))
    ]
    r_factors = [factor.r_factor for factor in factors]
    return AxisFactors(np.diff(mesh), basis, r_factors, [factor.coordinates for factor in factors])


@placed
def _assembled(
    equation: Equation, space: Space, setup: Discretisation, data: list[Datum], arrays: list[Array]
) -> tuple[Array, Array]:
    """The coefficients and the faults, from the values of the data."""

    def evaluate(datum: Datum, lines: Sequence[np.ndarray]) -> Array:
        return arrays[data.index(datum)]

    axes, form = len(space.domain), equation.form(evaluate, setup.points)
    if not is_traced(form):
        check_elliptic(form, space.domain, setup.points)
    sources: Fields = {}
    for load in equation.loads:
        source = equation.on_its_side(load, evaluate(load, setup.points))
        sources = combined(sources, {load.measures(axes): source})
    problem = form, sources, equation.side_values(evaluate, setup.nodes)
    problem = jax.tree.map(lambda array: jnp.asarray(array, working_dtype()), problem)
    return _solve(setup.axes, space.positions, *problem, equation.given_ends, setup.pinned)


@partial(jax.jit, static_argnames=("given", "pinned"))
@jax.default_matmul_precision("highest")
def _solve(
    axes: Sequence[AxisFactors],
    positions: Positions,
    form: Form,
    sources: Fields,
    sides: SideValues,
    given: tuple[Ends, ...],
    pinned: tuple[Ends, ...],
) -> tuple[Array, Array]:
    """The coefficients, and which of the `FAULTS` the problem has."""
    axes, positions = jax.lax.optimization_barrier((axes, positions))  # folding is very slow
    widths, scale = [axis.widths for axis in axes], jax.lax.stop_gradient(form.size)
    form, one = form.mapped(lambda c: c / scale), constant_one(widths)
    system = ModalSystem.of(form, [axis.modes for axis in axes], widths)
    u = lifted(sides, given, widths)
    loads = {measures: source / scale * one[measures] for measures, source in sources.items()}
    residual = system.tested(combined(loads, form.fluxes(u), -1))
    step = solve_traced(system, residual)
    u = combined(u, system.fields(step * (1 - system.floats)))

    mean = form.energy().mean(list(map(gauss_weights, widths)))
    weights = [c.reshape(()) for c in (mean.reaction, *map(mean.diffusion, range(len(axes))))]
    mass, *stiffness = (weight / sum(weights) for weight in weights)
    energy = Norm("energy", mass, tuple(stiffness))
    parts = [
        Part(
            weight,
            [axis.r_factors[measure] for axis, measure in zip(axes, measures)],
            transform([axis.coordinates[m] for axis, m in zip(axes, measures)], u[measures]),
        )
        for weight, measures in energy.parts(len(axes)) + energy.penalties(pinned)
    ]
    traces = [jnp.moveaxis(u[Measure.ENDS.along(n, len(axes))], n, 0) for n in range(len(axes))]
    heights = jnp.stack([jnp.linalg.norm(trace.reshape(2, -1), axis=1) for trace in traces])
    noise = (
        ROUNDINGS
        * jnp.finfo(scale.dtype).eps
        * jnp.maximum(heights.max(), jnp.linalg.norm(u[values(len(axes))]))
    )
    faults = jnp.array(
        [
            jnp.any(np.array(pinned) & (heights > noise)),
            abs(jnp.sum(step * system.floats)) > IMBALANCE * jnp.linalg.norm(residual),
            ~jnp.isfinite(step).all() | ~form.is_elliptic().all(),
        ]
    )
    return _fit(KroneckerProblem(parts), positions) * jnp.where(faults.any(), jnp.nan, 1), faults


def _fit(problem: KroneckerProblem, positions: Positions) -> Float[Array, " terms"]:
    """Nesterov's iteration with the Gram matrix as preconditioner.

    Its steps are linear in the data. Its limit does not depend on the preconditioner, so no
    derivative need pass through the factorisation.
    """
    fixed = jax.lax.stop_gradient(problem)
    norms = fixed.norms()[positions]
    gram = fixed.gram(positions, positions) / norms / norms.T
    shift = SHIFT * jnp.finfo(gram.dtype).eps * jnp.abs(gram).sum(axis=1).max()
    cholesky = jnp.linalg.cholesky(gram + shift * jnp.eye(len(gram)), symmetrize_input=False)

    def correct(last: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
        guess = last[0] + momentum * (last[0] - last[1])
        descent = problem.descent(scatter(guess, positions, problem.shape))[positions]
        return (guess + cho_solve((cholesky, True), descent / norms) / norms, last[0]), None

    steps = jnp.arange(CORRECTIONS, dtype=gram.dtype)
    momenta = jnp.maximum(steps - 1, 0) / (steps + 2)
    return jax.lax.scan(correct, (jnp.zeros_like(norms),) * 2, momenta)[0][0][:, 0]
