"""A batch on four simulated devices, and on two processes of this machine."""

import subprocess
import sys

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


def test_own_trees_on_two_processes_with_two_devices_each():
    first, second = on_processes(2, 2, 37, shared=False)
    assert first.converged.all()
    np.testing.assert_array_equal(first(X, Y), second(X, Y))
    np.testing.assert_allclose(first(X, Y), family(members(37)[:, None], X, Y), atol=3e-5)


def test_the_members_are_spread_over_the_mesh():
    """Equal results would also come from a build that ignores the mesh."""
    script = """if True:
        import jax, jaxquark as jq
        jax.config.update("jax_num_cpu_devices", 4)
        devices = set()

        def f(p, x):
            devices.add(jax.sharding.get_abstract_mesh().size)
            return p * x

        jq.approximate_batch(f, [1.0] * 8, mesh=jax.make_mesh((2, 2), ("rows", "columns")))
        print(max(devices))
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "4\n", run.stderr
