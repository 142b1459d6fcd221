"""The key of the function that a cache belongs to: the user's, or a fingerprint of its code.

The fingerprint follows f through the user's own functions and objects. It covers their bytecode,
and the numbers, strings and arrays that they read. Of a library's function it takes only the name.
It leaves out what tends to be bookkeeping: lists and dicts, variables that f assigns to, and the
counts, limits, flags and paths that a closure or an object holds.
"""

import dis
import hashlib
import inspect
import math
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")


def key_of(f: Callable[..., Any], cache: Any, cache_key: Any) -> str:
    """Check the option `cache_key`, which defaults to the fingerprint."""
    if cache_key is None:
        return "" if cache is None else fingerprint(f)
    if not isinstance(cache_key, str) or not cache_key:
        raise TypeError(f"cache_key must be a name, such as 'v2'; got {cache_key!r}.")
    if cache is None:
        raise ValueError(
            "cache_key names the function of a cache. Pass cache too, or leave it out."
        )
    return cache_key


def fingerprint(f: Callable[..., Any]) -> str:
    """The same in every process, whatever the file, the line and the comments of f."""
    walk = _Walk()
    parts = list(walk.parts("", f))
    text = [part for name, part in parts if name not in walk.written]
    return "code-" + hashlib.sha256(repr(text).encode()).hexdigest()[:12]


class _Walk:
    """Yields descriptions of values, each with the name by which the code reaches it."""

    def __init__(self) -> None:
        self.written: set[str] = set()
        self._seen: dict[int, Any] = {}

    def parts(self, name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if value is None or isinstance(value, Number | str | bytes):
            yield name, repr(value)
        elif isinstance(value, np.ndarray | jax.Array):
            if value.dtype in map(np.dtype, np.typecodes["All"]) and value.dtype != object:
                yield name, hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        elif isinstance(value, tuple):
            for item in value:
                yield from self.parts(name, item)
        elif isinstance(value, frozenset):
            yield name, sorted(map(repr, value))
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            for own, inner in self._members(value):
                yield from self.parts(own, inner)

    def _members(self, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, CodeType):
            yield from self._of_code(value)
        elif isinstance(value, partial):
            yield "", (value.func, value.args, tuple(sorted(value.keywords.items())))
        elif isinstance(value, MethodType):
            yield "", (value.__func__, value.__self__)
        elif isinstance(value, FunctionType) and _is_users(value):
            yield from self._of_function(value)
        elif inspect.isclass(value) and _is_users(value):
            methods = (m for kind in value.__mro__ if _is_users(kind) for m in vars(kind).values())
            yield "", tuple(filter(inspect.isfunction, methods))
        elif not isinstance(value, ModuleType) and _is_users(type(value)):
            yield "", type(value)
            yield from _held(sorted(getattr(value, "__dict__", {}).items()))
        elif callable(value):
            yield "", getattr(value, "__name__", type(value).__name__)
            yield "", getattr(value, "__wrapped__", getattr(value, "coefficients", None))

    def _of_code(self, code: CodeType) -> Iterator[tuple[str, Any]]:
        """Constants count where they are used, which leaves out a docstring."""
        for step in dis.get_instructions(code):
            is_own = step.argval in code.co_cellvars if step.opname == "STORE_DEREF" else False
            if step.opname in STORES and code.co_name != "__init__" and not is_own:
                self.written.add(step.argval)
            if step.opname not in ("NOP", "EXTENDED_ARG"):
                is_named = step.opcode in (*dis.hasconst, *dis.hasname)
                constant = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else None
                yield "", (step.opname, step.argval if is_named else step.arg, constant)

    def _of_function(self, f: FunctionType) -> Iterator[tuple[str, Any]]:
        yield "", (f.__code__, f.__defaults__, tuple(sorted((f.__kwdefaults__ or {}).items())))
        names = _names(f.__code__)
        reached = [(name, f.__globals__[name]) for name in names if name in f.__globals__]
        for name, cell in zip(f.__code__.co_freevars, f.__closure__ or ()):
            with suppress(ValueError):  # of an empty cell
                reached += _held([(name, cell.cell_contents)])
        for name, value in reached:
            yield name, value
            if isinstance(value, ModuleType) and _is_users(value):
                yield from ((own, vars(value)[own]) for own in names if own in vars(value))


def _held(members: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    return [
        (name, value)
        for name, value in members
        if not (
            isinstance(value, int | str | None) or isinstance(value, float) and math.isinf(value)
        )
    ]


def _names(code: CodeType) -> list[str]:
    inner = (name for own in code.co_consts if isinstance(own, CodeType) for name in _names(own))
    return [*code.co_names, *inner]


def _is_users(thing: Any) -> bool:
    """Whether a function, a class or a module is defined outside of installed libraries."""
    if isinstance(thing, FunctionType):
        name, file = thing.__globals__.get("__name__", ""), thing.__code__.co_filename
    else:
        name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
        module = sys.modules.get(name)
        file = getattr(module, "__file__", None) or "<frozen" * bool(module)
    is_installed = name.partition(".")[0] == "jaxquark" or file.startswith((*LIBRARIES, "<frozen"))
    return name == "__main__" or not is_installed
