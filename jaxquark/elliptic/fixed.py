"""The solution on given terms, as a traceable function of the data and the constants."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxquark._util.arrays import scatter, transform
from jaxquark._util.host import on_host
from jaxquark._util.placement import placed
from jaxquark._util.precision import working_dtype
from jaxquark.axis.dictionary import Dictionary
from jaxquark.axis.map import AxisMap
from jaxquark.axis.quadrature import gauss, legendre, unit_gauss
from jaxquark.axis.system import AxisSystem, Measure
from jaxquark.elliptic.boundary import side_nodes
from jaxquark.elliptic.data import is_traced
from jaxquark.elliptic.diagonalisation import Sides, solve_on_modes
from jaxquark.elliptic.mesh import mesh_for
from jaxquark.elliptic.modes import Modes, modes
from jaxquark.elliptic.operator import MARGIN, Operator
from jaxquark.fitting.projection import CACHED_SPACES, rounded
from jaxquark.formats.space import Space
from jaxquark.frame.boundary import Ends, pinned_ends
from jaxquark.linalg.kronecker import KroneckerProblem, Part, Positions
from jaxquark.lowrank.series import CellSeries
from jaxquark.sampling.cells import DEGREE

MAX_TERMS = 5000  # their Gram matrix is dense, and factoring it takes seconds
SHIFT = 2  # rounding errors of the Gram matrix's norm on its diagonal, so that Cholesky succeeds
CORRECTIONS = 24  # accelerated steps, which undo most of the shift
ROUNDINGS = 1000  # boundary values of so many rounding errors count as zero


class AxisFactors(NamedTuple):
    """What a fit needs of one axis, for each measure in turn."""

    modes: Modes
    analysis: Float[Any, "coordinates points"]  # from values at Gauss points
    r_factors: list[Float[Any, "elements elements"]]
    coordinates: list[Float[Any, "elements modes"]]


class Discretisation(NamedTuple):
    """All that depends only on the terms. It stays on the host, so no tracer enters the cache."""

    axes: list[AxisFactors]
    points: list[np.ndarray]
    nodes: list[np.ndarray]
    pinned: tuple[Ends, ...]


def solve_on_terms(
    space: Space, operator: Operator, rhs: Callable[..., Any], boundary: Callable[..., Any]
) -> Float[Array, " terms"]:
    """Solve for the coefficients by Galerkin's method. A bad problem that is traced gives NaN."""
    if not len(space):
        raise ValueError("terms has no terms. Take them from a solution that is not zero.")
    setup = _discretise(space, working_dtype())
    source = _sample("rhs", rhs, *np.meshgrid(*setup.points, indexing="ij"))
    sides = []
    for axis, (ends, s) in enumerate(zip(space.domain, setup.nodes)):
        fixed, moving = np.meshgrid(ends, s, indexing="ij")
        point = [fixed if n == axis else moving for n in range(len(space.domain))]
        sides.append(_sample("boundary", boundary, *point))
    coefficients, fits = _solve(setup.axes, space.positions, operator, source, sides, setup.pinned)
    if not is_traced(fits) and not fits:
        raise ValueError(
            "boundary is not zero on a side where all the terms are. Take the terms from a "
            "solution whose boundary values are not zero there."
        )
    return coefficients


def _sample(name: str, f: Callable[..., Any], *points: np.ndarray) -> Array:
    return _checked(name, f(*(x.ravel() for x in points)), points[0].shape)


@placed
def _checked(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    values, size = jnp.asarray(given), math.prod(shape)
    if values.shape not in ((), (size,)) or jnp.iscomplexobj(values):
        raise ValueError(
            f"{name} must give one real number for each point; got {values.dtype} of shape "
            f"{values.shape} for {size} points. For several problems use jax.vmap."
        )
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite everywhere. Give it a value where it has none.")
    return jnp.broadcast_to(values, size).reshape(shape).astype(float)


@lru_cache(CACHED_SPACES)
def _discretise(space: Space, dtype: np.dtype) -> Discretisation:
    if len(space) > MAX_TERMS + 1:
        raise ValueError(
            f"terms may have {MAX_TERMS} terms at most; got {len(space)}. Truncate it."
        )
    meshes = [mesh_for(axis) for axis in space.axes]
    with on_host():
        axes = rounded(list(map(_axis, space.axes, meshes)), dtype)
    return Discretisation(
        axes,
        [_inside(side, gauss(mesh, DEGREE + 1).points) for side, mesh in zip(space.domain, meshes)],
        list(map(_inside, space.domain[::-1], side_nodes(meshes))),
        tuple(pinned_ends(space.frame, axis.rows) for axis in space.axes),
    )


def _inside(side: AxisMap, t: np.ndarray) -> np.ndarray:
    """Points that stay off the ends when a JAX function rounds them to the working precision."""
    low, high = np.array(side, working_dtype())
    return side.from_unit(t).clip(np.nextafter(low, high), np.nextafter(high, low))


def _axis(elements: Dictionary, mesh: np.ndarray) -> AxisFactors:
    basis, (points, weights) = modes(mesh), unit_gauss(DEGREE + 1)
    analysis = np.kron(np.diag(np.sqrt(np.diff(mesh))), legendre(points, DEGREE).T * weights)
    factors = [
        AxisSystem(
            elements, measure, [CellSeries.on_meshes([mesh], basis.seen_by(measure))]
        ).factor()
        for measure in Measure
    ]
    r_factors = [factor.r_factor for factor in factors]
    return AxisFactors(basis, analysis, r_factors, [factor.coordinates for factor in factors])


@placed
@partial(jax.jit, static_argnames="pinned")
@jax.default_matmul_precision("highest")
def _solve(
    axes: Sequence[AxisFactors],
    positions: Positions,
    operator: Operator,
    source: Array,
    sides: Sides,
    pinned: tuple[Ends, ...],
) -> tuple[Array, Array]:
    """The coefficients, and whether the boundary values are zero wherever the terms are."""
    axes, positions = jax.lax.optimization_barrier((axes, positions))  # folding is very slow
    load = transform([axis.analysis for axis in axes], source[..., None]) / operator.scale
    u = solve_on_modes(operator, [axis.modes for axis in axes], load, sides)
    energy = operator.energy()
    parts = [
        Part(
            weight,
            [axis.r_factors[measure.value] for axis, measure in zip(axes, measures)],
            transform([axis.coordinates[m.value] for axis, m in zip(axes, measures)], u),
        )
        for weight, measures in energy.parts(len(axes)) + energy.penalties(pinned)
    ]
    heights = jnp.stack([jnp.abs(pair).max(axis=1) for pair in sides])
    noise = ROUNDINGS * jnp.finfo(u.dtype).eps * jnp.maximum(heights.max(), jnp.abs(u).max())
    fits = ~jnp.any(np.array(pinned) & (heights > noise))
    is_sound = fits & (operator.stiffness[0] * operator.scale > 0) & (operator.coercivity > MARGIN)
    return _fit(KroneckerProblem(parts), positions) * jnp.where(is_sound, 1, jnp.nan), fits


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
