"""Calls at one point, and tables for SciPy."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
from numpy.testing import assert_allclose

import jaxquark as jq
from tests.results.examples import legendre, rough, scattered, term_by_term


def test_a_call_at_one_point_gives_the_sum_of_the_terms_and_compiles_once(compilations):
    a = rough(outputs=(2,))
    x, y = scattered(a, 20)
    expected = term_by_term(a, x, y)
    a(0.5, 11.0)
    compilations.clear()
    assert_allclose([a(*map(float, point)) for point in zip(x, y)], expected, atol=1e-13)
    assert_allclose((2 * a)(x[0], y[0]), 2 * expected[0], atol=1e-13)
    assert not compilations


def test_kinds_of_points_and_the_policy_outside():
    a = legendre(lambda x: 1 + 2j * x)
    for x in 1, 1.0, np.float64(1), np.array(1.0), jnp.array(1.0), np.ones((1, 1)):
        assert isinstance(a(x), jax.Array) and a(x).shape == np.shape(x)
        assert_allclose(a(x), 1 + 2j)
    assert np.isnan(a(1.5)) and np.isnan(a(np.nan))
    assert legendre(lambda x: 1 + 2 * x, outside="clamp")(1.5) == pytest.approx(3)


def test_a_call_at_one_point_without_jit():
    a = legendre(lambda x: 1 + 2 * x, degree=1)
    with jax.disable_jit():
        assert a(0.25) == pytest.approx(1.5)
    assert not a(0.25).weak_type


def test_one_approximant_follows_the_callers_mode():
    a = legendre(lambda x: x - 1e9, (1e9, 1e9 + 1))
    assert a(1e9 + 0.25).dtype == np.float64
    with jax.enable_x64(False):
        value = a(1e9 + 0.25)
        assert value.dtype == np.float32 and float(value) == pytest.approx(0.25)


def test_what_a_call_keeps_goes_with_the_approximant():
    a = legendre(np.exp)
    a(0.5)
    kept = weakref.ref(a.coefficients)
    del a
    gc.collect()
    assert kept() is None


def test_scipys_solvers_call_it():
    a = legendre(np.multiply, [(0, 1), (0, 3)])
    assert scipy.integrate.dblquad(a, 0, 3, 0, 1)[0] == pytest.approx(9 / 4)
    path = scipy.integrate.solve_ivp(a, (0, 1), [1.0], rtol=1e-9, atol=1e-12)
    assert path.y[0, -1] == pytest.approx(np.exp(0.5))


@pytest.mark.parametrize(
    ("f", "domain", "norm"),
    [
        (np.sqrt, (0, 2), "max"),
        (lambda x: np.where(x < 0.3, -1, np.exp(x)), (0, 1), "max"),
        (lambda x: np.stack([np.exp(5j * x), x], axis=-1), (0, 1), "max"),
        (lambda x: np.exp(np.sin(x)), jq.PeriodicAxis(0, 2 * np.pi), "max"),
        (np.log, jq.LogAxis(1e-6, 1e3), "max"),
        (lambda x: x**3 * np.exp(-x), jq.LogAxis(1e-3, 50), "relative"),
    ],
)
def test_a_ppoly_keeps_the_tolerance_of_the_fit(f, domain, norm):
    a = jq.approximate(f, domain, tol=1e-5, norm=norm)
    table, x = a.to_scipy(), a.domain[0].point(np.linspace(0, 1, 2003)[:-1])
    assert type(table) is scipy.interpolate.PPoly
    assert np.all(
        abs(table(x) - f(x)) <= 1.5e-5 * (abs(f(x)) if norm != "max" else abs(f(x)).max())
    )


def test_an_ndppoly_keeps_its_distance():
    a = jq.approximate(lambda x, y: np.sqrt(x + y), [(0, 1), (0, 2)], tol=1e-5)
    x, y = np.random.default_rng(0).random((2, 20_000)) * [[1], [2]]
    loose, tight = a.to_scipy(1e-3), a.to_scipy(1e-7)
    assert type(loose) is scipy.interpolate.NdPPoly and loose.c.size < tight.c.size
    for table, tol in (loose, 1e-3), (tight, 1e-7):
        assert np.linalg.norm(table(np.c_[x, y]) - a(x, y)) <= 1.1 * tol * np.linalg.norm(a(x, y))


@pytest.mark.parametrize(
    ("outside", "values"), [("nan", [np.nan] * 2), ("clamp", [1, 3]), ("extrapolate", [0, 4])]
)
def test_a_ppoly_has_the_policy_outside(outside, values):
    table = legendre(lambda x: 1 + 2 * x, degree=1, outside=outside).to_scipy()
    assert_allclose(table([-0.5, 1.5]), values, atol=1e-12)


def test_a_ppoly_wraps_and_has_no_infinite_axis():
    table = jq.approximate(np.sin, jq.PeriodicAxis(0, 2 * np.pi)).to_scipy(1e-8)
    assert table(20) == pytest.approx(np.sin(20))
    with pytest.raises(ValueError, match="no infinite axes"):
        jq.approximate(np.arctan, (0, np.inf)).to_scipy()
