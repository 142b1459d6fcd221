"""The static parts of our pytrees as JSON, so that `jax.export` can serialise functions of them."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxquark.axis.domain import from_header, to_header
from jaxquark.axis.map import AxisMap
from jaxquark.formats.link import Link
from jaxquark.formats.space import Space
from jaxquark.formats.terms import TermsPlan
from jaxquark.formats.train import TrainPlan
from jaxquark.formats.train_space import TrainBlock, TrainSpace
from jaxquark.frame import Frame

Class = TypeVar("Class", bound=type)

# All that reading can construct. Serialised functions hold these names.
_constructors: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "side": lambda text: from_header(json.loads(text))[0],
    "array": lambda entries, dtype, shape: np.array(entries, dtype).reshape(shape),
}


def static_types(*classes: type) -> None:
    """Admit dataclasses and named tuples to the static parts."""
    _constructors.update({cls.__name__: cls for cls in classes})


def exportable(cls: Class, unflatten: Callable[..., Any] | None = None) -> Class:
    """Register a pytree class. It needs `unflatten` only if JAX does not know it yet."""
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxquark.{cls.__name__}",
        serialize_auxdata=lambda static: json.dumps(_encode(static)).encode(),
        deserialize_auxdata=lambda text: _decode(json.loads(text)),
        from_children=unflatten,
    )
    return cls


def exportable_tuple(cls: type) -> None:
    """Register a named tuple of leaves."""
    jax.export.register_namedtuple_serialization(cls, serialized_name=f"jaxquark.{cls.__name__}")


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
        raise TypeError(f"{type(value).__name__} cannot be exported: pass it to static_types.")
    return {type(value).__name__: list(map(_encode, parts))}


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((name, parts),) = value.items()
    if name not in _constructors:
        raise ValueError(f"The exported function holds an unknown {name}. Upgrade jaxquark.")
    return _constructors[name](*map(_decode, parts))


static_types(AxisMap, Frame, Link, Space, TermsPlan, TrainBlock, TrainPlan, TrainSpace)
