"""Features that are easy to miss, and functions that cannot be resolved."""

import numpy as np
import pytest

import jaxquark as jq
from tests.support.battery import Case, true_error


def spike(width, centre=0.6137):
    return lambda x: np.exp(-(((x - centre) / width) ** 2))


def bump(radius, cx=0.83, cy=0.21):
    return lambda x, y: np.maximum(0, 1 - ((x - cx) ** 2 + (y - cy) ** 2) / radius**2) ** 2


def test_narrow_features_are_seen():
    a = jq.approximate(lambda x: 1 + spike(0.002)(x))
    assert a.integral() == pytest.approx(1.0035449077, 1e-7)
    assert jq.approximate(bump(0.05), tol=1e-3).integral() == pytest.approx(np.pi / 1200, 1e-3)


@pytest.mark.parametrize("centre", np.random.default_rng(0).uniform(0.05, 0.95, 4))
def test_a_narrow_bump_at_a_loose_tolerance_takes_few_terms(centre):
    a = jq.approximate(
        lambda x: 1 + np.maximum(1 - (4000 * (x - centre)) ** 2, 0) ** 4, tol=7e-4, norm="L2"
    )
    assert a.converged and a.size < 10 and a(centre) == pytest.approx(2, 0.1)


@pytest.mark.parametrize("option", [{"points": [0.6137]}, {"resolution": 300_000}])
def test_options_find_what_the_first_look_misses(option):
    a = jq.approximate(lambda x: 1 + 1e3 * spike(1e-6)(x), **option)
    assert a.integral() == pytest.approx(1 + 1e-3 * np.sqrt(np.pi), 1e-7)


def test_named_points_work_on_a_box():
    a = jq.approximate(bump(1e-4, 2.3, 0.7), [(2, 3), (0, 2)], tol=1e-2, points=(2.3, 0.7))
    assert a.integral() == pytest.approx(np.pi * 1e-8 / 3, 2e-2)


def test_a_thin_ridge_is_followed_across_the_box():
    a = jq.approximate(lambda x, y: 1 + spike(5e-5, 0.377)(y) * (1 + x), tol=1e-5)
    assert a.integral() - 1 == pytest.approx(1.5 * 5e-5 * np.sqrt(np.pi), 1e-3)


@pytest.mark.parametrize("width", [1e-5, 1e-9])
def test_thin_layers_are_seen_without_a_hint(width):
    a = jq.approximate(lambda x, y: x + np.exp((y - 1) / width), tol=1e-6)
    assert a(0.5, 1 - width) == pytest.approx(0.5 + 1 / np.e, abs=0.05)


def test_a_symmetric_wave_is_no_constant():
    a = jq.approximate(lambda x: np.cos(64 * np.pi * x))
    np.testing.assert_allclose(a(np.array([32, 33]) / 64), [1, -1], atol=1e-5)


@pytest.mark.parametrize("place", [0.3, 0.5, 0.5 + 1e-5, 0.75 - 1e-7])
def test_a_jump_converges_even_beside_the_edge_of_a_panel(place):
    case = Case(lambda x: np.sign(x - place), ((place,),))
    a = jq.approximate(case.f, tol=1e-4)
    assert a.converged
    assert true_error(case, a) < 1.1e-4


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_kink_between_two_polynomials_on_a_dyadic_point(power):
    case = Case(lambda x, y: np.maximum(x - 0.25, 0) ** power + abs(y - 0.5), ((0.25,), (0.5,)))
    a = jq.approximate(case.f)
    assert a.converged
    assert true_error(case, a) < 1.1e-6


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_values_does_not_matter(scale):
    a = jq.approximate(lambda x, y: scale * (1 + x * y))
    assert a.size == jq.approximate(lambda x, y: 1 + x * y).size == 4
    assert a(0.5, 0.5) / scale == pytest.approx(1.25)


@pytest.mark.parametrize("length", [1e-30, 1e30])
def test_the_scale_of_the_domain_does_not_matter(length):
    assert jq.approximate(lambda x: x / length, (0, length)).integral() / length == pytest.approx(
        0.5
    )


def test_a_domain_far_from_the_origin_or_of_integers():
    a, x = jq.approximate(np.sin, (1e9, 1e9 + 1), tol=1e-4), 1e9 + np.linspace(0, 1, 101)
    assert np.linalg.norm(a(x) - np.sin(x)) < 1.2e-4 * np.linalg.norm(np.sin(x))
    assert jq.approximate(lambda x: x**2, (0, 60000))(np.int32(50000)) == pytest.approx(2.5e9)


def test_zero_and_pure_rounding_converge_at_once():
    zero, rounding = (lambda x: 0 * x), (lambda x: np.cos(x) ** 2 + np.sin(x) ** 2 - 1)
    for f, most in [(zero, 80_000), (rounding, 10_000)]:
        a = jq.approximate(f, atol=1e-12)
        assert a.converged and a.size <= 2 and a.samples < most
        assert abs(a(0.3)) < 1e-12 and np.isfinite(a.error)


def test_pure_rounding_without_atol_names_it():
    with pytest.warns(jq.ConvergenceWarning, match="pass atol"):
        assert not jq.approximate(lambda x: np.cos(x) ** 2 + np.sin(x) ** 2 - 1).converged


def test_noise_ends_with_the_function_under_it():
    with pytest.warns(jq.ConvergenceWarning, match="noise"):
        a = jq.approximate(lambda x: np.round(np.exp(x), 5), tol=1e-10, norm="L2")
    x = np.linspace(0, 1, 1001)
    assert not a.converged and a.size < 12
    assert np.abs(a(x) - np.exp(x)).max() < 1e-5
    assert a.error == pytest.approx(1e-5 / np.sqrt(12) / 1.79, 0.3)


def test_a_jump_along_a_curve_ends_with_a_true_error():
    disc = Case(lambda x, y: 1.0 * (np.hypot(x - 0.5, y - 0.45) < 0.3), ((), ()))
    with pytest.warns(jq.ConvergenceWarning, match="max_candidates=2000.*along a curve"):
        a = jq.approximate(disc.f, tol=1e-8, max_candidates=2000, norm="L2")
    assert not a.converged
    assert 0.7 < a.error / true_error(disc, a) < 1.4


@pytest.mark.parametrize("f", [lambda x: 1 / x, lambda x: 1 / (x - 0.3), lambda x: x**-0.49])
def test_a_pole_is_reported(f):
    with pytest.warns(jq.ConvergenceWarning, match="pole"):
        a = jq.approximate(f, tol=1e-2, norm="L2")
    assert not a.converged and a.error > 0.1
