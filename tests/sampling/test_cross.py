"""Cross approximation: `sampling="frugal"`, and the source of three or more variables."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import jaxquark as jq
from jaxquark.sampling.cross import noise_level
from jaxquark.sampling.probes import importance_rule
from tests.support.battery import BATTERY, Case, largest_error, true_error
from tests.support.battery_many import MANY, PUBLISHED, relative_error
from tests.trials.random_crosses import frugal_case, many_case

frugal = partial(jq.approximate, sampling="frugal")


class Recorded:
    """A vectorised function that keeps its points, and fails once it has seen `most` of them."""

    def __init__(self, f, most=math.inf):
        self.f, self.most, self.points = f, most, []

    def __call__(self, *x):
        if len(self.points) > self.most:
            raise KeyboardInterrupt
        self.points += zip(*map(np.ravel, x))
        return self.f(*x)


def test_the_importance_rule_integrates_a_singular_function():
    mesh = np.r_[0, 0.5 ** np.arange(20.0)[::-1]]
    points, _, weights = importance_rule([mesh] * 3, np.array([[0.3, 1e-4, 0.9]]), 20_000, seed=0)
    assert weights @ (points**-0.5).prod(axis=1) == pytest.approx(8, rel=0.03)


def test_smooth_functions_take_few_samples():
    assert frugal(np.exp).samples <= 60
    assert frugal(lambda x, y: np.exp(x * y)).samples <= 400


@pytest.mark.parametrize(
    ("name", "samples"),
    [("edge", 700), ("lshape", 4500), ("kink", 700), ("cone", 5500), ("layers", 1300)],
)
def test_singular_functions_meet_the_tolerance_and_every_sample_is_counted(name, samples):
    a = frugal(f := Recorded(BATTERY[name].f), BATTERY[name].domain, norm="L2")
    error = true_error(BATTERY[name], a, order=10)
    assert a.converged and error < 1.1e-6 and 0.5 < a.error / error < 2
    assert len(f.points) == a.samples < samples
    assert np.min(f.points) > 0 and np.max(f.points) < 1


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 178, 210, 473])
def test_a_random_function_meets_the_tolerance_that_it_claims(seed):
    case, tol = frugal_case(seed)
    a = frugal(case.f, case.domain, tol=tol, atol=1e-300, norm="L2")
    assert a.converged and true_error(case, a, order=10) < 1.1 * tol


@pytest.mark.parametrize("name", ["lshape", "option", "root"])
def test_the_maximum_norm(name):
    a = frugal(BATTERY[name].f, norm="max", tol=1e-5)
    assert a.converged and largest_error(BATTERY[name], a) < 1.1e-5


def test_the_relative_norm_on_a_logarithmic_axis():
    def f(x, y):
        return x**-y * np.exp(-x)

    a = frugal(f, [jq.LogAxis(1e-6, 50), (0, 2)], norm="relative", tol=1e-7)
    x, y = np.geomspace(1e-6, 50, 301), np.linspace(0, 2, 41)
    assert a.converged and abs(a.on_grid(x, y) / f(x[:, None], y) - 1).max() < 1.1e-7


def test_the_h1_norm():
    a = frugal(lambda x, y: np.sin(3 * x * y), norm="H1", tol=1e-6)
    x, y = np.random.default_rng(0).random((2, 2000))
    assert a.converged and np.std(a.derivative(1, 0)(x, y) - 3 * y * np.cos(3 * x * y)) < 3e-6


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_infinite_and_periodic_axes(tol):
    def f(x, angle):
        return np.exp(-((x - np.cos(angle)) ** 2))

    a = frugal(f, [(-np.inf, np.inf), jq.PeriodicAxis(0, 2 * np.pi)], tol=tol)
    x, angle = np.linspace(-30, 30, 601), np.linspace(-7, 7, 57)
    assert a.converged and abs(a.on_grid(x, angle) - f(x[:, None], angle)).max() < 1.1 * tol


def test_a_jump_complex_values_and_two_outputs():
    def f(x, y):
        return np.stack([np.exp(1j * x * y), (x > 0.3) * np.cos(y)], axis=-1)

    a, (x, y) = frugal(f, tol=1e-8), np.random.default_rng(0).random((2, 500))
    assert a.breaks[0] == pytest.approx([0.3], abs=1e-12) and abs(a(x, y) - f(x, y)).max() < 1e-6


@pytest.mark.parametrize("axes", [2, 3])
def test_float32(axes, single_precision):
    case = Case(lambda x, y, z=0: np.sqrt(x + y) * np.exp(y * z), ((0,),) * axes)
    a = frugal(case.f, case.domain)
    assert a.converged and a.coefficients.dtype == np.float32
    assert relative_error(case, a, power=12) < 1.1e-4


@pytest.mark.parametrize("remedy", [{"points": [(0.613, 0.277)]}, {"resolution": 200}])
def test_a_narrow_peak_is_found_if_it_is_named_or_the_look_is_finer(remedy):
    a = frugal(lambda x, y: 1 + np.exp(-((np.hypot(x - 0.613, y - 0.277) / 0.003) ** 2)), **remedy)
    assert a.converged and a(0.613, 0.277) == pytest.approx(2, abs=1e-2)


def test_more_samples_give_a_better_fit_with_a_true_error():
    case, errors = BATTERY["cone"], []
    for budget in 600, 1500, 4000:
        with pytest.warns(jq.ConvergenceWarning, match=f"max_samples={budget}"):
            a = frugal(case.f, tol=1e-10, max_samples=budget, norm="L2")
        errors.append(true_error(case, a))
        assert a.samples <= budget and 1 / 3 < a.error / errors[-1] < 3
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


@pytest.mark.parametrize("case", [BATTERY["franke"], MANY["layer3"]])
def test_an_interrupted_run_resumes_from_its_cache_with_workers(case, tmp_path):
    whole, options = frugal(case.f, case.domain), {"cache": tmp_path / "values.sqlite"}
    with pytest.raises(KeyboardInterrupt):
        frugal(first := Recorded(case.f, whole.samples // 2), case.domain, **options)
    with ThreadPoolExecutor(3) as pool:
        a = frugal(second := Recorded(case.f), case.domain, workers=pool, **options)
    assert np.array_equal(a.coefficients, whole.coefficients) and a.samples == whole.samples
    assert len(set(first.points) & set(second.points)) <= 3 + 8  # the trial, and the cache's check


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("corner3", 2000), ("layer3", 700), ("root5", 1300), ("kinks6", 100), ("sum10", 520)],
)
def test_many_variables_with_edges_kinks_and_layers(name, numbers):
    a = jq.approximate(MANY[name].f, MANY[name].domain, norm="L2")
    error = relative_error(MANY[name], a, power=13)
    assert a.converged and error < 1.1e-6 and a.error < 2 * error
    assert a.size < numbers and a.samples < 20_000


def test_a_tight_tolerance_in_six_variables():
    case = PUBLISHED["circuit"]
    assert relative_error(case, jq.approximate(case.f, case.domain, tol=1e-10), power=12) < 1.1e-10


@pytest.mark.parametrize("seed", range(4))
def test_a_random_function_of_many_variables_meets_the_tolerance_that_it_claims(seed):
    case, tol = many_case(seed)
    a = jq.approximate(case.f, case.domain, tol=tol, atol=1e-300, norm="L2")
    assert a.converged and relative_error(case, a, power=14) < 1.1 * tol


def test_a_peak_in_five_variables_is_found_if_it_is_named():
    centre = np.array([0.31, 0.62, 0.47, 0.83, 0.2])

    def f(*x):
        return 1 + np.exp(-sum(((t - c) / 0.01) ** 2 for t, c in zip(x, centre)))

    a = jq.approximate(f, [(0, 1)] * 5, points=[centre], tol=1e-8)
    assert a.converged and a(*centre) == pytest.approx(2, abs=1e-2)


def test_ranks_that_explode_end_with_a_true_error_and_name_their_axes():
    case = Case(lambda x, y, z: (x + z > 0.9) + y, ((),) * 3)
    with pytest.warns(jq.ConvergenceWarning, match="axes 0 and 2"):
        a = jq.approximate(case.f, case.domain, max_samples=30_000, norm="L2")
    assert not a.converged and a.samples <= 30_000
    assert 0.5 < a.error / relative_error(case, a, power=14) < 2


def noise(*x):
    """White, of standard deviation 1, and the same at each call."""
    return math.sqrt(2) * np.sin(1e12 * np.sin(sum(n * t for n, t in enumerate(x, 1))))


@pytest.mark.parametrize("level", [0, 1e-8, 1e-3])
def test_the_noise_level_ignores_a_singularity_and_a_jump(level):
    def f(points):
        x, y, z = points.T
        return (np.sqrt(x + y) + (z > 0.4) + level * noise(x, y, z))[:, None]

    assert level / 2 <= noise_level(f, 3) <= 2 * level + 1e-14


def test_a_cross_does_not_amplify_noise():
    case = Case(lambda x, y, z: np.exp(-x * y) + np.sin(x + z) / 2, ((),) * 3)
    with pytest.warns(jq.ConvergenceWarning, match="noise"):
        a = jq.approximate(lambda *x: case.f(*x) + 1e-3 * noise(*x), case.domain, norm="L2")
    assert relative_error(case, a, power=12) < 4e-3 and a.samples < 15_000


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        (2, {"sampling": "cheap"}, "thorough.*frugal"),
        (3, {"norm": "H1"}, "no fit in H1"),
        (3, {"refit": False}, "no tensor train"),
        (3, {"low_rank": False}, "needs two variables"),
        (1, {"low_rank": True}, "needs two variables"),
        (33, {}, "at most 32"),
    ],
)
def test_bad_options_are_refused_before_f_is_called(axes, options, message):
    with pytest.raises(ValueError, match=message):
        jq.approximate(f := Recorded(lambda *x: sum(x)), [(0, 1)] * axes, **options)
    assert not f.points


@pytest.mark.parametrize(("name", "tol", "numbers"), [("franke", 1e-6, 300), ("layers", 1e-8, 250)])
@pytest.mark.parametrize("sampling", ["thorough", "frugal"])
def test_low_rank_in_two_variables(name, tol, numbers, sampling):
    a = jq.approximate(BATTERY[name].f, tol=tol, low_rank=True, norm="L2", sampling=sampling)
    assert isinstance(a, jq.TensorTrain) and a.size <= numbers
    assert true_error(BATTERY[name], a, order=10) < 1.1 * tol
