"""The option `cache`: values in an SQLite file, and whether they belong to a function.

docs/files.md has the format.
"""

import json
import math
import os
import struct
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxquark.calling.calls import written
from jaxquark.domain.axes import Domain
from jaxquark.poly.series import Points, Values

APPLICATION_ID, VERSION = int.from_bytes(b"jxqk"), 1
SCHEMA = f"""
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {VERSION};
    CREATE TABLE quantities (name TEXT PRIMARY KEY, variables INTEGER, shape TEXT);
    CREATE TABLE samples (
        quantity TEXT, point BLOB, value BLOB, PRIMARY KEY (quantity, point)
    ) WITHOUT ROWID;
"""
HEADER = struct.Struct(">16s44xi4xi")  # of an SQLite file: its mark, user_version, application_id
OWNER = "CREATE TABLE IF NOT EXISTS owner (key TEXT)"  # which the first caches lack
PATIENCE, PAUSE = 600, 0.02  # seconds: to wait for a locked file in all, and between attempts
KEYS_AT_A_TIME = 500  # old versions of SQLite take at most 999 parameters

# Closing a file drops all locks of the process on it, so no thread reads a header during a query.
_file_access = threading.Lock()

CHECKED = 8  # points; they reach the four corners of a rectangle, and its middle
# Rounding may change a value by this share of the tolerance, within these bounds.
ROUNDING_SHARE, ROUNDING = 0.01, (1e-13, 1e-9)
NOISE = 10  # times the largest difference between two calls of f: what its noise can explain
REMEDY = "Pass another path, or delete the file if f has changed. No cache_key allows for that."

T = TypeVar("T")


class Quantity(NamedTuple):
    """What is stored at each point: f's values, or those together with its gradient."""

    name: str
    variables: int
    shape: tuple[int, ...]


class Cache:
    """An open cache. A file that is none is refused before SQLite can touch it."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"cache must be a path, such as 'values.sqlite'; got {path!r}.")
        self._name, file = os.fspath(path), Path(path).expanduser().resolve()
        self._retried(lambda: self._open(file))

    def close(self) -> None:
        self._database.close()

    def refusal(self, reason: str, remedy: str = "Pass another path.") -> ValueError:
        return ValueError(f"The cache {self._name!r} {reason}. {remedy}")

    def key(self) -> str | None:
        """That of the function that it belongs to, if it has one yet."""

        def read() -> str | None:
            tables = self._database.execute("SELECT name FROM sqlite_master").fetchall()
            rows = self._database.execute("SELECT key FROM owner") if ("owner",) in tables else ()
            return next((key for (key,) in rows), None)

        return self._retried(read)

    def quantity(self, name: str) -> Quantity | None:
        query = "SELECT variables, shape FROM quantities WHERE name = ?"
        known = self._retried(lambda: self._database.execute(query, [name]).fetchone())
        return known and Quantity(name, known[0], tuple(json.loads(known[1])))

    def register(self, quantity: Quantity, points: Points, values: Values, key: str) -> bool:
        """Store the first values of a quantity. False if there is one of its name."""

        def write() -> bool:
            query = "INSERT OR IGNORE INTO quantities VALUES (?, ?, ?)"
            row = quantity.name, quantity.variables, json.dumps(quantity.shape)
            if is_new := bool(self._database.execute(query, row).rowcount):
                self._insert(quantity, points, values, key)
            return is_new

        return self._committed(write, True)

    def store(
        self, quantity: Quantity, points: Points, values: Values, key: str = "", flush: bool = True
    ) -> None:
        """Commit values, which then outlast the process. With `flush`, a power cut too."""
        self._committed(lambda: self._insert(quantity, points, values, key), flush)

    def missing(self, quantity: Quantity, points: Points) -> Points:
        """The points that have no value yet, each once and in their order."""
        keys = list(dict.fromkeys(_keys(points)))
        found = self._select(quantity, keys)
        return _points([key for key in keys if key not in found], quantity)

    def values(self, quantity: Quantity, points: Points) -> Values:
        """The values at points that all have one."""
        found = self._select(quantity, keys := _keys(points))
        return self._rows([found[key] for key in keys], quantity)

    def everything(self, quantity: Quantity) -> tuple[Points, Values]:
        query = "SELECT point, value FROM samples WHERE quantity = ?"
        found = self._retried(lambda: dict(self._database.execute(query, [quantity.name])))
        return _points(list(found), quantity), self._rows(list(found.values()), quantity)

    def _open(self, file: Path) -> None:
        import sqlite3

        self._check_place(file)
        if not file.exists():
            _create(file)
        self._check_header(file)
        self._database = sqlite3.connect(file, timeout=0)

    def _insert(self, quantity: Quantity, points: Points, values: Values, key: str) -> None:
        blobs = map(np.ndarray.tobytes, values.astype(values.dtype.newbyteorder("<")))
        rows = ((quantity.name, point, blob) for point, blob in zip(_keys(points), blobs))
        self._database.executemany("INSERT OR IGNORE INTO samples VALUES (?, ?, ?)", rows)
        if key:
            self._database.execute(OWNER)
            query = "INSERT INTO owner SELECT ? WHERE NOT EXISTS (SELECT * FROM owner)"
            self._database.execute(query, [key])

    def _select(self, quantity: Quantity, keys: list[bytes]) -> dict[bytes, bytes]:
        query = "SELECT point, value FROM samples WHERE quantity = ? AND point IN ({})"

        def read(some: list[bytes]) -> list[tuple[bytes, bytes]]:
            marks = ", ".join("?" * len(some))
            return self._database.execute(query.format(marks), [quantity.name, *some]).fetchall()

        found: dict[bytes, bytes] = {}
        for start in range(0, len(keys), KEYS_AT_A_TIME):
            found.update(self._retried(partial(read, keys[start : start + KEYS_AT_A_TIME])))
        return found

    def _rows(self, blobs: list[bytes], quantity: Quantity) -> Values:
        outputs = math.prod(quantity.shape)
        types = {8 * outputs: "<f8", 16 * outputs: "<c16"}
        if any(len(blob) not in types for blob in blobs):
            raise self.refusal("is damaged: a value has the wrong length")
        return np.array([np.frombuffer(b, types[len(b)]) for b in blobs]).reshape(-1, outputs)

    def _committed(self, write: Callable[[], T], flush: bool) -> T:
        """With a rollback journal, only EXTRA makes a commit outlast a power cut."""

        def transaction() -> T:
            self._database.execute(f"PRAGMA synchronous = {'EXTRA' if flush else 'OFF'}")
            with self._database:
                self._database.execute("BEGIN EXCLUSIVE")
                return write()

        return self._retried(transaction)

    def _retried(self, access: Callable[[], T]) -> T:
        """Wait in Python while the file is locked, so that signals and other caches get through."""
        import sqlite3

        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                with _file_access:
                    return access()
            except (sqlite3.DatabaseError, OSError) as error:
                is_locked = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
                if not is_locked or time.monotonic() > deadline:
                    remedy = (
                        "Close the program that holds it." if is_locked else "Pass another path."
                    )
                    raise self.refusal(f"cannot be used: {error}", remedy) from error
            time.sleep(PAUSE)

    def _check_place(self, file: Path) -> None:
        if not file.parent.is_dir():
            raise self.refusal("is in a folder that does not exist", "Create the folder first.")
        if file.exists() and not file.is_file():
            raise self.refusal("is a folder or a device", "Pass the path of a file.")
        for place in filter(Path.exists, (file, file.parent)):  # the journal goes beside the file
            if not (os.access(place, os.W_OK) and place.stat().st_mode & 0o222):
                raise self.refusal(f"cannot be written, as {place} is read-only", "Use a copy.")

    def _check_header(self, file: Path) -> None:
        with file.open("rb") as stream:
            mark, version, application = HEADER.unpack(stream.read(HEADER.size).ljust(HEADER.size))
        if (mark, application) != (b"SQLite format 3\0", APPLICATION_ID):
            raise self.refusal(
                "is a file that jaxquark did not write as a cache",
                "Pass a path that does not exist yet, or that of an earlier cache.",
            )
        if version != VERSION:
            raise self.refusal(
                f"has the format version {version}, and this release reads version {VERSION}",
                "Upgrade jaxquark, or pass another path.",
            )


def _create(file: Path) -> None:
    """An empty cache appears at once and whole, unless another run has just made one."""
    import sqlite3

    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with closing(sqlite3.connect(draft)) as database:
            database.executescript(f"BEGIN; {SCHEMA} COMMIT;")
        try:
            os.link(draft, file)
        except OSError:  # it exists, or the file system has no links
            if not file.exists():
                draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _keys(points: Points) -> list[bytes]:
    return list(map(np.ndarray.tobytes, points.astype("<f8")))


def _points(keys: list[bytes], quantity: Quantity) -> Points:
    return np.frombuffer(b"".join(keys), "<f8").reshape(-1, quantity.variables).astype(float)


class Owner(NamedTuple):
    """The key of a function, and its tolerance, by which two of its values count as the same."""

    key: str = ""
    tol: float = 0
    is_relative: bool = False

    def slack(self, values: Values) -> np.ndarray:
        sizes = np.where(np.isfinite(values), abs(values), 0)
        typical = 0 if self.is_relative else np.median(sizes, axis=0)[None]
        return np.clip(ROUNDING_SHARE * self.tol, *ROUNDING) * (sizes + typical)


def claim(
    cache: Cache,
    quantity: Quantity,
    f: Callable[[Points], Values],
    domain: Domain,
    known: tuple[Points, Values],
    owner: Owner,
) -> None:
    """Add the known values of f to the cache, or refuse it unchanged if it is not that of f."""
    key = cache.key() or owner.key
    if key == owner.key and cache.register(quantity, *known, key):
        return
    if theirs := cache.quantity(quantity.name):
        _check_values(cache, quantity, theirs, f, domain, known, owner)
    if key != owner.key:
        raise cache.refusal(
            f"belongs to another function, or f has been edited: its key is {key!r}, and that of "
            f"f is {owner.key!r}",
            f"If f still has the same values, pass cache_key={key!r}. If not, pass another path.",
        )
    cache.store(quantity, *known, key)


def _check_values(
    cache: Cache,
    quantity: Quantity,
    theirs: Quantity,
    f: Callable[[Points], Values],
    domain: Domain,
    known: tuple[Points, Values],
    owner: Owner,
) -> None:
    """Refuse a cache that f contradicts at a few of its points."""
    if theirs != quantity:
        raise cache.refusal(
            f"belongs to another function: one of {_described(theirs)}, where f is one of "
            f"{_described(quantity)}",
            REMEDY,
        )
    points, values = cache.everything(quantity)
    inside = np.all([(x > side.low) & (x < side.high) for side, x in zip(domain, points.T)], axis=0)
    if not inside.any():
        raise cache.refusal("holds no point of this domain, so it may belong to another function")
    points = points[inside][_spread(points[inside], values[inside], domain)]
    now = f(points)
    if not len(cache.missing(quantity, known[0])):
        points, now = np.r_[points, known[0]], np.r_[now, known[1]]
    stored = cache.values(quantity, points)
    excess = _distances(now, stored) - owner.slack(stored)
    if (excess > 0).any():
        noise = _distances(now[:CHECKED], f(points[:CHECKED]))
        excess -= NOISE * np.where(np.isfinite(noise), noise, 0).max(axis=0, keepdims=True)
    if (excess > 0).any():
        row, output = np.unravel_index(excess.argmax(), excess.shape)
        raise cache.refusal(
            f"belongs to another function: it has {stored[row, output]} for "
            f"{written(points[row])}, which is now {now[row, output]}",
            REMEDY,
        )


def _described(quantity: Quantity) -> str:
    return f"{quantity.variables} variable(s) with values of the shape {quantity.shape}"


def _spread(points: Points, values: Values, domain: Domain) -> list[int]:
    """The index of the largest value, and then always that of the farthest point."""
    t = np.stack([side.to_unit(x) for side, x in zip(domain, points.T)], axis=1)
    chosen = [int(np.where(np.isfinite(values), abs(values), 0).max(axis=1).argmax())]
    gaps = np.full(len(t), np.inf)
    while len(chosen) < min(CHECKED, len(t)):
        gaps = np.minimum(gaps, np.linalg.norm(t - t[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    return chosen


def _distances(a: Values, b: Values) -> np.ndarray:
    """Values that are not finite are equal to each other, and infinitely far from the rest."""
    finite = np.isfinite(a), np.isfinite(b)
    with np.errstate(all="ignore"):
        return np.select([finite[0] & finite[1], finite[0] | finite[1]], [abs(a - b), np.inf], 0)
