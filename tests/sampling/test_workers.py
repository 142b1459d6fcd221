"""Functions that run in other threads and processes."""

import math
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client

import jaxquark as jq
from jaxquark.calling import dispatch
from jaxquark.calling.dispatch import Resources
from jaxquark.calling.function import Function
from jaxquark.calling.workers import started
from jaxquark.domain.box import as_domain

X = np.linspace(0.01, 0.99, 9)


@pytest.fixture(scope="module")
def processes():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield pool


def assert_same(a, b):
    assert (a.samples, a.error) == (b.samples, b.error)
    np.testing.assert_array_equal(a.indices, b.indices)
    np.testing.assert_array_equal(a.coefficients, b.coefficients)


def test_a_number_starts_processes_for_a_closure_and_ends_them():
    home, before = os.getpid(), set(multiprocessing.active_children())
    a = jq.approximate(lambda x: math.exp(x) * (os.getpid() != home), workers=2)
    assert_same(a, jq.approximate(math.exp))
    assert set(multiprocessing.active_children()) <= before


def test_an_exception_ends_those_processes_too():
    before = set(multiprocessing.active_children())
    with pytest.raises(ValueError, match="math domain error"):
        jq.approximate(lambda x: math.sqrt(0.9 - x), workers=2)
    assert set(multiprocessing.active_children()) <= before


def test_jax_code_and_its_constants_have_64_bits_in_a_process(processes):
    rate = jnp.array(1 / 3)
    a = jq.approximate(lambda x: jnp.exp(rate * x), tol=1e-13, workers=processes.map)
    np.testing.assert_allclose(a(X), np.exp(X / 3), rtol=1e-12)


@pytest.mark.parametrize("norm", ["H1", "relative"])
def test_other_norms_give_the_same_result_in_a_process(norm, processes):
    def f(x):
        return 1 / jnp.square(1 + x)

    assert_same(jq.approximate(f, norm=norm, workers=processes), jq.approximate(f, norm=norm))


def test_a_dask_client_in_each_form():
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    home, expected = os.getpid(), jq.approximate(np.exp, max_samples=300)
    with Client(host="127.0.0.1", **options) as client:
        futures = partial(client.map, pure=False)
        for workers in (client, client.map, client.get_executor().map, futures):
            a = jq.approximate(
                lambda x: np.exp(x) * (os.getpid() != home), max_samples=300, workers=workers
            )
            assert_same(a, expected)
        with pytest.raises(ValueError, match=r"(?s)math domain error.*raised by f\(0\.9"):
            jq.approximate(lambda x: math.sqrt(0.9 - x), workers=client)


@pytest.mark.parametrize("f", [math.exp, np.exp, jnp.exp])
@pytest.mark.parametrize("count", [12, 200, 5000])
def test_any_batch_is_shared_among_the_workers(f, count):
    sizes = []

    def backwards(function, tasks):
        sizes.append(len(tasks))
        return [function(task) for task in reversed(tasks)]

    with started(backwards) as workers:
        function = Function(f, as_domain((0, 1)), Resources(workers))
        assert sizes == [3, 1]  # the trial
        t = np.linspace(0.1, 0.9, count)[:, None]
        np.testing.assert_allclose(function(t), np.exp(t), rtol=1e-14)
    assert sizes[2] >= 8


def test_threads_work_at_the_same_time_and_need_no_pickle():
    meeting = threading.Barrier(3, timeout=60)

    def f(x):
        value = math.exp(x)
        meeting.wait()
        return value

    with ThreadPoolExecutor(3) as pool, started(pool.map) as workers:
        function = Function(f, as_domain((0, 1)), Resources(workers))
        np.testing.assert_allclose(function(X[:3, None])[:, 0], np.exp(X[:3]))


@pytest.mark.parametrize(("fixed", "each", "most_calls"), [(0, 1, 2000), (30, 0, 8)])
def test_a_chunk_is_short_unless_the_call_itself_is_the_cost(fixed, each, most_calls, monkeypatch):
    lengths = []
    clock = type("Clock", (), {"perf_counter": lambda: sum(fixed + each * n for n in lengths)})
    monkeypatch.setattr("jaxquark.calling.calls.time", clock)
    workers = dispatch.SERIAL._replace()
    monkeypatch.setattr(dispatch, "CHUNKS_PER_WORKER", 1)

    def f(x):
        lengths.append(np.size(x))
        return x

    Function(f, as_domain((0, 1)), Resources(workers))(np.linspace(0.1, 0.9, 2000)[:, None])
    assert len(lengths) - 4 <= most_calls and (fixed or max(lengths) == 4)


def test_exceptions_cross_from_a_process_as_they_are(processes):
    class Diverged(ArithmeticError):
        def __init__(self, steps, residual):
            super().__init__(f"{residual} after {steps} steps")
            self.steps, self.lock = steps, threading.Lock()

    def f(x):
        if np.any(x > 0.99):
            raise Diverged(7, 0.5)
        return x

    with pytest.raises(Diverged, match=r"^0.5 after 7 steps\nThis was raised by f\(0\.99") as e:
        jq.approximate(f, workers=processes.map)
    assert e.value.steps == 7 and ", in f\n" in str(e.value.__cause__)
    with pytest.raises(FileNotFoundError) as e:
        jq.approximate(lambda x: os.stat("no such table"), workers=processes.map)
    assert e.value.filename == "no such table"


def test_a_function_that_cannot_be_sent_is_named(processes):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent.*lock.*ThreadPoolExecutor"):
        jq.approximate(lambda x: x + lock.locked(), workers=processes.map)


@pytest.mark.parametrize("workers", [0, -2, True, 2.5, "all", [map], lambda f, tasks: None])
def test_unusable_workers_are_refused(workers):
    with pytest.raises(ValueError, match="workers (must be|gave no result)"):
        jq.approximate(np.exp, workers=workers)


def test_pools_end_cleanly_start_no_backend_and_do_not_deadlock_after_a_fork():
    script = """
import multiprocessing, time, warnings
from concurrent.futures import ProcessPoolExecutor
import jax.numpy as jnp, numpy as np, pytest
import jaxquark as jq

def fails(x):
    import jax._src.xla_bridge as bridge
    assert not bridge.backends_are_initialized()
    if float(x) > 0.9:
        raise KeyError("mine")
    time.sleep(0.01)
    return float(x)

with pytest.raises(KeyError, match="mine"):
    jq.approximate(fails, workers=2)

jq.approximate(jnp.sin)
warnings.simplefilter("ignore")  # JAX warns of every fork
with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    assert jq.approximate(np.sin, sampling="frugal", workers=pool).converged
    for f in (jnp.sin, lambda x: float(jnp.cos(x))):
        with pytest.raises(RuntimeError, match="deadlock.*mp_context"):
            jq.approximate(f, (0, 1), workers=pool)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert (run.returncode, run.stderr) == (0, "")
