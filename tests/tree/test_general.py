"""A user's own local errors."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxquark import check_axioms, grow_tree
from tests.tree import reference
from tests.tree.cases import degrees_of


def counterexample(node, degree):
    j1, k1, j2, _, alpha = node
    return 2.0**-j1 if k1 == j2 == 0 and (alpha == 0 or (alpha == 1 and degree == 0)) else 0


def random_errors(seed):
    """A half has about a tenth of the error and a copy a third; degrees gain at random rates."""

    def local_error(node, degree):
        share, rate = np.random.default_rng([seed, *node]).integers([20, 1], [31, 11]).tolist()
        size = Fraction(7 if any(node[4:]) else 20, 10 ** sum(node[0:4:2]))
        return share * size * Fraction(rate, 10) ** degree

    return local_error


@pytest.mark.parametrize("seed", range(8))
def test_growth_agrees_with_exact_fractions(seed):
    local_error, dimension, steps = random_errors(seed), 1 + seed % 2, 5 * seed
    degrees, history = reference.near_best(
        lambda chain: [local_error(chain[-1], p) for p in range(steps + 1)], dimension, steps
    )
    tree = grow_tree(local_error, steps=steps, dimension=dimension)
    assert degrees_of(tree) == degrees
    assert_allclose(tree.errors, np.array(history, float), rtol=1e-14)


def test_the_axioms_do_not_imply_theorem_4_5():
    check_axioms(counterexample)
    # Move a2 at the root and degree 1 on the copy: #T = 1 + 1 + 1 + 3, and there is no error.
    leaves = {(0, 0, 1, 0, 0): 0, (0, 0, 1, 1, 0): 0, (0, 0, 0, 0, 1): 1}
    assert list(leaves) == reference.moves(reference.root(2))[1][0]
    assert sum(counterexample(*leaf) for leaf in leaves.items()) == 0
    assert grow_tree(counterexample, steps=40).errors.tolist() == [2.0**-n for n in range(41)]


def test_nodes_may_lie_deeper_than_64_bits_reach():
    def at_the_right_end(node, degree):
        return 0.5 ** node[0] * (node[1] == 2 ** node[0] - 1)

    tree = grow_tree(at_the_right_end, steps=10**9, tol=2.0**-35, dimension=1)
    assert (tree.steps, tree.error) == (70, 2.0**-70)
    assert tree.nodes[-1].tolist() == [70, 2**70 - 1]
    assert tree.boxes[-1].tolist() == [[1, 1]]


@pytest.mark.parametrize("run", [check_axioms, lambda errors: grow_tree(errors, steps=30)])
@pytest.mark.parametrize(
    "local_error, message",
    [
        (lambda node, p: 1, r"not subadditive: e_0 is 1.0 on \(0, 0, 0, 0, 0\)"),
        (
            lambda node, p: counterexample(node, p) * (1.5 if node == (2, 0, 0, 0, 1) else 1),
            r"not subadditive: e_0 is 0.25 on \(2, 0, 0, 0, 0\), but sums to 0.375",
        ),
        (
            lambda node, p: counterexample(node, p) * (2 if (node[0], p) == (1, 3) else 1),
            r"rise with the degree: on \(1, 0, 0, 0, 0\), e_2 is 0.5 and e_3 is 1.0",
        ),
        (lambda node, p: -1, "finite number from 0 up; got -1"),
        (lambda node, p: np.nan, "finite number"),
        (lambda node, p: None, r"local_error\(\(0, 0, 0, 0, 0\), 0\) must be"),
    ],
)
def test_broken_errors_are_named(run, local_error, message):
    with pytest.raises(ValueError, match=message):
        run(local_error)


def test_bad_arguments():
    with pytest.raises(TypeError, match="function of"):
        grow_tree([1, 2], steps=1)
    with pytest.raises(ValueError, match="steps must be a whole number"):
        grow_tree(counterexample, steps=None)
    with pytest.raises(ValueError, match="dimension must be 1 or 2"):
        check_axioms(counterexample, dimension=3)
    with pytest.raises(ValueError, match="depth must be a whole number"):
        check_axioms(counterexample, depth=-1)
