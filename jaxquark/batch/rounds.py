"""A tree for each member, in rounds of growing capacity that finished members leave."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquark._util.arrays import MAX_BYTES, check_memory
from jaxquark._util.progress import progress_bar
from jaxquark.batch.devices import COPIED, SPLIT, Devices
from jaxquark.batch.family import Family, Members
from jaxquark.hp.build import COPIES, Built, as_outputs, build
from jaxquark.hp.problem import Aim, Capacity, Problem
from jaxquark.sampling.traceable import Program
from jaxquark.tree.table import runs

FIRST_CELLS = 64  # enough for one point singularity at 1e-6; each further round compiles anew
GROWTH = 4  # so that the rounds before its last cost a member a third more at most
CHUNK_FLOATS = 2**18  # of results on each CPU device at a time
MOST_MEMBERS = 128  # on each CPU device at a time
RESULT_FLOATS = MAX_BYTES / 32  # that a round may add to the batch, which is copied a few times


class Trees(NamedTuple):
    """The members' results: the cells in use of one after the other, and each one's diagnostics."""

    built: Built
    counts: np.ndarray
    shape: tuple[int, ...]  # of the outputs
    last: Capacity  # that of the last round


def own_trees(
    family: Family, limit: Capacity, aim: Aim, devices: Devices, progress: bool | None
) -> Trees:
    """Build all members. Those whose tree outgrows a round's capacity start again in the next."""
    one = [
        jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype))
        for leaf in family.take(np.arange(1))
    ]
    program, constants = Program.of(family.member, one, len(limit.domain))
    constants = [
        c
        if isinstance(c, jax.Array) and jax.dtypes.issubdtype(c.dtype, jax.dtypes.prng_key)
        else np.asarray(c)
        for c in constants
    ]
    per_cell = limit._replace(cells=1).floats(program)
    waiting, cells, parts = np.arange(len(family)), FIRST_CELLS, []
    with progress_bar(progress, desc="adapt", total=len(family), unit="member") as bar:
        while len(waiting):
            most = min(limit.cells, max(int(RESULT_FLOATS / per_cell / len(waiting)), FIRST_CELLS))
            own = limit._replace(cells=min(cells, most))
            task = f"A member with {own.cells} cells and outputs of shape {program.shape}"
            check_memory(
                COPIES * own.floats(program), task, "Lower max_cells, or pass fewer outputs."
            )
            is_last = cells >= most
            shared = devices.put((constants, aim, np.array(is_last)), COPIED)
            size = devices.chunk_size(
                len(waiting), min(CHUNK_FLOATS // own.floats(program), MOST_MEMBERS)
            )
            kernel, unfinished = _compiled(devices, program, own), []
            for members, built in devices.in_chunks(
                lambda chunk, k=kernel, s=shared: k(devices.put(family.take(chunk), SPLIT), s),
                waiting,
                size,
            ):
                stays = built.needs_cells & (not is_last)
                unfinished.append(members[stays])
                parts.append(_in_use(members, built, ~stays))
                bar.update(int(np.sum(~stays)))
            waiting, cells = np.concatenate(unfinished), GROWTH * cells
    return Trees(*_in_order(parts, len(family)), program.shape, own)


def build_chunk(program: Program, capacity: Capacity, leaves: list, shared: tuple) -> Built:
    """The kernel of a round: grow, verify and trim the trees of some members in lockstep."""
    constants, aim, is_last = shared

    def member(own: list) -> Built:
        built = build(Problem(partial(program, constants, own), capacity, aim), settle=is_last)
        return built._replace(
            coefficients=as_outputs(built.coefficients, program.shape, program.is_complex)
        )

    return jax.vmap(member)(leaves)


@lru_cache(32)
def _compiled(
    devices: Devices, program: Program, capacity: Capacity
) -> Callable[[Any, Any], Built]:
    return devices.parallel(partial(build_chunk, program, capacity))


def _in_use(
    members: Members, built: Built, finished: np.ndarray
) -> tuple[Members, np.ndarray, Built]:
    """The finished members, their numbers of cells, and their results without padding."""
    used = (built.partition.degrees[..., 0] >= 0) & finished[:, None]
    rows = jax.tree.map(lambda array: array[used], built[:2])
    return (
        members[finished],
        used[finished].sum(axis=1),
        Built(*rows, *(a[finished] for a in built[2:])),
    )


def _in_order(
    parts: list[tuple[Members, np.ndarray, Built]], total: int
) -> tuple[Built, np.ndarray]:
    """Join the parts by member. Each is freed once it is copied."""
    counts = np.zeros(total, np.int64)
    for members, own, _ in parts:
        counts[members] = own
    starts, first = np.cumsum(counts) - counts, parts[0][2]
    lengths = Built(counts.sum(), counts.sum(), total, total, total)
    joined = jax.tree.map(
        lambda n, like: jax.tree.map(lambda a: np.empty((n, *a.shape[1:]), a.dtype), like),
        lengths,
        first,
    )
    while parts:
        members, own, built = parts.pop()
        member, cell = runs(own)
        places = [starts[members][member] + cell] * 5 + [members] * 3
        for whole, part, at in zip(jax.tree.leaves(joined), jax.tree.leaves(built), places):
            whole[at] = part
    return joined, counts
