"""Coefficient sets for the tests of trees."""

import json
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxquark import Frame
from tests.tree import reference

STORED = json.loads(Path(__file__).with_name("trees.json").read_text())
FRAMES = [
    Frame(2),
    Frame(3),
    Frame(3, coarsest_level=2),
    Frame(4, 6),
    Frame(6, enriched=True),
    Frame(3, coarsest_level=1, enriched=True),
    Frame(5, coarsest_level=3),
]


class Case(NamedTuple):
    indices: np.ndarray
    coefficients: np.ndarray
    frame: Frame

    @property
    def dimension(self):
        return self.indices.shape[1]

    def energies(self):
        squares = [Fraction(c) ** 2 for c in self.coefficients.tolist()]
        return reference.Energies(self.indices.tolist(), squares, self.frame)


def stored_case(data):
    frame = Frame(data["order"], coarsest_level=data["coarsest_level"])
    return Case(np.array(data["indices"]), np.array(data["coefficients"]), frame)


def random_case(seed):
    """In turn: graded integers, tiny integers that tie all the time, and floats."""
    rng = np.random.default_rng(seed)
    frame, dimension = FRAMES[seed % len(FRAMES)], 2 if seed % 4 else 1
    rows = [[_random_row(rng, frame) for _ in range(dimension)] for _ in range(rng.integers(1, 40))]
    indices = rng.permutation(np.unique(rows, axis=0))[..., : 3 + frame.enriched]
    graded = rng.normal(size=len(indices)) * 2.0 ** -indices[..., :2].sum(axis=(1, 2))
    styles = np.round(graded * 2**16), rng.integers(-2, 3, len(indices)), graded
    return Case(indices, styles[seed % 3], frame)


def _random_row(rng, frame):
    degree, kind = rng.integers(4) * rng.integers(2), rng.integers(3) * frame.enriched
    j0 = frame.coarsest_level
    level = j0 + rng.integers(4) + (1 if kind else -1)
    if kind == 2:
        return rng.integers(9), 0, 0, kind
    lowest = 1 - frame.order if kind or level < j0 else 0
    return degree, level, rng.integers(lowest, 2 ** max(level, j0)), kind


def degrees_of(tree):
    return dict(zip(map(tuple, tree.nodes.tolist()), tree.degrees.tolist()))


def leaf_errors(tree, energies):
    """Check that the nodes form a quarklet tree, and return the exact error of each leaf."""
    nodes, errors = [tuple(node) for node in tree.nodes.tolist()], []
    chains = {nodes[0]: (nodes[0],)}
    degrees = degrees_of(tree)
    assert nodes[0] == reference.root(len(nodes[0]) // 2) and len(degrees) == len(nodes)
    for n, node in enumerate(nodes):
        children = [nodes[child] for child in np.flatnonzero(tree.parents == n)]
        assert tree.leaves[n] == (not children)
        if children:
            (move,) = [m for m in reference.chains(chains[node]) if [c[-1] for c in m] == children]
            chains.update(zip(children, move))
        else:
            assert {degrees[member] for member in chains[node]} == {degrees[node]}
            errors.append(energies(chains[node])[: degrees[node] + 1][-1])
    assert tree.cardinality == sum(reference.cost(*item) for item in degrees.items())
    assert tree.kept.tolist() == energies.kept(degrees)
    return errors
