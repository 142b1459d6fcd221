"""Growth and trimming against stored trees, exact arithmetic and the paper's theorems."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxquark import Frame, near_best_tree
from jaxquark._util.host import eager_float64
from jaxquark.tree import growth
from tests.tree import reference
from tests.tree.cases import STORED, Case, degrees_of, leaf_errors, random_case, stored_case


@pytest.mark.parametrize("data", STORED)
def test_stored_trees_are_reproduced_exactly(data):
    for run in data["runs"]:
        tree = near_best_tree(*stored_case(data), steps=run["steps"])
        assert np.flatnonzero(tree.kept).tolist() == run["kept"]
        assert (tree.steps, tree.cardinality) == (run["taken"], run["cardinality"])
        assert tree.error == run["error"]


@pytest.mark.parametrize("seed", range(126))
def test_growth_agrees_with_exact_fractions(seed):
    case = random_case(seed)
    energies = case.energies()
    for steps in (seed % 13, 20 + seed % 50):
        tree = near_best_tree(*case, steps=steps)
        degrees, history = reference.near_best(energies, case.dimension, steps)
        assert degrees_of(tree) == degrees
        assert_allclose(tree.errors, np.array(history, float), rtol=1e-14)
        assert np.all(np.diff(tree.errors) <= 0)
        discarded = sum(Fraction(c) ** 2 for c in case.coefficients[~tree.kept].tolist())
        assert sum(leaf_errors(tree, energies)) == discarded == history[-1]
        assert tree.cardinality >= case.dimension * tree.steps + 1


@pytest.mark.parametrize("seed", range(200, 242))
def test_the_bound_of_theorem_4_5_holds(seed):
    case = random_case(seed)
    sigma = np.array(reference.best_errors(case.energies(), case.dimension, 80), float)
    for steps, error in enumerate(near_best_tree(*case, steps=200).errors):
        n = np.arange(1, min(steps, len(sigma)) + 1)
        assert np.all(error <= (3 * steps + 1) / (steps - 2 * n / 3 + 1 / 2) * sigma[n - 1])


@pytest.mark.parametrize("tol", [2, 0.3, 1e-2, 1e-4, 0, None])
def test_a_tolerance_stops_at_the_first_step_that_meets_it(tol):
    case = stored_case(STORED[2])
    allowed = (tol or 0) ** 2 * np.sum(case.coefficients**2)
    tree = near_best_tree(*case, tol=tol)
    assert tree.error <= allowed < tree.errors[:-1].min(initial=np.inf)
    assert near_best_tree(*case, tol=tol, steps=3).steps == min(3, tree.steps)


def test_long_runs_on_a_large_table_agree_with_the_reference():
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 10, (9000, 2))
    rows = np.stack([rng.integers(0, 2, levels.shape), levels, rng.integers(0, 2**levels)], axis=2)
    indices = np.unique(rows, axis=0)
    coefficients = rng.integers(10**5, size=len(indices))  # so that the sums of both are exact
    tree = near_best_tree(indices, coefficients, Frame(), steps=10**6)
    energies = reference.Energies(indices.tolist(), (coefficients**2).tolist(), Frame())
    degrees, history = reference.near_best(energies, 2, 10**6)
    assert tree.steps > 2 * growth.STEPS_PER_CALL and len(tree.nodes) > growth.SMALLEST_CAPACITY
    assert degrees_of(tree) == degrees
    assert_array_equal(tree.errors, history)


def test_level_50_beside_polynomials_of_high_degree():
    end = 2**50 - 1
    indices = [
        [(0, 50, end, 0), (1, 50, end, 0)],
        [(0, 50, end, 0), (1, 50, end - 1, 0)],
        [(2, 50, end, 1), (0, 50, -5, 1)],
        [(70, 0, 0, 2), (60, 0, 0, 2)],
    ]
    case = Case(np.array(indices), np.array([1e-9, 1e-12, 1e-15, 1]), Frame(6, enriched=True))
    tree = near_best_tree(*case, tol=1e-13)
    assert tree.kept.tolist() == [True, True, False, True]
    assert tree.error == 1e-15**2
    assert_allclose(float(sum(leaf_errors(tree, case.energies()))), tree.error, rtol=1e-15)


def test_polynomials_alone_leave_the_root_a_leaf():
    degrees = np.indices((300, 200)).reshape(2, -1).T
    indices = degrees[..., None] * np.array([1, 0, 0, 0]) + np.array([0, 0, 0, 2])
    tree = near_best_tree(indices, np.ones(len(indices)), Frame(enriched=True))
    assert (tree.degrees.tolist(), tree.steps, tree.error) == ([498], 498, 0)


def test_energies_add_over_complex_parts_and_trailing_axes():
    indices, c, frame = stored_case(STORED[3])
    expected = near_best_tree(indices, 5 * c, frame, steps=30)
    for coefficients in ((3 + 4j) * c, c[:, None, None] * np.array([[1, 2], [2j, -4]])):
        tree = near_best_tree(indices, coefficients, frame, steps=30)
        assert degrees_of(tree) == degrees_of(expected)
        assert_array_equal(tree.errors, expected.errors)


@pytest.mark.parametrize("exponent", [-1050, -500, 400, 990])
def test_the_scale_of_the_coefficients_does_not_matter(exponent):
    indices, c, frame = stored_case(STORED[5])
    expected = near_best_tree(indices, c, frame, tol=0.01)
    tree = near_best_tree(indices, np.ldexp(c, exponent), frame, tol=0.01)
    assert degrees_of(tree) == degrees_of(expected)
    with np.errstate(over="ignore"):
        assert_array_equal(tree.errors, np.ldexp(expected.errors, 2 * exponent))


def test_coefficients_of_very_different_sizes():
    indices = [(0, j, 1) for j in range(1, 6)]
    coefficients = [1e140, 1.0, 1e-70, 1e-140, 1e-300]
    tree = near_best_tree(indices, coefficients, Frame(), tol=1e-200)
    assert tree.kept.tolist() == [True, True, False, False, False]
    assert_allclose(tree.error, 1e-140, rtol=1e-15)
    assert near_best_tree(indices, coefficients, Frame()).kept.all()


@pytest.mark.parametrize("count", [0, 1])
def test_nothing_to_approximate_gives_the_root(count):
    tree = near_best_tree(np.full((count, 2, 3), 1), np.zeros(count), Frame(), tol=1e-6)
    assert (tree.cardinality, tree.steps, tree.error, tree.kept.sum()) == (1, 0, 0, 0)


def test_the_callers_precision_and_traces_do_not_matter(single_precision):
    indices, c, frame = stored_case(STORED[0])
    run, trees = STORED[0]["runs"][-2], []

    def build():
        with eager_float64():
            trees.append(near_best_tree(indices, jnp.asarray(c), frame, steps=run["steps"]))

    build()
    jax.jit(build)()
    trees.append(near_best_tree(jnp.array(indices), jnp.float32(c), frame, steps=run["steps"]))
    assert [tree.error for tree in trees] == [run["error"]] * 3
    assert jnp.zeros(1).dtype == jnp.float32


def test_the_callers_mesh_does_not_matter():
    run = STORED[0]["runs"][-2]
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("members",))):
        tree = near_best_tree(*stored_case(STORED[0]), steps=run["steps"])
    assert tree.error == run["error"]


def test_small_problems_share_one_kernel():
    near_best_tree(*random_case(1), steps=5)
    compiled = growth._kernel._cache_size()
    for seed in range(2, 6):
        near_best_tree(*random_case(seed), tol=0.1**seed)
    assert growth._kernel._cache_size() == compiled > 0
