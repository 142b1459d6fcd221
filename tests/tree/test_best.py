"""The exact optimum against stored values and an exhaustive search."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxquark import Frame, best_tree, near_best_tree
from tests.tree import reference
from tests.tree.cases import STORED, degrees_of, leaf_errors, random_case, stored_case


@pytest.mark.parametrize("data", STORED)
def test_stored_best_errors_are_reproduced_exactly(data):
    for n, sigma in data["sigma"].items():
        tree = best_tree(*stored_case(data), cardinality=int(n))
        assert tree.error == sigma and tree.cardinality <= int(n)


@pytest.mark.parametrize("seed", range(42))
def test_the_optimum_agrees_with_an_exhaustive_search(seed):
    case, rng = random_case(seed), np.random.default_rng(seed)
    energies, total = case.energies(), np.sum(case.coefficients**2)
    sigma = reference.best_errors(energies, case.dimension, 120)
    for n, tol in zip(rng.integers(1, 121, 4), [0, 0, 0.9 * rng.random(), 0.1 * rng.random()]):
        tree = best_tree(*case, cardinality=n, tol=tol)
        goal = max(sigma[n - 1], tol**2 * total)
        smallest = next(m for m, error in enumerate(sigma, 1) if error <= goal)
        assert tree.cardinality == smallest
        assert sum(leaf_errors(tree, energies)) == sigma[smallest - 1]
        assert_allclose(tree.error, float(sigma[smallest - 1]), rtol=1e-14)


@pytest.mark.parametrize("tol", [1, 0.2, 1e-3, None])
def test_no_smaller_tree_meets_a_tolerance(tol):
    case = stored_case(STORED[9])
    allowed = (tol or 0) ** 2 * np.sum(case.coefficients**2)
    tree = best_tree(*case, tol=tol)
    assert tree.error <= allowed and tree.steps == 0
    assert tree.cardinality <= near_best_tree(*case, tol=tol).cardinality
    assert (
        tree.cardinality == 1 or best_tree(*case, cardinality=tree.cardinality - 1).error > allowed
    )


@pytest.mark.parametrize("exponent", [-1050, 990])
def test_the_scale_of_the_coefficients_does_not_matter(exponent):
    indices, c, frame = stored_case(STORED[5])
    tree = best_tree(indices, np.ldexp(c, exponent), frame, tol=0.05)
    assert degrees_of(tree) == degrees_of(best_tree(indices, c, frame, tol=0.05))


def test_coefficients_of_very_different_sizes():
    indices, coefficients = [(0, j, 1) for j in range(1, 5)], [1e140, 1.0, 1e-140, 1e-300]
    for kept in range(5):
        tree = best_tree(indices, coefficients, Frame(), cardinality=2 * kept + 1)
        assert tree.kept.tolist() == [n < kept for n in range(4)]


@pytest.mark.parametrize("count", [0, 1])
def test_nothing_to_approximate_gives_the_root(count):
    tree = best_tree(np.full((count, 2, 3), 1), np.zeros(count), Frame(), cardinality=50)
    assert (tree.cardinality, tree.error) == (1, 0)
