"""Trains in the default norm, judged at points against f and its known derivatives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxquark as jq
from tests.support.battery import Case
from tests.support.battery_many import MANY, call, comoving_distance, local_error
from tests.trains.examples import BOX, coupled, max_error, scattered
from tests.trials.random_crosses import many_case

UNIT, SMOOTH = [(0, 1)] * 3, ((),) * 3
FREQUENCIES = np.geomspace(0.05, 12, 200)


@pytest.mark.parametrize("name", ["edge3", "beta3", "layer3", "root5", "kinks6", "borehole8"])
def test_the_battery_is_right_at_every_point(name):
    a = jq.approximate(MANY[name].f, MANY[name].domain)
    assert a.converged and a.error_norm == "local"
    assert local_error(MANY[name], a, 20_000) <= 1e-6
    assert a.floor < 0.05 * abs(a(*scattered(a.domain))).max()


@pytest.mark.parametrize("seed", [0, 3, 10, 12])
def test_a_random_function_meets_the_tolerance_that_it_claims(seed):
    case, tol = many_case(seed)
    a = jq.approximate(case.f, case.domain, tol=tol)
    assert a.converged and local_error(case, a, 20_000) <= tol


@pytest.mark.parametrize("norm", [None, "max"])
def test_a_singular_corner_spoils_no_slope_away_from_it(norm, default_tol):
    a = jq.approximate(lambda x, y, z: np.sqrt(x + y + z), UNIT, norm=norm)
    assert a.converged and abs(a(0, 0, 0)) < default_tol
    y, z = scattered([(0.1, 1)] * 2)
    for x in 0, 1e-9, 0.01:
        assert_allclose(a.derivative(1, 0, 0)(x, y, z), (x + y + z) ** -0.5 / 2, 300 * default_tol)


def test_the_greeks_of_an_option_at_the_money():
    def price(spot, *others):
        return 100 * call(spot / 100, *others)

    a = jq.approximate(price, [(50, 200), (0, 1), (0.1, 0.5), (0, 0.1)])
    assert a.converged
    z, decades, volatility, rate = scattered([(-4, 4), (-2, 0), (0.1, 0.5), (0, 0.1)], 5000)
    spread = volatility * np.sqrt(expiry := 10**decades)
    x = (100 * np.exp(z * spread)).clip(50, 200), expiry, volatility, rate
    d = (np.log(x[0] / 100) + rate * expiry) / spread + spread / 2
    assert_allclose(a.derivative(1, 0, 0, 0)(*x), special.ndtr(d), atol=1e-4)
    misses = a.derivative(2, 0, 0, 0)(*x) - stats.norm.pdf(d) / (x[0] * spread)
    assert abs(misses * 100 * spread / stats.norm.pdf(0)).max() < 1e-3


def spectrum(*parameters):
    """Dust and a power law, over seven decades."""
    temperature, amplitude, index, share = (np.asarray(p)[..., None] for p in parameters)
    dust = FREQUENCIES ** (3 + index) / np.expm1(FREQUENCIES / temperature)
    return amplitude * dust + share * FREQUENCIES**-0.7 * np.exp(-FREQUENCIES / 3)


def test_each_bin_of_a_spectrum_is_right_by_itself():
    domain = [(0.4, 1.5), (1, 2), (1, 2), (1e-5, 1e-4)]
    a, x = jq.approximate(spectrum, domain), scattered(domain)
    assert a.converged and a.floor.shape == (200,)
    assert_allclose(a(*x), spectrum(*x), 1e-5)


def test_a_root_along_a_side_keeps_its_digits(default_tol):
    domain = [(0, 3), (0.1, 0.5), (-1.5, -0.5), (-0.5, 0.5)]
    a, others = jq.approximate(comoving_distance, domain), scattered(domain[1:])
    assert_allclose(a(0.01, *others), comoving_distance(0.01, *others), 3 * default_tol)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y, z: np.exp(-20 * x - 14 * y * z),
        lambda x, y, z: -np.exp(-30 * ((x - 0.4) ** 2 + (y - x) ** 2 + z**2)),
        lambda x, y, z: np.stack([np.exp(-30 * x * (1 + y * z)), 2 + np.sin(x + y + z)], -1),
    ],
)
def test_a_wide_range_is_right_in_its_smallest_values(f, default_tol):
    a, x = jq.approximate(f, UNIT), scattered(UNIT)
    assert a.converged and a.error_norm == "local"
    assert_allclose(a(*x), f(*x), default_tol)


def test_a_default_train_that_stores_a_logarithm_has_its_calculus(tmp_path):
    a = jq.approximate(lambda *x: np.exp(-40 * sum((t - 0.5) ** 2 for t in x)), [(0, 1)] * 4)
    side = np.sqrt(np.pi / 40) * special.erf(np.sqrt(10))
    assert_allclose([a.integral(), (a * a).maximum().value], [side**4, 1], 1e-5)
    a.save(tmp_path / "a.npz")
    for b in a.truncate(1e-3), a.tabulate(), jq.load(tmp_path / "a.npz"), (a + a) / 2:
        assert_allclose(b(0, 0, 0, 0.5), np.exp(-30), 1e-3)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y, z: 300 + np.sin(x + y * z) / 100,
        lambda x, y, z: np.stack([np.exp(1j * (x + y * z)), 1e-9 * x * y, 0 * z], axis=-1),
        lambda *x: sum(np.exp(-40 * sum((t - c) ** 2 for t in x)) for c in (0.3, 0.8)),
    ],
)
def test_offsets_unlike_outputs_and_two_peaks(f):
    a = jq.approximate(f, UNIT)
    assert a.converged and a.samples < 60_000
    assert local_error(Case(f, SMOOTH), a, 5000) <= 1e-6


def test_poles_with_an_integral_converge():
    a = jq.approximate(lambda x, y, z: x**-0.5 * np.cos(y + z), UNIT)
    assert a.converged and a(1e-12, 0.5, 0.2) == pytest.approx(1e6 * np.cos(0.7), 1e-6)
    assert_allclose(a.integral(), 2 * (2 * np.cos(1) - np.cos(2) - 1), 1e-6)
    a = jq.approximate(lambda x, y, z: np.log(x + y) * (1 + z), UNIT, tol=1e-4)
    assert a.converged and a(1e-11, 0, 1) == pytest.approx(2 * np.log(1e-11), 1e-4)
    assert_allclose(a.integral(), 1.5 * (np.log(4) - 1.5), 1e-4)


def test_a_pole_without_an_integral_warns_and_spoils_nothing_else():
    with pytest.warns(jq.ConvergenceWarning, match="pole"):
        a = jq.approximate(lambda x, y, z: (1 + y * z) / x, UNIT)
    assert_allclose(a([1e-9, 0.5], 0.5, 0.5), [1.25e9, 2.5], 1e-6)


def test_all_kinds_of_axis_beside_a_singular_edge():
    def f(x, y, angle, scale):
        return np.sqrt(x + y) * (2 + np.sin(angle)) * (1 + (x >= 0.01)) / (1 + scale)

    domain = [(0, 1), (0, 1), jq.PeriodicAxis(0, 2 * np.pi), jq.LogAxis(1e-3, 10)]
    a = jq.approximate(f, domain, tol=1e-5, breaks=[[0.01], [], [], []])
    x, y, angle, scale = scattered([(0, 1), (0, 1), (-9, 9), (1e-3, 10)])
    for points in (x, y, angle, scale), (x / 50, y**9, angle, scale), (0.01, y / 100, angle, scale):
        assert_allclose(a(*points), f(*points), 1e-5, 1e-5 * a.floor)


def test_a_tail_has_its_integral():
    a = jq.approximate(lambda x, y, z: np.exp(-x * x * (1 + y)) * z, [(0, np.inf), (0, 1), (0, 1)])
    assert a.converged and a.integral() == pytest.approx(np.sqrt(np.pi) * (2**0.5 - 1) / 2, 1e-6)


def test_a_named_peak_is_right_at_its_top():
    centre = np.array([0.31, 0.62, 0.47, 0.83])

    def f(*x):
        return 1 + np.exp(-sum(((t - c) / 1e-3) ** 2 for t, c in zip(x, centre)))

    a = jq.approximate(f, [(0, 1)] * 4, points=[centre])
    x = centre[:, None] + scattered([(-3e-3, 3e-3)] * 4)
    assert a.converged and abs(a(*x) - f(*x)).max() < 1e-6


@pytest.mark.parametrize("limit", [{"max_terms": 300}, {"max_terms": 2}, {"max_samples": 600}])
def test_a_limit_holds_and_the_error_stays_true(limit):
    with pytest.warns(jq.ConvergenceWarning, match=next(iter(limit))):
        a = jq.approximate(coupled, BOX, tol=1e-9, norm="max", **limit)
    assert a.size <= limit.get("max_terms", np.inf) and a.samples <= limit.get("max_samples", 1e5)
    assert a.error / 5 < max_error(a, coupled) < 1.5 * a.error


@pytest.mark.parametrize("samples", [500, 5000, 25_000])
def test_samples_may_run_out_among_the_patches(samples):
    with pytest.warns(jq.ConvergenceWarning, match="max_samples"):
        a = jq.approximate(MANY["corner3"].f, UNIT, max_samples=samples)
    assert a.samples <= samples and local_error(MANY["corner3"], a, 5000) < 2 * a.error


def test_noise_raises_the_floor_or_warns():
    def noisy(level):
        return lambda *x: coupled(*x) + level * np.sin(1e12 * np.sin(x[0] + 2 * x[1] + 3 * x[2]))

    a = jq.approximate(noisy(1e-9), BOX)
    assert a.converged and max_error(a, coupled) < 1e-6
    with pytest.warns(jq.ConvergenceWarning, match="noise"):
        a = jq.approximate(noisy(1e-4), BOX)
    assert max_error(a, coupled) < 1e-2


def test_zero_boundary():
    def f(x, y, z):
        return np.sin(np.pi * x) * np.exp(x * y * z)

    sides = [(True, True), (False, False), (False, False)]
    a = jq.approximate(f, UNIT, zero_boundary=sides)
    assert a.converged and abs(a([0, 1], 0.3, 0.9)).max() < 1e-15
    with pytest.warns(jq.ConvergenceWarning, match="zero_boundary"):
        jq.approximate(f, UNIT, zero_boundary=True)


def test_gauss_newton_finds_the_parameters_of_a_spectrum():
    domain = [(0.4, 1.5), (1, 2), (1, 2), (1e-5, 1e-4)]
    a, truth = jq.approximate(spectrum, domain, tol=1e-5), np.array([0.5, 1.3, 1.8, 4e-5])
    residual = jax.jit(lambda p: a(*p) / spectrum(*truth) - 1)
    jacobian, p = jax.jit(jax.jacfwd(residual)), np.array([0.55, 1.5, 1.7, 5e-5])
    for _ in range(8):
        p = p - np.linalg.lstsq(jacobian(p), residual(p))[0]
    assert_allclose(p, truth, 1e-4)
