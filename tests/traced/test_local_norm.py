"""`adapt` in its default norm, in both precisions. Functions share a compilation by `lax.switch`.

A function of another interval is written as one of the unit interval.
"""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy.special import ndtr
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.fitting.settings import DEFAULT_TOL
from tests.results.test_files import rewrite
from tests.trials import random_traced

S = 0.3
LINE = {
    "exp": lambda t: jnp.exp(20 * t),
    "arrhenius": lambda t: 1e13 * jnp.exp(-15000 / (300 + 1700 * t)),
    "power": lambda t: -((0.05 + 9.95 * t) ** -4) / 4,
    "well": lambda t: 4 * ((0.5 + 2.5 * t) ** -12 - (0.5 + 2.5 * t) ** -6),
    "offset": lambda t: 300 + jnp.sin(10 * t),
    "one": lambda t: jnp.cos(9 * t) ** 2 + jnp.sin(9 * t) ** 2,
    "zero": lambda t: 0 * t,
    "softplus": lambda t: jax.nn.softplus(40 * t - 20),
    "quantile": lambda t: ndtr(16 * t - 8),
    "root": lambda t: jnp.exp(12 * t) - 2,
    "no root": lambda t: jnp.sqrt(t) + 1e-3,
    "noisy tail": lambda t: 1 + jax.scipy.special.erf(12 * t - 10),
    "pole at 0": lambda t: t**-0.9,
    "pole at 1": lambda t: (1 - t) ** -0.7,
    "pole inside": lambda t: abs(t - S) ** -0.5 + 50 * t,
    "odd pole": lambda t: jnp.sign(t - S) * abs(t - S) ** -0.5,
    "logarithm": lambda t: 10 + jnp.log(abs(t - S)),
    "waves": lambda t: jnp.cos(30 * (9 * t - 2)) / jnp.sqrt(9 * t),
    "1/x": lambda t: 1 / t,
    "faint 1/x": lambda t: 1 + 1e-6 / t,
    "tangent": lambda t: jnp.tan(3 * t),
    "jump": lambda t: jnp.where(t < np.sqrt(0.1), 1, 2) * jnp.exp(-20 * t) + 1e-30 / jnp.sqrt(t),
    "tip": lambda t: 1 - abs(t - S) ** 0.05,
    "needle": lambda t: 1 / (1 + ((t - S) / (20 * jnp.finfo(t.dtype).eps)) ** 2),
    "undefined": lambda t: jnp.sqrt(t - S),
}
SQUARE = {
    "corner": lambda x, y: jnp.sqrt(x + y),
    "wide range": lambda x, y: (0.01 + 10 * y) ** (-2 * x) * jnp.exp(-10 * y),
    "offset": lambda x, y: 300 + jnp.sin(10 * x + 3 * y),
    "roots": lambda x, y: jnp.sin(9 * x) * jnp.sin(7 * y),
    "sliver": lambda x, y: (
        jnp.maximum(1 - ((x - 0.4777) ** 2 + (y - 0.3149) ** 2) / 5.26e-4, 0) ** 2
    ),
    "point": lambda x, y: 1 / jnp.hypot(x, y),
    "line": lambda x, y: (1 - x) ** -0.7 * jnp.cos(3 * y),
    "steep point": lambda x, y: 1 / (x**2 + y**2),
    "steep line": lambda x, y: (1 + x) / y,
    "jump": lambda x, y: jnp.sign(x - np.sqrt(0.1)) * jnp.cos(3 * y),
}
TAILS = {
    "gamma": lambda x: jnp.exp(-x) / jnp.sqrt(x),
    "slow": lambda x: (1 + x) ** -1.5,
    "faint 1/x": lambda x: jnp.exp(-x) + 1e-4 / (1 + x),
    "faint constant": lambda x: jnp.exp(-x) + 1e-6,
    "growth": lambda x: x,
}
FAMILIES = {"line": (LINE, (0, 1)), "square": (SQUARE, [(0, 1)] * 2), "tail": (TAILS, (0, np.inf))}


@pytest.fixture(params=[32, 64])
def tol(request):
    """Each precision, and its default tolerance."""
    with jax.enable_x64(request.param == 64):
        yield DEFAULT_TOL[request.param]


@partial(jax.jit, static_argnums=0)
def _build(family, index, tol, atol):
    functions, domain = FAMILIES[family]
    branches = [lambda *x, g=g: g(*x).astype(x[0].dtype) for g in functions.values()]
    return jq.adapt(partial(jax.lax.switch, index, branches), domain, tol=tol, atol=atol)


def built(family, name, tol=None, atol=0.0):
    tol = tol or DEFAULT_TOL[jnp.finfo(jnp.zeros(()).dtype).bits]
    return _build(family, list(FAMILIES[family][0]).index(name), tol, atol)


line, square, tail = (partial(built, family) for family in FAMILIES)


def test_values_in_a_wide_range_have_correct_digits(tol):
    for name, t, exact in [
        ("exp", 5 / 20, np.exp(5)),
        ("arrhenius", 300 / 1700, 1e13 * np.exp(-25)),
        ("power", 0.95 / 9.95, -0.25),
        ("well", (2 ** (1 / 6) - 0.5) / 2.5, -1),
        ("quantile", (8 + scipy.special.ndtri(1e-5)) / 16, 1e-5),
    ]:
        c = line(name)
        assert c.converged and c.error_norm == "local" and c.error <= tol, name
        assert c(t) == pytest.approx(exact, rel=2 * tol), name
    assert line("well")(np.linspace(0, 1, 5000)).min() == pytest.approx(-1, 1e-4)
    assert square("wide range")(0.5, 0.9) == pytest.approx(np.exp(-9) / 9.01, rel=2 * tol)


def test_roots_need_no_atol_and_none_is_made_up(tol):
    assert abs(line("root")(np.log(2) / 12)) < tol
    assert line("no root")(np.r_[0, np.geomspace(1e-20, 1, 200)]).min() > 9e-4
    signs = np.sign(line("waves")(np.linspace(0, 1, 5000)[1:]))
    assert np.count_nonzero(np.diff(signs)) == 86
    c = square("roots")  # the rounding along their lines is not pursued
    assert c.converged and c.floor < 0.05 and c.num_cells < 60


def test_an_offset_hides_no_slope(tol):
    t = np.linspace(0, 1, 101)
    assert_allclose(line("offset").derivative()(t) / 10, np.cos(10 * t), atol=100 * tol)
    assert all(c.converged for c in (line("offset"), line("one"), square("offset")))
    assert line("one").num_cells == 1 and (line("zero").floor, line("zero").error) == (0, 0)


def test_softplus_rises(tol):
    c, t = line("softplus"), np.linspace(0, 1, 2001)
    assert (np.diff(c(t)) > 0).all() and (c.derivative()(t) > 0).all()


def test_a_singular_point_and_the_slopes_beside_it(tol):
    c = square("corner")
    assert c.converged and abs(c(0, 0)) < tol / 5
    assert c.derivative(0, 1)(0.5, 0) == pytest.approx(0.5**0.5, 200 * tol)


def test_noise_and_atol_raise_the_floor(tol):
    c, eps = line("noisy tail"), np.finfo(line("one").floor.dtype).eps
    assert c.converged and eps / 10 < tol * c.floor < 1e4 * eps and c.num_cells < 20
    coarse = line("exp", atol=1e3)
    assert coarse.floor == pytest.approx(1e3 / tol) and coarse.size < line("exp").size
    assert np.isnan(line("undefined").floor)


def test_too_few_cells_for_a_lower_floor_is_no_failure(tol):
    c, x = jq.adapt(lambda x: jnp.exp(-(x**2)), (0, 20), max_cells=12), np.linspace(0, 20, 500)
    size = np.maximum(np.exp(-(np.maximum(x - 20 / 32, 0) ** 2)), c.floor)
    assert c.converged and 1e-30 < c.floor < 1e-2
    assert np.max(abs(np.asarray(c(x)) - np.exp(-(x**2))) / size) <= c.error <= tol


def test_poles_converge_and_have_their_integrals(tol):
    for c, exact in [
        (line("pole at 0"), 10),
        (line("pole at 1"), 10 / 3),
        (line("pole inside"), 2 * (S**0.5 + (1 - S) ** 0.5) + 25),
        (line("logarithm"), 9 + S * np.log(S) + (1 - S) * np.log(1 - S)),
        (square("point"), 2 * np.arcsinh(1)),
        (square("line"), np.sin(3) / 0.9),
        (tail("gamma"), np.pi**0.5),
    ]:
        assert c.converged and c.integral() == pytest.approx(exact, tol), exact
    assert line("odd pole").integral() == pytest.approx(2 * ((1 - S) ** 0.5 - S**0.5), abs=2 * tol)
    assert tail("slow").integral() == pytest.approx(2, 1e6 * tol**2)  # as far as floats reach
    assert line("pole at 0")(1e-9) == pytest.approx(1e-9**-0.9, tol)


def test_integrals_that_diverge_say_so(tol):
    poles = [line("1/x"), line("faint 1/x"), line("tangent")]
    for c in (
        *poles,
        square("steep point"),
        square("steep line"),
        tail("faint 1/x"),
        tail("faint constant"),
    ):
        with pytest.raises(ValueError, match="diverges"):
            c.integral()
        assert c.converged and np.isnan(jax.jit(jq.Piecewise.integral)(c))
    assert poles[0].integral((1e-6, 1)) == pytest.approx(np.log(1e6), tol)
    assert square("steep line").integral([(0, 1), (0.5, 1)]) == pytest.approx(1.5 * np.log(2), tol)


def test_bounded_features_that_floats_cannot_resolve_are_not_excused(tol):
    assert not any(c.converged for c in (line("tip"), line("needle"), tail("growth")))
    c = line("jump")
    assert not c.converged and c(0.9) == pytest.approx(2 * np.exp(-18), rel=2 * tol)
    assert not square("jump").converged and square("jump").num_cells < 120


def test_a_feature_that_reaches_just_beyond_the_edge_of_a_large_cell(tol):
    c, y = square("sliver", 1e-3), np.linspace(0.3, 0.33, 61)
    assert c.converged and abs(c(0.5, y) - SQUARE["sliver"](0.5, y)).max() < 1e-3 * c.floor


def test_a_logarithmic_axis(tol):
    c = jq.adapt(lambda x: (1 + x) ** -2, jq.LogAxis(1e-6, 1e6), max_cells=64)
    assert c.integral() == pytest.approx(1 / (1 + 1e-6) - 1 / (1 + 1e6), tol)


def test_each_output_has_its_own_floor_which_all_copies_keep(tol, tmp_path):
    def f(xp, s, t):
        wave = xp.exp(1j * s * t.astype(complex) / 200) / xp.sqrt(t - 200)
        return xp.stack([344 * t, 1.458e-6 * t**1.5 / (t + 110.4), wave, 1 / (2000 - t)], axis=-1)

    stack = jax.jit(jax.vmap(lambda s: jq.adapt(partial(f, jnp, s), (200, 2000))))(jnp.arange(2))
    c, t = jax.tree.map(lambda leaf: leaf[1], stack), np.array([210.0, 700, 1900])
    assert stack.converged.all() and stack.floor.shape == (2, 4) and c.floor.dtype == c.error.dtype
    assert_allclose(c(t), f(np, 1, t), 2 * tol)
    assert c(200)[1] == pytest.approx(1.3286e-5, 1e-4) and 1e-5 < c.floor[1] < 2e-5
    moment = scipy.special.fresnel(np.sqrt(8 / np.pi)) @ np.array([1j, 1])
    assert c.integral((200, 1000))[2] == pytest.approx(
        20 * np.pi**0.5 * np.exp(1j) * moment, 3 * tol
    )

    c.save(path := tmp_path / "c.npz")
    exported = jax.export.export(jax.jit(lambda c: c))(c).serialize()
    for copied in (
        jq.load(path),
        pickle.loads(pickle.dumps(c)),
        jax.export.deserialize(exported).call(c),
    ):
        assert_array_equal(copied.floor, c.floor)
        with pytest.raises(ValueError, match="diverges at a pole"):
            copied.integral()
    assert_array_equal(pickle.loads(pickle.dumps(stack)).floor, stack.floor)
    rewrite(path, {}, diverges=np.ones(2, bool))
    with pytest.raises(ValueError, match="marks of poles"):
        jq.load(path)


def test_loading_in_32_bit_mode_judges_the_loss_in_this_norm(tmp_path):
    line("quantile", 1e-9).save(tmp_path / "c.npz")
    line("root", 1e-4).save(tmp_path / "root.npz")
    with jax.enable_x64(False):
        assert jq.load(tmp_path / "root.npz")(0.5) == pytest.approx(np.exp(6) - 2, 1e-4)
        with pytest.warns(UserWarning, match="64-bit mode"):
            assert 1e-8 < jq.load(tmp_path / "c.npz").error < 1e-5


def test_no_random_function_claims_a_tolerance_that_it_misses(tol):
    _, converged, shares, integrals = random_traced.trials(range(30), 1).T
    assert converged.mean() > 0.8 and shares.max() <= 1 and integrals.max() < 1e-3
