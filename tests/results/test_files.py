import copy
import io
import json
import pickle
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxquark as jq
from jaxquark.fitting.outcome import Outcome
from jaxquark.results import archive, files
from tests.results.examples import BOX, build, legendre, rough, spline

FIXTURES = Path(__file__).parent / "files"
RELEASED = json.loads((FIXTURES / "528f11a" / "expected.json").read_text())
REPORT = {"error": 1e-9, "max_error": 3e-8, "converged": True, "samples": 1234}


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    assert (a.frame, a.domain) == (b.frame, b.domain)
    assert_array_equal(a.indices, b.indices)
    assert_array_equal(a.coefficients, b.coefficients, strict=True)
    assert [getattr(a, name) for name in REPORT] == [getattr(b, name) for name in REPORT]


@pytest.fixture
def saved(tmp_path):
    rough(terms=12, **REPORT).save(tmp_path / "saved.npz")
    return tmp_path / "saved.npz"


def rewrite(path, header=None, **changes):
    """Change a file as another program would that knows the format, checksum and all."""
    arrays = dict(np.load(path)) | changes
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    arrays["header"] = np.frombuffer(text.encode(), np.uint8)
    del arrays["sha256"]
    np.savez(path, **arrays, sha256=archive.digest(arrays))


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    sides=st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(1e-3, 1e9)), min_size=1, max_size=2),
    terms=st.sampled_from([0, 1, 20]),
    outputs=st.sampled_from([(), (2, 3)]),
    scale=st.sampled_from([1e-200, 1j, 1e200]),
    outside=st.sampled_from(["nan", "clamp", "extrapolate"]),
    report=st.sampled_from([{}, REPORT, {"error": np.inf, "converged": False}]),
)
def test_round_trips(tmp_path_factory, sides, terms, outputs, scale, outside, report):
    domain = [(low, low + width) for low, width in sides]
    a = rough(domain, terms, outputs)
    a = build(np.asarray(a.coefficients) * scale, a.indices, domain, outside=outside, **report)
    path = tmp_path_factory.mktemp("trip") / "any name"
    a.save(str(path))
    for twin in jq.load(path), pickle.loads(pickle.dumps(a)), copy.copy(a), copy.deepcopy(a):
        assert_same(a, twin)


def test_files_of_version_1_still_open():
    x = np.linspace(0, 1, 11)
    paper = jq.load(FIXTURES / "version_1_paper.npz")
    assert paper.frame == jq.Frame(3, coarsest_level=2)
    assert_allclose(paper(np.r_[x, 2]), np.abs(np.r_[x, 1] - 3 / 8) * (np.r_[x, 1] - 3 / 8))
    enriched = jq.load(FIXTURES / "version_1_enriched.npz")
    x, y = 4 * x[:, None] - 1, 10 + 2 * x
    assert_allclose(enriched(x, y), np.sqrt(x + 1) ** 3 * np.exp(1j * y), atol=1e-3)
    assert enriched.converged is True and enriched.error < 1e-6
    assert set(enriched.indices[..., 3].ravel()) >= {1, 2}


def test_the_quarklets_of_version_1_keep_their_scale_and_sign():
    values_when_saved = [3.111672074672, 1.690023991642, -1.77416544859, 1.13763560788]
    a = jq.load(FIXTURES / "version_1_quarklets.npz")
    assert_allclose(a([0.01, 0.3, 0.47, 0.9]), values_when_saved, rtol=0, atol=1e-11)


def test_terms_of_version_2_keep_their_kinds_axes_and_link():
    a = jq.load(FIXTURES / "version_2_terms.npz")
    assert set(a.indices[..., 3].ravel()) >= set(range(5, 11)) and a.error_norm == "relative"
    assert a.domain == (jq.LogAxis(1, 100), jq.PeriodicAxis(0, 1))
    x, y = np.r_[np.geomspace(1, 100, 99), 2.99, 3, 3.01][:, None], np.linspace(-1, 1, 401)
    logarithm = (x >= 3) + np.exp(-30 * abs(x - 3)) + abs(x - 50) / 10
    assert_allclose(a(x, y), -np.exp(logarithm + 0.01 / (1.01 - np.cos(2 * np.pi * y))), rtol=1e-4)


@pytest.mark.parametrize("name", RELEASED)
def test_every_kind_of_file_that_release_528f11a_wrote_opens_whole(name):
    a, expected = jq.load(FIXTURES / "528f11a" / f"{name}.npz"), dict(RELEASED[name])
    assert isinstance(a, getattr(jq, expected.pop("type")))
    x = [np.array([0.13, 0.52, 0.97]) ** (n + 1) for n in range(len(a.domain))]
    assert_allclose([np.real(a(*x)), np.imag(a(*x))], expected.pop("values"), 1e-12, 1e-14)
    if (integral := expected.pop("integral")) is not None:
        found = a.map(lambda member: member.integral()) if "batch" in name else a.integral()
        assert_allclose([np.real(found), np.imag(found)], integral, 1e-12, 1e-14)
    assert {key: np.asarray(getattr(a, key)).tolist() for key in expected} == expected


def test_the_cache_that_release_528f11a_wrote_keeps_and_serves_its_values(tmp_path):
    path, asked = shutil.copy(FIXTURES / "528f11a" / "values.sqlite", tmp_path), []

    def stored():
        with closing(sqlite3.connect(path)) as database:
            return set(database.execute("SELECT point, value FROM samples"))

    before = stored()
    f = lambda x: asked.extend(np.ravel(x)) or np.exp(x)  # noqa: E731
    a = jq.approximate(f, (0, 1), cache=path, sampling="frugal", norm="L2")
    assert a(0.5) == pytest.approx(np.exp(0.5)) and before <= stored()
    assert len(set(asked)) < len(before) / 2


def test_hats_and_bubbles_of_version_3_keep_their_values_and_floor():
    a = jq.load(FIXTURES / "version_3_local.npz")
    assert set(a.indices[..., 3].ravel()) == {11, 12} and a.error_norm == "local"
    assert a.floor.shape == (2,) and 0 < a.floor[1] < 1e-6 * a.floor[0]
    x, y = np.r_[np.linspace(0, 2, 99), 0.699, 0.7][:, None], np.linspace(-1, 1, 41)
    exact = 1 + np.sqrt(x) + (x >= 0.7) * np.cos(2 * np.pi * y), 1e-9 * np.exp(5 * x + 0 * y)
    assert_allclose(a(x, y), np.stack(exact, -1), rtol=1e-3)


def test_the_header_is_strict_json_with_the_version(tmp_path):
    jq.approximate(np.tanh, (0, np.inf)).save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as file:
        assert json.loads(file["header"].tobytes(), parse_constant=pytest.fail)["version"] == 3
    assert jq.load(tmp_path / "a.npz")(np.inf) > 0.999


def test_indices_take_under_16_bytes_a_term(tmp_path):
    rng = np.random.default_rng(0)
    elements = [(rng.integers(3), j, rng.integers(2**j), 1) for j in rng.integers(20, 51, 2000)]
    rows = np.array(elements)[rng.integers(2000, size=(5000, 2))]
    for a in rough(terms=1, **REPORT), build(rng.random(5000), rows, BOX):
        a.save(tmp_path / "a.npz")
        assert (tmp_path / "a.npz").stat().st_size <= (8 + 16) * a.size + 4096


def test_a_batch_keeps_the_diagnostics_of_each_member(tmp_path):
    own, coefficients = rough(terms=5)._format, np.arange(30.0).reshape(2, 5, 3)
    report = Outcome(np.array([1e-7, np.nan]), np.ones(2), np.array([True, False]), 99)
    files.write(tmp_path / "b.npz", files.Record(coefficients, own, report, batch=True))
    record = files.read(tmp_path / "b.npz")
    assert (record.batch, record.format) == (True, own)
    assert_array_equal(record.coefficients, coefficients, strict=True)
    np.testing.assert_equal(vars(record.outcome), vars(report))


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def disk_full(stream, *_, **__):
        stream.write(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        rough().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_missing_paths_and_traced_coefficients(tmp_path):
    with pytest.raises(FileNotFoundError, match="create the folder"):
        rough().save(tmp_path / "missing" / "a.npz")
    with pytest.raises(FileNotFoundError):
        jq.load(tmp_path / "a.npz")
    with pytest.raises(TypeError, match="tracing"):
        jax.jit(lambda a: a.save(tmp_path / "a.npz"))(rough())


def test_cut_and_altered_files_load_the_same_or_are_refused(saved):
    original, content, rng = jq.load(saved), saved.read_bytes(), np.random.default_rng(0)
    damaged = [content[:end] for end in range(0, len(content), 7)]
    for place in range(len(content)):
        altered = bytearray(content)
        altered[place] ^= rng.integers(1, 256)
        damaged.append(altered)
    refused = 0
    for variant in damaged:
        saved.write_bytes(variant)
        try:
            assert_same(jq.load(saved), original)
        except ValueError as error:
            assert str(saved) in str(error)
            refused += 1
    assert refused > len(damaged) / 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p.write_text("x,y\n1,2\n"), "not a zip"),
        (lambda p: np.savez(p, x=np.ones(3)), "no jaxquark header"),
        (lambda p: np.savez(p, header=np.array([{}])), "does not hold numbers"),
        (lambda p: np.savez(p, **dict(np.load(p)) | {"error": 0.0}), "checksum"),
        (lambda p: np.savez_compressed(p, header=np.zeros(10**6)), "far more data"),
        (lambda p: rewrite(p, {"version": 4}), "version 4.*Upgrade"),
        (lambda p: rewrite(p, {"outside": "wrap"}), "wrap"),
        (lambda p: rewrite(p, {"domain": [[1, 0], [0, 1]]}), "reversed"),
        (lambda p: rewrite(p, {"domain": [[0, 1]]}), "do not fit 1 axes"),
        (lambda p: rewrite(p, {"frame": {"order": 10**9}}), "order"),
        (lambda p: rewrite(p, coefficients=np.ones(13)), "do not fit 12 terms"),
        (lambda p: rewrite(p, error=np.ones(12)), "error is an array"),
        (lambda p: rewrite(p, indices=np.tile([0, 0, 0, 99], (12, 2, 1))), "kind"),
        (lambda p: rewrite(p, indices=np.tile([10**9, 0, 0, 2], (12, 2, 1))), "1000000000"),
    ],
)
def test_foreign_newer_and_inconsistent_files(saved, change, message):
    change(saved)
    with pytest.raises(ValueError, match=f"saved.npz.*{message}"):
        jq.load(saved)


def test_an_absurd_shape_is_not_allocated(saved):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(saved, "w") as file:
        file.writestr("coefficients.npy", header.getvalue())
    with pytest.raises(ValueError, match="declares the shape"):
        jq.load(saved)


@pytest.mark.parametrize(
    ("scale", "error", "least", "most"),
    [
        (1, 1e-9, 2e-8, 1e-6),
        (1, None, None, None),
        (1e200, 0.01, np.inf, np.inf),
        (1e-200, 0.01, 1, 1.1),
    ],
    ids=["rounding", "unknown", "overflow", "underflow"],
)
def test_lost_accuracy_is_reported(tmp_path, scale, error, least, most):
    legendre(lambda x: scale * x**3, error=error, converged=True).save(tmp_path / "a.npz")
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        a = jq.load(tmp_path / "a.npz")
    assert a.converged is None
    assert a.error is None if error is None else least <= a.error <= most


def test_float32_is_silent_where_it_is_accurate_enough(tmp_path):
    spline(lambda x: x**2, error=1e-4).save(tmp_path / "a.npz")
    with jax.enable_x64(False):
        a = jq.load(tmp_path / "a.npz")
    assert (a.coefficients.dtype, a.error) == (np.float32, 1e-4)
    assert a(0.3) == pytest.approx(0.09, rel=1e-5)


def test_a_pickle_opens_in_a_new_process():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(0.5))"
    data = pickle.dumps(legendre(lambda x: x**3, error=1e-12))
    run = subprocess.run(
        [sys.executable, "-c", script], input=data, capture_output=True, check=True
    )
    assert float(run.stdout) == pytest.approx(0.125)
    assert b"jax_enable_x64" in run.stderr
