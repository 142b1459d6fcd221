"""A derivative has roots, extrema, integrals and plots, and is a part of formulas."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq
from tests.results.examples import legendre


@pytest.fixture(scope="module")
def wave():
    return jq.approximate(lambda x: np.sin(5 * x), (0, 2), tol=1e-9)


def test_roots_and_extrema(wave):
    assert_allclose(wave.derivative(1).roots(), np.pi / 10 * np.array([1, 3, 5]), atol=1e-8)
    assert_allclose(wave.derivative(2).roots(), np.pi / 5 * np.arange(4), atol=1e-6)
    value, (x,) = wave.derivative().minimum()
    assert value == pytest.approx(-5) and np.cos(5 * x) == pytest.approx(-1)
    assert wave.derivative(2).maximum().value == pytest.approx(25)


def test_integrals_and_the_norm(wave):
    slope = wave.derivative()
    assert slope.integral((0.1, 0.7)) == pytest.approx(np.sin(3.5) - np.sin(0.5))
    assert slope.norm() == pytest.approx(5 * np.sqrt(0.5 + np.sin(20) / 40))
    assert jax.jit(lambda d: (2 * d).integral())(slope) == pytest.approx(2 * np.sin(10))


def test_formulas(wave):
    slope = wave.derivative()
    assert abs(slope).integral() == pytest.approx(6 - np.sin(10), 1e-7)  # the total variation
    assert (slope - 2.5).roots()[0] == pytest.approx(np.pi / 15)
    x, energy = np.linspace(0, 2, 99), slope * slope + 25 * wave**2
    assert abs(energy(x) - 25).max() <= energy.max_error < 1e-3


def test_two_variables():
    d = legendre(lambda x, y: x**3 * y**2, [(0, 2), (1, 3)]).derivative(1, 1)  # 6 x² y
    assert d.integral() == pytest.approx(64)
    assert d.integral(axis=0)(2.0) == pytest.approx(32)
    assert d.integral((1, 2), axis=1)(1.0) == pytest.approx(9)
    value, point = d.maximum()
    assert value == pytest.approx(72) and point == (2, 3)
    with pytest.raises(ValueError, match="one variable"):
        d.roots()


def test_a_train():
    d = jq.approximate(lambda x, y, z: x**2 * y + z).derivative(1, 0, 0)
    assert d.integral() == pytest.approx(0.5) and d.norm() == pytest.approx(2 / 3)
    assert d.maximum().value == pytest.approx(2)


def test_a_stored_logarithm_on_a_logarithmic_axis():
    a = jq.approximate(lambda x: x**3 * np.exp(-x), jq.LogAxis(1e-3, 50), tol=1e-8, norm="relative")
    assert_allclose(a.derivative().roots(), [3], 1e-6)
    assert_allclose(a.derivative(2).roots(), 3 + np.sqrt(3) * np.array([-1, 1]), 1e-4)
    assert a.derivative().maximum().point[0] == pytest.approx(3 - np.sqrt(3), 1e-4)
    assert a.derivative().integral((1, 2)) == pytest.approx(8 * np.exp(-2) - np.exp(-1))


def test_periodic_and_infinite_axes():
    slope = jq.approximate(np.cos, jq.PeriodicAxis(0, 2 * np.pi)).derivative()
    assert_allclose(slope.roots(), [0, np.pi], atol=1e-12)
    slope = jq.approximate(np.arctan, (-np.inf, np.inf)).derivative()
    assert slope.integral() == pytest.approx(np.pi) and slope.maximum().value == pytest.approx(1)


def test_a_singular_point_gives_no_roots_and_its_slope_a_warning():
    slope = jq.approximate(lambda x: x**0.75 * (1 - x)).derivative()
    assert_allclose(slope.roots(), [3 / 7], atol=1e-4)
    assert slope.minimum().value == pytest.approx(-1, 1e-3)
    with pytest.warns(UserWarning, match="singular there"):
        slope.maximum()


def test_a_loose_fit_gives_a_warning_and_no_root_at_a_vague_end():
    slope = jq.approximate(lambda x: np.exp(5 * x), tol=1e-3, norm="L2").derivative()
    with pytest.warns(UserWarning, match="Near 0 .* smaller than its error"):
        assert not len(slope.roots())


def test_a_plot_shows_the_derivative(wave):
    x, y = jq.plot.function(wave.derivative()).lines[0].get_data()
    plt.close()
    assert_allclose(y, 5 * np.cos(5 * x), atol=1e-5)
