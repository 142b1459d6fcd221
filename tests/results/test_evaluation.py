from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.results.examples import BOX, build, legendre, rough, scattered, spline, term_by_term

SQUARE = [(0, 1), (0, 1)]


def with_coefficients(a, coefficients):
    return jax.tree.map(lambda _: coefficients, a)


@pytest.mark.parametrize("count", [7, 3001])
@pytest.mark.parametrize("domain", [(2, 5), BOX])
def test_values_are_the_sum_of_the_terms(domain, count):
    a = rough(domain, outputs=(2, 3)) * (1 + 2j)
    points = scattered(a, count)
    assert_allclose(a(*points), term_by_term(a, *points), atol=1e-13)


def test_the_corners_belong_to_the_domain():
    a = spline(lambda x, y: 1 + x + 2 * y, SQUARE)
    assert_allclose(a([0, 1, 0, 1], [0, 0, 1, 1]), [1, 2, 3, 4])


def test_slopes_at_knots_and_ends():
    knots = jnp.arange(9) / 8
    line, parabola = spline(lambda x: 1 + 3 * x), spline(lambda x: x**2)
    assert_allclose(jax.vmap(jax.grad(line))(knots), 3)
    assert_allclose(jax.vmap(jax.grad(jax.grad(parabola)))(knots), 2)
    assert_allclose(jax.vmap(jax.jacfwd(jax.jacfwd(parabola)))(knots), 2)


def test_derivatives_are_in_the_units_of_the_box():
    a = legendre(lambda x, y: x**2 * y, BOX)
    assert_allclose(jax.grad(a, (0, 1))(2.0, 11.0), (44, 4))
    assert_allclose(
        jax.hessian(lambda p: a(*p))(jnp.array([2.0, 11])), [[22, 4], [4, 0]], atol=1e-9
    )


def test_gradients_in_the_coefficients_are_the_terms():
    a = rough()
    x, y = scattered(a, 2000)
    terms = with_coefficients(a, np.eye(a.size))
    gradient = partial(jax.grad(lambda a, x: a(x, y).sum()), a)
    plain, mixed = jax.jit(lambda x: jax.jvp(gradient, (x,), (jnp.ones_like(x),)))(x)
    assert_allclose(plain.coefficients, term_by_term(terms, x, y).sum(axis=0), atol=1e-9)
    assert_allclose(
        mixed.coefficients, term_by_term(terms, x, y, orders=(1, 0)).sum(axis=0), atol=1e-9
    )


@pytest.mark.parametrize(
    ("outside", "value", "slope"), [("nan", np.nan, np.nan), ("clamp", 3, 0), ("extrapolate", 4, 2)]
)
def test_policies_outside(outside, value, slope):
    a = spline(lambda x: 1 + 2 * x, outside=outside)
    x = np.array([1.5, np.nextafter(1, 2), -1e-17, np.nan, 0.25])
    assert_allclose(a(x), [value, 3, 1, np.nan, 1.5])
    assert_allclose(jax.grad(lambda x: a(x).sum())(x), [slope, 2, 2, np.nan, 2])
    assert_allclose(a(np.inf), 3 if outside == "clamp" else np.nan)


def test_a_rounding_error_of_the_points_own_type_is_inside():
    a = spline(lambda x: x, (0, 0.1))
    assert a(np.float32(0.1)) == pytest.approx(0.1)
    assert np.isnan(a(float(np.float32(0.1))))


def test_undefined_points_do_not_spoil_other_gradients():
    a = legendre(lambda x, y: x * y, SQUARE)
    x, y = jnp.array([0.5, 7, jnp.nan]), jnp.array([0.25, jnp.inf, 0.5])
    for call, slope in (lambda a, x: a(x, y), 0.25), (lambda a, x: a.on_grid(x, y), 0.75):
        da, dx = jax.jit(jax.grad(lambda a, x, call=call: jnp.nansum(call(a, x)), (0, 1)))(a, x)
        assert da.coefficients @ a.coefficients == pytest.approx(slope / 2)
        assert dx[0] == pytest.approx(slope)
    assert jax.jit(jax.grad(lambda y: jnp.nansum(a.on_grid(x, y))))(y)[0] == pytest.approx(0.5)


@pytest.mark.parametrize("x64", [True, False])
def test_results_follow_the_mode(x64):
    a = legendre(lambda x, y: x * y, SQUARE)
    with jax.enable_x64(x64):
        for dtype in np.float32, np.float64:
            value = a(dtype(0.5), dtype(0.25))
            assert value.dtype == (np.float64 if x64 else np.float32)
            assert value == pytest.approx(0.125)
        assert a.norm().dtype == a.integral().dtype == (2 * a).coefficients.dtype == value.dtype
        assert jax.config.jax_enable_x64 == x64


def test_host_points_are_mapped_before_they_are_rounded(single_precision):
    far = legendre(lambda x: x - 1e9, (1e9, 1e9 + 1))
    assert_allclose(far([1e9 + 0.3, 1e9 + 1.5]), [0.3, np.nan], atol=1e-6)
    assert legendre(lambda x: x * 1e60, (0, 1e-60))(3e-61) == pytest.approx(0.3)


def test_traced_points_see_all_digits_of_the_lower_end(single_precision):
    a = legendre(lambda x: x - 1000.1, (1000.1, 1000.6))
    assert jax.jit(a)(1000.25) == pytest.approx(0.15, abs=1e-6)


def test_integer_points_do_not_overflow():
    assert legendre(lambda x: x**2, (0, 60000))(jnp.int32(50000)) == pytest.approx(2.5e9)
    assert legendre(lambda x: x, (0, 1e30))(10**29) == pytest.approx(1e29)


def test_masked_points_have_no_value():
    assert_allclose(legendre(lambda x: x)(np.ma.array([0.1, 0.2], mask=[0, 1])), [0.1, np.nan])


def test_shapes_and_memory_order():
    a = rough(outputs=(3,))
    assert a(np.zeros(0), 11).shape == a(jnp.zeros(0), 11).shape == (0, 3)
    x, y = (p.reshape(4, 5) for p in scattered(a, 20))
    assert_array_equal(a(x.T, y.T), a(np.asfortranarray(x), y).swapaxes(0, 1))


@pytest.mark.parametrize("counts", [(3, 5), (5, 3)])
def test_grids(counts):
    a = rough(outputs=(2,))
    xs, ys = np.linspace(-1, 4, counts[0]), np.linspace(10, 13, counts[1])
    assert_allclose(a.on_grid(xs, ys), a(xs[:, None], ys), atol=1e-13)
    assert np.isnan(a.on_grid(xs, ys)[:, -1]).all()


def test_no_terms_make_the_zero_function():
    a = build(np.zeros(0), np.zeros((0, 2, 4), int), BOX)
    assert a(0, 11) == a.norm() == a.integral() == jax.grad(a)(0.0, 11) == 0
    assert_array_equal(a.on_grid([0, 9], [11, 13]), [[0, np.nan], [np.nan, np.nan]])


def test_vmap_over_points_coefficients_and_both():
    a = legendre(lambda x, y: x * y, SQUARE)
    s, x = jnp.array([1.0, 2, 3]), jnp.array([0.1, 0.2, 0.4])
    stack = jax.vmap(lambda s: s * a)(s)
    assert_allclose(jax.vmap(jax.vmap(a, (None, 0)), (0, None))(x, x), np.outer(x, x))
    assert_allclose(jax.vmap(lambda a: a(x, 0.5))(stack), np.outer(s, x) / 2)
    assert_allclose(jax.vmap(lambda a, x: jax.grad(a, 1)(x, 0.5))(stack, x), s * x)
    assert jax.grad(lambda s: jax.vmap(s * a)(x, x).sum())(1.0) == pytest.approx(0.21)


def test_equal_terms_share_one_trace():
    call = jax.jit(chex.assert_max_traces(lambda a, x: a(x), n=1))
    a = spline(lambda x: x, error=1e-9)
    assert_allclose([call(b, 0.25) for b in (a, 2 * a, spline(lambda x: -x))], [0.25, 0.5, -0.25])


def test_an_approximant_is_the_carry_of_a_scan():
    def total(x):
        return jax.lax.scan(lambda a, _: (a / 2, a(x)), spline(lambda x: x**2), length=3)[1].sum()

    assert jax.grad(jax.grad(total))(0.3) == pytest.approx(3.5)


def test_points_may_be_split_by_shard_map():
    a, spec = spline(lambda x: x**2), jax.P("points")
    mesh = jax.make_mesh((1,), ("points",), (jax.sharding.AxisType.Auto,))
    slopes = jax.shard_map(jax.vmap(jax.grad(a)), mesh=mesh, in_specs=spec, out_specs=spec)
    x = jnp.linspace(0, 1, 2000)
    assert_allclose(jax.jit(slopes)(x), 2 * x, atol=1e-12)


@pytest.mark.parametrize("outside", ["nan", "extrapolate"])
def test_temporaries_do_not_grow_with_points_times_terms(outside):
    a, x = rough(outside=outside), jax.ShapeDtypeStruct((10**7,), float)
    both = jax.value_and_grad(lambda a, x, y: a(x, y).sum(), (0, 1))
    for call in both, lambda a, x, y: jax.vmap(a)(x, y):
        assert jax.jit(call).lower(a, x, x).compile().memory_analysis().temp_size_in_bytes < 1e9


@pytest.mark.parametrize("count", [5, 10**6])
def test_exports_for_cuda(count):
    def loss(a, x):
        return a(x, x).sum() + a.on_grid(x[:3], x[:4]).sum() + a.norm() + a.integral()

    export = jax.export.export(jax.jit(jax.value_and_grad(loss, (0, 1))), platforms=["cuda"])
    text = export(rough(), jax.ShapeDtypeStruct((count,), float)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "custom_call" not in text


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a: a(np.zeros((5, 2))), TypeError, "one argument for each axis"),
        (lambda a: a.on_grid([0.0]), TypeError, "one argument for each axis"),
        (lambda a: a(1j, 11), TypeError, "real numbers"),
        (lambda a: a("0", None), TypeError, "real numbers"),
        (lambda a: a(np.zeros(2), np.zeros(3)), ValueError, "on_grid"),
        (lambda a: a.on_grid(np.zeros((2, 2)), [11]), ValueError, "one-dimensional"),
        (lambda a: with_coefficients(a, np.ones((2, a.size)))(0, 11), ValueError, "vmap"),
    ],
)
def test_wrong_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(rough())


def test_repr():
    a = rough((0, 2), terms=5, outputs=(3,), error=0.0123, converged=False)
    expected = "Approximant(5 terms on (0.0, 2.0), outputs (3,), error 1.2e-02, not converged)"
    assert repr(a) == expected
    assert repr(with_coefficients(a, "leaf")) == "Approximant(5 terms on (0.0, 2.0))"
