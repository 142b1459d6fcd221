"""`adapt` on logarithmic, periodic and infinite axes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq

INF = np.inf
WHOLE = {
    "gauss": lambda x: jnp.exp(-((x - 1) ** 2)),
    "lorentz": lambda x: 1 / (1 + x**2),
    "odd": lambda x: x / (1 + x**2) ** 2,
    "slow": lambda x: (1 + x**2) ** -0.75,
    "harmonic": lambda x: (1 + x**2) ** -0.5,
    "faint harmonic": lambda x: jnp.exp(-(x**2)) + 1e-3 * (1 + x**2) ** -0.5,
    "root": lambda x: (1 + x**2) ** -0.25,
    "step": jax.nn.sigmoid,
    "one": jnp.ones_like,
}


@jax.jit
def _whole(index, tol):
    return jq.adapt(partial(jax.lax.switch, index, list(WHOLE.values())), (-INF, INF), tol=tol)


def whole(name, tol=1e-10):
    return _whole(list(WHOLE).index(name), tol)


def test_the_whole_line():
    c, x = whole("gauss"), np.r_[-INF, -1e9, np.linspace(-5, 5, 101), 1e300, INF]
    assert c.converged and c.error_norm == "local"
    assert_allclose(c(x), WHOLE["gauss"](jnp.asarray(x)), atol=1e-10)
    assert c.derivative(2)(1.0) == pytest.approx(-2, 1e-5)
    cells = np.sort(np.asarray(c.cells)[: c.num_cells, 0], axis=0)
    assert (cells[0, 0], cells[-1, 1]) == (-INF, INF) and np.isclose(cells, 1).any()
    assert_array_equal(cells[1:, 0], cells[:-1, 1])


def test_integrals_to_infinite_and_to_traced_limits():
    assert whole("gauss").integral() == pytest.approx(np.sqrt(np.pi), 1e-7)
    assert whole("gauss", 1e-4).integral() == pytest.approx(np.sqrt(np.pi), 1e-2)
    assert whole("odd").integral((0, INF)) == pytest.approx(0.5, 1e-7)
    assert whole("odd").integral() == pytest.approx(0, abs=1e-7)
    # The last cell of this tail has the width tol^(2/3), and holds tol^(1/3) of the integral.
    slow = pytest.approx(scipy.special.beta(0.5, 0.25), 5 * 1e-10 ** (1 / 3))
    assert whole("slow").integral() == slow
    c = whole("lorentz")
    up_to = jax.jit(jax.value_and_grad(lambda b: c.integral((-INF, b))))
    for b in -30.0, -1.0, 0.0, 0.4, 1.0, 100.0, INF:
        assert_allclose(up_to(b), [np.pi / 2 + np.arctan(b), 1 / (1 + b**2)], atol=1e-7)


@pytest.mark.parametrize("name", ["harmonic", "faint harmonic", "root", "step", "one"])
def test_a_divergent_integral_says_so(name):
    c = whole(name, 1e-7)
    with pytest.raises(ValueError, match="diverges"):
        c.integral()
    assert c.converged and np.isnan(jax.jit(jq.Piecewise.integral)(c))


def test_finite_limits_on_functions_that_do_not_decay():
    assert whole("one").integral((-1e12, 3)) == pytest.approx(1e12 + 3, 1e-13)
    assert whole("harmonic").integral((0, 1e4)) == pytest.approx(np.arcsinh(1e4), 1e-6)
    assert whole("step").integral((-INF, 2)) == pytest.approx(np.log1p(np.exp(2)), 1e-7)


@pytest.mark.parametrize(("bits", "tol"), [(64, 1e-10), (32, 1e-5)])
def test_half_lines_with_gradients_and_traced_points(bits, tol):
    def f(rate, x, y):
        return jnp.exp(-rate * (x - 2)) / (1 + y**2)

    def volume(rate):
        c = jq.adapt(partial(f, rate), [(2, INF), (-INF, 0)], tol=tol, points=(2 + rate, -rate))
        return c.integral(), c

    with jax.enable_x64(bits == 64):
        (value, c), slope = jax.jit(jax.value_and_grad(volume, has_aux=True))(1.5)
        assert c.converged and value.dtype == slope.dtype == c.cells.dtype == f"float{bits}"
        assert_allclose([value, slope], [np.pi / 3, -np.pi / 4.5], 1000 * tol)
        part = (1 - np.exp(-1.5)) / 1.5 * np.pi / 4
        assert c.integral([(2, 3), (-INF, -1)]) == pytest.approx(part, 1000 * tol)
        assert c(3, -2) == pytest.approx(np.exp(-1.5) / 5, abs=tol) and np.isnan(c(1.9, -2))


@pytest.mark.parametrize(("bits", "tol"), [(64, 1e-10), (32, 1e-4)])
def test_a_logarithmic_and_a_periodic_axis(bits, tol, tmp_path):
    def f(xp, x, y):
        return xp.exp(xp.cos(y)) / xp.sqrt(x)

    box, period = [jq.LogAxis(1e-6, 1e6), jq.PeriodicAxis(-np.pi, np.pi)], 2 * np.pi * np.i0(1)
    x, y = np.geomspace(1e-6, 1e6, 41), np.linspace(-9, 9, 41)
    with jax.enable_x64(bits == 64):
        c = jq.adapt(partial(f, jnp), box, tol=tol, norm="relative")
        assert c.converged and c.cells[:, 0].max() == 1e6
        assert_allclose(c(x, y), f(np, x, y), tol)
        assert_allclose(c.derivative(1, 0)(x, y), -f(np, x, y) / x / 2, 300 * tol)
        assert c.integral() == pytest.approx(2 * (1e3 - 1e-3) * period, tol)
        assert c.integral([(1, 4), (-7, 6 * np.pi - 7)]) == pytest.approx(6 * period, tol)
        up_to = jax.jit(jax.value_and_grad(lambda b: c.integral([(1, 4), (0, b)])))
        for turns in 0.5, 1, 3.5:
            b = 2 * np.pi * turns
            assert_allclose(up_to(b), [2 * turns * period, 2 * np.exp(np.cos(b))], 2 * tol)
        assert np.isnan(up_to(-1.0)[0])

        c.save(tmp_path / "c.npz")
        assert_array_equal(jq.load(tmp_path / "c.npz")(x, y), c(x, y))
        exported = jax.export.export(jax.jit(lambda c: (c(3.0, 7.0), c.integral())))(c)
        assert_allclose(
            jax.export.deserialize(exported.serialize()).call(c), [c(3, 7), c.integral()], tol
        )


def test_a_mean_on_a_logarithmic_axis_is_over_the_logarithm():
    b = jq.approximate_batch(
        lambda s, x: abs(jnp.log(x / s)) ** 1.5,
        np.array([1e-30, 5.0]),
        jq.LogAxis(1e-40, 1e3),
        tol=1e-5,
        norm="L2",
        shared=False,
    )
    x = np.geomspace(1e-40, 1e3, 200_001)
    exact = abs(np.log(x / np.array([[1e-30], [5.0]]))) ** 1.5
    errors = np.linalg.norm(b(x) - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert b.converged.all() and b[0].error_norm == "L2"
    assert_allclose(b.error, errors, 0.3)


def test_a_traced_point_on_a_periodic_axis_may_lie_in_any_period():
    def area(s):
        def f(x):
            return jnp.maximum(0, 1 - (jnp.sin((x - s) / 2) / 1e-7) ** 2)

        return jq.adapt(f, jq.PeriodicAxis(0, 2 * np.pi), tol=1e-3, norm="max", points=s).integral()

    assert jax.jit(area)(20.0) == pytest.approx(8e-7 / 3, 1e-2)
