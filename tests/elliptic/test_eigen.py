import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import mathieu_a, mathieu_b

import jaxquark as jq

SQUARE = [(0, 1), (0, 1)]


def sums(line, count):
    return np.sort(np.add.outer(line, line), axis=None)[:count]


def test_the_square_has_repeated_eigenvalues_and_orthonormal_functions():
    values, functions = jq.eigen([(0, np.pi), (1, 1 + np.pi)], count=10, tol=1e-10)
    np.testing.assert_allclose(values, sums(np.arange(1, 6) ** 2, 10), rtol=1e-10)
    t, w = np.polynomial.legendre.leggauss(40)
    x, w = np.pi * (t + 1) / 2, np.pi * w / 2
    grids = np.array([u.on_grid(x, 1 + x) for u in functions])
    np.testing.assert_allclose(np.einsum("aij,bij,i,j", grids, grids, w, w), np.eye(10), atol=1e-7)
    assert all(u.converged for u in functions)


def test_the_oscillator():
    values, functions = jq.eigen((-10, 10), count=10, reaction=lambda x: x**2, tol=1e-10)
    np.testing.assert_allclose(values, 2 * np.arange(10) + 1, rtol=1e-10)
    x = np.linspace(-10, 10, 99)
    np.testing.assert_allclose(functions[0](x), np.pi**-0.25 * np.exp(-(x**2) / 2), atol=1e-7)


def test_a_count_may_cut_a_cluster_of_a_variable_operator():
    values, _ = jq.eigen([(-6, 6)] * 2, count=2, reaction=lambda x, y: x**2 + y**2, tol=1e-3)
    np.testing.assert_allclose(values, [2, 4], rtol=1e-3)


def test_insulated_sides_give_a_zero():
    values, functions = jq.eigen(SQUARE, count=4, boundary=jq.Neumann(0))
    np.testing.assert_allclose(values, np.pi**2 * np.array([0, 1, 1, 2]), rtol=1e-6, atol=1e-12)
    assert functions[0](0.3, 0.8) == pytest.approx(1)


def test_mathieus_equation_on_a_periodic_axis():
    ring = jq.PeriodicAxis(0, 2 * np.pi)
    values, _ = jq.eigen(ring, count=7, reaction=lambda x: 10 * np.cos(2 * x), tol=1e-10)
    truth = np.sort(np.r_[mathieu_a(np.arange(5), 5), mathieu_b(np.arange(1, 5), 5)])
    np.testing.assert_allclose(values, truth[:7], rtol=1e-10)


def test_a_potential_with_a_pole():
    values, _ = jq.eigen((0, 120), count=3, reaction=lambda r: -2 / r, tol=1e-8)
    np.testing.assert_allclose(values, -1 / np.arange(1, 4) ** 2, rtol=1e-8)


def test_a_negative_robin_weight_binds_a_state():
    values, _ = jq.eigen((0, 1), count=1, boundary={"left": jq.Robin(-30, 0)}, tol=1e-10)
    assert values[0] == pytest.approx(-900, 1e-10)


def test_two_materials_with_a_high_contrast():
    values, _ = jq.eigen((0, 1), count=3, diffusion=lambda x: np.where(x < 0.3, 1, 1e6), tol=1e-10)

    def mismatch(k):  # of the fluxes at the interface
        return np.cos(0.3 * k) * np.sin(7e-4 * k) + 1e3 * np.sin(0.3 * k) * np.cos(7e-4 * k)

    roots = [brentq(mismatch, k - 1, k + 1, xtol=1e-14) for k in np.pi / 0.3 * np.arange(1, 4)]
    np.testing.assert_allclose(values, np.square(roots), rtol=1e-10)


def test_a_narrow_well_is_not_missed():
    def well(x):  # its one bound state has the eigenvalue -1e4
        return -2e4 / np.cosh(100 * (x - 0.37)) ** 2

    values, _ = jq.eigen((-1, 2), count=2, reaction=well)
    assert values[0] == pytest.approx(-1e4, 1e-6) and values[1] > 0


def test_an_operator_with_no_lowest_eigenvalue_warns():
    with pytest.warns(jq.ConvergenceWarning):
        jq.eigen((0, 1), count=1, reaction=lambda x: -1 / x**2)


def test_single_precision(single_precision):
    values, functions = jq.eigen((0, np.pi), count=2)
    np.testing.assert_allclose(values, [1, 4], rtol=1e-4)
    assert functions[1].converged and functions[1].coefficients.dtype == np.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "whole number"),
        ({"count": 1000}, "at most"),
        ({"boundary": 1}, "must be the number 0"),
        ({"boundary": jq.Robin(1, 2)}, "must be the number 0"),
        ({"diffusion": [[2, 1], [0, 2]]}, "symmetric"),
        ({"diffusion": lambda x, y: x - 0.5}, "not positive definite at"),
    ],
)
def test_bad_problems_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jq.eigen(SQUARE, **{"count": 2} | options)
