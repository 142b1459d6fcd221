"""The solution on given terms, as a traceable function of the data and the coefficients.

It is the Galerkin solution on a mesh that is as fine as the terms, fitted by them.
The distance between the two is its error, and that between their derivatives is checked likewise.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import cg, gmres
from jaxtyping import Array, Bool, Float

from jaxquark._util.arrays import is_traced, lengths_over, tensor_grid
from jaxquark._util.host import on_host
from jaxquark._util.placement import placed
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import Status
from jaxquark._util.transforms import (
    directional,
    is_transformed,
    moved,
    undefined_if,
    when_differentiated,
)
from jaxquark.domain.axes import AxisMap, Domain, Warp
from jaxquark.domain.norm import Measure, Norm
from jaxquark.elliptic.equation import Datum, Equation, check_elliptic
from jaxquark.elliptic.form import Fields, Form, combined, values
from jaxquark.elliptic.modes import POINTS, AxisBasis, modes, nodes
from jaxquark.elliptic.system import ModalSystem, SideValues, constant_one, gauss_weights, lifted
from jaxquark.elliptic.term_fits import TermFit, fit_on
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.spaces import Space
from jaxquark.frame.boundary import Ends, pinned_ends
from jaxquark.poly.quadrature import gauss
from jaxquark.projection.projector import CACHED_SPACES, rounded

RESTART, RESTARTS = 40, 25
REFINEMENTS = 3  # win back the digits that a dense matrix loses to a contrast
# In powers of the rounding error: the residual that GMRES aims at, and the largest that passes.
GOAL, ACCEPTED = 0.8, 0.5
RESONANT = 1000  # rounding errors; a scaled eigenvalue that is smaller has no digits left

ROUNDINGS = 1000  # boundary values of so many rounding errors count as zero
IMBALANCE = 1e-3  # share of the load that a pure Neumann problem may owe to quadrature

# Beyond so many roots of the tolerance, and at least this error, a result or a derivative is NaN.
ROOTS, LEAST_USELESS = 2, 0.03
STEP = 1e-3  # of the data: a smaller one across a break is no interface

FAULTS = (
    "boundary is not zero on a side where all the terms are. Take the terms from a solution whose "
    "boundary values are not zero there.",
    "The data are incompatible. With no reaction and no side that fixes u, the sources and the "
    "fluxes must balance. Subtract their mean from rhs, or give one side values.",
    "The problem could not be solved on these terms. It may be at a resonance, or its convection "
    "or its contrast too strong for the traced solver. Solve without terms.",
)


Problem = tuple[Form, Fields, SideValues]  # with the sources, and the Dirichlet data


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


class Arrays(NamedTuple):
    """What the kernel needs of the meshes and the terms."""

    widths: list[Float[Any, " cells"]]
    modes: list[AxisBasis]
    fit: TermFit


class Discretisation(NamedTuple):
    """All that depends only on the terms. It stays on the host, so no tracer enters the cache."""

    arrays: Arrays
    points: list[np.ndarray]
    nodes: list[np.ndarray]
    pinned: tuple[Ends, ...]


class Solved(NamedTuple):
    coefficients: Float[Array, " terms"]
    faults: Bool[Array, " faults"]
    weights: Float[Array, " parts"]  # of the energy norm
    miss: Float[Array, " points"]  # of the terms, as a vector whose length is the energy norm
    whole: Float[Array, " points"]  # the same for the solution


def useless(tolerance: float) -> float:
    """The error from which a result is NaN."""
    return max(ROOTS * tolerance**0.5, LEAST_USELESS)


def solve_on_terms(space: Space, equation: Equation, tolerance: float) -> tuple[Array, Outcome]:
    """The coefficients and the diagnostics. A bad problem that is traced gives NaN."""
    if not len(space):
        raise ValueError("terms has no terms. Take them from a solution that is not zero.")
    setup, domain = _discretise(space, equation.given_ends, working_dtype()), space.domain
    inside = [*dict.fromkeys([*(datum for _, datum in equation.coefficients), *equation.loads])]

    def sampled() -> tuple[Problem, list[Array]]:
        """Also the data on both sides of the breaks."""
        arrays = {datum: _sample(datum, domain, setup.points) for datum in inside}
        sides = equation.with_ramps(evaluate := lambda g, lines: _sample(g, domain, lines), domain)
        beside = [
            jnp.moveaxis(evaluate(datum, lines), axis, 0).reshape(2, -1)
            for axis, lines in _beside_breaks(domain, setup.points)
            for datum in inside
            if callable(datum.value) and not datum.side
        ]
        found = sides.side_values(evaluate, setup.nodes)
        return _assembled(equation, domain, setup, list(arrays.values()), inside, found), beside

    solve = placed(partial(_solve, setup.arrays, equation.given_ends, setup.pinned))
    found = solve(sampled()[0])
    if not is_traced(found.faults) and np.any(found.faults):
        raise ValueError(FAULTS[int(np.argmax(found.faults))])
    coefficients, error = placed(_judged)(found, useless(tolerance))
    if is_transformed():
        with jax.numpy_dtype_promotion("standard"):
            coefficients += _derivative_check(sampled, solve, useless(tolerance))
    if is_traced(error):
        return coefficients, Outcome(error, converged=error <= tolerance, norm=Norm("energy"))
    error, (mass, *stiffness) = float(jax.device_get(error)), jax.device_get(found.weights).tolist()
    status = None if (converged := error <= tolerance) else Status.UNSUITED_TERMS
    norm = Norm("energy", mass, tuple(stiffness))
    return coefficients, Outcome(error, None, converged, None, norm, tolerance, status)


@jax.jit
def _judged(found: Solved, most: float) -> tuple[Array, Array]:
    miss, size = (lengths_over(v, 1) for v in jax.lax.stop_gradient((found.miss, found.whole)))
    error = miss / jnp.where(miss == 0, 1, size)
    return found.coefficients * jnp.where(error < most, 1, jnp.nan), error


def _derivative_check(
    sampled: Callable[[], tuple[Problem, list[Array]]],
    solve: Callable[[Problem], Solved],
    most: float,
) -> Array:
    """A zero whose derivative is NaN if the terms miss that of u, or if an interface moves."""
    traced, shapes = jax.make_jaxpr(sampled, return_shape=True)()
    at = [n for n, own in enumerate(traced.consts) if is_traced(own)]
    fixed = [None if n in at else own for n, own in enumerate(traced.consts)]

    def resampled(parameters: list) -> tuple[Problem, list[Array]]:
        given = dict(zip(at, parameters))
        leaves = jax.core.eval_jaxpr(traced.jaxpr, [given.get(n, c) for n, c in enumerate(fixed)])
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def check(fault: Array, parameters: list, directions: list) -> Array:
        problem, beside = resampled(parameters)
        flat, restore = ravel_pytree(problem)
        steps = directional(lambda own: ravel_pytree(resampled(own)[0])[0], parameters, directions)
        found, changes = jax.vmap(
            lambda step: jax.jvp(lambda x: solve(restore(x))[3:], [flat], [step])
        )(steps)
        miss, size = (lengths_over(own.T, 1) for own in changes)
        noise = jnp.finfo(miss.dtype).eps ** 0.5 * lengths_over(found[1][0], 1)
        faults = [jnp.any(miss > most * size + noise)]
        for sign in (1, -1):
            for old, new in zip(beside, resampled(moved(parameters, directions, sign))[1]):
                is_gone = _is_step(old, abs(old).max()) & ~_is_step(new, abs(new).max(axis=0) / 10)
                faults.append(is_gone.any())
        return jnp.maximum(fault, jnp.stack(faults).any())

    parameters = [traced.consts[n] for n in at]
    fault = when_differentiated(check, jnp.zeros((), working_dtype()), parameters)
    return undefined_if(fault > 0, parameters)


def _is_step(pairs: Array, size: Array) -> Array:
    return abs(pairs[1] - pairs[0]) > STEP * size


def _beside_breaks(domain: Domain, lines: list[np.ndarray]) -> Iterator[tuple[int, list]]:
    """For each axis with breaks, the grid with the points below them and then those above."""
    for axis, side in enumerate(domain):
        if len(knots := side.edges[1:-1]):
            t = np.r_[np.nextafter(knots, 0), knots]
            yield axis, [t if n == axis else line for n, line in enumerate(lines)]


def _sample(datum: Datum, domain: Domain, lines: Sequence[np.ndarray]) -> Array:
    if not callable(datum.value):
        return _checked(datum.name, datum.value, (1,) * (len(domain) + 1))
    variables = datum.variables(len(domain))
    inside = (domain[n].representable(lines[n], working_dtype()) for n in variables)
    free = [x.astype(float) for x in inside] or [np.zeros(1)]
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


@lru_cache(CACHED_SPACES)
def _discretise(space: Space, given: tuple[Ends, ...], dtype: np.dtype) -> Discretisation:
    with on_host():
        meshes, fit = fit_on(space)
        arrays = Arrays(
            list(map(np.diff, meshes)), list(map(_modes, meshes, space.domain, given)), fit
        )
    return Discretisation(
        rounded(arrays, dtype),
        [gauss(mesh, POINTS).points for mesh in meshes],
        list(map(nodes, meshes)),
        tuple(pinned_ends(space.frame, axis.rows) for axis in space.axes),
    )


def _modes(mesh: np.ndarray, side: AxisMap, given: Ends) -> AxisBasis:
    low, high = (math.inf if end else 0.0 for end in given)
    return modes(mesh, None if side.warp is Warp.WRAP else (low, high))


@placed
def _assembled(
    equation: Equation,
    domain: Domain,
    setup: Discretisation,
    arrays: list[Array],
    data: list[Datum],
    sides: SideValues,
) -> Problem:
    """From the values of the data."""

    def evaluate(datum: Datum, lines: Sequence[np.ndarray]) -> Array:
        return arrays[data.index(datum)]

    form = equation.form(evaluate, setup.points)
    if not is_traced(form):
        check_elliptic(form, domain, setup.points)
    sources: Fields = {}
    for load in equation.loads:
        source = equation.on_its_side(load, evaluate(load, setup.points))
        sources = combined(sources, {load.measures(len(domain)): source})
    return jax.tree.map(lambda array: jnp.asarray(array, working_dtype()), (form, sources, sides))


@partial(jax.jit, static_argnames=("given", "pinned"))
@jax.default_matmul_precision("highest")
def _solve(
    arrays: Arrays,
    given: tuple[Ends, ...],
    pinned: tuple[Ends, ...],
    problem: Problem,
) -> Solved:
    form, sources, sides = problem
    widths, axes, fit = jax.lax.optimization_barrier(arrays)  # folding is very slow
    scale = jax.lax.stop_gradient(form.size)
    form, one = form.mapped(lambda c: c / scale), constant_one(widths)
    system = ModalSystem.of(form, axes, widths)
    u = lifted(sides, given, widths)
    loads = {measures: source / scale * one[measures] for measures, source in sources.items()}
    residual = system.tested(combined(loads, form.fluxes(u), -1))
    step = solve_traced(system, residual)
    u = combined(u, system.fields(step * (1 - system.floats)))

    mean = form.energy().mean(list(map(gauss_weights, widths)))
    weights = [c.reshape(()) for c in (mean.reaction, *map(mean.diffusion, range(len(axes))))]
    mass, *stiffness = (weight / sum(weights) for weight in weights)
    energy = Norm("energy", mass, tuple(stiffness))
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
    coefficients, fitted = fit(u, energy.parts(len(axes)) + energy.penalties(pinned))
    coefficients *= jnp.where(faults.any(), jnp.nan, 1)
    miss = combined(u, fitted, -jnp.where(faults.any(), jnp.nan, 1))
    # The energy may not see a constant. So one counts in a miss, and a little in the solution.
    shares = 1, float(jnp.finfo(scale.dtype).eps) ** (2 / 3)
    inner = jax.lax.stop_gradient(form.energy().with_sides(0))
    vectors = (
        jnp.concatenate(
            [
                (c**0.5 * own[test]).ravel()
                for (test, trial), c in inner.plus(values(len(axes)), share).coefficients.items()
                if test == trial
            ]
        )
        for own, share in zip((miss, u), shares)
    )
    return Solved(
        coefficients, faults, jax.lax.stop_gradient(jnp.stack([mass, *stiffness])), *vectors
    )
