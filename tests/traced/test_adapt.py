"""What `adapt` reaches in L2, and what it reports. Functions share a compilation by a switch."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxquark as jq
from experiments.benchmarks.traced import adapted
from tests.support.battery import BATTERY, Case, error_on_cells, true_error
from tests.trials import random_trees


def bump(x, y, radius):
    return jnp.maximum(0, 1 - ((x - 0.1726) ** 2 + (y - 0.9255) ** 2) / radius**2) ** 2


LINE = {
    "constant": lambda x: 7.0,
    "cubic": lambda x: 1 + x**3,
    "tiny": lambda x: 1e-200 * jnp.sqrt(x),
    "root": jnp.sqrt,
    "huge": lambda x: 1e200 * jnp.sqrt(x),
    "near overflow": lambda x: jnp.finfo(x.dtype).max / 30 * (1 + jnp.sin(5 * x) / 2),
    "near underflow": lambda x: jnp.finfo(x.dtype).tiny * 1e4 * abs(x - 0.3) ** 0.5,
    "tiny background": lambda x: (
        jnp.finfo(x.dtype).tiny * 8e6 * jnp.sin(40 * x) + (abs(x - 0.0439) < 1e-3)
    ),
    "beside an edge": lambda x: jnp.log(abs(x - 0.24999643862247467)),
    "zero": lambda x: 0 * x,
    "rounding": lambda x: jnp.cos(x) ** 2 + jnp.sin(x) ** 2 - 1,
    "x log x": lambda x: x * jnp.log(x),
    "unbounded": lambda x: x**-0.25,
    "removable": lambda x: jnp.expm1(x - 0.5) / (x - 0.5),
    "narrow": lambda x: 1 + jnp.exp(-(((x - 0.6137) / 0.002) ** 2)),
    "alone": lambda x: jnp.exp(-(((x - 0.6137) / 0.0005) ** 2)),
    "symmetric": lambda x: jnp.cos(64 * jnp.pi * x) ** 2,
    "thin": lambda x: 1 + 1e3 * x / 1e-9 * jnp.exp(-x / 1e-9),
    "jump": lambda x: jnp.sign(x - 0.3),
    "dyadic jump": lambda x: jnp.sign(x - 0.5),
    "hidden jump": lambda x: jnp.sign(x - 0.75 + 1e-7),
    "undefined": lambda x: jnp.sqrt(x - 0.3),
    "undefined sliver": lambda x: jnp.sqrt(x - 1e-5),
    "overflow": lambda x: jnp.exp(1e3 * x),
    "logarithm": lambda x: jnp.log(abs(x - 0.3)),
    "pole": lambda x: 1 / (x - 0.3),
    "barely integrable": lambda x: x**-0.49,
    "noise": lambda x: jnp.round(jnp.exp(x), 5),
    "wave": lambda x: jnp.exp(x) * jnp.sin(20 * x),
    "cusp": lambda x: abs(x - 0.3) ** 0.5,
    "upper layer": lambda x: jnp.exp((x - 1) / 1e-5),
}
SQUARE = {
    "bilinear": lambda x, y: 1 + x * y,
    "quotient": lambda x, y: (jnp.sin(30 * x) - jnp.sin(30 * y)) / (x - y),
    "bump": lambda x, y: bump(x, y, 0.05),
    "bump and layer": lambda x, y: bump(x, y, 0.023) + 4.6 * jnp.exp((x - 1) / 6e-9),
    "thin": lambda x, y: x + jnp.exp((y - 1) / 1e-9),
    "hidden jump": lambda x, y: jnp.sign(y - 0.5 - 1e-6) * jnp.cos(5 * x),
    "disc": lambda x, y: 1.0 * (jnp.hypot(x - 0.5, y - 0.45) < 0.3),
    "undefined": lambda x, y: jnp.sqrt(y - 0.01) + x,
    "cone": lambda x, y: jnp.hypot(x - 0.4, y - 0.55),
}


@partial(jax.jit, static_argnums=0)
def _build(axes, index, tol, atol):
    def typed(g):
        return lambda *x: jnp.asarray(g(*x), x[0].dtype)

    f = partial(jax.lax.switch, index, list(map(typed, (LINE, SQUARE)[axes - 1].values())))
    return jq.adapt(f, [(0, 1)] * axes, tol=tol, atol=atol, norm="L2")


def line(name, tol=1e-6, atol=0.0):
    with np.errstate(over="ignore"):  # 1e200 in 32-bit mode
        return _build(1, list(LINE).index(name), tol, atol)


def square(name, tol=1e-6):
    return _build(2, list(SQUARE).index(name), tol, 0.0)


def error_of(c, f, *rough):
    def in_float64(*points):
        with jax.enable_x64(True):
            return np.asarray(f(*np.broadcast_arrays(*points)))

    return error_on_cells(Case(in_float64, rough), c, 61, 8, 34)


def test_the_battery_meets_its_tolerance():
    for name, case in BATTERY.items():
        c = adapted(name, 1e-6)
        true = true_error(case, c, order=6)
        assert c.converged and c.error <= 1e-6 and true <= 1e-6, name
        assert 0.7 < c.error / true < 1.5, name


def test_with_too_few_cells_the_error_is_true():
    for name, case in BATTERY.items():
        c = adapted(name, 1e-6, max_cells=3)
        assert not c.converged and c.num_cells <= 3, name
        assert 0.5 < c.error / true_error(case, c, order=6) < 2, name


@pytest.mark.parametrize(("axes", "count"), [(1, 200), (2, 12)])
def test_no_random_function_claims_a_tolerance_that_it_misses(axes, count):
    converged, misses, _ = random_trees.trials(range(count), axes, 512).T
    assert converged.mean() > 0.8 and misses[converged == 1].max() <= 1


def test_polynomials_keep_only_their_own_degrees():
    constant, cubic, bilinear = line("constant"), line("cubic"), square("bilinear")
    assert (constant.size, cubic.size, bilinear.size) == (1, 4, 4)
    assert bilinear.degrees[:2].tolist() == [[1, 1], [-1, -1]]
    assert_allclose([constant(0.2), cubic(0.5), bilinear(0.5, 0.5)], [7, 1.125, 1.25])


def test_the_scale_of_the_values_does_not_matter():
    for name, scale in ("tiny", 1e-200), ("huge", 1e200):
        c = line(name)
        assert c.converged and c.size == line("root").size
        assert c.integral() / scale == pytest.approx(2 / 3, 1e-6)


@pytest.mark.parametrize("bits", [32, 64])
def test_values_near_the_limits_of_the_floats_end_and_say_so(bits):
    with jax.enable_x64(bits == 64):
        assert np.isnan(line("near overflow").error) and not line("near underflow").converged
        assert line("tiny background", 1.4e-6).integral() == pytest.approx(2e-3, 1e-3)
        assert line("wave", atol=np.inf).converged


def test_zero_and_pure_rounding():
    for c in line("zero"), line("zero", atol=1e-12), line("rounding", atol=1e-12):
        assert c.converged and c.size == 1 and abs(c(0.3)) < 1e-12 and np.isfinite(c.error)
    assert not line("rounding").converged


@pytest.mark.parametrize(
    ("name", "tol", "integral"),
    [
        ("x log x", 1e-8, -1 / 4),
        ("unbounded", 1e-3, 4 / 3),
        ("logarithm", 1e-6, 0.3 * np.log(0.3) + 0.7 * np.log(0.7) - 1),
        ("removable", 1e-10, 1.0139934996),
        ("narrow", 1e-8, 1.0035449077),
        ("alone", 1e-8, 0.0005 * np.sqrt(np.pi)),
        ("symmetric", 1e-8, 1 / 2),
        ("thin", 1e-8, 1 + 1e-6),
        ("jump", 1e-6, 0.4),
        ("hidden jump", 1e-6, -0.5 + 2e-7),
    ],
)
def test_features_that_are_easy_to_miss(name, tol, integral):
    c = line(name, tol)
    assert c.converged and c.integral() == pytest.approx(integral, rel=min(tol, 1e-4) / 10 + 1e-10)


def test_a_jump_on_a_dyadic_point_is_exact():
    c = line("dyadic jump", 1e-13)
    assert c.converged and (c.num_cells, c.size) == (2, 2)
    assert_allclose(c(np.array([np.nextafter(0.5, 0), 0.5])), [-1, 1])


@pytest.mark.parametrize("name", ["wave", "cusp"])
def test_a_tight_tolerance(name):
    c = line(name, 1e-13)
    assert c.converged and error_of(c, LINE[name], (0.3,)) < 1e-13


@pytest.mark.parametrize("name", ["undefined", "undefined sliver", "overflow"])
def test_a_function_that_is_not_finite_gives_nan(name):
    c = line(name)
    assert not c.converged and np.isnan([c.error, c(0.5), c.integral()]).all()


@pytest.mark.parametrize("name", ["pole", "barely integrable"])
def test_a_pole_does_not_converge(name):
    c = line(name, 1e-2)
    assert not c.converged and c.error > 0.1


def test_noise_is_reported_at_its_size():
    c = line("noise", 1e-10)
    assert not c.converged and 0.7 < c.error / (1e-5 / np.sqrt(12) / 1.79) < 2
    assert c(0.4) == pytest.approx(np.exp(0.4), abs=2e-5)


def test_two_variables_with_features_that_are_easy_to_miss():
    assert square("bump", 1e-3).integral() == pytest.approx(np.pi / 1200, 1e-3)
    assert square("thin")(0.5, 1 - 1e-9) == pytest.approx(0.5 + 1 / np.e, abs=0.05)
    quotient = square("quotient")
    assert quotient.converged and quotient(0.3, 0.3) == pytest.approx(30 * np.cos(9), 1e-4)
    assert np.isnan(square("undefined").error)


def test_two_features_that_the_first_nodes_both_miss():
    c = square("bump and layer", 5e-3)
    assert c.converged and c.integral() == pytest.approx(np.pi * 0.023**2 / 3, 1e-2)
    assert c(1.0, 0.5) == pytest.approx(4.6, 0.3)


def test_singular_lines_hide_no_error_between_the_check_points():
    def f(place, power, x, y):
        return abs(x - place) ** power * (1 + y)

    build = jax.jit(
        lambda *p: jq.adapt(partial(f, *p[:2]), [(0, 1)] * 2, tol=p[2], norm="L2", max_cells=64)
    )
    random = np.random.default_rng(0)
    for power in np.repeat([-0.25, 0.1], 25):
        place, tol = (
            random.uniform(0.02, 0.98),
            10 ** random.uniform(-2.5, -1.5) / (1 + 99 * (power > 0)),
        )
        c = build(place, power, tol)
        case = Case(lambda x, y, p=(place, power): f(*p, x, y), ((place,), ()))
        assert c.converged and error_on_cells(case, c, 7, 8, 34) < tol


def test_too_few_cells_for_a_bump_that_no_node_sees():
    c = jax.jit(
        lambda: jq.adapt(partial(bump, radius=0.023), [(0, 1)] * 2, norm="L2", max_cells=1)
    )()
    assert not c.converged and c.error == pytest.approx(1, 0.1)


def test_a_hidden_jump_is_split_along_its_own_axis():
    c = square("hidden jump", 1e-5)
    assert c.converged and c.num_cells < 80  # about 33 levels on each of two strips
    assert error_of(c, SQUARE["hidden jump"], (), (0.5 + 1e-6,)) < 1e-5


def test_a_jump_along_a_curve_ends_with_a_true_error():
    c = square("disc", 1e-8)
    assert not c.converged and 0.7 < c.error / error_of(c, SQUARE["disc"], (), ()) < 1.5


def test_32_bit_mode(single_precision):
    for name, tol in ("wave", 1e-5), ("cusp", 1e-5), ("root", 1e-6), ("narrow", 1e-4):
        c = line(name, tol)
        assert c.converged and c(0.5).dtype == np.float32, name
        assert error_of(c, LINE[name], (0, 0.3)) < tol, name
    assert line("logarithm", 1e-5).error < 1e-3  # it runs out of floats, and hits the singular one
    assert line("unbounded", 1e-3).converged and line("dyadic jump", 1e-6).converged
    assert line("thin", 1e-4)(1e-9) == pytest.approx(1 + 1e3 / np.e, 1e-2)
    assert not line("beside an edge", 3e-4).converged  # it would be off by 18 on one float
    layer = line("upper layer", 1e-4)  # floats are too coarse there
    assert (
        not layer.converged and 0.3 < layer.error / error_of(layer, LINE["upper layer"], (1,)) < 3
    )
    cone, quotient = square("cone", 2e-6), square("quotient", 1e-4)
    assert cone.converged and error_of(cone, SQUARE["cone"], (0.4,), (0.55,)) < 2e-6
    assert quotient(0.3, 0.3) == pytest.approx(30 * np.cos(9), 1e-2)


def test_named_points_may_move_with_a_feature():
    def volume(x0):
        def f(x, y):
            return jnp.maximum(0, 1 - ((x - x0) ** 2 + (y - 0.7) ** 2) / 1e-8) ** 2

        c = jq.adapt(f, [(2, 3), (0, 2)], tol=1e-2, points=(x0, 0.7), max_cells=128)
        return c.integral(), c.converged

    volumes, converged = jax.jit(jax.vmap(volume))(jnp.array([2.3, 2.5, 2.75 + 3e-5]))
    assert converged.all()
    assert_allclose(volumes, np.pi * 1e-8 / 3, rtol=2e-2)


def test_a_finer_first_look_on_a_domain_far_from_the_origin():
    def f(x):
        return 1 + jnp.exp(-(((x - 1e6 - 0.6137) / 3e-6) ** 2))

    c = jq.adapt(f, (1e6, 1e6 + 1), tol=1e-5, norm="L2", resolution=300_000, max_cells=32)
    assert c.integral() - 1 == pytest.approx(3e-6 * np.sqrt(np.pi), 1e-2)


def test_an_eager_call_says_why_it_missed_and_compiles_once(compilations):
    def build(centre, shift):
        s = jax.device_put(np.array([centre, shift]))
        return jq.adapt(
            lambda x: jnp.sqrt(abs(jnp.sin(9 * x - s[0])) + s[1]), max_cells=12, max_level=6
        )

    with pytest.warns(jq.ConvergenceWarning, match="max_cells=12"):
        assert "not converged" in repr(build(1.0, 0.0))
    del compilations[:]
    with pytest.warns(jq.ConvergenceWarning, match="not finite"):
        build(1.0, -0.5)
    assert not compilations


def test_the_finest_level_is_kept_and_named():
    with pytest.warns(jq.ConvergenceWarning, match="max_level=5"):
        c = jq.adapt(jnp.sqrt, max_level=5, max_cells=16)
    assert np.diff(c.cells[: c.num_cells]).min() == 2.0**-5


@pytest.mark.parametrize(
    ("f", "options", "kind", "message"),
    [
        (np.sin, {}, TypeError, "must be traceable"),
        (lambda x: x if x > 0 else -x, {}, TypeError, "must be traceable"),
        (lambda x: [1.0, 2.0][x.astype(int)], {}, TypeError, "must be traceable"),
        ([1, 2], {}, TypeError, "must be callable"),
        (lambda x: jnp.zeros(0), {}, ValueError, "must return numbers"),
        (lambda x: jnp.zeros(10**6), {}, ValueError, "GB of memory"),
        (lambda x, y, z: x, {}, ValueError, "one or two variables"),
        (jnp.sin, {"max_cells": 0}, ValueError, "max_cells must be a whole number"),
        (jnp.sin, {"max_cells": 10**9}, ValueError, "at most 65,536"),
        (jnp.sin, {"tol": -1}, ValueError, "tol must be positive"),
        (jnp.sin, {"domain": (1, 0)}, ValueError, "reversed"),
        (jnp.sin, {"points": [2.0]}, ValueError, "outside the domain"),
        (jnp.sin, {"outside": "wrap"}, ValueError, "outside must be"),
    ],
)
def test_bad_arguments(f, options, kind, message):
    with pytest.raises(kind, match=message):
        jq.adapt(f, **options)


def test_what_cannot_be_traced_says_so(single_precision):
    with pytest.raises(TypeError, match="domain must not be traced"):
        jax.jit(lambda b: jq.adapt(jnp.sin, (0, b)))(1.0)
    with pytest.raises(ValueError, match="tol must be one finite number"):
        jax.jit(lambda tol: jq.adapt(jnp.sin, tol=tol))(jnp.ones(2))
    with pytest.raises(ValueError, match="too few float32 numbers"):
        jq.adapt(jnp.sin, (1e6, 1e6 + 1))


def test_rounding_inside_f_is_not_blamed_on_the_cells(single_precision):
    with pytest.warns(jq.ConvergenceWarning, match="spacing of floating.*jax_enable_x64"):
        assert jq.adapt(lambda x: jnp.sin(20 * x), (100, 101)).num_cells < 20
