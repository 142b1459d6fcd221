"""A batch on four simulated devices, and on two processes of this machine."""

import subprocess
import sys

import numpy as np
import pytest

import jaxquark as jq
from experiments.benchmarks.batches import family, members, on_processes

MEMBERS = 1001  # neither two nor four divides it
X, Y = np.random.default_rng(0).random((2, 50))


@pytest.mark.parametrize(
    ("processes", "devices", "norm"), [(1, 4, None), (2, 1, None), (2, 2, "L2")]
)
def test_the_results_do_not_depend_on_the_devices(processes, devices, norm):
    alone = jq.approximate_batch(family, members(MEMBERS), norm=norm)
    exact = family(members(MEMBERS)[:, None], X, Y)
    batches = on_processes(processes, devices, MEMBERS, norm=norm)
    assert len(batches) == processes
    for b in batches:
        assert b.converged.all()
        np.testing.assert_allclose(b(X, Y), alone(X, Y), atol=1e-9)
        np.testing.assert_allclose(b(X, Y), exact, atol=1e-5)


def test_own_trees_on_two_processes_with_two_devices_each():
    first, second = on_processes(2, 2, 37, shared=False, norm="L2")
    assert first.converged.all()
    np.testing.assert_array_equal(first(X, Y), second(X, Y))
    np.testing.assert_allclose(first(X, Y), family(members(37)[:, None], X, Y), atol=3e-5)


def test_the_members_are_spread_over_the_mesh():
    """Equal results would also come from a build that ignores the mesh. Poles visit the host."""
    script = """if True:
        import jax, jaxquark as jq, numpy as np
        from jaxquark.batch.devices import Devices
        jax.config.update("jax_num_cpu_devices", 4)
        devices, fetch = set(), Devices.fetch

        def spy(self, arrays):
            devices.update(len(array.addressable_shards) for array in jax.tree.leaves(arrays))
            return fetch(self, arrays)

        Devices.fetch, mesh = spy, jax.make_mesh((2, 2), ("rows", "columns"))
        jq.approximate_batch(lambda p, x: p * x, [1.0] * 8, norm="L2", mesh=mesh)
        p = np.linspace(0.1, 0.9, 50)
        b = jq.approximate_batch(lambda p, x: x**-p, p, mesh=mesh)
        print(devices, np.allclose(b.map(lambda a: a.integral()), 1 / (1 - p), 1e-4))
    """
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "{4} True\n", run.stderr
