"""A tree for each member, in rounds of growing capacity that finished members leave."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark._util.arrays import runs
from jaxquark._util.placement import HOST_BYTES
from jaxquark._util.progress import progress_bar
from jaxquark.batch.devices import COPIED, SPLIT, Devices
from jaxquark.batch.family import Family, Members
from jaxquark.calling.tracing import CACHED_PROGRAMS, Program
from jaxquark.traced.build import Built, build
from jaxquark.traced.problem import Capacity, TracedAim, TracedProblem

FIRST_CELLS = 64  # enough for one point singularity at 1e-6; each further round compiles anew
GROWTH = 4  # so that the rounds before its last cost a member a third more at most
CHUNK_FLOATS, CHUNK_MEMBERS = 2**18, 128  # on each CPU device at a time, at most
RESULT_FLOATS = HOST_BYTES / 32  # that a round may add to the batch, which is copied a few times


class Finished(NamedTuple):
    """Some members, their numbers of cells, and their results without the rows not in use."""

    members: Members
    counts: np.ndarray
    built: Built


def own_trees(
    family: Family, limit: Capacity, aim: TracedAim, devices: Devices, progress: bool | None
) -> tuple[Finished, Capacity]:
    """Build all members, and tell the capacity of the last round.

    A member whose tree outgrows a round starts again in the next, so no tree is kept in between.
    """
    program, constants = family.program(len(limit.domain))
    floats = limit._replace(cells=1).floats(program)
    waiting, cells, parts = np.arange(len(family)), FIRST_CELLS, []
    with progress_bar(progress, desc="adapt", total=len(family), unit="member") as bar:
        while len(waiting):
            most = min(limit.cells, max(int(RESULT_FLOATS / floats / len(waiting)), FIRST_CELLS))
            capacity, is_final = limit._replace(cells=min(cells, most)), np.array(cells >= most)
            shared, unfinished = (constants, aim, is_final), []
            for members, built in _round(family, waiting, program, capacity, shared, devices):
                stays = built.is_full & ~is_final
                unfinished.append(members[stays])
                parts.append(_finished(members, built, ~stays))
                bar.update(len(parts[-1].members))
            waiting, cells = np.concatenate(unfinished), GROWTH * cells
    return _joined(parts, len(family)), capacity


def build_chunk(program: Program, capacity: Capacity, leaves: list, shared: tuple) -> Built:
    """The kernel of a round: grow, verify and trim the trees of some members in lockstep."""
    constants, aim, is_final = shared

    def member(own: list) -> Built:
        return build(TracedProblem(program, constants + own, capacity, aim), is_final)

    return jax.vmap(member)(leaves)


def _round(
    family: Family,
    members: Members,
    program: Program,
    capacity: Capacity,
    shared: tuple,
    devices: Devices,
) -> Iterator[tuple[Members, Built]]:
    capacity.check_memory(program)
    size = devices.chunk_size(
        len(members), min(CHUNK_FLOATS // capacity.floats(program), CHUNK_MEMBERS)
    )
    kernel, shared = _compiled(devices, program, capacity), devices.put(shared, COPIED)

    def launch(chunk: Members) -> Built:
        return kernel(devices.put(family.take(chunk), SPLIT), shared)

    return devices.in_chunks(launch, members, size)


@lru_cache(CACHED_PROGRAMS)
def _compiled(devices: Devices, program: Program, capacity: Capacity) -> Callable[..., Built]:
    return devices.parallel(partial(build_chunk, program, capacity))


def _finished(members: Members, built: Built, is_done: np.ndarray) -> Finished:
    used = (built.partition.degrees[..., 0] >= 0) & is_done[:, None]
    own = jax.tree.map(lambda array, at: array[at], built, _by_array(built, used, is_done))
    return Finished(members[is_done], used[is_done].sum(axis=1), own)


def _joined(parts: list[Finished], total: int) -> Finished:
    """All parts in the order of the members. Each is freed once it is copied."""
    counts = np.zeros(total, np.int64)
    for part in parts:
        counts[part.members] = part.counts
    starts, like = np.cumsum(counts) - counts, parts[0].built
    whole = jax.tree.map(
        lambda a, n: np.empty((n, *a.shape[1:]), a.dtype),
        like,
        _by_array(like, counts.sum(), total),
    )
    while parts:
        members, own, built = parts.pop()
        member, cell = runs(own)
        places = _by_array(built, starts[members][member] + cell, members)
        jax.tree.map(np.ndarray.__setitem__, whole, places, built)
    return Finished(np.arange(total), counts, whole)


def _by_array(built: Built, cells: Any, members: Any) -> Built:
    """A value for each array of a result: `cells` if it has a row for each cell, else `members`."""
    partition = jax.tree.map(lambda _: cells, built.partition)
    return jax.tree.map(lambda _: members, built)._replace(partition=partition, coefficients=cells)
