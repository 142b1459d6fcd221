"""`fit_grid` against the data themselves and against the functions that they came from."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.fft
from matplotlib.cbook import get_sample_data
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, RectBivariateSpline

import jaxquark as jq

FINE = np.linspace(0, 1, 4001)


def unit(count):
    return np.linspace(0, 1, count)


def relative(fitted, values):
    return np.linalg.norm(fitted - values) / np.linalg.norm(values)


def test_a_descending_uneven_axis():
    a = jq.fit_grid([[4, 2.5, 1, 0]], [9, 6, 3, 1], tol=1e-8)
    assert_allclose(a(3), 7)
    assert (a.domain, a.size, a.samples, a.converged) == (((0, 4),), 2, 4, True)


def test_values_follow_the_order_of_the_axes():
    x, y = unit(7), unit(13)
    values = x[:, None] + 10 * y
    a = jq.fit_grid((x, y), values, tol=1e-8)
    assert_allclose([a(1, 0), a(0, 1)], [1, 10])
    with pytest.raises(ValueError, match="transposed"):
        jq.fit_grid((x, y), values.T, tol=1e-8)


def test_shuffled_axes_on_the_users_box():
    random = np.random.default_rng(0)
    x, y = random.uniform(-1, 3, 20), random.uniform(10, 12, 17)
    a = jq.fit_grid((pd.Series(x), jnp.asarray(y)), pd.DataFrame(x[:, None] ** 2 * y), tol=1e-9)
    assert_allclose(jax.grad(a, (0, 1))(2.0, 11.0), (44, 4), rtol=1e-6)


@pytest.mark.parametrize("entry", [(2, 2), (0, 0), (8, 3)])
def test_a_masked_sample_is_bridged(entry):
    x = unit(9)
    values = x[:, None] + 2 * x
    truth, values[entry] = values[entry], np.nan
    a = jq.fit_grid((x, x), np.ma.masked_invalid(values), tol=1e-8)
    assert_allclose(a(*x[list(entry)]), truth, atol=1e-8)
    assert a.samples == 80
    with pytest.raises(ValueError, match=rf"values\[{entry[0]}, {entry[1]}\] is nan.*masked_inv"):
        jq.fit_grid((x, x), values, tol=1e-8)


def test_masked_samples_of_a_signal_and_of_a_list_of_rows():
    row = np.ma.masked_equal([-1, 1, 2, -1, 4], -1)
    assert_allclose(jq.fit_grid(range(5), row)(np.array([0, 3])), [0, 3], atol=1e-9)
    assert_allclose(jq.fit_grid(([0, 1], range(5)), [row, row])(0.5, 3), 3)


def test_white_noise_is_interpolated_without_wild_swings():
    values = np.random.default_rng(0).uniform(-1, 1, (16, 12))
    a = jq.fit_grid((unit(16), unit(12)), values, tol=1e-5)
    assert a.converged and np.abs(a.on_grid(FINE[::20], FINE[::20])).max() < 3


def test_a_large_hole_stays_tame_and_its_contents_are_ignored():
    x = unit(50)
    truth, hole = np.sin(4 * x[:, None] + x), np.hypot(x[:, None] - 0.5, x - 0.4) < 0.25
    a = jq.fit_grid((x, x), np.ma.array(np.where(hole, 1e9, truth), mask=hole), tol=1e-4)
    fitted = a.on_grid(x, x)
    assert_allclose(a.error, relative(fitted[~hole], truth[~hole]), rtol=1e-6)
    assert a.error <= 1e-4 and np.abs(fitted - truth).max() < 0.1


def test_a_colour_image_of_bytes_does_not_wrap_around():
    image = np.full((24, 20, 3), 250, np.uint8)
    image[8:, 5:, 0], image[:, 12:, 2] = 3, 255
    axes = np.arange(24, dtype=np.uint8)[::-1], np.arange(20, dtype=np.uint8)
    a = jq.fit_grid(axes, image, tol=1e-3)
    misses = np.linalg.norm(a.on_grid(*axes) - image.astype(float), axis=-1)
    assert np.linalg.norm(misses) <= 1e-3 * np.linalg.norm(image.astype(float))
    assert_allclose(a.max_error, misses.max(), rtol=1e-6)


def test_a_plane_on_a_large_grid_is_exact():
    x, points = unit(513), np.random.default_rng(0).random((2, 10**6))
    a = jq.fit_grid((x, x), x[:, None] + x, tol=1e-3)
    assert a.size == 3
    assert_allclose(a(*points), points.sum(axis=0), atol=1e-11)


def test_terrain_needs_fewer_terms_than_its_cosine_transform():
    values = get_sample_data("jacksboro_fault_dem.npz")["elevation"][200:290, :110].astype(float)
    axes = [np.arange(n) for n in values.shape]
    a = jq.fit_grid(axes, values, tol=0.01)
    squares = np.sort(scipy.fft.dctn(values, norm="ortho") ** 2, axis=None)
    assert a.size < 0.9 * np.sum(np.cumsum(squares) > 1e-4 * squares.sum())
    assert_allclose(a.error, relative(a.on_grid(*axes), values), rtol=1e-6)
    assert 0.009 < a.error <= 0.01
    between = a.on_grid(*(x[1:] - 0.5 for x in axes))
    corners = (values[1:, 1:] + values[1:, :-1] + values[:-1, 1:] + values[:-1, :-1]) / 4
    assert relative(between, corners) < 0.015


def test_the_tree_is_finest_at_a_cusp():
    x, y = unit(65), unit(49)
    a = jq.fit_grid((2 + 2 * x, y - 1), np.hypot(x[:, None] - 0.8, y - 0.3) ** 0.5, tol=3e-3)
    areas = np.ptp(a.tree.boxes, axis=-1).prod(axis=1)
    assert areas.min() < 0.01
    assert np.abs(a.tree.boxes[areas == areas.min()].mean(axis=-1) - [0.8, 0.3]).max() < 0.1


def test_smooth_data_are_accurate_between_the_samples():
    def f(x, y):
        return np.sin(4 * x + y) * np.exp(y)

    a = jq.fit_grid((unit(40), unit(30)), f(unit(40)[:, None], unit(30)), tol=1e-7)
    assert a.size < 100
    assert relative(a.on_grid(FINE[::20], FINE[::20]), f(FINE[::20, None], FINE[::20])) < 3e-7


@pytest.mark.parametrize(
    ("x", "f"),
    [
        (unit(50), lambda x: 1.0 * (x > 0.3)),
        (unit(15), lambda x: 1 / (1 + 100 * (x - 0.5) ** 2)),
        (np.r_[0, np.logspace(-9, 0, 60)], np.sqrt),
        (np.r_[unit(80) / 5, 1 - unit(50) / 5], lambda x: x + np.sin(1e5 * x) / 20),
    ],
    ids=["step", "Runge", "logarithmic axis", "gap"],
)
def test_interpolation_stays_near_the_data(x, f):
    a = jq.fit_grid(x, f(x), tol=1e-7)
    assert relative(a(x), f(x)) <= 1e-7
    assert f(x).min() - 0.3 < a(FINE).min() and a(FINE).max() < f(x).max() + 0.3
    assert_allclose(a(FINE), np.interp(FINE, np.sort(x), f(np.sort(x))), rtol=0, atol=0.2)


def test_exact_samples_are_interpolated_better_than_by_a_cubic_spline():
    x = 100 * unit(801)
    a, cubic = jq.fit_grid(x, np.cos(x), tol=1e-8), CubicSpline(x, np.cos(x))
    truth = np.cos(100 * FINE)
    assert relative(a(100 * FINE), truth) < relative(cubic(100 * FINE), truth) / 10


@pytest.mark.parametrize("size", [41, 101, 127, 129])  # with knots between the sites, and at them
def test_a_coarse_table_of_terrain_is_as_good_as_a_bicubic_spline(size):
    values = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:size, 100 : 100 + size]
    x, coarse = np.arange(size), values[::2, ::2]
    a, bicubic = jq.fit_grid([x[::2]] * 2, coarse), RectBivariateSpline(x[::2], x[::2], coarse)
    assert a.converged and relative(a.on_grid(x[::2], x[::2]), coarse) <= 1e-6
    assert relative(a.on_grid(x, x), values) < 1.1 * relative(bicubic(x, x), values)


@pytest.mark.parametrize("domain", [None, jq.LogAxis(1e-3, 1e3)])
@pytest.mark.parametrize("tol", [None, 5e-3])
def test_noisy_samples_over_six_decades(domain, tol):
    x, fine = np.geomspace(1e-3, 1e3, 61), np.geomspace(1e-3, 1e3, 999)
    values = x / (1 + x) + 0.003 * np.random.default_rng(3).normal(size=61)
    a = jq.fit_grid(x, values, domain=domain, tol=tol)
    assert a.converged and abs(a(fine) - fine / (1 + fine)).max() < 0.015


@pytest.mark.parametrize(
    "angles", [np.arange(24) * 15, np.arange(25) * 15, np.arange(-12, 12) * 15]
)
def test_a_periodic_axis_with_or_without_both_ends(angles):
    def f(angle, y):
        return np.exp(np.sin(np.radians(angle))) * (1 + y)

    domain = [jq.PeriodicAxis(0, 360), (0, 1)]
    a, far = jq.fit_grid((angles, unit(3)), f(angles[:, None], unit(3)), domain=domain), 900 * FINE
    small = jq.fit_grid((angles, unit(3)), f(angles[:, None], unit(3)), domain=domain, tol=1e-6)
    assert small.size < 25
    assert all(abs(own(far, 0.3) - f(far, 0.3)).max() < 1e-5 for own in (a, small))


def test_a_domain_may_reach_beyond_the_centres_of_cells():
    x = (np.arange(20) + 0.5) / 20
    assert_allclose(jq.fit_grid(x, np.exp(x), domain=(0, 1))(FINE), np.exp(FINE), rtol=1e-5)


def test_the_default_tolerance_does_not_hide_a_signal_on_an_offset():
    a = jq.fit_grid(unit(120), 1e7 + np.sin(5 * unit(120)))
    assert abs(a(FINE) - 1e7 - np.sin(5 * FINE)).max() < 5e-3


def test_masked_samples_of_a_smooth_signal_are_filled_far_better_than_by_lines():
    x, holes = unit(200), np.random.default_rng(0).random(200) < 0.2
    holes[[0, -1]] = False
    truth = np.sin(20 * x)
    a, lines = (
        jq.fit_grid(x, np.ma.array(truth, mask=holes)),
        np.interp(x, x[~holes], truth[~holes]),
    )
    assert relative(a(x), truth) < relative(lines, truth) / 10


def test_more_detail_than_the_finest_level_holds_is_reported(monkeypatch):
    monkeypatch.setattr("jaxquark.pursuit.finest.MOST_CELLS", 2**9)
    monkeypatch.setattr("jaxquark.fitting.grid_selection.MOST_TERMS", 500)
    values = np.random.default_rng(0).normal(size=2000)
    with pytest.warns(jq.ConvergenceWarning, match="more detail"):
        a = jq.fit_grid(unit(2000), values)
    assert_allclose(a.error, relative(a(unit(2000)), values))
    assert_allclose(a.error, np.sqrt(1 - a.size / 2000), rtol=0.03)  # that of least squares


@pytest.mark.parametrize(
    ("f", "shape", "tol", "between"),
    [
        (lambda x, y, z: np.sin(3 * x + y * z), (20, 15, 12), 1e-6, 2e-6),
        (lambda x, y, z: np.stack([np.exp(1j * x * y), z], axis=-1), (12, 13, 5), 1e-5, 2e-5),
        (lambda *x: 1 / (1 + sum(x)), (9,) * 5, 1e-5, 3e-5),
        (lambda *x: np.exp(-sum(x) / 5), (3,) * 10, 1e-6, 3e-4),
    ],
)
def test_three_to_ten_axes_give_a_train(f, shape, tol, between):
    axes, points = list(map(unit, shape)), np.random.default_rng(0).random((len(shape), 500))
    values = f(*np.meshgrid(*axes, indexing="ij"))
    a = jq.fit_grid(axes, values, tol=tol)
    assert isinstance(a, jq.TensorTrain) and a.converged and a.size < values.size / 8
    assert_allclose(a.error, relative(a.on_grid(*axes), values), atol=1e-12)
    assert a.error <= tol and relative(a(*points), f(*points)) < between


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_few_and_very_uneven_sites_give_no_wild_swings(axes):
    sites = [[0, 1e-6, 1e-3, 0.1, 1], [0, 0.01, 0.5, 1], [0, 0.3, 0.31, 0.9, 1]][:axes]
    values = np.random.default_rng(0).uniform(-1, 1, list(map(len, sites)))
    a = jq.fit_grid(sites, values)
    assert a.converged and relative(a.on_grid(*sites), values) <= 1e-6
    assert abs(a.on_grid(*[unit(40)] * axes)).max() < 2


def test_a_train_through_noise_with_holes_and_every_kind_of_axis():
    random = np.random.default_rng(0)
    axes = np.geomspace(1, 1e4, 7), np.arange(6), random.random(5)
    values = np.ma.array(random.random((7, 6, 5)), mask=random.random((7, 6, 5)) < 0.05)
    a = jq.fit_grid(axes, values, domain=[jq.LogAxis(1, 1e4), jq.PeriodicAxis(0, 6), (0, 1)])
    fitted = np.asarray(a.on_grid(axes[0], axes[1] + 6, axes[2]))
    assert a.samples == values.count() and abs(fitted - values).max() < 1e-5
    assert abs(fitted - 0.5).max() < 1.5


def test_a_lone_spike_is_found():
    values = np.ones(3000)
    values[1234] = 2
    assert_allclose(jq.fit_grid(unit(3000), values, tol=1e-4)(unit(3000)), values, atol=6e-3)


def test_complex_values_and_an_absolute_tolerance():
    x = unit(60)
    values = 1000 * np.exp(1j * np.pi * x)
    a = jq.fit_grid(x, values, tol=0, atol=0.5)
    assert 0.005 < np.sqrt(np.mean(np.abs(a(x) - values) ** 2)) <= 0.5


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
def test_the_scale_of_the_values_does_not_matter(scale):
    x = unit(12)
    a = jq.fit_grid((x, x), scale * (1 + np.outer(x, x)), tol=1e-8)
    assert a.converged and a.size == (4 if scale else 1)
    assert_allclose(a(0.5, 0.3), 1.15 * scale)


def test_points_outside():
    values = [jq.fit_grid([0, 1], [1, 3], outside=o)(1.5) for o in ("nan", "clamp", "extrapolate")]
    assert_allclose(values, [np.nan, 3, 4])


def test_single_precision(single_precision):
    x = 1000 + unit(200)
    values = np.abs(x - 1000.3) ** 0.5
    a = jq.fit_grid(x, values, tol=1e-4)
    assert a.coefficients.dtype == np.float32
    assert relative(a(x), values) <= 1e-4
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jq.fit_grid(x, values, tol=1e-9)
    with pytest.raises(ValueError, match="32-bit numbers cannot hold"):
        jq.fit_grid(x, 1e200 * values, tol=1e-4)


def test_a_tolerance_below_rounding_is_reported():
    x = unit(20)
    with pytest.warns(jq.ConvergenceWarning, match="Raise tol") as caught:
        a = jq.fit_grid(x, np.sin(40 * x), tol=0, atol=1e-25)
    assert a.converged is False and caught[0].filename == __file__
    assert_allclose(a(x), np.sin(40 * x), atol=1e-12)


@pytest.mark.parametrize(
    ("axes", "values", "options", "message"),
    [
        ([], [], {}, "axes must be"),
        ([[]], [], {}, "two or more"),
        ([[0, 1]] * 33, np.ones(2), {}, "got 33 arrays"),
        (np.float32(1.7e9 + 60 * np.arange(50)), np.ones(50), {}, "float32.*128 apart"),
        ([0, 2], [1, 2], {"domain": (0, 1)}, r"axes\[0\]\[1\].*outside"),
        ([0, 1], [1, 2], {"domain": (0, np.inf)}, "finite"),
        ([0, 1, 5], [1, 2, 3], {"domain": jq.PeriodicAxis(0, 4)}, "a period apart"),
        (np.meshgrid([0, 1], [0, 1]), np.ones((2, 2)), {}, "not a meshgrid"),
        ([0, 1, 1], [1, 2, 3], {}, "holds 1.0 more than once"),
        ([0, np.inf], [1, 2], {}, r"axes\[0\]\[1\] is inf"),
        ([0, 1], [1, 2, 3], {}, r"shape \(3,\)"),
        ([0, 1], np.ma.masked_all(2), {}, "no samples"),
        ([0, 1], ["a", "b"], {}, "array of numbers"),
        ([0, 1], [1, 2], {"tol": -1}, "positive"),
        ([0, 1], [1, 2], {"outside": "wrap"}, "outside must be"),
    ],
)
def test_bad_input_is_named(axes, values, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jq.fit_grid(axes, values, **options)
