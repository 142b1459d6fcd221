"""Values that outlast a run."""

import math
import os
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxquark as jq
from jaxquark.calling.fingerprint import fingerprint

CHECK = 8 + 6  # the stored points that are evaluated again, and the trial
X = np.linspace(0.01, 0.99, 9)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "values.sqlite"


class Counted:
    """A function of one variable that records its points."""

    def __init__(self, f):
        self.f, self.points = f, []

    def __call__(self, x):
        self.points += np.ravel(x).tolist()
        return self.f(x)


def query(path, text):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(text).fetchall()


def stored(path):
    """By the documented format."""
    rows = query(path, "SELECT point, value FROM samples WHERE quantity = 'values'")
    return {np.frombuffer(x, "<f8")[0]: np.frombuffer(value, "<f8")[0] for x, value in rows}


def assert_same(a, b):
    assert (a.samples, a.error) == (b.samples, b.error)
    np.testing.assert_array_equal(a.indices, b.indices)
    np.testing.assert_array_equal(a.coefficients, b.coefficients)


def assert_refused(path, message, f=np.exp, *arguments, **options):
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(ValueError, match=f"{path.name}.*{message}"):
        jq.approximate(f, *arguments, cache=path, **options)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def test_a_second_run_only_checks_and_a_tighter_one_reuses(path):
    first, second, tighter = (Counted(np.sqrt) for _ in range(3))
    plain = jq.approximate(np.sqrt, (1e-3, 2))
    assert_same(jq.approximate(first, (1e-3, 2), cache=path), plain)
    assert stored(path) == {x: math.sqrt(x) for x in first.points}
    assert_same(jq.approximate(second, (1e-3, 2), cache=str(path)), plain)
    assert len(second.points) <= CHECK
    a = jq.approximate(tighter, (1e-3, 2), tol=1e-10, cache=path)
    assert_same(a, jq.approximate(np.sqrt, (1e-3, 2), tol=1e-10))
    assert len(set(tighter.points) & set(first.points)) <= CHECK
    assert len(tighter.points) < a.samples / 2


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (lambda x, y: np.array([[np.exp(1j * x * y)], [x]]), {"max_samples": 2000}),
        (lambda x: np.emath.sqrt(0.995 - x) ** 7, {}),
        (lambda x: np.where(np.asarray(x).view(int) % 997 == 0, np.nan, x), {}),
        (lambda x: jnp.square(x) + 1, {"norm": "H1"}),
        (lambda x: 1 / x, {"domain": jq.LogAxis(1, 1e9), "norm": "relative"}),
    ],
)
def test_all_kinds_of_values_come_back_as_they_were(f, options, path):
    plain = jq.approximate(f, **options)
    assert_same(jq.approximate(f, cache=path, **options), plain)
    count = query(path, "SELECT count(*) FROM samples")
    assert_same(jq.approximate(f, cache=path, **options), plain)
    assert query(path, "SELECT count(*) FROM samples") == count


KILLED = """
import math, os, signal, sys, jaxquark as jq
calls = 0
def f(x):
    global calls
    value = math.sqrt(x)
    if (calls := calls + 1) == 300:
        os.kill(os.getpid(), signal.SIGKILL)
    return value
jq.approximate(f, max_samples=1500, cache=sys.argv[1], cache_key="root")
"""


def test_a_killed_run_is_resumed(path):
    environment = os.environ | {"PYTHONPATH": str(Path(jq.__file__).parents[1])}
    run = subprocess.run([sys.executable, "-c", KILLED, path], env=environment)
    assert run.returncode == -signal.SIGKILL and len(before := stored(path)) == 299
    f, options = Counted(math.sqrt), {"tol": 1e-4, "max_samples": 1500}
    assert_same(
        jq.approximate(f, cache=path, cache_key="root", **options),
        jq.approximate(math.sqrt, **options),
    )
    assert sum(x in before for x in f.points) <= CHECK


def test_values_from_workers_are_kept_when_f_raises(path):
    def f(x):
        if len(counted.points) > 200:
            raise OSError("The licence server is down.")
        return math.exp(x)

    counted = Counted(f)
    with pytest.raises(OSError, match="licence"):
        jq.approximate(counted, cache=path, workers=map)
    assert stored(path) == {x: math.exp(x) for x in counted.points[:200]}


def test_runs_share_a_cache_at_the_same_time(path):
    def build(tol):
        return jq.approximate(lambda x: math.sqrt(x), tol=tol, max_samples=2000, cache=path)

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(build, [1e-3, 1e-4, 1e-4]))
    assert_same(results[1], jq.approximate(math.sqrt, tol=1e-4, max_samples=2000))
    assert all(value == math.sqrt(x) for x, value in stored(path).items())
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize(
    ("f", "domain", "message"),
    [
        (np.cos, (0, 1), "another function: it has"),
        (lambda x: np.exp(x) * (1 + 1e-8), (0, 1), "another function: it has"),
        (lambda x: np.exp(np.minimum(x, 0.99)), (0, 1), r"f\(0\.99"),
        (lambda x: np.where(x < 0.01, np.nan, np.exp(x)), (0, 1), "now nan"),
        (lambda x: np.exp(x) + 1e-9 * np.random.random() + x / 1e4, (0, 1), "it has"),
        (np.cos, (0.5, 3), "another function: it has"),
        (np.exp, (2, 3), "no point of this domain"),
        (lambda x, y: np.exp(x), None, "1 variable.*2 variable"),
        (lambda x: (np.exp(x), x), (0, 1), r"shape \(\).*shape \(2,\)"),
    ],
)
def test_the_cache_of_another_function_is_refused(f, domain, message, path):
    jq.approximate(np.exp, max_samples=500, cache=path)
    assert_refused(path, message, f, domain)


def test_a_change_in_a_tiny_tail_counts_in_the_relative_norm(path):
    jq.approximate(np.exp, (-50, 0), norm="relative", max_samples=500, cache=path)
    assert_refused(path, "it has", lambda x: np.exp(x) + 1e-22, (-50, 0), norm="relative")


def test_rounding_noise_and_a_wider_domain_are_no_other_function(path):
    random = np.random.default_rng(0)

    def noisy(x):
        return np.exp(x) + 1e-8 * random.normal(size=np.shape(x))

    jq.approximate(np.exp, max_samples=500, cache=path, cache_key="exp")
    for f, end in [(lambda x: np.exp(x / 2) ** 2, 1), (np.exp, 2), (noisy, 1), (noisy, 1)]:
        a = jq.approximate(f, (0, end), tol=1e-5, max_samples=500, cache=path, cache_key="exp")
        np.testing.assert_allclose(a(X), np.exp(X), atol=2e-4)


@pytest.mark.parametrize("content", [b"", b"x,y\n1,2\n", b"SQLite format 3\0", bytes(5000)])
def test_another_file_is_refused(content, path):
    path.write_bytes(content)
    assert_refused(path, "did not write")


def test_another_database_is_refused(path):
    query(path, "PRAGMA journal_mode = WAL")
    query(path, "CREATE TABLE samples (point, value)")
    assert_refused(path, "did not write")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: query(path, "PRAGMA user_version = 2"), "version 2.*Upgrade"),
        (lambda path: path.chmod(0o444), "read-only"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "cannot be used"),
        (lambda path: query(path, "UPDATE samples SET value = x'00'"), "damaged"),
    ],
)
def test_a_cache_that_cannot_serve_is_refused(spoil, message, path):
    jq.approximate(np.exp, max_samples=500, cache=path)
    spoil(path)
    assert_refused(path, message)


def test_an_unusable_path_is_refused_before_f_is_called(tmp_path):
    f = Counted(np.exp)
    with pytest.raises(ValueError, match="is a folder"):
        jq.approximate(f, cache=tmp_path)
    with pytest.raises(ValueError, match="values.*folder that does not exist"):
        jq.approximate(f, cache=tmp_path / "missing" / "values")
    with pytest.raises(TypeError, match="cache must be a path"):
        jq.approximate(f, cache=True)
    assert not f.points and not list(tmp_path.iterdir())


def test_an_edited_function_is_refused_even_where_no_checked_point_shows_it(path):
    def with_a_pulse(start, height=1.0):
        return lambda x: np.sin(3 * x) + height * (abs(x - start) < 1e-3)

    jq.approximate(with_a_pulse(0.4, 0.0), sampling="frugal", cache=path)
    for f in (with_a_pulse(0.4), with_a_pulse(0.6, 0.0), lambda x: np.sin(3 * x)):
        assert_refused(path, "edited.*cache_key='code-", f)
    ((key,),) = query(path, "SELECT key FROM owner")
    same = Counted(lambda x: np.sin(3 * x))
    jq.approximate(same, sampling="frugal", cache=path, cache_key=key)
    assert len(same.points) <= CHECK


def test_a_key_names_the_function(path):
    key = "v'); DROP TABLE samples; --"
    jq.approximate(np.exp, cache=path, cache_key=key)
    assert query(path, "SELECT key FROM owner") == [(key,)]
    assert_refused(path, "cache_key", cache_key="v2")
    assert_refused(path, "cache_key")
    with pytest.raises(ValueError, match="Pass cache too"):
        jq.approximate(np.exp, cache_key="v2")
    with pytest.raises(TypeError, match="must be a name"):
        jq.approximate(np.exp, cache=path, cache_key=2)


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ("calls = 0", "# A comment.\n\ncalls = 7", True),
        ("global calls", '"A docstring."; global calls', True),
        ("WIDTH = 2", "WIDTH = 3", False),
        ("[1.0, 2.0]", "[1.0, 2.5]", False),
        ("y * WIDTH", "y / WIDTH", False),
        ("power=2", "power=3", False),
        ("np.sin", "np.cos", False),
        ("Model(0.5)", "Model(0.6)", False),
    ],
)
def test_the_fingerprint_follows_the_users_code_and_numbers(old, new, is_same):
    script = """
import functools, jax, numpy as np
WIDTH = 2
table = np.array([1.0, 2.0])
calls = 0
@jax.jit
def helper(y):
    return y * WIDTH
class Model:
    def __init__(self, rate):
        self.rate = rate
    def value(self, x, power):
        global calls
        calls += 1
        return np.sin(self.rate * helper(x) ** power) + table[0]
f = functools.partial(Model(0.5).value, power=2)
"""
    keys = []
    for text in (script, script.replace(old, new)):
        exec(text, names := {"__name__": "__main__"})
        keys.append(fingerprint(names["f"]))
    assert (keys[0] == keys[1]) == is_same


def test_a_reader_holds_up_neither_other_caches_nor_a_signal(path):
    def interrupt(*_):
        raise KeyboardInterrupt

    def build(file, end):
        return jq.approximate(np.exp, (0, end), sampling="frugal", cache=file)

    build(path, 1)
    with closing(sqlite3.connect(path)) as reader, ThreadPoolExecutor(1) as pool:
        reader.executescript("BEGIN; SELECT * FROM samples;")
        waiting = pool.submit(build, path, 2)
        assert build(path.with_name("other.sqlite"), 1).converged
        before = signal.signal(signal.SIGALRM, interrupt)
        try:
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.3)
                build(path, 3)
        finally:
            signal.signal(signal.SIGALRM, before)
            is_waiting = not waiting.done()
            reader.rollback()
        assert is_waiting and waiting.result().converged
