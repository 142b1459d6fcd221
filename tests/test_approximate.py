import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxquark as jq
from jaxquark.tree import near_best
from tests.support.battery import BATTERY, Case, largest_error, true_error
from tests.trials.random_functions import random_case

CUSP = Case(lambda x: np.sqrt(abs(x - 0.3)), ((0.3,),))
quick = settings(max_examples=5, deadline=None, derandomize=True, database=None)

# The fewest terms with which any other library that we measured reaches 1e-6.
PEERS = {"edge": 67, "edge_y": 135, "corner": 729, "lshape": 342, "kink": 270, "cone": 1225}
PEERS |= {"layers": 210, "peak": 5252}


def check(case, a, tol):
    error = true_error(case, a)
    assert a.converged
    assert error <= 1.1 * tol
    assert 0.5 < a.error / error < 2


@pytest.mark.parametrize("name", PEERS)
def test_no_peer_needs_fewer_terms(name):
    a = jq.approximate(BATTERY[name].f, tol=1e-6, norm="L2")
    assert a.converged and a.size <= PEERS[name] and a.samples <= 100_000


@pytest.mark.parametrize(("name", "tol"), [("edge_y", 1e-9), ("root", 1e-12), ("corner", 1e-12)])
def test_tight_tolerances(name, tol):
    check(BATTERY[name], jq.approximate(BATTERY[name].f, tol=tol, norm="L2"), tol)


@pytest.mark.parametrize("seed", range(1000, 1006))
def test_random_functions(seed):
    case, tol = random_case(seed)
    check(case, jq.approximate(case.f, case.domain, tol=tol, norm="L2"), tol)


@pytest.mark.parametrize(
    "frame", [jq.Frame(2), jq.Frame(3), jq.Frame(4, 6, 3, 1.5), jq.Frame(3, 3, 2, enriched=True)]
)
def test_any_frame_gives_the_papers_sum(frame):
    a = jq.approximate(BATTERY["corner"].f, tol=1e-4, frame=frame)
    check(BATTERY["corner"], a, 1e-4)
    factors = frame.evaluate(a.indices[:, 0], 0.3) * frame.evaluate(a.indices[:, 1], 0.4)
    weights = np.prod((a.indices[:, :, 0] + 1) ** (frame.delta / 2), axis=1)
    assert np.sum(a.coefficients / weights * factors) == pytest.approx(0.5**0.5, 1e-3)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("case", [CUSP, BATTERY["corner"]], ids=["cusp", "corner"])
def test_the_tree_has_a_mask_over_the_terms_and_is_finest_at_the_singularity(case, refit):
    a = jq.approximate(case.f, tol=1e-6, refit=refit)
    for b in (a, a.truncate(tol=1e-3, refit=refit)):
        np.testing.assert_array_equal(b.coefficients[b.tree.kept], b.coefficients)
    low, high = np.moveaxis(a.tree.boxes, -1, 0)
    finest = np.argmin((high - low).prod(axis=1))
    assert np.all(high[finest] - low[finest] < 0.05)
    np.testing.assert_allclose(low[finest], np.ravel(case.rough), atol=0.05)


def test_the_tree_is_grown_only_when_it_is_asked_for(monkeypatch):
    grown, grow = [], near_best.grow
    monkeypatch.setattr(near_best, "grow", lambda *given: grown.append(1) or grow(*given))
    a = jq.approximate(BATTERY["corner"].f, tol=1e-3, norm="L2")
    jq.approximate(np.sqrt, norm="L2").truncate(tol=1e-3), jq.solve(1, (0, 1))
    assert not grown
    assert a.tree is a.tree and len(grown) == 1
    assert (a + 1).tree is None


def test_an_expansion_can_be_truncated_by_the_tree_alone():
    sizes = []
    for scale in 1, 3, 5, 7, 11:  # rounding alone moves a single size by 10 %
        case = Case(lambda x, y, s=scale: s * BATTERY["edge"].f(x, y), BATTERY["edge"].rough)
        e = jq.expand(case.f, tol=1e-9, frame=jq.Frame(3, 3, 0))
        check(case, e, 1e-9)
        original = dict(zip(map(bytes, e.indices.copy()), e.coefficients.tolist()))
        for tol in 1e-3, 1e-6:
            check(case, b := e.truncate(tol=tol, refit=False), tol)
            kept = [original[bytes(row)] for row in b.indices.copy()]
            np.testing.assert_allclose(b.coefficients, kept)
            sizes.append(b.size)
    assert max(sizes[::2]) <= 120 and np.mean(sizes[1::2]) <= 400


def test_atol_has_the_units_of_f():
    case = Case(lambda x: 1000 * x**0.75, ((0,),))
    check(case, jq.approximate(case.f, tol=0, atol=0.1, norm="L2"), 0.1 / (1000 / np.sqrt(2.5)))
    assert 0.01 < 1000 * largest_error(case, jq.approximate(case.f, tol=0, atol=0.1)) < 0.1
    assert jq.approximate(case.f, atol=0.1).size < jq.approximate(case.f).size


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("case", [CUSP, BATTERY["corner"]], ids=["cusp", "corner"])
def test_a_small_budget_gives_the_best_so_far(case, refit):
    with pytest.warns(jq.ConvergenceWarning, match="max_terms=12") as caught:
        a = jq.approximate(case.f, max_terms=12, refit=refit, frame=jq.Frame(6, enriched=True))
    assert caught[0].filename == __file__
    assert not a.converged and a.size <= 12
    assert 0.8 < a.error / true_error(case, a) < 1.25
    assert a.error < 0.1


@pytest.mark.parametrize("limit", [{"max_level": 8}, {"max_candidates": 300}, {"max_samples": 200}])
def test_each_limit_is_named_when_it_binds(limit):
    with pytest.warns(jq.ConvergenceWarning, match="{}={}".format(*next(iter(limit.items())))):
        a = jq.approximate(CUSP.f, **limit, norm="L2")
    assert not a.converged
    assert 0.3 < a.error / true_error(CUSP, a) < 3
    assert a.indices[..., 1].max() <= limit.get("max_level", 50)
    assert a.samples <= limit.get("max_samples", np.inf)


@quick
@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.floats(-200, 200))
def test_affine_changes_of_domain_and_values(low, width, exponent):
    scale, t = 10.0**exponent, np.linspace(0.05, 0.95, 7)
    for norm, terms in ("local", 120), ("L2", 35):
        a = jq.approximate(
            lambda x: scale * ((x - low) / width) ** 0.75, (low, low + width), norm=norm
        )
        assert a.converged and a.size < terms
        np.testing.assert_allclose(a(low + width * t) / scale, t**0.75, atol=5e-6)


@quick
@given(st.floats(0.5, 2), st.floats(-2, 2))
def test_swapped_axes(power, slope):
    a = jq.approximate(lambda x, y: x**power * np.exp(slope * y), [(0, 1), (0, 2)], tol=1e-5)
    b = jq.approximate(lambda y, x: x**power * np.exp(slope * y), [(0, 2), (0, 1)], tol=1e-5)
    x, y = np.linspace(0, 1, 50), np.linspace(0, 2, 50)
    difference = a.on_grid(x, y) - b.on_grid(y, x).T
    assert np.linalg.norm(difference[1:]) < 3e-5 * np.linalg.norm(a.on_grid(x, y))
    assert abs(a.size - b.size) <= 0.25 * a.size


def test_single_precision(single_precision):
    case = BATTERY["corner"]
    for tol in (None, 1e-6):
        a = jq.approximate(case.f, tol=tol, norm="L2")
        assert a.coefficients.dtype == np.float32 and not jax.config.jax_enable_x64
        check(case, a, tol or 1e-4)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jq.approximate(case.f, tol=1e-8)
    for scale in (1e-200, 1e200):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jq.approximate(lambda x, s=scale: s * x)


@pytest.mark.parametrize("f", [lambda x: np.exp((x - 1) / 1e-5), lambda x: 1 / (1.000001 - x)])
def test_the_error_is_that_of_calls_in_single_precision(f, single_precision):
    with pytest.warns(jq.ConvergenceWarning, match="jax_enable_x64"):
        a = jq.approximate(f, norm="L2")
    edges = 1 - np.geomspace(1, 1e-12, 100_001)
    x, weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    error = np.sqrt(weights @ (np.asarray(a(x), float) - f(x)) ** 2 / (weights @ f(x) ** 2))
    assert not a.converged and error > 1e-3
    assert a.error == pytest.approx(error, rel=0.3)


def test_a_build_makes_no_implicit_transfers(single_precision):
    with jax.transfer_guard("disallow"):
        assert jq.approximate(np.sqrt).truncate(tol=1e-2).converged


def test_the_spacing_of_floats_is_named_when_it_binds():
    with pytest.warns(jq.ConvergenceWarning, match="spacing of floating-point numbers is in the"):
        a = jq.approximate(lambda x: 1 / (1 + 1e-9 - x), tol=1e-10)
    assert not a.converged and a.error < 1e-7
    assert jq.approximate(lambda x: 1 / (1e-9 + x), tol=1e-10).converged  # the remedy


def test_a_tolerance_below_rounding_gives_the_best_result():
    case = Case(lambda x, y: np.exp(x * y), ((), ()))
    with pytest.warns(jq.ConvergenceWarning):
        a = jq.approximate(case.f, tol=0, atol=1e-300)
    assert a.size < 400 and a(0.3, 0.5) == pytest.approx(np.exp(0.15), abs=1e-14)
    assert true_error(case, a) < 1e-14


def test_a_tolerance_far_above_the_function_gives_zero():
    a = jq.approximate(lambda x: 1e-200 * x, atol=1e200, norm="L2")
    assert a.converged and a.size == 0 and a(0.5) == 0


def test_a_first_look_beyond_the_limit_is_refused_in_two_variables():
    with pytest.raises(ValueError, match="resolution=4096.* limit is"):
        jq.approximate(np.add, resolution=4096)


def test_a_new_process_finds_the_same_terms():
    code = """if True:
        import jax, jaxquark
        jax.config.update("jax_enable_x64", True)
        print(jaxquark.approximate(lambda x, y: (x * x + y) ** 0.3, tol=1e-5).indices.tolist())
    """
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    here = jq.approximate(lambda x, y: (x * x + y) ** 0.3, tol=1e-5)
    assert json.loads(output) == here.indices.tolist()


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_bar_shows_when_asked_for_and_not_in_a_log(progress, capsys):
    jq.approximate(np.exp, progress=progress)
    assert ("choose terms" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol must be positive"),
        ({"tol": -1e-3}, "tol must be positive"),
        ({"tol": np.nan}, "tol must be one finite number"),
        ({"tol": "1e-3"}, "tol must be one finite number"),
        ({"tol": 1e-17}, "64-bit numbers"),
        ({"atol": -1}, "atol must not be negative"),
        ({"max_terms": 0}, "max_terms must be a whole number from 1"),
        ({"max_samples": 5}, "max_samples must be a whole number from 100"),
        ({"resolution": 1000, "max_samples": 1000}, "third of max_samples"),
        ({"resolution": 10**9}, "resolution=1000000000.* limit is 4,194,304"),
        ({"points": np.linspace(0, 1, 10**6)}, "1,000,000 points.* limit is 4,194,304"),
        ({"points": [2]}, "outside the domain"),
        ({"outside": "zero"}, "outside must be one of"),
        ({"frame": 3}, "must be a Frame"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jq.approximate(np.exp, **options)
