"""The static parts of our pytrees as JSON, so that `jax.export` can serialise functions of them."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxquark._util.arrays import Channels
from jaxquark.domain.axes import AxisMap
from jaxquark.domain.box import from_header, to_header
from jaxquark.domain.link import Link
from jaxquark.domain.norm import Norm
from jaxquark.formats.cells import CellLayout, CellsFormat, PooledCells
from jaxquark.formats.curved_format import CurvedFormat
from jaxquark.formats.partition import Partition
from jaxquark.formats.spaces import Space, TrainBlock, TrainSpace
from jaxquark.formats.tables import CellTable, MeshTable, PatchTable, TrainTable
from jaxquark.formats.terms import TermsFormat
from jaxquark.formats.trains import TrainFormat
from jaxquark.frame import Frame
from jaxquark.poly.arcs import Arc, Panels
from jaxquark.poly.mesh import Mesh
from jaxquark.poly.trapezoids import Geometry, Trapezoids

# All that reading can construct. Serialised functions hold these names.
_constructors: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "side": lambda text: from_header(json.loads(text))[0],
    "array": lambda entries, dtype, shape: np.array(entries, dtype).reshape(shape),
}


def _static_types(*classes: type) -> None:
    """Admit dataclasses and named tuples to the static parts."""
    _constructors.update({cls.__name__: cls for cls in classes})


def register(cls: Any) -> None:
    """Make a class a pytree that can be exported."""
    jax.tree_util.register_pytree_with_keys_class(cls)
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxquark.{cls.__name__}",
        serialize_auxdata=lambda static: json.dumps(_encode(static)).encode(),
        deserialize_auxdata=lambda text: _decode(json.loads(text)),
        from_children=cls.tree_unflatten,
    )


def _encode(value: Any) -> Any:
    """Plain values stay. Others become {constructor: arguments}."""
    if isinstance(value, np.ndarray):
        return {"array": [value.ravel().tolist(), value.dtype.name, value.shape]}
    if isinstance(value, AxisMap) and not value.is_plain:
        return {"side": [json.dumps(to_header((value,)))]}
    if dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, tuple):
        parts = list(value)
    else:
        return value.item() if isinstance(value, np.generic) else value
    if type(value).__name__ not in _constructors:
        raise TypeError(f"{type(value).__name__} cannot be exported: pass it to _static_types.")
    return {type(value).__name__: list(map(_encode, parts))}


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((name, parts),) = value.items()
    if name not in _constructors:
        raise ValueError(f"The exported function holds an unknown {name}. Upgrade jaxquark.")
    return _constructors[name](*map(_decode, parts))


_static_types(AxisMap, Channels, Frame, Link, Mesh, Norm, Space, TrainBlock, TrainSpace)
_static_types(CellsFormat, PooledCells, TermsFormat, TrainFormat)
_static_types(Arc, CurvedFormat, Geometry, Panels, Trapezoids)
_static_types(CellTable, MeshTable, PatchTable, TrainTable)
for leaves in CellLayout, Partition:
    jax.export.register_namedtuple_serialization(
        leaves, serialized_name=f"jaxquark.{leaves.__name__}"
    )
