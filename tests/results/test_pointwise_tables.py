"""Tables in the maximum and the relative norm, with breaks, and on every kind of axis."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.domain.norm import Norm
from jaxquark.tabulation import term_tables
from tests.results.examples import BOX, build, legendre, rough

JUMP = 0.3


def graded(low, high, *places, count=301):
    """Even points with both ends, and points that crowd toward the ends and some places."""
    steps = (high - low) * np.r_[0, 1.9 ** -np.arange(2.0, 58)]
    near = [place + side * steps for place in (low, high, *places) for side in (-1, 1)]
    below = np.nextafter(places, -np.inf)
    return np.unique(np.r_[np.linspace(low, high, count), *near, below].clip(low, high))


def distance(table, a):
    """The largest over the largest value, with the outputs as one vector."""
    count = 301 if a.domain[1:] else 20011
    axes = [graded(low, high, low + (high - low) / 3, count=count) for low, high in a.domain]
    points = np.meshgrid(*axes, indexing="ij")
    exact = np.asarray(a.on_grid(*axes)).reshape(points[0].size, -1)
    errors = np.asarray(table(*points)).reshape(exact.shape) - exact
    return np.linalg.norm(errors, axis=1).max() / np.linalg.norm(exact, axis=1).max()


def stepped(x):
    return np.where(x < JUMP, np.sin(5 * x), 2 + np.exp(x))


@pytest.mark.parametrize(
    ("domain", "tol"), [((0, 1), 1e-3), ((0, 1), 1e-12), (BOX, 1e-3), (BOX, 1e-7)]
)
def test_the_tolerance_holds_at_every_point_without_waste(domain, tol):
    a = rough(domain, outputs=(2,), depth=20) * (1 + 1j)
    assert tol / 8 < distance(a.tabulate(tol, norm="max"), a) <= tol


def test_a_function_that_vanishes_on_the_lower_edges():
    a = legendre(lambda x, y: x * y * np.sin(5 * x + 3 * y), [(0, 1)] * 2, degree=16)
    assert 1e-6 / 4 < distance(a.tabulate(1e-6, norm="max"), a) <= 1e-6


def test_the_default_table_meets_the_tolerance_of_the_fit():
    table = jq.approximate(lambda x: x**0.75, norm="max", tol=1e-6).tabulate()
    x = graded(0, 1, count=20011)
    assert abs(table(x) - x**0.75).max() <= 1e-6


@pytest.mark.parametrize(
    ("report", "tol"),
    [
        ({"error": 1e-6, "tolerance": 1e-4, "converged": True}, 9.9e-5),
        ({"error": 9.9e-5, "tolerance": 1e-4, "converged": True}, 1e-6),
        ({"error": 1e-4, "tolerance": 1e-4, "converged": True}, 1e-7),
        ({"error": 1e-4, "tolerance": 1e-8, "converged": False}, 1e-5),
        ({"error": 1e-4, "converged": True}, 1e-5),
        ({"error": np.inf, "tolerance": 1e-4, "converged": False}, 1e-5),
        ({"error": np.inf}, 1e-10),
        ({}, 1e-10),
    ],
)
def test_the_default_distance(report, tol):
    a = legendre(lambda x: 1 / (1.2 - np.sin(4 * x)), (0, 3), degree=60, norm=Norm("max"), **report)
    assert tol / 100 < distance(a.tabulate(), a) <= tol


def test_a_relative_table_holds_over_many_decades_and_for_each_sign():
    def f(x):
        return np.stack([x / (1 + x), -1 / (1 + x * x)], axis=-1)

    table = jq.approximate(f, jq.LogAxis(1e-6, 1e6), norm="relative", tol=1e-7).tabulate()
    x = np.geomspace(1e-6, 1e6, 5003)
    assert_allclose(table(x), f(x), rtol=1e-7)
    with jax.numpy_dtype_promotion("strict"):
        slopes = jax.jit(jax.vmap(jax.grad(lambda x: table(x)[0])))(x[:2500])
    assert_allclose(slopes, (1 + x[:2500]) ** -2, rtol=1e-4)


def test_a_relative_fit_with_a_root_has_a_table():
    with pytest.warns(jq.ConvergenceWarning):
        a = jq.approximate(np.sin, (-1, 2), norm="relative", tol=1e-5)
    x = graded(-1, 2, 0)
    assert a.error == np.inf and 1e-10 < abs(a.tabulate()(x) - a(x)).max() < 1e-6


@pytest.mark.parametrize("norm", ["L2", "H1", "max"])
def test_a_jump_stays_sharp_on_few_cells(norm):
    a = jq.approximate(stepped, breaks=[JUMP], norm="max", tol=1e-9)
    table, x = a.tabulate(1e-5, norm=norm), graded(0, 1, JUMP)
    assert abs(table(x) - stepped(x)).max() < (3e-4 if norm == "L2" else 5e-5)
    assert table.coefficients.size < 300


def test_a_jump_beside_a_periodic_axis_under_every_transformation():
    def f(x, y):
        return stepped(x) * np.exp(1j * np.sin(y))

    domain = [(0, 1), jq.PeriodicAxis(0, 2 * np.pi)]
    table = jq.approximate(f, domain, breaks=[[JUMP], []], norm="max", tol=1e-5).tabulate()
    x, y = np.meshgrid(graded(0, 1, JUMP, count=51), graded(-2 * np.pi, 4 * np.pi, 0, count=101))
    values = table(x, y)
    assert abs(values - f(x, y)).max() <= 1e-5 * (2 + np.e)
    assert_array_equal(pickle.loads(pickle.dumps(table))(x, y), values)
    with jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(lambda f, x, y: f(x, y)))(table, x, y)
        slopes = jax.vmap(jax.grad(lambda y: table(JUMP, y).imag))(y[:, 0])
    assert_allclose(jax.export.deserialize(exported.serialize()).call(table, x, y), values)
    assert_allclose(slopes, f(JUMP, y[:, 0]).real * np.cos(y[:, 0]), atol=5e-3)


def test_an_infinite_axis():
    table = jq.approximate(np.tanh, (-np.inf, np.inf), tol=1e-7).tabulate()
    x = np.r_[-np.inf, np.sinh(np.linspace(-40, 40, 8001)), np.inf]
    assert abs(table(x) - np.tanh(x)).max() <= 1e-7


def test_32_bit_mode(single_precision):
    a = jq.approximate(stepped, breaks=[JUMP], norm="max", tol=1e-5)
    x = graded(0, 1, JUMP)
    single = np.r_[x, np.nextafter(np.float32(JUMP), np.float32([0, 1]))].astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        for points, call in (x, a.tabulate()), (single, jax.jit(a.tabulate().__call__)):
            assert (values := np.asarray(call(points))).dtype == np.float32
            assert abs(values - stepped(points.astype(float))).max() <= 1e-5 * (2 + np.e)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        a.tabulate(1e-7)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_scale(scale):
    table = legendre(lambda x: scale * np.exp(x), degree=15).tabulate(1e-9, norm="max")
    assert abs(table(0.3) / scale - np.exp(0.3)) <= 1e-9 * np.e


def test_no_terms():
    assert build(np.zeros(0), np.zeros((0, 2, 4), int), BOX).tabulate(norm="max")(0, 11) == 0


def test_too_many_cells(monkeypatch):
    monkeypatch.setattr(term_tables, "MAX_FLOATS", 16)
    with pytest.raises(ValueError, match="larger tol"):
        rough().tabulate(1e-9, norm="max")
