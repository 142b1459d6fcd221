"""The kernels of projections and batches lower for CUDA, with no help from the host."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from jaxquark.batch import chunks
from jaxquark.batch.devices import Devices
from jaxquark.batch.mean_square_terms import fit_chunk
from jaxquark.calling.tracing import sample
from jaxquark.linalg import traced_least_squares
from jaxquark.projection import projector
from jaxquark.projection.grids import checking_grids
from tests.results.examples import legendre


@pytest.fixture(params=[np.inf, 0], ids=["direct", "rows"])
def a(request, monkeypatch):
    monkeypatch.setattr(traced_least_squares, "CHEAP", request.param)
    projector.projector.cache_clear()
    yield legendre(np.add, [(0, 1), (0, 1)])
    projector.projector.cache_clear()


def count_open_loops(text):
    """Those whose condition is not that a counter is below a constant.

    On JAX 0.12 a `cumsum` brings a function of its own, whose loop counts to the array's length.
    """
    text = "".join(part for part in text.split("func.func") if "@chlo.scan" not in part[:20])
    conditions = re.findall(r"stablehlo.while.*\n\s*cond {\n((?:.*\n)*?)\s*} do {", text)
    counted = r".* = stablehlo.compare +LT, %iterArg\w*, %c(_\d+)?, .*\n.*return.*\n"
    assert len(conditions) == text.count("stablehlo.while")
    return sum(not re.fullmatch(counted, condition) for condition in conditions)


def assert_fit_for_a_gpu(function, *arguments, has_products=True, open_loops=0):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    products = re.findall(r"stablehlo.dot_general .*", text)
    assert bool(products) == has_products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search("callback|lapack|infeed|outfeed|stablehlo.send", text)
    assert open_loops is None or count_open_loops(text) == open_loops
    return exported


def test_projection_and_its_gradient(a):
    def misfit(p):
        def g(x, y):
            return jnp.sin(p * x + y)

        return a.project(g).misfit(g)

    assert_fit_for_a_gpu(jax.value_and_grad(misfit), 1.0, open_loops=None)


def test_the_batch_kernel(a):
    dtype = np.dtype(float)
    shared = projector.projector(a._format.space, dtype), checking_grids(a._format.space, dtype)
    values = [sample(jnp.add, grids.points)[None] for grids in (shared[0].grid, shared[1])]
    assert_fit_for_a_gpu(Devices.of(None).parallel(fit_chunk), values, shared, open_loops=None)


def test_the_kernels_of_the_default_norm(monkeypatch):
    calls, kernels = {}, chunks.Kernels

    def noted(name, kernel, *arguments):
        calls[name] = kernel, *arguments
        return kernel(*arguments)

    def spies(*own):
        return kernels(*(partial(noted, *pair) for pair in zip(kernels._fields, own)))

    monkeypatch.setattr(chunks, "Kernels", spies)
    b = jq.approximate_batch(lambda p, x, y: (x + y) ** p, [0.7, 1.5], tol=1e-3)
    assert calls.keys() == set(kernels._fields)
    for name, call in calls.items():
        assert_fit_for_a_gpu(*call, has_products=name not in ("sampled", "judged"), open_loops=None)
    assert_fit_for_a_gpu(lambda b, x: b(x, x), b[np.arange(100) % 2], np.zeros(50))
