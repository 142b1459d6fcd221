"""A batch on four simulated devices, and on two processes of this machine."""

import numpy as np
import pytest

import jaxquark as jq
from experiments.batches import family, members, on_processes

MEMBERS = 1001  # neither two nor four divides it
X, Y = np.random.default_rng(0).random((2, 50))


@pytest.fixture(scope="module")
def alone():
    return jq.approximate_batch(family, members(MEMBERS))


@pytest.mark.parametrize(("processes", "devices"), [(1, 4), (2, 1)])
def test_the_results_do_not_depend_on_the_devices(alone, processes, devices):
    exact = family(members(MEMBERS)[:, None], X, Y)
    batches = on_processes(processes, devices, MEMBERS)
    assert len(batches) == processes
    for b in batches:
        assert b.converged.all()
        np.testing.assert_allclose(b(X, Y), alone(X, Y), atol=1e-9)
        np.testing.assert_allclose(b(X, Y), exact, atol=1e-5)
