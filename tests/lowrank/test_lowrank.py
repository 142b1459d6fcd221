"""Piecewise polynomials and their low-rank form, against polynomials in closed form."""

import numpy as np
import pytest

from jaxquark.lowrank.decompositions import LowRank, compress
from jaxquark.poly.series import CellSeries, project
from jaxquark.sampling.interpolants import Interpolant

POINTS = np.random.default_rng(0).random((500, 2))


def rank_three(t):
    x, y = t.T
    return np.stack([x**5 * y + 1e-3 * x * y**4 + 1e-6 * (x * y) ** 2], axis=-1)


def refined(f, axes):
    random = np.random.default_rng(1)
    piecewise = Interpolant.of(f, np.zeros((1, axes)), np.ones((1, axes)))
    for share in (1, 0.6, 0.5, 0.4, 0.3):
        cuts = random.random(piecewise.low.shape) < share
        piecewise = piecewise.split(f, cuts, piecewise.inherited)
    return piecewise


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_each_point_is_found_in_its_cell(axes):
    f = refined(lambda t: t[:, :1], axes)
    points = np.r_[np.random.default_rng(0).random((500, axes)), f.low]
    cells = f.locate(points)
    assert np.all((f.low[cells] <= points) & (points < (f.low + f.width)[cells]))
    assert f.volume.sum() == 1 and len(f) > 4


def test_values_slopes_and_norm():
    f, (x, y) = refined(lambda t: t[:, :1] ** 5 * t[:, 1:], 2), POINTS.T
    np.testing.assert_allclose(f(POINTS)[:, 0], x**5 * y, atol=1e-14)
    np.testing.assert_allclose(f.derivative(0)(POINTS)[:, 0], 5 * x**4 * y, atol=1e-10)
    assert f.norm == pytest.approx(33**-0.5)


@pytest.mark.parametrize(("accuracy", "rank"), [(1e-2, 1), (1e-7, 2), (1e-13, 3)])
def test_compression_finds_the_rank_for_its_accuracy(accuracy, rank):
    low_rank = compress(refined(rank_three, 2), accuracy)
    assert low_rank.core.shape == (rank, rank, 1)
    assert np.sqrt(np.mean((low_rank(POINTS) - rank_three(POINTS)) ** 2)) < accuracy


def test_compression_refuses_more_axes_than_it_can_take():
    with pytest.raises(NotImplementedError, match="one or two axes"):
        compress(refined(lambda t: t[:, :1], 3), 1e-3)


def test_any_factors_become_orthonormal():
    powers = refined(lambda t: t ** np.arange(6), 1)
    order = np.argsort(powers.low[:, 0])
    powers = CellSeries(powers.low[order], powers.width[order], powers.coefficients[order])
    core = np.zeros((6, 6, 1))
    core[5, 1], core[1, 4], core[2, 2] = 1, 1e-3, 1e-6
    low_rank = LowRank.of([powers, powers], core, 1e-13)
    np.testing.assert_allclose(low_rank(POINTS), rank_three(POINTS), atol=1e-13)
    for factor in low_rank.factors:
        np.testing.assert_allclose(factor.matrix.T @ factor.matrix, np.eye(3), atol=1e-13)


def test_the_error_of_a_projection_on_any_interval():
    """On a width h, x² is h²/√180 from the nearest line in the mean, and its slope h/√3."""
    square = Interpolant.of(lambda t: t**2, np.c_[[0, 0.25, 0.5]], np.c_[[0.25, 0.25, 0.5]])
    low, width = np.array([0, 0.125, 0.75]), np.array([1, 0.5, 0.125])
    for derivative, exact in enumerate([width**5 / 180, width**3 / 3]):
        _, errors_sq = project(square.meshes[0], square.coefficients, low, width, 1, derivative)
        np.testing.assert_allclose(errors_sq, exact)
