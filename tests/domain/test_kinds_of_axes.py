"""Logarithmic, infinite and periodic axes speak the user's coordinates."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxquark as jq

INF = np.inf
CIRCLE = jq.PeriodicAxis(0, 2 * np.pi)


@pytest.fixture(scope="module")
def mixed():
    """On a logarithmic and a periodic axis."""
    return jq.approximate(
        lambda x, y: np.exp(np.sin(y)) / (1 + x), [jq.LogAxis(1e-3, 1e3), CIRCLE], tol=1e-11
    )


@pytest.fixture(scope="module")
def lorentz():
    return jq.approximate(lambda x: 1 / (1 + x * x), (-INF, INF), tol=1e-12)


def test_values_derivatives_and_integrals_on_a_mixture(mixed):
    x, y = np.geomspace(1e-3, 1e3, 7), np.linspace(-20, 20, 7)
    wave = np.exp(np.sin(y))
    np.testing.assert_allclose(mixed.on_grid(x, y), np.outer(1 / (1 + x), wave), atol=1e-9)
    slopes = jax.jit(jax.vmap(jax.grad(mixed, (0, 1))))(x, y)
    np.testing.assert_allclose(
        slopes, [-wave / (1 + x) ** 2, np.cos(y) * wave / (1 + x)], atol=1e-5
    )
    np.testing.assert_allclose(mixed.derivative(3, 1)(1, 0), -6 / 16, rtol=1e-5)
    bessel, logarithm = 2 * np.pi * np.i0(1), np.log(1001 / 1.001)
    np.testing.assert_allclose(mixed.integral(), bessel * logarithm, rtol=1e-8)
    np.testing.assert_allclose(mixed.integral((1, 3), axis=0)(0), np.log(2), rtol=1e-8)
    np.testing.assert_allclose(mixed.integral((-1, 6 * np.pi - 1), axis=1)(1), 1.5 * bessel)
    np.testing.assert_allclose(mixed.slice(y=2.5 * np.pi)(1), np.e / 2)
    value, (at_x, at_y) = mixed.maximum()
    np.testing.assert_allclose([value, at_x, at_y], [np.e / 1.001, 1e-3, np.pi / 2], rtol=1e-5)


def test_a_domain_keeps_its_kinds_and_can_be_passed_back(mixed, tmp_path):
    assert mixed.domain == (jq.LogAxis(1e-3, 1e3), CIRCLE) != ((1e-3, 1e3), (0, 2 * np.pi))
    assert jq.approximate(lambda x, y: x * np.cos(y), mixed.domain).domain == mixed.domain
    mixed.save(tmp_path / "a")
    exported = jax.export.export(jax.jit(lambda a: a(2.0, 9.0)))(mixed).serialize()
    for again in jq.load(tmp_path / "a"), pickle.loads(pickle.dumps(mixed)):
        assert again.domain == mixed.domain and again(2, 9) == mixed(2, 9)
        np.testing.assert_allclose(jax.export.deserialize(exported).call(again), mixed(2, 9))


def test_sides_with_the_same_ends_do_not_share_a_trace():
    call = jax.jit(lambda a: a(2.0))
    plain = jq.approximate(lambda x: x, (1, 4))
    logarithmic = jq.approximate(lambda x: 1 + 3 * np.log(x) / np.log(4), jq.LogAxis(1, 4))
    assert np.array_equal(plain.indices, logarithmic.indices)
    np.testing.assert_allclose([call(plain), call(logarithmic)], [2, 2.5])


@pytest.mark.parametrize(
    "outside, expected",
    [("nan", [np.nan] * 3), ("clamp", [0, 0, 2]), ("extrapolate", [np.nan, -1, 3])],
)
def test_points_outside_a_logarithmic_axis(outside, expected):
    a = jq.approximate(np.log10, jq.LogAxis(1, 100), outside=outside)
    np.testing.assert_allclose(a(np.array([-1, 0.1, 1000])), expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(a)(np.array([1.0, 100.0])), [0, 2], atol=1e-9)
    assert np.isfinite(jax.grad(lambda x: jnp.nansum(a(x)))(jnp.array([0.0, 2.0]))[1])


def test_an_infinite_axis(lorentz):
    x = np.array([-INF, -1e300, -30, 0, 0.5, 1e4, INF])
    assert lorentz.error_norm == "local" and lorentz.domain == ((-INF, INF),)
    np.testing.assert_allclose(lorentz(x), [0, 0, 1 / 901, 1, 0.8, 1 / (1e8 + 1), 0], atol=1e-12)
    for order in range(1, 5):  # those of the imaginary part of 1/(x - i)
        exact = ((-1) ** order * math.factorial(order) / (2 - 1j) ** (order + 1)).imag
        np.testing.assert_allclose(lorentz.derivative(order)(2), exact, rtol=1e-7)
    np.testing.assert_allclose((lorentz - 0.2).roots(), [-2, 2])
    np.testing.assert_allclose(jax.jit(lambda a: a.integral())(lorentz), np.pi, atol=1e-9)
    np.testing.assert_allclose(lorentz.integral((-INF, 1)), 0.75 * np.pi, atol=1e-9)
    np.testing.assert_allclose(lorentz.integral((1, 1e3)), np.arctan(1e3) - np.pi / 4, atol=1e-9)
    np.testing.assert_allclose(lorentz.truncate(1e-4).integral(), np.pi, atol=1e-3)


@pytest.mark.parametrize(
    "f, side, exact",
    [
        (lambda x: x**3 / np.expm1(x), (0, INF), np.pi**4 / 15),
        (lambda x: np.exp(x - 5), (-INF, 5), 1),
        (lambda x: 1e6 / x**2, (1e6, INF), 1),
        (lambda x: np.exp(-abs(x - 0.3)), (-INF, INF), 2),
    ],
)
def test_integrals_to_infinity(f, side, exact):
    np.testing.assert_allclose(jq.approximate(f, side, tol=1e-11).integral(), exact, atol=1e-9)


def test_a_gaussian_on_a_half_plane():
    a = jq.approximate(lambda x, y: np.exp(-x * x - y * y), [(-INF, INF), (-INF, 0)], tol=1e-6)
    np.testing.assert_allclose(a.integral(), np.pi / 2, rtol=1e-4)
    np.testing.assert_allclose(a.integral(axis=0)(-1), np.sqrt(np.pi) / np.e, rtol=1e-4)


@pytest.mark.parametrize("f", [np.tanh, lambda x: 1 / (1 + x), lambda x: (1 + x) ** -0.8])
def test_a_divergent_integral_says_so(f):
    a = jq.approximate(f, (0, INF), tol=1e-5)
    with pytest.raises(ValueError, match="diverges"):
        a.integral()
    assert np.isnan(jax.jit(lambda a: a.integral())(a)) and np.isfinite(a.integral((0, 10)))


def test_a_slow_tail_under_a_fast_one_is_said_to_diverge():
    a = jq.approximate(lambda x: np.exp(-x) + 1e-4 / (1 + x), (0, INF), tol=1e-9)
    with pytest.raises(ValueError, match="diverges toward infinity"):
        a.integral()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: np.exp(np.sin(x)),
        lambda x: 1 / (1.0001 - np.cos(x - 0.001)),
        lambda x: np.sign(np.sin(x - 1)) * np.exp(np.cos(x)),
    ],
)
@pytest.mark.parametrize(("norm", "orders"), [("local", 1), ("max", 1), ("L2", 3)])
def test_a_loose_fit_is_as_smooth_across_the_seam_as_elsewhere(f, norm, orders):
    a, x = jq.approximate(f, CIRCLE, tol=1e-4, norm=norm), np.linspace(-100, 100, 20_000)
    size = np.std if norm == "L2" else np.max
    assert size(abs(np.asarray(a(x)) - f(x))) <= 1e-4 * abs(f(x)).max()
    for order in range(orders):
        left, right = (a.derivative(order)(x) for x in (np.nextafter(2 * np.pi, 0), 0))
        assert abs(left - right) <= 1e-10 * abs(a.derivative(order)(x)).max()


def test_a_seam_with_a_jump_is_a_break_and_a_root_on_it_counts_once():
    saw = jq.approximate(lambda x: x, jq.PeriodicAxis(1, 3))
    assert saw.size == 3 and saw.breaks[0].tolist() == [1]
    np.testing.assert_allclose(saw(np.array([0.5, 3, 102.5])), [2.5, 1, 2.5])
    np.testing.assert_allclose(jq.approximate(np.sin, CIRCLE).roots(), [0, np.pi], atol=1e-9)


@pytest.mark.parametrize("side", [jq.LogAxis(1e-8, 1e8), (0, INF), jq.PeriodicAxis(1e-8, 3.3)])
def test_single_precision_under_strict_promotion(side, single_precision):
    def f(x):
        return (
            np.cos(2 * np.pi * x / 3.3) if isinstance(side, jq.PeriodicAxis) else 1 / (1 + x) ** 2
        )

    a, x = jq.approximate(f, side, norm="max"), np.geomspace(1e-8, 10, 50)
    with jax.numpy_dtype_promotion("strict"):
        for values in a(x), jax.jit(a)(jnp.asarray(x)):
            assert values.dtype == np.float32 and abs(values - f(x)).max() < 1e-4
        np.testing.assert_allclose(jax.grad(a)(0.5), (f(0.501) - f(0.499)) / 0.002, rtol=1e-2)
        np.testing.assert_allclose(a.integral((1, 2)), quad(f, 1, 2)[0], atol=1e-4)


def test_projection_keeps_the_axes(mixed):
    b = mixed.project(lambda x, y: 2 * jnp.exp(jnp.sin(y)) / (1 + x))
    np.testing.assert_allclose(b(3, -7), 2 * mixed(3, -7), rtol=1e-8)


@pytest.mark.parametrize(
    "side, options, message",
    [
        (jq.LogAxis(0, 1), {}, "positive and finite"),
        (jq.LogAxis(1, INF), {}, "positive and finite"),
        (jq.LogAxis(2, 1), {}, "reversed"),
        (jq.PeriodicAxis(0, INF), {}, "finite width"),
        ((0, np.nan), {}, "NaN"),
        ((INF, INF), {}, "empty"),
        ((0, INF), {"norm": "L2"}, "has none"),
        (jq.LogAxis(1, 2), {"norm": "H1"}, "LogAxis"),
        (CIRCLE, {"frame": jq.Frame()}, "enriched"),
        (CIRCLE, {"zero_boundary": True}, "no boundary"),
    ],
)
def test_bad_sides_are_refused(side, options, message):
    with pytest.raises(ValueError, match=message):
        jq.approximate(np.cos, side, **options)


def test_solve_refuses_them(mixed):
    with pytest.raises(ValueError, match="plain"):
        jq.solve(1, jq.LogAxis(1, 2))
    with pytest.raises(ValueError, match="plain"):
        jq.solve(1, terms=mixed)


@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-8])
@pytest.mark.parametrize("width", [1, 2**0.5])
def test_the_gaussian_integral_has_the_accuracy_of_the_fit(width, tol):
    a = jq.approximate(lambda x: np.exp(-((x / width) ** 2)), (-INF, INF), tol=tol)
    np.testing.assert_allclose(a.integral(), width * np.sqrt(np.pi), rtol=10 * tol)


def test_far_limits_keep_their_digits():
    one = jq.approximate(lambda x: 1 + 0 * x, (0, INF))
    for low, high in (1e8, 1e8 + 1), (0, 1e20), (3, 3):
        np.testing.assert_allclose(one.integral((low, high)), high - low)


def test_an_integral_that_the_error_swamps_names_a_better_norm():
    def f(x):
        return 1 / (1 + x * x)

    side = jq.LogAxis(1e-9, 1e9)
    with pytest.warns(UserWarning, match="norm='local'"):
        jq.approximate(f, side, norm="L2").integral()
    np.testing.assert_allclose(jq.approximate(f, side).integral(), np.pi / 2, 1e-6)


def test_a_root_in_an_infinite_tail_is_found_or_said_to_be_lost():
    def f(x):
        return (x - 200) / (1 + x) ** 4

    for norm, roots in ("local", [200]), ("max", []):
        with pytest.warns(UserWarning, match="cannot be told from zero toward inf"):
            np.testing.assert_allclose(jq.approximate(f, (0, INF), norm=norm).roots(), roots, 1e-5)


def test_the_rounding_of_the_warp_only_moves_traced_points_by_a_few_floats(single_precision):
    a = jq.approximate(lambda x: np.sin(1e4 * x), jq.LogAxis(1, 1.001), norm="max")
    x = np.linspace(1, 1.001, 2000, dtype=np.float32)[:-1]
    exact = np.sin(1e4 * x.astype(float))
    assert abs(np.asarray(a(x)) - exact).max() < 1e-4
    assert abs(np.asarray(jax.jit(a)(x)) - exact).max() < 1e4 * 8 * np.spacing(x[0])
