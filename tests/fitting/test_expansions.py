"""The paper's path: coefficients that decay in its frame, cut by its tree, in L2 and in H1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from experiments.paper.power_error import h1_error
from tests.support.battery import BATTERY, graded_rule, true_error
from tests.support.energy import energy_error

SQUARE = [(0, 1), (0, 1)]
CASES = {  # the function, its domain, rough places, and the tolerance in H1
    "complex root": (lambda x: (3 - x) ** 0.8 + 1j * x, (-1, 3), (1,), 1e-3),
    "corner": (lambda x, y: (x * x + y * y) ** (1 / 3), SQUARE, (0,), 1e-3),
    "long box": (lambda x, y: jnp.sin(x * y / 50), [(0, 300), (-0.5, 1)], (), 1e-4),
}


def terms_of(a):
    return dict(zip(map(bytes, a.indices.copy()), a.coefficients.tolist()))


@pytest.mark.parametrize(("bits", "tol"), [(64, 1e-6), (32, 1e-4)])
@pytest.mark.parametrize("name", ["root", "corner"])
def test_the_default_is_the_papers_frame_in_l2(name, bits, tol):
    case = BATTERY[name]
    with jax.enable_x64(bits == 64):
        e, a = jq.expand(case.f), jq.approximate(case.f, refit=False)
    assert e.frame == jq.Frame(order=6) and e.error_norm == "L2"
    assert e.indices.shape == (e.size, len(case.rough), 3)
    assert (e.indices[..., 1] >= e.frame.coarsest_level).sum() > e.size / 3  # quarklets
    assert e.converged and true_error(case, e) < tol
    assert terms_of(a) == terms_of(e)


@pytest.mark.parametrize(
    ("power", "tol", "looser"), [(0.6, 0.05, 0.5), (0.75, 1e-3, 0.05), (1.5, 1e-7, 1e-3)]
)
def test_the_model_singularity_in_h1(power, tol, looser):
    e = jq.expand(lambda x, y: x**power + 0 * y, tol=tol, norm="H1")
    assert e.converged and e.error_norm == "H1" and h1_error(power, e) < tol
    b = e.truncate(tol=looser, refit=False)
    assert b.converged and b.error_norm == "H1" and h1_error(power, b) < looser
    assert b.size < e.size / 3
    original = terms_of(e)
    np.testing.assert_allclose(b.coefficients, [original[row] for row in terms_of(b)], 1e-14)


@pytest.mark.parametrize(("bits", "traceable"), [(64, True), (32, False)])
@pytest.mark.parametrize("name", CASES)
def test_the_error_is_met_and_known_in_h1(name, bits, traceable):
    f, domain, rough, tol = CASES[name]
    with jax.enable_x64(bits == 64):
        given = f if traceable else lambda *x: np.asarray(f(*x))
        e = jq.expand(given, domain, tol=tol, norm="H1")
        b = e.truncate(tol=100 * tol, refit=False)
    assert b.size < e.size
    for a, allowed in [(e, tol), (b, 100 * tol)]:
        error = energy_error(a, f, rough, reaction=1)
        assert a.converged and error < allowed and a.error == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("frame", [jq.Frame(3), jq.Frame(6, enriched=True)], ids=str)
def test_other_frames_in_h1(frame):
    f, domain, rough, tol = CASES["complex root"]
    e = jq.approximate(f, domain, tol=tol, norm="H1", refit=False, frame=frame)
    assert e.frame == frame and e.indices.shape[-1] == 3 + frame.enriched
    assert e.converged and energy_error(e, f, rough, reaction=1) < tol


def test_several_outputs_in_h1():
    e = jq.expand(lambda x: np.stack([np.sin(9 * x), x**1.5], axis=-1), tol=1e-5, norm="H1")
    x, w = graded_rule((0,), 61)
    truth = np.c_[np.sin(9 * x), x**1.5, 9 * np.cos(9 * x), 1.5 * x**0.5]
    misses = np.c_[e(x), e.derivative(1)(x)] - truth
    assert e.converged and np.sum(w @ misses**2) < 1e-5**2 * np.sum(w @ truth**2)


def test_in_h1_the_tree_is_grown_on_the_norms_of_the_terms():
    e = jq.expand(lambda x: x**0.8, (0, 5), tol=1e-3, norm="H1")
    b, rows = e.truncate(tol=0.03, refit=False), e.indices[:, 0]
    edges = np.outer(np.arange(33), 2.0 ** -np.arange(rows[:, 1].max() + 2)).ravel()
    t, w = graded_rule((), 1, order=20, edges=edges)
    values, slopes = (w @ np.asarray(e.frame.evaluate(rows, t, n)) ** 2 for n in (0, 1))
    sizes = e.coefficients * np.sqrt(values + slopes / 5**2) / (rows[:, 0] + 1)
    scaled, plain = (
        jq.near_best_tree(rows, c, e.frame, steps=b.tree.steps) for c in (sizes, e.coefficients)
    )
    np.testing.assert_array_equal(b.tree.nodes, scaled.nodes)
    np.testing.assert_array_equal(b.indices, e.indices[scaled.kept])
    assert not np.array_equal(plain.kept, scaled.kept)
    assert e.tree.kept.shape == (e.size,) and e.tree.kept.all()


def test_a_short_side_works_in_h1_until_rounding_is_in_the_way():
    e = jq.expand(jnp.exp, (0, 1e-7), norm="H1")
    assert e.converged and energy_error(e, jnp.exp, reaction=1) < 1e-6
    with pytest.warns(jq.ConvergenceWarning, match="too short.*enriched frame"):
        assert not jq.expand(jnp.exp, (0, 1e-12), norm="H1").converged
    assert jq.expand(jnp.exp, (0, 1e-12), norm="H1", frame=jq.Frame(enriched=True)).converged


@pytest.mark.parametrize(("norm", "most"), [("H1", 200), ("L2", 12)])
def test_a_limit_on_the_terms_holds_even_below_those_of_the_root(norm, most):
    f = CASES["corner"][0]
    with pytest.warns(jq.ConvergenceWarning, match=f"max_terms={most}"):
        e = jq.expand(f, tol=1e-3, max_terms=most, norm=norm)
    error = energy_error(e, f, (0,), diffusion=float(norm == "H1"), reaction=1)
    assert e.size <= most and e.error == pytest.approx(error, rel=0.1) and error < 1


def test_a_jump_is_reported_in_h1():
    with pytest.warns(jq.ConvergenceWarning, match="jump"):
        assert not jq.expand(lambda x: x + jnp.sign(x - 0.5), tol=1e-2, norm="H1").converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": "max"}, "no norm 'max'.*Use norm='L2' or 'H1'"),
        ({"norm": "H2"}, "norm must be one of"),
        ({"domain": (0, np.inf)}, "infinite one has none. Cut the domain off"),
        ({"zero_boundary": True}, "no zero_boundary.*Leave it out"),
        ({"breaks": [0.5]}, "need an enriched frame and a refit"),
        ({"domain": jq.LogAxis(1, 9), "norm": "H1"}, "does not work on a LogAxis"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jq.expand(np.sin, **options)
