"""The devices that share a batch's members, whether in one process or in many."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxquark._util.arrays import capacity, pad_edge
from jaxquark._util.placement import default_device, spare_bytes

# A GPU needs far larger chunks to hide the launch of its kernels. It takes one of a CPU's for so
# many bytes of its memory, of which those in flight then fill about a fifth.
BYTES_PER_CHUNK = 2**28
IN_FLIGHT = 3  # chunks that are queued before the host waits for the oldest
SPLIT, COPIED = PartitionSpec("members"), PartitionSpec()


@dataclass(frozen=True)
class Devices:
    """All devices of a user's mesh in one row, whatever the names and types of its axes."""

    mesh: Mesh

    @classmethod
    def of(cls, mesh: Mesh | None) -> "Devices":
        if not isinstance(mesh, Mesh | None):
            raise TypeError(
                f'mesh must be like jax.make_mesh((jax.device_count(),), ("members",)); got '
                f"{mesh!r}."
            )
        devices = [default_device()] if mesh is None else mesh.devices.ravel()
        return cls(Mesh(np.array(devices), SPLIT[:]))

    def __len__(self) -> int:
        return self.mesh.size

    def chunk_size(self, members: int, affordable: int) -> int:
        """How many members to take at a time, if one CPU does best with so many.

        Each device gets a power of two, so that batches of any length share a few compilations.
        """
        if (device := self.mesh.local_devices[0]).platform != "cpu":
            affordable *= max(int(spare_bytes(device) / BYTES_PER_CHUNK), 1)
            affordable = int(self.agree(np.array([affordable]))[0])
        return len(self) * min(capacity(affordable // 2), capacity(math.ceil(members / len(self))))

    def in_chunks(
        self, launch: Callable[[np.ndarray], Any], members: np.ndarray, size: int
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Each chunk of members, and its results on the host. The last is padded while it runs."""
        queue: deque = deque()
        for first in range(0, len(members), size):
            chunk = members[first : first + size]
            queue.append((chunk, launch(pad_edge(chunk, size))))
            while len(queue) > (IN_FLIGHT if first + size < len(members) else 0):
                chunk, results = queue.popleft()
                yield chunk, jax.tree.map(itemgetter(slice(len(chunk))), self.fetch(results))

    def parallel(self, function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """A jitted `function(members, shared)` in which each device has its own members."""
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=(SPLIT, COPIED), out_specs=SPLIT, check_vma=False
        )
        return jax.jit(mapped)

    def put(self, arrays: Any, layout: PartitionSpec) -> Any:
        """Host arrays that every process has, on the devices."""
        sharding = NamedSharding(self.mesh, layout)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), arrays
        )

    def fetch(self, arrays: Any) -> Any:
        """Arrays from the devices, whole and on the host of every process."""
        return jax.device_get(_gather(self.mesh)(arrays) if self.mesh.is_multi_process else arrays)

    def agree(self, array: np.ndarray) -> np.ndarray:
        """The first process's array. Hosts may round differently, and must not part ways."""
        if not self.mesh.is_multi_process:
            return array
        length = self._first(np.array([len(array)], np.int32))[0]
        return self._first(np.resize(array, (length, *array.shape[1:]))) if length else array[:0]

    def _first(self, array: np.ndarray) -> np.ndarray:
        copies = np.tile(array.ravel().view(np.uint8), (len(self), 1))  # bytes pass in any mode
        return self.fetch(self.put(copies, SPLIT))[0].view(array.dtype).reshape(array.shape).copy()


@lru_cache
def _gather(mesh: Mesh) -> Callable[[Any], Any]:
    return jax.jit(lambda arrays: arrays, out_shardings=NamedSharding(mesh, COPIED))
