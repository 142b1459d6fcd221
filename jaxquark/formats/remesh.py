"""The orthogonal projection of piecewise polynomials on the cells of another mesh."""

from functools import cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leg2poly
from numpy.polynomial.polynomial import polyvander

from jaxquark.axis.quadrature import legendre, unit_gauss
from jaxquark.formats.mesh import Mesh


def project(
    series: Float[np.ndarray, "cells powers n"], source: Mesh, target: Mesh, cells: np.ndarray
) -> tuple[Float[np.ndarray, "chosen powers n"], Float[np.ndarray, " chosen"]]:
    """The best polynomials on some ascending `cells` of `target`, and their squared errors."""
    breaks = np.union1d(source.breaks, target.breaks)
    chosen = np.isin(target.find(breaks[:-1]), cells)
    low, width = breaks[:-1][chosen], np.diff(breaks)[chosen]
    nodes, weights = unit_gauss(max(source.powers, target.powers))

    def local(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """The cells that hold the parts, and where in them the nodes lie, from 0 to 1."""
        cell = mesh.find(low)
        offsets = (low - mesh.breaks[cell])[:, None] + width[:, None] * nodes
        return cell, offsets / (2 * mesh.radii[cell, None])

    (old, old_nodes), (new, new_nodes) = local(source), local(target)
    values = polyvander(2 * old_nodes - 1, source.powers - 1) @ series[old]
    basis, masses = legendre(new_nodes, target.powers - 1), width[:, None] * weights
    analysis = (basis * (masses / (2 * target.radii[new, None]))[..., None]).swapaxes(1, 2)
    firsts = np.searchsorted(new, cells)
    fits = np.add.reduceat(analysis @ values, firsts)
    values -= basis @ fits[np.searchsorted(cells, new)]
    errors = np.add.reduceat(np.einsum("cg,cgn,cgn->c", masses, values, values), firsts)
    return _to_powers(target.powers) @ fits, errors


@cache
def _to_powers(powers: int) -> np.ndarray:
    """Column n holds the coefficients in u of the n-th orthonormal Legendre polynomial."""
    matrix = np.zeros((powers, powers))
    for n in range(powers):
        matrix[: n + 1, n] = leg2poly([0] * n + [np.sqrt(2 * n + 1)])
    return matrix
