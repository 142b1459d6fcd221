"""Tests and doctests run on the CPU, in 64-bit mode, with one BLAS thread.

With JAXQUARK_TEST_PLATFORM=cuda they run on a GPU. The processes that they start stay on the CPU.
"""

import os
from importlib.metadata import version
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "Agg"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # pytest's workers share a GPU
# Compiling takes most of the tests' time, and these flags save two thirds of it. The manual's
# examples run without them.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".pytest_cache" / "jax"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)

if (PLATFORM := os.environ.get("JAXQUARK_TEST_PLATFORM", "cpu")) != "cpu":
    jax.config.update("jax_platforms", f"{PLATFORM},cpu")
    jax.devices(PLATFORM)  # which raises, where JAX would silently fall back to the CPU


@pytest.fixture(autouse=True, scope="module")
def bounded_code():
    """JAX keeps all compiled code, and Linux ends a process at 65,530 memory maps."""
    yield
    if len(jax.devices()[0].client.live_executables()) > 400:
        jax.clear_caches()


@pytest.fixture
def single_precision():
    """Run a test in JAX's default 32-bit mode."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[32, 64])
def default_tol(request):
    """Run a test in both modes, given the tolerance that each has by default."""
    with jax.enable_x64(request.param == 64):
        yield {32: 1e-4, 64: 1e-6}[request.param]


@pytest.fixture
def compilations():
    """A list that grows by one entry at each compilation."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert events.pop()
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
