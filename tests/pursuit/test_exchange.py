"""The exchange of terms against NumPy's least squares, and the groups that it works on."""

import numpy as np
from numpy.testing import assert_allclose

from jaxquark.pursuit.rounds import exchange, groups


def test_an_exchange_finds_the_true_columns_and_their_least_squares_fit():
    random = np.random.default_rng(0)
    columns = random.normal(size=(200, 30)) * random.uniform(0.1, 10, 30)
    columns[:, 1] = columns[:, 0]  # dependent columns can meet in a group
    true = [3, 17, 25]
    targets = columns[:, true] @ random.normal(size=(3, 2)) + 0.01 * random.normal(size=(200, 2))
    held = random.normal(size=(6, 2))
    products = columns.T @ (targets - columns[:, :6] @ held)
    result = exchange(columns.T @ columns, products, held, np.full(30, 0.01))
    assert np.flatnonzero(result.any(axis=1)).tolist() == true
    assert_allclose(result[true], np.linalg.lstsq(columns[:, true], targets)[0], rtol=1e-6)


def test_groups_partition_the_terms_into_neighbourhoods():
    random = np.random.default_rng(0)
    supports = random.random((5000, 2, 1)) + [0, 0.01]
    found = list(groups(supports, 100, random))
    assert sorted(np.concatenate(found)) == list(range(5000))
    assert max(map(len, found)) <= 100 and min(map(len, found)) >= 25
    assert max(np.ptp(supports[group], axis=(0, 2)).max() for group in found) < 0.4
