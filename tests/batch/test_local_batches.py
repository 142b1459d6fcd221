"""Batches on shared terms in the default norm: each member's digits, and its floor."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxquark as jq
from experiments.benchmarks.batches import family, local_errors
from jaxquark.batch import representatives
from tests.trials import random_families

S = np.linspace(0.5, 1.5, 17)  # float32 holds these, and the middle one is 1
COLUMN, MIDDLE = S[:, None], 8


@pytest.fixture(params=[32, 64])
def tol(request):
    """The default one, in each precision."""
    with jax.enable_x64(request.param == 64):
        yield {32: 1e-4, 64: 1e-6}[request.param]


def converged(f, domain=None, parameters=S, **options):
    b = jq.approximate_batch(f, parameters, domain, **options)
    assert b.converged.all() and b.error_norm == "local"
    return b


def integrals(b):
    return b.map(lambda a: a.integral())


WIDE = {
    "exp": (lambda xp, s, x: xp.exp(s * x), (0, 20)),
    "rate": (lambda xp, s, t: 1e13 * xp.exp(-15000 * s / t), (300, 2000)),
    "power": (lambda xp, s, c: -(c ** (-4 * s)) / 4, (0.05, 10)),
}


@pytest.mark.parametrize("name", WIDE)
def test_a_wide_range(name, tol):
    f, domain = WIDE[name]
    b = converged(partial(f, jnp), domain)
    x = np.linspace(*domain, 1001)[32:-32]  # in the outer blocks their medians count
    np.testing.assert_allclose(b(x), f(np, COLUMN, x), rtol=4 * tol)


def test_a_wide_range_in_two_variables(tol):
    def bessel(s, order, x):
        t = jnp.linspace(0, 14, 71)
        return (jnp.exp(-s * x * jnp.cosh(t)) * jnp.cosh(order * t)).at[0].mul(0.5).sum() / 5

    s = np.array([0.875, 1])
    b = converged(bessel, [(0, 5), (1e-3, 50)], s)
    for x in 1, 10:
        np.testing.assert_allclose(b(1, x), scipy.special.kv(1, s * x), rtol=3 * tol)


def test_a_well_beside_a_wall(tol):
    b = converged(lambda s, r: 4 * ((s / r) ** 12 - (s / r) ** 6), (0.5, 3))
    for s, a in zip(S[::4], b[::4]):
        value, (place,) = a.minimum()
        assert (value, place) == (pytest.approx(-1, tol), pytest.approx(s * 2 ** (1 / 6), 10 * tol))


def test_outputs_of_unlike_size(tol):
    def f(xp, s, t):
        return xp.stack([344 * t + 0 * s, 1.458e-6 * t**1.5 / (t + 110.4 * s)], axis=-1)

    b, t = converged(partial(f, jnp), (200, 2000)), np.linspace(200, 2000, 101)
    np.testing.assert_allclose(b(t), f(np, COLUMN, t), rtol=tol)
    assert b.floor.shape == (17, 2) and b[3:5].floor.shape == (2, 2)
    assert b[3].floor.tolist() == b.floor[3].tolist()


def test_a_singular_point_and_the_slopes_beside_it(tol):
    b = converged(lambda s, x, y: jnp.sqrt(x + s * y))
    assert abs(b(0, 0)).max() < tol
    slopes = b.map(lambda a: a.derivative(0, 1)(0.5, 0))
    np.testing.assert_allclose(slopes, S / 2**0.5, rtol=100 * tol)


def test_an_offset_hides_no_slope(tol):
    b, x = converged(lambda s, x: 300 + jnp.sin(s * x), (0, 10)), np.linspace(0, 10, 201)
    slopes = b.map(lambda a: a.derivative(1)(x))
    np.testing.assert_allclose(slopes, COLUMN * np.cos(COLUMN * x), atol=300 * tol)


def test_shapes_are_kept(tol):
    x = np.linspace(-20, 20, 2001)
    softplus = converged(lambda s, x: jax.nn.softplus(s * x), (-20, 20))
    assert (softplus.map(lambda a: a.derivative(1)(x)) > 0).all()

    def call(s, spot):
        d = jnp.log(spot / 100) / (s / 5) + s / 10
        return spot * jax.scipy.special.ndtr(d) - 100 * jax.scipy.special.ndtr(d - s / 5)

    spots = np.linspace(60, 130, 141)
    assert (converged(call, (50, 200)).map(lambda a: a.derivative(2)(spots)) > 0).all()


def test_a_logarithmic_and_an_infinite_axis(tol):
    b = converged(lambda s, x: (1 + x) ** (-1 - s), jq.LogAxis(1e-6, 1e6))
    np.testing.assert_allclose(integrals(b), ((1 + 1e-6) ** -S - (1 + 1e6) ** -S) / S, rtol=tol)
    b = converged(lambda s, x: (1 + x) ** (-1.5 - s), (0, np.inf))
    np.testing.assert_allclose(integrals(b), 1 / (S + 0.5), rtol=tol)


def test_formulas_of_members(tol):
    assert np.exp(converged(lambda s, x: s * x, (0, 15))[MIDDLE])(2) == pytest.approx(np.e**2, tol)
    d = converged(lambda s, x: 2 + jnp.sin(s * jnp.log(x)), jq.LogAxis(0.01, 10))[
        MIDDLE
    ].derivative(1)
    assert (d * d)(2.8) == pytest.approx((np.cos(np.log(2.8)) / 2.8) ** 2, 100 * tol)


def test_a_far_quantile(tol):
    b = converged(lambda s, x: jax.scipy.special.ndtr(x / s), (-8, 8))
    assert b[MIDDLE].inverse()(1e-5) == pytest.approx(scipy.special.ndtri(1e-5), 10 * tol)


def test_roots(tol):
    for s, a in zip(S, converged(lambda s, x: jnp.exp(s * x) - 2, (0, 12))):
        assert a.roots() == pytest.approx([np.log(2) / s], tol)
    assert not any(len(a.roots()) for a in converged(lambda s, x: jnp.sqrt(x) + 1e-3 * s)[::4])
    b = converged(lambda s, x: jnp.cos(30 * x) * (x + 2) ** (-s / 2), (-2, 7))
    assert [len(a.roots()) for a in b[::8]] == [86] * 3


def test_poles_at_shared_places(tol):
    p = S - 0.7  # the first members have a cusp or nothing there
    p = p[p > 0]
    b = converged(lambda p, x: (1 - x) ** -p, parameters=p)
    np.testing.assert_allclose(integrals(b), 1 / (1 - p), rtol=tol)
    np.testing.assert_allclose(b(1 - 1e-9), (1 - (1 - 1e-9)) ** -p, rtol=tol)
    b = converged(lambda p, x: x**-p * jnp.exp(-x), (0, np.inf), p)
    np.testing.assert_allclose(integrals(b), scipy.special.gamma(1 - p), rtol=tol)
    b = converged(lambda p, x: abs(x - 0.3) ** -p, parameters=p)
    np.testing.assert_allclose(integrals(b), (0.3 ** (1 - p) + 0.7 ** (1 - p)) / (1 - p), rtol=tol)


def test_a_line_of_poles():
    b = converged(lambda s, x, y: x ** (-s / 2) * jnp.cos(y))
    np.testing.assert_allclose(integrals(b), np.sin(1) / (1 - S / 2), rtol=1e-6)


def test_integrals_that_diverge(tol):
    poles = converged(lambda p, x: x**-p, parameters=np.array([0.5, 1, -2]))
    tails = converged(lambda c, x: jnp.exp(-x) + c / (1 + x), (0, np.inf), np.array([0, 1e-4]))
    np.testing.assert_allclose(integrals(poles), [2, np.nan, 1 / 3], rtol=tol)
    np.testing.assert_allclose(integrals(tails), [1, np.nan], rtol=tol)
    for b in poles, tails:
        with pytest.raises(ValueError, match="diverges"):
            b[1].integral()


def test_many_members_meet_the_tolerance_and_know_their_errors():
    s = np.linspace(0.5, 2, 300)
    b, at = converged(family, parameters=s), [0, 13, 150, 299]
    true = local_errors(b[np.array(at)], family, s[at], lambda s: ((0,), (0,)))
    assert np.all(true < b.error[at]) and np.all(b.error[at] < 10 * true)
    assert b.size < 2 * jq.approximate(partial(family, s[0])).size


def hidden(n, x):
    """Only one member has a wide range, and the terms of the others meet its maximum norm."""
    return jnp.where(n == 141, jnp.exp(-60 * x), jnp.cos(n * x / 3))


def test_one_member_with_a_wide_range_is_right_in_its_small_values(tol):
    b, x = converged(hidden, parameters=np.arange(200)), np.linspace(0, 0.96, 301)
    alone = jq.approximate(partial(hidden, 141))
    assert b[141].floor == pytest.approx(alone.floor, 0.01, 0)
    np.testing.assert_allclose(b[141](x), np.exp(-60 * x), rtol=3 * tol)


def test_a_floor_that_stays_high_is_not_silent():
    with pytest.warns(jq.ConvergenceWarning, match="Small values.*member 0[.].*max_terms=100"):
        b = jq.approximate_batch(lambda s, x: jnp.exp(-s * x), [100.0, 1, 2], max_terms=100)
    assert b.converged.tolist() == [False, True, True] and b.size == 100
    assert b.error[0] <= 1e-6 and b.floor[0] > 1e-30


def test_noise_in_the_small_values_of_some_members_costs_the_others_no_digits():
    def f(s, x):
        return jnp.where(s < 1, jnp.log(1 + jnp.exp(-50 * s * x)), jnp.exp(-50 * s * x))

    b = converged(f)
    assert b.floor[S < 1].min() > 1e-12
    np.testing.assert_allclose(b(0.9)[S >= 1], np.exp(-45 * S[S >= 1]), rtol=1e-5)


def test_a_moving_cusp_ends_soon_and_every_error_is_honest():
    def cusp(s, x):
        return abs(x - s) ** 0.5

    s = np.linspace(0.2, 0.8, 200)
    with pytest.warns(jq.ConvergenceWarning, match="shared=False.*max_candidates"):
        b = jq.approximate_batch(cusp, s, tol=1e-4)
    assert 0 < b.converged.sum() < 32
    assert np.all(local_errors(b[::5], cusp, s[::5], lambda s: ((s,),)) < b.error[::5])


def test_no_tip_of_a_faint_cusp_is_missed(monkeypatch):
    """Half of these members meet their tolerance on the terms of the first eight."""

    def f(p, x):
        return jnp.sin(12 * p[1] * x) + 1e-5 * abs(x - p[0]) ** (0.25 + p[2] ** 2)

    monkeypatch.setattr(representatives, "ROUNDS", 1)
    p = np.random.default_rng(0).random((500, 3))
    with pytest.warns(jq.ConvergenceWarning):
        b = jq.approximate_batch(f, p, norm="max")
    assert np.all(abs(b.map(lambda a, p: a(p[0]) - f(p, p[0]), p)) < b.max_error)


def test_a_cusp_that_floats_cannot_resolve_is_not_claimed():
    p = np.array([0.25, 1, 1.5])
    with pytest.warns(jq.ConvergenceWarning, match="member 0[.]"):
        b = jq.approximate_batch(lambda p, x: (1 - x) ** p, p, tol=1e-4)
    assert b.converged.tolist() == [False, True, True] and b.max_error[0] > abs(b[0](1))


@pytest.mark.parametrize("most", [1, 10, 60])
def test_the_terms_keep_to_their_limit(most):
    def f(s, x):
        return jnp.exp(s * jnp.sin(2 * np.pi * x) ** 2)

    with pytest.warns(jq.ConvergenceWarning, match=f"max_terms={most}"):
        b = jq.approximate_batch(f, 9 * S, jq.PeriodicAxis(0, 1), max_terms=most)
    x = np.linspace(0, 1, 501)[None]
    assert b.size == most and np.all(abs(b(x[0]) - f(9 * COLUMN, x)).max(axis=1) < b.max_error)


def test_float32_keeps_its_random_numbers_and_its_loops(single_precision):
    def drawn(key, x):
        return jnp.sin(jax.random.normal(key) * x)

    keys, start = jax.random.split(jax.random.key(0), 5), jnp.ones(())
    np.testing.assert_allclose(
        converged(drawn, None, keys)(0.7), jax.vmap(drawn, (0, None))(keys, 0.7), 1e-4
    )
    b = converged(lambda s, x: jax.lax.fori_loop(0, 3, lambda _, u: u * (s + x), start))
    np.testing.assert_allclose(b(0.7), (S + 0.7) ** 3, 1e-4)


def test_members_that_float32_cannot_hold(single_precision):
    with pytest.warns(jq.ConvergenceWarning, match="not finite for member 2.*for member 0[.]"):
        b = jq.approximate_batch(lambda s, x: jnp.exp(s + x), [-100.0, 0, 100])
    assert b.converged.tolist() == [False, True, False]


def test_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        converged(lambda s, x: abs(x - 0.5) ** (s + 1))


@pytest.mark.parametrize("seed", [8, 10])
def test_random_families_make_no_false_claim(seed, tol):
    with warnings.catch_warnings(action="ignore"):
        b, shares, _ = random_families.judged(
            random_families.random_family(seed, 64 if tol < 1e-5 else 32)
        )
    assert b.converged.any() and shares[b.converged].max() <= 1
