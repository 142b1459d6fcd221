"""`fit_scattered` against the functions behind the noise, and against SciPy's splines."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import LSQBivariateSpline, RBFInterpolator

import jaxquark as jq
from experiments.benchmarks import held_out, real_data

SQUARE = [(0, 1), (0, 1)]
FRESH = np.random.default_rng(99).random((2, 4000))


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def cone(x, y):
    return np.hypot(x - 0.6, y - 0.35)


def noisy_wave(count, noise, seed=0):
    random = np.random.default_rng(seed)
    x = random.random(count)
    return x, np.sin(7 * x) + noise * random.normal(size=count)


def wave_error(a):
    x = np.linspace(*a.domain[0], 4000)
    return rms(a(x) - np.sin(7 * x))


def test_a_noisy_cone_is_as_good_as_the_best_uniform_spline():
    random = np.random.default_rng(0)
    points = random.random((4000, 2))
    values = cone(*points.T) + 0.01 * random.normal(size=4000)
    a = jq.fit_scattered(points, values, domain=SQUARE)
    knots = [np.linspace(0, 1, n)[1:-1] for n in range(3, 13)]
    splines = [LSQBivariateSpline(*points.T, values, t, t, bbox=[0, 1, 0, 1]).ev for t in knots]
    ours, *theirs = (rms(fit(*FRESH) - cone(*FRESH)) for fit in (a, *splines))
    assert ours < 1.2 * min(theirs)
    assert_allclose(a.error, np.hypot(0.01, ours) / rms(values), rtol=0.05)
    assert a.converged and a.samples == 4000 and a.size < 150


def test_the_leaves_of_the_tree_tile_the_interval_and_shrink_toward_a_cusp():
    x = np.random.default_rng(0).random(400)
    tree = jq.fit_scattered(x, np.abs(x - 0.7) ** 0.5, tol=3e-3, domain=(0, 1)).tree
    low, high = np.array(sorted(tree.boxes[tree.leaves, 0].tolist())).T
    assert [*low, 1] == [0, *high]
    finest = np.argmin(high - low)
    assert high[finest] - low[finest] < 0.01 and low[finest] - 0.01 < 0.7 < high[finest] + 0.01
    assert high[0] >= 1 / 8


@pytest.mark.parametrize(
    ("name", "ratio"),
    [("Nile", 1.1), ("state crime", 1.1), ("CO₂, monthly", 0.9), ("topobathy, few sites", 1.1)],
)
def test_real_data_are_predicted_as_well_as_by_scipy(name, ratio):
    """With a season on a trend, better."""
    points, values = real_data.SCATTERED[name]()
    peer = held_out.smoothing_spline if points.shape[1] == 1 else held_out.thin_plate
    for held in (np.arange(len(values)) % 5 == fold for fold in (1, 3)):
        given, at = (points[~held], values[~held]), points[held]
        a = jq.fit_scattered(*given, domain=np.c_[points.min(axis=0), points.max(axis=0)])
        assert rms(a(*at.T) - values[held]) < ratio * rms(peer(*given, at) - values[held])


def test_tiles_of_terrain_predict_as_well_as_a_thin_plate_and_know_their_error():
    points, values = real_data.sites("jacksboro", 4000)
    given, at, truth = (points[:1800], values[:1800]), points[1800:], values[1800:]
    a = jq.fit_scattered(*given, domain=[(0, 343), (0, 402)])
    error = rms(a(*at.T) - truth)
    assert error < 1.05 * rms(RBFInterpolator(*given)(at) - truth)
    assert_allclose(a.error, error / rms(values), rtol=0.1)


def test_a_cusp_with_many_samples_gains_from_the_sparse_model(monkeypatch):
    def f(x):
        return abs(x - 0.7) ** 0.3

    random = np.random.default_rng(0)
    x = random.random(4000)
    values = f(x) + 0.02 * random.normal(size=4000)
    both = jq.fit_scattered(x, values, domain=(0, 1))
    monkeypatch.setattr("jaxquark.data.scattered.DENSE", 0)
    smooth = jq.fit_scattered(x, values, domain=(0, 1))
    assert rms(both(FRESH[0]) - f(FRESH[0])) < 0.8 * rms(smooth(FRESH[0]) - f(FRESH[0]))


def test_very_many_noisy_samples_are_merged():
    x, values = noisy_wave(50_000, 0.1)
    a = jq.fit_scattered(x, values)
    assert wave_error(a) < 0.004 and a.samples == 50_000
    assert_allclose(a.error, 0.1 / rms(values), rtol=0.03)


@pytest.mark.parametrize("domain", [None, jq.LogAxis(1e-3, 1e3)])
def test_noisy_samples_over_six_decades(domain):
    x, fine = np.geomspace(1e-3, 1e3, 61), np.geomspace(1e-3, 1e3, 999)
    values = x / (1 + x) + 0.003 * np.random.default_rng(3).normal(size=61)
    assert abs(jq.fit_scattered(x, values, domain=domain)(fine) - fine / (1 + fine)).max() < 0.007


def test_a_periodic_and_a_logarithmic_axis():
    def f(angle, y):
        return np.exp(np.sin(angle)) * y / (1 + y)

    random = np.random.default_rng(0)
    points = np.c_[random.uniform(-10, 10, 300), 10 ** random.uniform(-2, 2, 300)]
    domain = [jq.PeriodicAxis(0, 2 * np.pi), jq.LogAxis(0.01, 100)]
    a = jq.fit_scattered(points, f(*points.T) + 0.02 * random.normal(size=300), domain=domain)
    fresh = 40 * FRESH[0], 10 ** (4 * FRESH[1] - 2)
    assert rms(a(*fresh) - f(*fresh)) < 0.015


def test_an_offset_does_not_hide_the_signal():
    x, values = noisy_wave(120, 0.01)
    assert wave_error(jq.fit_scattered(x, 1e6 + values) - 1e6) < 0.005


def test_an_offset_in_single_precision_is_held_or_reported(single_precision):
    x, values = noisy_wave(120, 0.01)
    a = jq.fit_scattered(x, 1e4 + values)
    assert rms(np.asarray(a(x), float) - 1e4 - np.sin(7 * x)) < 0.006
    with pytest.warns(jq.ConvergenceWarning, match="32 bits"):
        a = jq.fit_scattered(x, 1e6 + values)
    assert a.max_error > 0.8 * abs(np.asarray(a(x), float) - 1e6 - values).max()


def test_wild_samples_and_merged_coordinates_are_named():
    x, values = noisy_wave(60, 0.01)
    is_odd = np.arange(60) == 17
    with pytest.warns(UserWarning, match=r"values\[17\]") as caught:
        jq.fit_scattered(x, np.where(is_odd, 1000, values), weights=np.arange(60) > 3)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"points\[17, 1\]"):
        jq.fit_scattered(np.c_[x, np.where(is_odd, -9999, x[::-1])], values)
    with pytest.warns(UserWarning, match="float32"):
        jq.fit_scattered(np.float32(1.7e9 + 60 * np.arange(60)), values)


def test_values_that_grow_geometrically_are_not_wild():
    assert jq.fit_scattered(np.arange(9), 20.0 ** np.arange(9)).converged


def test_a_hole_stays_tame():
    random = np.random.default_rng(1)
    points = random.random((1000, 2))
    points = points[(np.hypot(*(points - 0.3).T) > 0.22) & (points.sum(axis=1) < 1.6)]
    values = cone(*points.T) + 0.02 * random.normal(size=len(points))
    a = jq.fit_scattered(points, values, domain=SQUARE)
    assert np.abs(a(*FRESH) - cone(*FRESH)).max() < 0.12


@pytest.mark.parametrize("seed", range(4))
def test_few_noisy_points_stay_tame(seed):
    a = jq.fit_scattered(*noisy_wave(40, 0.1, seed))
    assert wave_error(a) < 0.075  # a fit that follows the noise is off by about 0.1


def test_pure_noise_is_not_fitted():
    random = np.random.default_rng(2)
    a = jq.fit_scattered(random.random((500, 2)), random.normal(size=500), domain=SQUARE)
    assert rms(a(*FRESH)) < 0.2 and a.error > 0.95


def test_exact_data_are_fitted_closely_and_a_tolerance_stops_early():
    close, rough = (jq.fit_scattered(*noisy_wave(200, 0), tol=tol) for tol in (None, 1e-2))
    assert wave_error(close) < 1e-6
    assert wave_error(rough) < 1e-2 and rough.error <= 1e-2 and rough.size < close.size


def test_a_tolerance_below_the_noise_is_reported():
    with pytest.warns(jq.ConvergenceWarning, match="too noisy") as caught:
        a = jq.fit_scattered(*noisy_wave(400, 0.05), tol=1e-3)
    assert a.converged is False and caught[0].filename == __file__
    assert wave_error(a) < 0.015


def test_weights_favour_the_accurate_samples():
    noise = np.tile([0.002, 1], 150)
    assert wave_error(jq.fit_scattered(*noisy_wave(300, noise), weights=noise**-2)) < 0.002


def test_masked_and_weightless_samples_are_left_out():
    values = np.ma.array([1, 3, 1e9, np.nan, 9], mask=[0, 0, 1, 0, 0])
    a = jq.fit_scattered([0, 1, 2, 3, 4], values, weights=[1, 2, 1, 0, 1])
    assert_allclose(a(np.array([2, 3])), [5, 7])
    assert a.samples == 3


def test_copies_of_rows_do_not_vouch_for_noise():
    x, values = noisy_wave(100, 0.2)
    assert wave_error(jq.fit_scattered(np.tile(x, 4), np.tile(values, 4))) < 0.1


def test_repeated_points_get_the_least_squares_answer():
    assert_allclose(jq.fit_scattered([0, 0, 1, 1], [0, 2, 2, 4])(np.array([0, 1])), [1, 3])
    x = np.repeat([0.0, 1, 2, 3], 50)
    values = x**3 % 5 + 0.01 * np.random.default_rng(0).normal(size=200)
    means = values.reshape(4, 50).mean(axis=1)
    assert_allclose(jq.fit_scattered(x, values)(np.arange(4)), means, atol=2e-3)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, jnp.asarray, pd.DataFrame])
def test_any_array_type_with_several_outputs(convert):
    points = np.array([[10, 0], [12, 0], [10, 5], [12, 5], [11, 1]])
    a = jq.fit_scattered(convert(points), convert(points @ [[1, 0], [2, -1]]), outside="clamp")
    assert_allclose(a(np.array([11, 20]), 2), [[15, -2], [16, -2]], rtol=1e-6)


def test_complex_values_in_single_precision(single_precision):
    x = np.random.default_rng(0).random(100)
    a = jq.fit_scattered(x, np.exp(1j * np.pi * x))
    assert a.coefficients.dtype == np.complex64
    assert_allclose(a(0.5), 1j, atol=2e-4)


@pytest.mark.parametrize(
    ("points", "values", "options", "message"),
    [
        (np.zeros((0, 2)), [], {}, "no samples"),
        ([0, 1], [1, 2], {"weights": [0, 0]}, "no samples"),
        ([[1, 2]] * 3, [1, 2, 3], {}, "one point"),
        ([[0, 1], [1, 3], [2, 5]], [1, 2, 3], {}, "collinear"),
        ([[0, 1], [1, 1], [2, 1]], [1, 2, 3], {}, "collinear"),
        (np.ones((2, 5)), np.ones(5), {}, "column_stack"),
        ([0, np.nan], [1, 2], {}, r"points\[1\] is nan"),
        ([0, 1], pd.Series([1, None], dtype="Float64"), {}, r"values\[1\] is nan.*masked_invalid"),
        ([0, 1], [1, 2], {"weights": [1, -1]}, r"weights\[1\] is negative"),
        ([0, 1], [1, 2], {"weights": [1]}, "one number for each"),
        ([0, 2], [1, 2], {"domain": (0, 1)}, r"points\[1\].*outside"),
        ([0, 1], [1, 2], {"domain": SQUARE}, "2 side"),
    ],
)
def test_bad_input_is_named(points, values, options, message):
    with pytest.raises(ValueError, match=message):
        jq.fit_scattered(points, values, **options)


def test_traced_data_are_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda values: jq.fit_scattered([0, 1], values))(jnp.ones(2))
