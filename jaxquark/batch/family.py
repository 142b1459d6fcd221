"""A traceable function and the parameters of its members."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Number
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquark._util.labels import aligned
from jaxquark._util.precision import working_dtype
from jaxquark._util.status import IF_NOT_FINITE
from jaxquark.calling.tracing import Program, Values, sample
from jaxquark.domain.axes import Domain, without_breaks

Members = Int[np.ndarray, " n"]

FEATURES = 32  # numbers of a parameter that are looked at to tell members apart
NONE_FINITE = f"f is not finite on the domain for any of the parameters. {IF_NOT_FINITE}"


@dataclass(frozen=True)
class WideProgram:
    """A program that takes arguments of any precision, and points in float64.

    Its constants are the first arguments, so programs that differ only in those are equal.
    """

    program: Program
    domain: Domain
    constants: list = field(compare=False)

    def __call__(self, arguments: list, *point: Array) -> Array:
        jaxpr, axes = self.program.jaxpr, len(point)
        *types, dtype = (v.aval.dtype for v in (*jaxpr.constvars, *jaxpr.invars))
        own = [a if a.dtype == kind else a.astype(kind) for a, kind in zip(arguments, types)]
        x = (point[n].astype(dtype).clip(*self.domain[n].inside(dtype)) for n in range(axes))
        return self.program(own, *x)


class Family:
    """Holds the parameters on the host, as a list of leaves in the working precision."""

    def __init__(self, f: Callable[..., Any], parameters: Any) -> None:
        leaves, self._structure = jax.tree.flatten(parameters, _is_list_of_numbers)
        leaves = aligned({f"parameter {n}": leaf for n, leaf in enumerate(leaves)})
        self._f, self._key_types = f, [_key_type(leaf) for leaf in leaves]
        self._leaves = [_on_host(leaf) for leaf in leaves]
        lengths = {leaf.shape[:1] for leaf in self._leaves}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                f"parameters must be arrays that all have one entry for each member along their "
                f"first axis, and there must be a member; got the shapes "
                f"{[leaf.shape for leaf in self._leaves]}. Close over what all members share."
            )

    def __len__(self) -> int:
        return len(self._leaves[0])

    def take(self, members: Members) -> list[np.ndarray]:
        return [leaf[members] for leaf in self._leaves]

    def member(self, leaves: list[Any]) -> Callable[..., Any]:
        """The function of the variables alone, given one member's leaves."""
        leaves = [
            leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)
            for leaf, kind in zip(leaves, self._key_types)
        ]
        return partial(self._f, jax.tree.unflatten(self._structure, leaves))

    def program(self, axes: int) -> tuple[Program, list]:
        """f for one member at one point, and the arrays that it closes over, on the host."""
        program, constants = Program.of(self.member, [leaf[0, ...] for leaf in self._leaves], axes)
        return program, [c if _key_type(c) else np.asarray(c) for c in constants]

    def wide_program(self, domain: Domain) -> WideProgram:
        """The same in 64-bit mode, unless f would fail there, or draw other random numbers."""
        wide, found = copy.copy(self), None
        wide._leaves = widened(self.take(np.arange(1)))
        with jax.enable_x64(True), suppress(TypeError, ValueError):
            found = wide.program(len(domain))
        if found is None or "bit_width=64" in str(found[0].jaxpr):
            found = self.program(len(domain))
        return WideProgram(found[0], without_breaks(domain), found[1])

    def sample(self, leaves: list[Any], points: tuple) -> Values:
        """Some members on grids, with the members first."""
        return jax.vmap(lambda own: sample(self.member(own), points))(leaves)

    def spread(self, candidates: Members, count: int) -> Members:
        """The first candidate, and then each time the one farthest from all that are taken."""
        distances, taken = np.full(len(candidates), np.inf), [0]
        while len(taken) < min(count, len(candidates)):
            distances = np.minimum(distances, self.distances(candidates, candidates[taken[-1]]))
            distances[taken[-1]] = -1
            taken.append(int(np.argmax(distances)))
        return candidates[taken]

    def distances(self, members: Members, other: int) -> Float[np.ndarray, " n"]:
        """How unlike their parameters are to those of another."""
        return np.sum((self._ranks[members] - self._ranks[other]) ** 2, axis=1)

    @cached_property
    def _ranks(self) -> Float[np.ndarray, "members features"]:
        """Ranks, unlike values, do not depend on units or on the spacing of a parameter."""
        columns = np.hstack([leaf.reshape(len(self), -1)[:, :FEATURES] for leaf in self._leaves])
        return np.stack([np.searchsorted(np.sort(c), c) for c in columns.T], axis=1) / len(self)


def widened(leaves: list[np.ndarray]) -> list[np.ndarray]:
    """With their floats in 64 bits."""
    return [a.astype(np.result_type(a, float)) if a.dtype.kind in "fc" else a for a in leaves]


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list | range) and all(isinstance(item, Number) for item in node)


def _key_type(leaf: Any) -> Any:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_impl(leaf) if is_key else None


def _on_host(leaf: Any) -> np.ndarray:
    if np.ma.is_masked(leaf):
        raise ValueError("parameters has masked entries. Leave those members out, or fill in NaN.")
    array = np.asarray(leaf if _key_type(leaf) is None else jax.random.key_data(leaf))
    if array.dtype.kind in "OSUMm":
        raise TypeError(f"parameters must hold arrays of numbers; got {leaf!r}.")
    if array.dtype.kind in "fc":
        return array.astype(np.result_type(working_dtype(), 1j if array.dtype.kind == "c" else 1))
    return array
