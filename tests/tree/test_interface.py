"""What users pass in and what they get back."""

import copy
import dataclasses
import pickle

import numpy as np
import pytest

from jaxquark import Frame, best_tree, near_best_tree
from tests.tree.cases import degrees_of, random_case

ROWS = [(0, 0, 0), (1, 0, 0), (0, 1, 1)]
DEEP = (0, 50, 2**50 - 1)


@pytest.mark.parametrize("build", [near_best_tree, best_tree])
@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"indices": [ROWS[0], ROWS[1], ROWS[0]]}, ValueError, "Row 2 of indices repeats row 0"),
        ({"indices": [ROWS[:2], [DEEP] * 2, [DEEP] * 2]}, ValueError, "Row 2 .* repeats row 1"),
        ({"indices": [ROWS[0], (0, 1, 2), ROWS[2]]}, ValueError, r"Row 1 of indices holds \[0, 1"),
        ({"indices": [*ROWS[:2], (10**9, 0, 0)]}, ValueError, "Row 2 of indices has the degree"),
        ({"indices": [ROWS] * 3}, ValueError, "one or two axes"),
        ({"indices": np.array(ROWS, float)}, ValueError, "integers"),
        ({"coefficients": [1, np.nan, 1]}, ValueError, "Row 1 of coefficients is not finite"),
        ({"coefficients": [[1], [1], [complex(0, np.inf)]]}, ValueError, "Row 2 of coefficients"),
        ({"coefficients": [1, 2]}, ValueError, "one row for each of the 3 rows"),
        ({"coefficients": 1}, ValueError, "one row for each of the 3 rows"),
        ({"coefficients": ["1", "2", "3"]}, TypeError, "real or complex"),
        ({"frame": 3}, TypeError, "frame must be"),
        *[({"tol": tol}, ValueError, "tol must be") for tol in (-1, np.nan, np.inf, "1", [1])],
    ],
)
def test_bad_input_is_named(build, change, error, message):
    with pytest.raises(error, match=message):
        build(**{"indices": ROWS, "coefficients": [3, 2, 1], "frame": Frame(), **change})


@pytest.mark.parametrize("value", [-1, 2.5, True])
def test_bad_counts_are_named(value):
    with pytest.raises(ValueError, match="steps must be a whole number from 0 up"):
        near_best_tree(ROWS, [3, 2, 1], Frame(), steps=value)
    with pytest.raises(ValueError, match="cardinality must be a whole number from 1 up"):
        best_tree(ROWS, [3, 2, 1], Frame(), cardinality=value)


def test_a_tree_shows_its_nodes():
    tree = near_best_tree([[(0, 1, 1), (1, 0, 0)]], [2], Frame())
    assert repr(tree) == "Tree(nodes=4, cardinality=6, kept=1/1, steps=2, error=0)"
    assert tree.nodes.tolist() == [[0] * 5, [1, 0, 0, 0, 0], [1, 1, 0, 0, 0], [0, 0, 0, 0, 2]]
    assert tree.parents.tolist() == [-1, 0, 0, 0]
    assert tree.degrees.tolist() == [0, 0, 1, 0]
    assert tree.errors.tolist() == [4, 4, 0]
    assert tree.boxes[tree.leaves].tolist() == [
        [[0, 0.5], [0, 1]],
        [[0.5, 1], [0, 1]],
        [[0, 1]] * 2,
    ]


@pytest.mark.parametrize("clone", [lambda tree: pickle.loads(pickle.dumps(tree)), copy.deepcopy])
def test_a_tree_and_its_copies_are_immutable(clone):
    original = near_best_tree(*random_case(1), steps=20)
    copied = clone(original)
    assert repr(copied) == repr(original) and degrees_of(copied) == degrees_of(original)
    for tree in (original, copied):
        with pytest.raises(dataclasses.FrozenInstanceError):
            tree.kept = None
        with pytest.raises(ValueError, match="read-only"):
            tree.kept[0] = False
