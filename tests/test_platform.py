"""Threads, devices, JAX's debugging switches, export, and odd surroundings."""

import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import jaxquark as jq
from jaxquark._util import arrays, placement
from jaxquark._util.host import cpu_device, on_host
from jaxquark.batch.devices import Devices
from jaxquark.formats import evaluation
from jaxquark.frame import atoms
from jaxquark.pointwise import estimates
from tests.results.examples import legendre, rough, scattered

SQUARE = [(0, 1), (0, 1)]
PRODUCT = legendre(lambda x, y: x * x * y, SQUARE)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def check_blas_threads():
    """The first build to start is the first to end, so their scopes do not nest."""
    entered, left = threading.Event(), threading.Event()

    @on_host()
    def second():
        entered.set()
        assert left.wait(60)
        jq.approximate(np.sqrt, tol=1e-3)
        return blas_threads()

    with ThreadPoolExecutor(1) as pool:
        assert blas_threads() == {2}
        with on_host():
            assert blas_threads() == {1}
            seen = pool.submit(second)
            assert entered.wait(60)
        left.set()
        assert seen.result() == {1}
        assert blas_threads() == {2}


def in_new_process(check):
    """Run a function of this module where there are two devices and two BLAS threads."""
    code = f"import tests.test_platform as t; t.{check.__name__}()"
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "2"}
    root = os.path.dirname(os.path.dirname(__file__))
    subprocess.run([sys.executable, "-c", code], env=os.environ | settings, cwd=root, check=True)


@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS starts no more threads than there are cores")
def test_blas_threads_return_after_builds_that_overlap():
    in_new_process(check_blas_threads)


def check_the_devices_of_a_build():
    cpu, other = jax.devices()
    ours, theirs = set(), set()

    def spy(kernel, *arguments):
        values = kernel(*arguments)
        ours.add(jax.tree.leaves(values)[0].device)
        return values

    def f(x):
        values = jnp.sqrt(x)
        theirs.add(jnp.zeros(()).device)
        return values

    atoms.kernel, estimates._kernel = partial(spy, atoms.kernel), partial(spy, estimates._kernel)
    with jax.default_device(other):
        for norm in "local", "L2":
            a = jq.approximate(f, tol=1e-4, norm=norm)
            assert (ours, theirs, a.coefficients.device) == ({cpu}, {other}, other)
            ours.clear()


def test_a_build_runs_its_kernels_on_the_first_cpu_and_f_on_the_default_device():
    in_new_process(check_the_devices_of_a_build)


def check_placement():
    (first, second), other = jax.devices(), rough(SQUARE)
    x, there = jax.device_put((np.linspace(0, 1, 5), PRODUCT), second)
    table, batch = PRODUCT.tabulate(), jq.Batch(there.coefficients[None], there._format)
    with jax.transfer_guard("disallow"):
        results = [
            PRODUCT(x, 0.5),
            PRODUCT.on_grid(x, [0.5]),
            PRODUCT.derivative(1, 0)(0.5, x),
            PRODUCT.frame.evaluate(PRODUCT.indices[:, 0], x),
            table(x, x),
            jax.vmap(PRODUCT)(x, x),
            there(0.5, 0.5),
            there.on_grid([0.5], [0.5]),
            there.integral(),
            there.integral(axis=0),
            there.slice(x=0.5),
            there.norm(),
            1 - 2j * there + other,
            batch(0.5, 0.5),
            batch[0],
        ]
        assert PRODUCT(0.5, 0.5).device == first and not PRODUCT(0.5, 0.5).committed
    for n, array in enumerate(jax.tree.leaves(results)):
        assert array.device == second and array.committed, n
    assert jax.grad(lambda a: a(x, 0.5).sum())(PRODUCT).coefficients.device == second
    for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
        rows = jax.NamedSharding(jax.make_mesh((2,), ("i",), (kind,)), jax.P("i"))
        x = np.linspace(0, 1, 2000)
        spread = jax.device_put(x, rows)
        for call in PRODUCT, jax.jit(PRODUCT), table:
            assert call(spread, 1).devices() == {first, second}
            assert_allclose(call(spread, 1), x**2, atol=1e-9)
    with jax.set_mesh(rows.mesh):
        assert PRODUCT(spread, 1).sharding.is_equivalent_to(rows, 1)
        slopes = jax.jit(jax.grad(lambda a, x: a(x, 1).sum(), (0, 1)))(PRODUCT, spread)
    assert slopes[0].coefficients @ PRODUCT.coefficients == pytest.approx(x @ x)
    assert_allclose(slopes[1], 2 * x, atol=1e-9)


def test_eager_calls_follow_their_arguments():
    in_new_process(check_placement)


@pytest.mark.parametrize("bits", [32, 64])
def test_points_on_an_accelerator_stay_there(monkeypatch, bits):
    def on_the_host(*arguments, **options):
        raise AssertionError("The points were fetched.")

    with jax.enable_x64(bits == 64):
        a, x = jq.approximate(lambda x, y: np.sqrt(x + y)), jnp.linspace(0.1, 1, 300)
        results = a, a.tabulate(), jq.adapt(lambda x, y: jnp.sqrt(x + y), norm="L2", tol=1e-5)
        monkeypatch.setattr(placement, "_is_cpu", lambda device: False)
        monkeypatch.setattr(evaluation._primitive, "impl", on_the_host)
        for f in results:
            assert_allclose(f(x, 0.5), np.sqrt(x + 0.5), 2e-4)


def test_limits_and_chunks_follow_the_memory_of_an_accelerator(monkeypatch):
    def chunk(gigabytes):
        card = SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )
        monkeypatch.setattr(arrays, "default_device", lambda: card)
        mesh = SimpleNamespace(local_devices=[card], size=1, is_multi_process=False)
        return Devices(mesh).chunk_size(10**6, 128)

    assert (chunk(64), chunk(2)) == (2**14, 2**9)
    with pytest.raises(ValueError, match="about 5 GB of memory, and the limit is 2.15 GB"):
        jq.adapt(lambda x, y: x * y * jnp.ones(8), max_cells=2**16)


def test_a_build_warns_if_the_cpu_is_switched_off(monkeypatch):
    def local_devices(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with pytest.warns(UserWarning, match="leaves out the CPU.*,cpu"):
        assert cpu_device.__wrapped__() is None


def test_a_first_value_imports_nothing_heavy():
    value = "jq.approximate(lambda x, y: (x + y) ** 0.5)(0.3, 0.4)"
    code = f"import sys, jaxquark as jq; {value}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    heavy = {
        "optax",
        "loky",
        "sqlite3",
        "contourpy",
        "matplotlib",
        "jaxquark.elliptic",
        "jaxquark.data",
    }
    assert "jaxquark.pointwise" in loaded
    assert not loaded & (heavy | {f"scipy.{part}" for part in ("optimize", "stats", "interpolate")})


def check_blas_threads_of_scipy():
    """SciPy brings a BLAS of its own, which is loaded only after the first build."""
    jq.approximate(np.sqrt, tol=1e-3)
    seen = set()

    def factored(*arguments, **options):
        found = qr(*arguments, **options)
        seen.update(blas_threads())
        return found

    import scipy.linalg

    qr, scipy.linalg.qr = scipy.linalg.qr, factored
    jq.approximate(np.sqrt, tol=1e-3, norm="L2")
    assert seen == {1}


@pytest.mark.skipif(os.cpu_count() < 2, reason="BLAS starts no more threads than there are cores")
def test_the_limit_on_threads_holds_for_a_library_that_loads_late():
    in_new_process(check_blas_threads_of_scipy)


@pytest.fixture(scope="module")
def u():
    return jq.solve(2, (0, 1), tol=1e-6)


SWITCHES = {
    "debug_nans": lambda: jax.debug_nans(True),
    "strict promotion": lambda: jax.numpy_dtype_promotion("strict"),
}


@pytest.mark.parametrize("switch", SWITCHES.values(), ids=SWITCHES)
def test_debugging_switches_raise_no_false_alarm(switch, u):
    a, x = legendre(lambda x, y: x * y, [(1, 2), (1, 2)]), np.linspace(1, 2, 3)

    def integral(d):
        return jq.solve(2, terms=u, diffusion=d).integral()

    with switch():
        for call in a, a.tabulate():
            slopes = jax.grad(lambda a: a(x, 2).sum())(call)
            assert slopes.coefficients @ call.coefficients == pytest.approx(9)
        slopes = jax.grad(lambda a: a.on_grid(x, x).sum())(a)
        assert slopes.coefficients @ a.coefficients == pytest.approx(4.5**2)
        assert jax.grad(a)(1.5, 2.0) == pytest.approx(2)
        assert jax.grad(lambda s: (s * a).slice(y=2).integral())(1.0) == pytest.approx(3)
        assert_allclose(jax.value_and_grad(integral)(1.0), [1 / 6, -1 / 6])
        assert jq.approximate(np.sqrt, tol=1e-5)(0.25) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_complex_multiples_under_strict_promotion(transform):
    def values(a, n):
        b = (1j * a + a * n - np.float32(1)) / 2 + 0.5
        fitted = a.project(lambda x, y: b(x, y))
        return b(1, 1), b.on_grid([1], [1])[0, 0], 6 * b.integral(), fitted(1, 1), b.norm()

    with jax.numpy_dtype_promotion("strict"):
        found = transform(values)(PRODUCT, jnp.int32(2))
    assert_allclose(found, [1 + 0.5j] * 4 + [np.sqrt(1.25 / 15)])


def test_the_chunks_of_an_export_suit_its_platform():
    def chunk(platform):
        x = jax.ShapeDtypeStruct((10**6,), float)
        a = rough((0, 1), outside="extrapolate")
        text = jax.export.export(jax.jit(a), platforms=[platform])(x).mlir_module()
        return set(re.findall(r"dynamic_slice .*\(tensor<1000000xf64>.* -> tensor<(\d+)x", text))

    assert (chunk("cpu"), chunk("cuda")) == ({"512"}, {"65536"})


def test_an_export_takes_symbolic_shapes():
    def values(a, x, y):
        gradient = jax.grad(lambda a: a(x, y).sum())(a)
        return a(x[:, None], y), jax.vmap(jax.grad(a))(x, y), a.on_grid(x, y[:1]), gradient

    a, spec = rough(depth=8), jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(values))(a, spec, spec)
    for count in 3, 700:
        points = scattered(a, count)
        ours, theirs = (jax.tree.leaves(f(a, *points)) for f in (exported.call, values))
        for found, expected in zip(ours, theirs):
            assert_allclose(found, expected, atol=1e-10)


def test_an_export_with_our_pytrees_as_arguments_serialises():
    batch = jq.Batch(PRODUCT.coefficients[None], replace(PRODUCT._format, outside="clamp"))
    functions = PRODUCT, PRODUCT.derivative(1, 0), PRODUCT.tabulate(), batch
    exported = jax.export.export(jax.jit(lambda fs: ([f(0.5, 1).sum() for f in fs], 2 * fs[0])))
    restored = jax.export.deserialize(exported(functions).serialize())
    values, doubled = restored.call(functions)
    assert_allclose([*values, doubled(0.5, 1)], [0.25, 1, 0.25, 0.25, 0.5])
    with pytest.raises(ValueError, match="pytree structure"):
        restored.call((legendre(np.add, [(0, 1), (0, 2)]), *functions[1:]))


@pytest.mark.parametrize("progress", [None, True])
def test_a_build_needs_no_standard_error(monkeypatch, progress):
    monkeypatch.setattr(sys, "stderr", None)
    assert jq.approximate(np.exp, progress=progress)(0) == pytest.approx(1, abs=1e-5)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_save_replaces_only_regular_files(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (link := tmp_path / "link").symlink_to(pipe)
    for target in pipe, link, tmp_path:
        with pytest.raises(OSError, match="Save to a regular file"):
            PRODUCT.save(target)
    assert pipe.is_fifo() and sorted(tmp_path.iterdir()) == [link, pipe]


def test_save_names_a_type_that_no_file_holds(tmp_path):
    with pytest.raises(ValueError, match="bfloat16.*astype"):
        jax.tree.map(lambda c: c.astype(jnp.bfloat16), PRODUCT).save(tmp_path / "a.npz")


def aligned(size):
    """An array that JAX's CPU backend uses in place."""
    memory = np.full(size + 8, 0.5)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


def test_a_numpy_argument_may_change_after_the_call():
    a, x = legendre(lambda x: x), aligned(2**17)
    batch = jq.Batch(a.coefficients[None], a._format)
    _, pull_back = jax.vjp(lambda a: a(x).mean(), a)
    results = a(x), a.on_grid(x), batch(x), batch.map(lambda a, x: a(x), x[None])
    x[:] = 0.25
    assert pull_back(1.0)[0].coefficients @ a.coefficients == pytest.approx(0.5)
    for values in results:
        assert_allclose(values, 0.5)
