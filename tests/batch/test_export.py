"""The kernels of projections and batches lower for CUDA, with no help from the host."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquark.batch.devices import Devices
from jaxquark.batch.members import fit_chunk
from jaxquark.fitting import projection
from jaxquark.fitting.grids import checking_grids
from jaxquark.linalg import traced
from jaxquark.sampling.traceable import sample
from tests.results.examples import legendre


@pytest.fixture(params=[np.inf, 0], ids=["direct", "rows"])
def a(request, monkeypatch):
    monkeypatch.setattr(traced, "CHEAP", request.param)
    projection.projector.cache_clear()
    yield legendre(np.add, [(0, 1), (0, 1)])
    projection.projector.cache_clear()


def assert_fit_for_a_gpu(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo.dot_general .*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search("callback|lapack|infeed|outfeed|stablehlo.send", text)
    return exported


def test_projection_and_its_gradient(a):
    def misfit(p):
        def g(x, y):
            return jnp.sin(p * x + y)

        return a.project(g).misfit(g)

    assert_fit_for_a_gpu(jax.value_and_grad(misfit), 1.0)


def test_the_batch_kernel(a):
    dtype = np.dtype(float)
    shared = projection.projector(a._space, dtype), checking_grids(a._space, dtype)
    values = [sample(jnp.add, grids.points)[None] for grids in (shared[0].grid, shared[1])]
    assert_fit_for_a_gpu(Devices.of(None).parallel(fit_chunk), values, shared)
