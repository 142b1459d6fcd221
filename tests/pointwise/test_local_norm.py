"""The default norm holds at every point, by a rule that shares nothing with the library."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from experiments.benchmarks import default_norm
from experiments.report import geometric_mean
from tests.support.battery import BATTERY, Case
from tests.support.battery_slopes import SLOPES
from tests.support.local_rule import local_error
from tests.trials.random_local import random_problem, true_share

CORNER, X = BATTERY["corner"], np.linspace(0, 1, 1001)


def test_the_battery_meets_its_tolerance_in_few_terms():
    _, terms, errors, _, fewer, largest, *_ = zip(*map(default_norm.sizes_row, default_norm.PLANAR))
    assert max(errors) <= 1 and max(largest) <= 1
    assert geometric_mean(terms) <= 1669 and geometric_mean(fewer) <= 891


@pytest.mark.parametrize("way", default_norm.WAYS)
@pytest.mark.parametrize("name", SLOPES)
def test_values_slopes_and_curvatures(name, way):
    errors = default_norm.slope_errors(name, **default_norm.WAYS[way])
    assert np.all(np.less(errors, [1.1e-6, 1e-4, 1e-2]))


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    "seed", [*range(5), 18, 24, 33, 123, 173, 179, 193, 213, 378, 718, 831, 1058]
)
def test_a_random_function_is_as_accurate_as_claimed(seed, bits):
    problem = random_problem(seed, bits)
    with jax.enable_x64(bits == 64):
        a = jq.approximate(problem.f, [(0, 1)] * len(problem.rough), tol=problem.tol)
        assert a.converged and true_share(problem, a) <= 1


@pytest.mark.parametrize("f", [lambda x: (1 - x) ** 0.3, lambda x: abs(x - 0.3) ** 0.3])
def test_a_tip_that_is_finer_than_floats_is_not_claimed(f):
    with pytest.warns(jq.ConvergenceWarning, match="spacing of floating-point numbers"):
        a = jq.approximate(f)
    assert a.error / 5 < abs(a(X) - f(X)).max() < 1.1 * a.error
    assert_allclose(a(X[1::2]), f(X[1::2]), 2e-6)


def test_a_cusp_on_a_layer_is_no_pole():
    def f(x):
        return 1.3 * x**0.37 + 0.8 * np.exp(-x / 1.1e-6) + np.sin(30 * x)

    assert local_error(Case(f, ((0,),)), jq.approximate(f)) < 1e-6


def test_a_pole_with_a_line_of_roots():
    def dipole(x, y):
        return (x - 0.3) / ((x - 0.3) ** 2 + (y - 0.6) ** 2)

    r = np.geomspace(1e-8, 0.2, 99)
    assert_allclose(jq.approximate(dipole)(0.3 - r, 0.6 + r), dipole(0.3 - r, 0.6 + r), 2e-6)


def test_the_floor_rises_only_where_digits_would_take_many_cells():
    def bell(*x):
        return np.exp(-400 * sum((t - 0.5) ** 2 for t in x))

    line, plane = (jq.approximate(bell, [(0, 1)] * axes) for axes in (1, 2))
    assert line.floor < 1e-40 and line(0.05) == pytest.approx(bell(0.05), rel=1e-5, abs=0)
    assert 1e-40 < plane.floor < 1e-4 and local_error(Case(bell, ((), ())), plane) < 1e-6
    assert jq.approximate(bell, (0, 1), atol=1e-9).floor == pytest.approx(1e-3)
    assert jq.approximate(bell, (0, 1), norm="max").floor is None


def test_noise_raises_the_floor_and_fine_detail_is_resolved():
    def cancelled(x):
        return (1 + np.exp(-60 * x)) - 1

    def rippled(x):
        return np.sin(x) + 1e-3 * np.sin(30_000 * x)

    a = jq.approximate(cancelled)
    assert a.size < 2000 and 1e-12 < a.floor < 1e-5
    assert_allclose(a(X), np.exp(-60 * X), 1e-5, 1e-6 * a.floor)
    assert_allclose(jq.approximate(rippled)(X), rippled(X), atol=1e-6)


def test_noise_above_the_tolerance_gets_a_warning_and_few_terms():
    with pytest.warns(jq.ConvergenceWarning, match="noise"):
        a = jq.approximate(lambda x, y: np.round(np.exp(x * y), 4))
    assert a.size < 300 and abs(a(X, X) - np.exp(X * X)).max() < 3e-4


@pytest.mark.parametrize("f", [lambda x, y: x + y < 1, lambda x, y: x * x + y * y < 0.5])
def test_a_jump_along_a_curve_spoils_only_the_cells_on_it(f):
    with pytest.warns(jq.ConvergenceWarning, match="along a curve"):
        a = jq.approximate(f, max_samples=100_000)
    x, y = np.random.default_rng(0).random((2, 5000))
    is_far = f(x - 0.06, y - 0.06) == f(x + 0.06, y + 0.06)
    assert abs(a(x, y) - f(x, y))[is_far].max() < 1e-6


@pytest.mark.parametrize("limit", [{"max_level": 8}, {"max_samples": 3000}, {"max_terms": 300}])
def test_a_limit_is_named_and_the_error_stays_true(limit):
    with pytest.warns(jq.ConvergenceWarning, match="{}={}".format(*next(iter(limit.items())))):
        a = jq.approximate(CORNER.f, **limit)
    assert a.size <= limit.get("max_terms", np.inf) and a.samples <= limit.get("max_samples", 1e5)
    assert not a.converged and a.error / 10 < local_error(CORNER, a) < 1.2 * a.error


def test_complex_outputs_a_jump_and_a_pinned_side_together():
    def f(x, y):
        return np.stack([np.sqrt(x) * np.exp(9j * y), 1e-8 * x * (y >= 0.4) + 0j], axis=-1)

    a = jq.approximate(f, zero_boundary=[(True, False), (False, False)])
    assert a.breaks[1].tolist() == [0.4] and abs(a(0, X)).max() < 1e-20
    assert local_error(Case(f, ((0,), (0.4,))), a) < 1e-6


def test_the_result_is_continuous_across_the_edges_of_its_cells():
    a = jq.approximate(BATTERY["cone"].f, tol=1e-3)
    for axis, edges in enumerate(map(np.unique, a.tree.boxes.swapaxes(0, 1))):
        sides = ([t, X][:: 1 - 2 * axis] for t in (edges[1:], np.nextafter(edges[1:], 0)))
        assert_allclose(*(a.on_grid(*lines) for lines in sides), atol=1e-13)


def test_the_tree_is_the_one_that_made_the_terms():
    a = jq.approximate(CORNER.f)
    leaves = a.tree.boxes[~np.isin(np.arange(len(a.tree.boxes)), a.tree.parents)]
    volumes = np.diff(leaves).prod(axis=(1, 2))
    assert volumes.sum() == pytest.approx(1) and len(a.tree.kept) == a.size
    assert volumes.min() < 1e-15 and leaves[volumes.argmin()].max() < 1e-7


@pytest.mark.parametrize("name", BATTERY)
def test_frugal_sampling_never_takes_more_than_the_default(name):
    case = BATTERY[name]
    a, b = (jq.approximate(case.f, sampling=way) for way in ("frugal", None))
    assert a.samples < b.samples and local_error(case, a) < 1.1e-6


def test_workers_and_a_cache_leave_the_result_as_it_is(tmp_path):
    calls = []

    def f(x):
        calls.append(x)
        return abs(float(x) - 0.3) ** 1.5

    plain = jq.approximate(f, sampling="frugal")
    for options in {"workers": 2}, {"cache": tmp_path / "values"}:
        assert_array_equal(jq.approximate(f, sampling="frugal", **options)(X), plain(X))
    calls.clear()
    assert_array_equal(jq.approximate(f, sampling="frugal", **options)(X), plain(X))
    assert len(calls) < 20


def test_a_tolerance_below_rounding_ends_with_the_best_result():
    with warnings.catch_warnings(action="ignore", category=jq.ConvergenceWarning):
        a = jq.approximate(np.exp, tol=1e-14)
    assert a.size < 40 and abs(a(X) / np.exp(X) - 1).max() < 1e-14
