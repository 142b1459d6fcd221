"""Means, variances and Sobol indices under distributions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxquark as jq
from tests.support.sensitivity import MODELS, of_product

HISTOGRAM = stats.rv_histogram(([3, 0, 1, 5], [0.1, 0.25, 0.5, 0.55, 1.0]), density=False)
ON_THE_UNIT_INTERVAL = {
    "normal": stats.norm(0.4, 0.03),
    "narrow": stats.norm(0.7, 1e-7),
    "poles": stats.beta(0.3, 0.2),
    "kink": stats.triang(0.5),
    "jumps": stats.uniform(0.2, 0.3),
    "histogram": HISTOGRAM,
    "two values": stats.bernoulli(0.3),
    "skewed": stats.lognorm(0.4, scale=0.02),
}
LAWS = [stats.norm(0.5, 0.05), stats.beta(2, 5), None]


def product(*x):
    return np.prod([t + n for n, t in enumerate(np.broadcast_arrays(*x))], axis=0)


def check(a, dists, expected, tol):
    assert_allclose(a.mean(dists), expected[0], tol)
    assert_allclose(a.var(dists=dists), expected[1], 10 * tol)
    assert_allclose(a.sobol_indices(dists), expected[2], atol=10 * tol)


@pytest.mark.parametrize("name", ON_THE_UNIT_INTERVAL)
def test_the_moments_of_any_kind_of_distribution(name):
    dist, a = ON_THE_UNIT_INTERVAL[name], jq.approximate(lambda x: x, tol=1e-12)
    assert_allclose(a.mean(dist), dist.mean(), 1e-11)
    assert_allclose(a.var([dist]), dist.var(), 1e-8)
    cubic = jq.approximate(lambda x: x**3, tol=1e-12)
    assert_allclose(cubic.mean(dist), dist.moment(3), 1e-8)


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("norm", [None, "L2", "max"])
def test_a_product_of_independent_factors(axes, norm, default_tol):
    laws = [law or stats.uniform() for law in LAWS[:axes]]
    expected = of_product([law.mean() + n for n, law in enumerate(laws)], [w.var() for w in laws])
    check(jq.approximate(product, [(0, 1)] * axes, norm=norm), LAWS[:axes], expected, default_tol)


def test_singular_functions_on_infinite_and_logarithmic_axes():
    a = jq.approximate(lambda x, y: np.exp(-(x**2)) * y**0.5, [(-np.inf, np.inf), (0, 1)])
    means, squares = np.array([3**-0.5, 2 / np.pi]), np.array([5**-0.5, 1 / 2])
    check(a, [stats.norm(), stats.arcsine()], of_product(means, squares - means**2), 1e-6)
    b = jq.approximate(np.log, jq.LogAxis(1e-9, 1e12))
    assert_allclose([b.mean(stats.lognorm(2, scale=20)), b.var(stats.lognorm(2))], [np.log(20), 4])


def test_an_atom_on_a_break_belongs_to_the_right():
    a = jq.approximate(lambda x: 1.0 * (x >= 3), (0, 40), breaks=[3])
    assert_allclose(a.mean(stats.poisson(2.5)), stats.poisson(2.5).sf(2), 1e-10)


@pytest.mark.parametrize("axes", [2, 3])
def test_a_logarithm_is_accurate_where_the_probability_lies(axes):
    """There the function is 1e-13 of its largest value, or less."""
    a = jq.approximate(lambda *x: np.exp(sum(x)), [(-5, 15)] * axes, norm="relative")
    widths = np.array([0.2, 0.5, 0.3][:axes])
    expected = of_product(np.exp(widths**2 / 2), np.exp(widths**2) * np.expm1(widths**2))
    check(a, [stats.norm(0, width) for width in widths], expected, 1e-5)


def test_other_kinds_of_result():
    a = jq.approximate(lambda x, y: np.stack([x**3 * y, 1e-20j * x * y], -1), tol=1e-9)
    laws, (x, y) = LAWS[:2], LAWS[:2]
    means = np.array([x.moment(3), 1e-20j * x.mean()]) * y.mean()
    for result in a, a.tabulate():
        assert_allclose(result.mean(laws), means, 1e-7)
    assert_allclose(a.derivative(1, 1).mean(laws), [3 * x.moment(2), 1e-20j], 1e-7)
    _, variance, indices = of_product([x.mean(), y.mean()], [x.var(), y.var()])
    assert_allclose(a.var(laws)[1], 1e-40 * variance, 1e-7)
    assert_allclose(np.array(a.sobol_indices(laws))[..., 1], indices, atol=1e-7)
    assert_allclose(jq.adapt(jnp.square, (0, 1), norm="L2").mean(x), x.moment(2), 1e-7)


@pytest.mark.parametrize("axes", [2, 3])
def test_moments_are_traceable(axes):
    a, laws = jq.approximate(product, [(0, 1)] * axes), LAWS[:axes]
    slopes = jax.jit(jax.jacrev(lambda s: jnp.stack([(s * a).mean(laws), (s * a).var(laws)])))(3.0)
    assert_allclose(slopes, [a.mean(laws), 6 * a.var(laws)], 1e-9)


def test_an_offset_costs_no_digits():
    a = jq.approximate(lambda x, y, z: 300 + 1e-3 * x * y + 0 * z, tol=1e-12)
    x, y = LAWS[:2]
    assert_allclose(
        a.var(LAWS), 1e-6 * of_product([x.mean(), y.mean()], [x.var(), y.var()])[1], 1e-5
    )


@pytest.mark.parametrize("axes", [2, 3])
def test_a_constant_output_has_the_indices_zero(axes, default_tol):
    a = jq.approximate(lambda x, y, *_: np.stack([x + 2 * y, 47.11 + 0 * x], -1), [(0, 1)] * axes)
    for indices in a.sobol_indices():
        assert_allclose(indices[:, 0], [0.2, 0.8, 0][:axes], atol=10 * default_tol)
        assert_array_equal(indices[:, 1], 0)


@pytest.mark.parametrize("name", MODELS)
def test_classic_problems_of_sensitivity_analysis(name):
    f, domain, dists, indices = MODELS[name]
    a = jq.approximate(f, domain, sampling="frugal")
    assert_allclose(a.sobol_indices(dists), indices(), atol=1e-5)


@pytest.mark.parametrize(
    ("dists", "error", "message"),
    [
        (stats.norm(0.5, 0.1), ValueError, "each of the 2 variables"),
        ({0: stats.norm()}, ValueError, "each of the 2 variables"),
        ([None, stats.norm(0.5, 0.2)], ValueError, r"dists\[1\] has 0.012 of its mass.*-0.2438"),
        ([None, stats.gamma], TypeError, r"dists\[1\] must be"),
        ([stats.norm(0.5, -1), None], TypeError, "valid parameters"),
        ([stats.norm([0.4, 0.5], 0.01), None], TypeError, "of one variable"),
        ([(0.5, 0.1), None], TypeError, "frozen SciPy"),
    ],
)
def test_bad_distributions_are_refused(dists, error, message):
    a = jq.approximate(np.add)
    for method in a.mean, a.var, a.sobol_indices:
        with pytest.raises(error, match=message):
            method(dists)


def test_a_distribution_is_cut_to_its_side():
    cut = stats.truncnorm(-3.2, 8)
    a = jq.approximate(lambda x: x, (-3.2, 8))
    assert_allclose([a.mean(stats.norm()), a.var(stats.norm())], [cut.mean(), cut.var()], 1e-9)
