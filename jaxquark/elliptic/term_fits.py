"""From a solution on a mesh to the coefficients of given terms, as a traceable linear map.

The hats and bubbles of one tree interpolate it. All other terms take its projection in energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxquark._util.arrays import scatter, transform
from jaxquark.domain.norm import Measure, Weighted
from jaxquark.elliptic.form import Fields, fields
from jaxquark.elliptic.leaf_fields import LeafFields
from jaxquark.elliptic.modes import AxisBasis, analysis, coarsest, graded, mesh_for
from jaxquark.formats.interpolation import Interpolation
from jaxquark.formats.partition import DEGREE
from jaxquark.formats.spaces import Space
from jaxquark.frame.parameters import MAX_LEVEL
from jaxquark.linalg.kronecker import KroneckerProblem, Part, Positions
from jaxquark.poly.design_matrix import AxisSystem
from jaxquark.poly.dictionary import Dictionary
from jaxquark.poly.series import CellSeries
from jaxquark.projection.projector import interpolation_on

MAX_TERMS = 5000  # of a projection, as their Gram matrix is dense
SHIFT = 2  # rounding errors of the Gram matrix's norm on its diagonal, so that Cholesky succeeds
CORRECTIONS = 24  # accelerated steps, which undo most of the shift

Fitted = tuple[Float[Array, " terms"], Fields]  # the coefficients, and their sum


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interpolating:
    maps: LeafFields
    interpolation: Interpolation = field(metadata={"static": True})

    def __call__(self, u: Fields, norm: Weighted) -> Fitted:
        column = self.interpolation(self.maps.shapes(u))
        return column[:, 0], self.maps.fields(self.interpolation.synthesis(column))


class AxisFactors(NamedTuple):
    """What a projection needs of one axis. The lists go by `Measure`."""

    r_factors: list[Float[Any, "elements elements"]]
    coordinates: list[Float[Any, "elements points"]]  # from a field to the orthonormal elements
    elements: AxisBasis

    @classmethod
    def of(cls, elements: Dictionary, mesh: np.ndarray) -> "AxisFactors":
        inside = CellSeries.on_meshes([mesh], np.kron(np.eye(len(mesh) - 1), analysis()))
        at_ends = CellSeries.on_meshes([np.arange(3) / 2], np.eye(2) / np.sqrt(2))
        factors = [
            AxisSystem(elements, measure, [functions]).factor()
            for measure, functions in zip(Measure, (inside, inside, at_ends))
        ]
        r_factors = [factor.r_factor for factor in factors]
        coordinates = [factor.coordinates for factor in factors]
        return cls(r_factors, coordinates, AxisBasis.of(elements, mesh))


class Projecting(NamedTuple):
    axes: Sequence[AxisFactors]
    positions: Positions

    def __call__(self, u: Fields, norm: Weighted) -> Fitted:
        parts = [
            Part(
                weight,
                [axis.r_factors[m] for axis, m in zip(self.axes, measures)],
                transform([a.coordinates[m] for a, m in zip(self.axes, measures)], u[measures]),
            )
            for weight, measures in norm
        ]
        coefficients = _least_squares(problem := KroneckerProblem(parts), self.positions)
        core = scatter(coefficients[:, None], self.positions, problem.shape)
        return coefficients, fields([axis.elements for axis in self.axes], core)


TermFit = Interpolating | Projecting


def fit_on(space: Space) -> tuple[list[np.ndarray], TermFit]:
    """Meshes that are as fine as the terms, and the map from those to the terms."""
    if space.has_leaves and (interpolation := interpolation_on(space)):
        own = interpolation.synthesis
        if own.count == DEGREE + 1 and own.leaves.width.min() >= 2.0**-MAX_LEVEL:
            pairs = zip(space.domain, own.leaves.meshes)
            meshes = [graded(coarsest(side, mesh), side) for side, mesh in pairs]
            return meshes, Interpolating(LeafFields.of(own.leaves, meshes), interpolation)
    if len(space) > MAX_TERMS + 1:
        raise ValueError(
            f"terms may have {MAX_TERMS} terms at most, unless they are those of one solution; got "
            f"{len(space)}. Truncate it."
        )
    meshes = list(map(mesh_for, space.axes, space.domain))
    return meshes, Projecting(list(map(AxisFactors.of, space.axes, meshes)), space.positions)


def _least_squares(problem: KroneckerProblem, positions: Positions) -> Float[Array, " terms"]:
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
