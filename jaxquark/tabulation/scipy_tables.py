"""A table as SciPy's piecewise polynomial, whose variables are the user's own."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy
from numpy.polynomial.chebyshev import chebpts1, chebpts2

from jaxquark._util.arrays import along, tensor_grid
from jaxquark._util.host import eager_float64, on_host
from jaxquark.domain.axes import AxisMap, Warp
from jaxquark.domain.norm import Norm
from jaxquark.domain.points import to_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.horner import MAX_FLOATS
from jaxquark.formats.host_forms import HostExpansion
from jaxquark.formats.host_function import HostFunction
from jaxquark.formats.spaces import Space
from jaxquark.poly.pieces import chebyshev_analysis, from_chebyshev
from jaxquark.tabulation import term_tables
from jaxquark.tabulation.mesh_tables import TableProjection

POWERS = 10  # of pieces that are interpolated in x; an exponential then takes one for each e-fold
MARGIN = 2  # of their distance over that at the points where it is checked
ROUNDING = 1e-12  # of the largest value on a cell, below which misses are those of its points

Pieces = tuple[list[np.ndarray], np.ndarray]  # edges in x, and a cell and a power for each axis


def to_scipy(
    function: HostFunction, outside: str, tol: float | None, outcome: Outcome, norm: Norm
) -> Any:
    """A `PPoly` or an `NdPPoly` within the distance that a table may keep."""
    space = function.space
    assert isinstance(space, Space)
    if np.isinf(space.domain).any():
        raise ValueError(
            "SciPy's piecewise polynomials have no infinite axes. Cut the domain off first, as in "
            "approximate(a, (0, 100))."
        )
    with on_host(), eager_float64():  # SciPy's numbers are float64 in either mode
        is_polynomial = not space.link and all(side.is_affine for side in space.domain)
        method = _in_pointwise_norm if norm.is_pointwise else _in_mean
        edges, blocks = method(function, is_polynomial, tol, outcome, norm)
    return _assembled(edges, blocks, space.domain, outside, function.shape)


def _in_pointwise_norm(
    function: HostFunction, is_polynomial: bool, tol: float | None, outcome: Outcome, norm: Norm
) -> Pieces:
    distance = term_tables.Distance.of(function, tol, outcome, norm)
    channels = distance.form.channels
    if is_polynomial:
        found = distance.table(on_mesh=True)
        blocks = found.on_mesh()
        blocks = channels.restore(blocks.reshape(-1, blocks.shape[-1])).reshape(
            *blocks.shape[:-1], -1
        )
        return list(map(to_domain, function.space.domain, found.cells.meshes)), blocks

    def allowed(t: np.ndarray, moduli: np.ndarray) -> np.ndarray:
        return distance.on_cells(t, t, moduli / channels.scale) * channels.scale

    return _interpolated(function, allowed)


def _in_mean(
    function: HostFunction, is_polynomial: bool, tol: float | None, outcome: Outcome, norm: Norm
) -> Pieces:
    assert isinstance(function.space, Space)
    domain, expansion = (
        function.space.domain,
        HostExpansion.of(function.space, function.coefficients),
    )
    method = TableProjection(expansion, norm, term_tables.MAX_CELLS)
    allowed = term_tables.allowed_error(method, method.size, norm, tol, outcome)
    if not is_polynomial:
        return _interpolated(function, lambda *_: max(allowed, 8 * method.floor) * expansion.scale)
    table = method.entries(meshes := term_tables.choose_meshes(method, domain, allowed))
    blocks = expansion.channels.restore(table.reshape(-1, table.shape[-1]))
    blocks = blocks.reshape(*(n for m in meshes for n in (m.cells, m.powers)), -1)
    return list(map(to_domain, domain, (mesh.breaks for mesh in meshes))), blocks


def _interpolated(function: HostFunction, allowed: Callable[..., Any]) -> Pieces:
    """Where the sum is no polynomial in x: halve cells until interpolants in x are near enough.

    `allowed` gives a distance in the sum at points where it has some moduli. With a link that is a
    relative one.
    """
    domain, link = function.space.domain, function.space.link
    edges = [
        np.unique(to_domain(side, np.union1d(t, side.edges)))
        for side, t in zip(domain, function.meshes)
    ]
    if link:  # the offset is added last, as it would hide the small values
        function = function.without_offset()
    nodes, between = chebpts1(POWERS), chebpts2(POWERS + 1)
    to_powers = from_chebyshev(POWERS) @ chebyshev_analysis(POWERS)
    to_between = np.vander(between, POWERS, increasing=True) @ to_powers

    def values(places: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        lines = list(map(_on_cells, domain, edges, places))
        shape, lines = [n for line in lines for n in line.shape], [line.ravel() for line in lines]
        return function.on_grid(lines).reshape(*shape, -1), tensor_grid(lines)

    while math.prod(POWERS * len(x) for x in edges) * math.prod(function.shape) <= MAX_FLOATS:
        blocks, finer = values([nodes] * len(edges))[0], []
        for axis, x in enumerate(edges):
            exact, t = values([between if n == axis else nodes for n in range(len(edges))])
            misses = abs(along(to_between, blocks, 2 * axis + 1) - exact)
            moduli = abs(exact).reshape(len(t), -1)
            limits = allowed(t, moduli) * (moduli if link else 1)
            noise = np.broadcast_to(
                ROUNDING * abs(exact).max(axis=2 * axis + 1, keepdims=True), exact.shape
            )
            misses /= np.maximum(
                (limits + 0 * moduli).reshape(exact.shape), noise + np.finfo(float).tiny
            )
            misses = np.moveaxis(misses, 2 * axis, 0).reshape(len(x) - 1, -1).max(axis=1)
            is_wide = np.diff(x) > 2**20 * np.spacing(abs(x[1:]))
            is_far = is_wide & (MARGIN * len(edges) * misses > 1)
            middles = domain[axis].point(sum(map(domain[axis].to_unit, (x[:-1], x[1:]))) / 2)
            finer.append(np.union1d(x, middles[is_far]))
        if list(map(len, finer)) == list(map(len, edges)):
            for axis in range(len(edges)):
                blocks = along(chebyshev_analysis(POWERS), blocks, 2 * axis + 1)
                blocks = along(from_chebyshev(POWERS), blocks, 2 * axis + 1)
            blocks[(slice(None), 0) * len(edges)] += np.array(link.offset) if link else 0
            return edges, blocks
        edges = finer
    raise ValueError(
        f"A table of this accuracy would need more than {MAX_FLOATS:,} numbers. Pass a larger tol."
    )


def _on_cells(side: AxisMap, edges: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Points of the unit interval at places from -1 to 1 in x on each cell."""
    low, high = edges[:-1, None], edges[1:, None]
    x = np.minimum(low + (high - low) * (places + 1) / 2, np.nextafter(high, -np.inf))
    return side.to_unit(x).clip(0, 1)


def _assembled(
    edges: list[np.ndarray],
    blocks: np.ndarray,
    domain: Sequence[AxisMap],
    outside: str,
    outputs: tuple,
) -> Any:
    """From powers of each cell's own variables, with a cell and a power for each axis."""
    is_periodic = any(side.warp is Warp.WRAP for side in domain)
    for axis, x in enumerate(edges):
        own = np.moveaxis(blocks, (2 * axis, 2 * axis + 1), (0, 1))[np.diff(x) > 0]
        x, last = np.unique(x), own[-1].sum(axis=0)
        own = along(_from_the_left(own.shape[1]), own, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            for power in range(1, own.shape[1]):
                own[:, power:] = (own[:, power:].T / np.diff(x)).T
        if outside == "clamp" and not is_periodic:  # constant pieces continue outward
            own = np.concatenate([0 * own[:1], own, 0 * own[:1]])
            own[0, 0], own[-1, 0] = own[1, 0], last
            x = np.r_[np.nextafter(x[0], -np.inf), x, np.nextafter(x[-1], np.inf)]
        edges[axis], blocks = x, np.moveaxis(own[:, ::-1], (0, 1), (2 * axis, 2 * axis + 1))
    if not np.isfinite(blocks).all():
        raise ValueError(
            "Some cells are so narrow that SciPy's coefficients overflow. Scale the variables, or "
            "pass a larger tol."
        )
    count = 2 * len(edges)
    c = blocks.transpose(*range(1, count, 2), *range(0, count, 2), count)
    c, extends = np.ascontiguousarray(c).reshape(c.shape[:-1] + outputs), outside != "nan"
    if len(edges) == 1:
        return scipy.interpolate.PPoly(c, edges[0], "periodic" if is_periodic else extends)
    return scipy.interpolate.NdPPoly(c, tuple(edges), extends and not is_periodic)


def _from_the_left(powers: int) -> np.ndarray:
    """Column n holds the coefficients of uⁿ = (2s - 1)ⁿ in s, which runs from 0 to 1."""
    k, n = np.indices((powers, powers))
    return scipy.special.comb(n, k) * 2.0**k * (-1.0) ** (n - k)
