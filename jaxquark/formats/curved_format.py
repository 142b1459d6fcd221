"""The format of a result with curves: terms or a table on the grid of its trapezoids."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquark._util.placement import are_at_hand
from jaxquark.domain.axes import Domain
from jaxquark.domain.box import from_header, to_header
from jaxquark.domain.chain_rule import Orders
from jaxquark.domain.link import Link
from jaxquark.formats.evaluation import Kernel, Points
from jaxquark.formats.format import Arrays, Expansion, Format, Header, Operation
from jaxquark.formats.spaces import CurvedSpace
from jaxquark.formats.terms import TermsFormat, in_float64
from jaxquark.poly.arcs import Arc, Panels
from jaxquark.poly.dictionary import CACHED_AXES
from jaxquark.poly.trapezoids import Geometry, Trapezoids

ARRAYS = Trapezoids._fields[1:-1]  # that a file holds as they are


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CurvedKernel:
    """The map, and then a kernel on the grid. Derivatives are by forward mode through both."""

    straight: Kernel
    trapezoids: Trapezoids
    outside: str = field(metadata={"static": True})

    @property
    def footprint(self) -> int:
        return self.straight.footprint + self.trapezoids.series[0].size

    def is_defined(self, t: Points) -> Array | bool:
        """Where the policy outside the limits of y gives a value."""
        own = jax.tree.map(jnp.asarray, self.trapezoids)
        return own.is_inside(t) if own.limits and self.outside == "nan" else True

    def __call__(self, t: Points, wanted: tuple[Orders, ...], adjoint: bool) -> list[Array]:
        own = jax.lax.optimization_barrier(jax.tree.map(jnp.asarray, self.trapezoids))

        def inside(t: Points) -> Array:
            return self.straight(own.straightened(t), ((0, 0),), adjoint)[0]

        def derivative(orders: Orders, t: Points) -> Array:
            if any(orders):
                steps = np.arange(2) == np.flatnonzero(orders)[0]
                lower = partial(derivative, tuple((orders - steps).tolist()))
                return jax.jvp(lower, (t,), (tuple(map(jnp.full_like, t, steps)),))[1]
            nearest = own.nearest(t)
            if self.outside != "extrapolate":
                return inside(nearest)
            return jnp.add(*jax.jvp(inside, (nearest,), (tuple(map(jnp.subtract, t, nearest)),)))

        return [derivative(orders, t) for orders in wanted]


@dataclass(frozen=True)
class CurvedFormat(Format):
    """It is linear in its coefficients, as the format on the grid is, which has no link."""

    straight: Any
    domain: Domain
    geometry: Geometry
    outside: str = "nan"
    link: Link | None = None

    @classmethod
    def of(cls, space: CurvedSpace, outside: str) -> "CurvedFormat":
        return cls(
            TermsFormat(space.terms, "clamp"), space.domain, space.geometry, outside, space.link
        )

    @property
    def space(self) -> CurvedSpace:
        """Of terms."""
        return CurvedSpace(self.straight.space, self.domain, self.geometry, self.link)

    @property
    def is_widened(self) -> bool:
        return self.straight.is_widened

    def __len__(self) -> int:
        return len(self.straight)

    def describe(self) -> str:
        return f"{self.straight.describe()} along {len(self.geometry.arcs)} curve(s)"

    def kernel(self, coefficients: Array, count: int, wanted: tuple[Orders, ...]) -> Kernel:
        straight = self.straight.kernel(coefficients, count, ((0, 0),))
        return CurvedKernel(straight, _arrays(self.geometry, coefficients.dtype), self.outside)

    def values(self, data: Any, points: tuple, orders: Orders = (), grid: bool = False) -> Array:
        if self.is_widened and are_at_hand(data, points):
            return in_float64(self.values, data, points, orders, grid)
        return super().values(data, points, orders, grid)

    def expanded(self, data: Any) -> Expansion:
        return self._curved(self.straight.expanded(data))

    def norms(self, data: Any) -> Array:
        """Those on the grid, which are of the same order as the true ones."""
        return self.straight.norms(data)

    def constant(self, data: Any, values: Any) -> Expansion:
        return self._curved(self.straight.constant(data, values))

    def plus(self, data: Any, other: Expansion) -> Expansion:
        """With an expansion that has the same curves."""
        return self._curved(self.straight.plus(data, other._replace(space=other.space.terms)))

    def scaled(self, data: Any, operation: Operation, scalar: Any) -> Expansion:
        return self._curved(self.straight.scaled(data, operation, scalar))

    def _curved(self, terms: Expansion) -> Expansion:
        return terms._replace(space=CurvedSpace(terms.space, self.domain, self.geometry, self.link))

    def to_arrays(self, coefficients: np.ndarray, layout: Any) -> tuple[Header, Arrays]:
        header, arrays = self.straight.to_arrays(coefficients, layout)
        arcs, own = self.geometry.arcs, self.geometry.trapezoids
        named = {name: getattr(own, name) for name in ARRAYS} | dict(zip("xy", own.edges))
        named |= {f"limits_{name}": array for name, array in zip(Panels._fields, own.limits or ())}
        named |= {f"arc_{n}": arc.series for n, arc in enumerate(arcs)}
        header["curves"] = [{"error": arc.error, "gap": arc.gap} for arc in arcs]
        return header, arrays | {f"map_{name}": array for name, array in named.items()}

    @classmethod
    def around(cls, kind: Any, header: Header, arrays: Arrays) -> tuple[Format, np.ndarray, None]:
        """From a file, given the kind of format on the grid."""
        named = {name[4:]: array for name, array in arrays.items() if name.startswith("map_")}
        limits = [named[name] for n in Panels._fields if (name := f"limits_{n}") in named]
        fields = [(named["x"], named["y"]), *map(named.__getitem__, ARRAYS)]
        own = Trapezoids._make([*fields, Panels(*limits) if limits else None])
        arcs = (Arc(named[f"arc_{n}"], **entry) for n, entry in enumerate(header["curves"]))
        geometry, domain = Geometry(tuple(arcs), own), from_header(header["domain"])
        geometry.straightened(geometry.curved(np.full((1, 2), 0.3)))  # refuses what does not fit
        on_grid = {"domain": to_header(geometry.domain), "outside": "clamp", "link": None}
        straight, coefficients, _ = kind.from_arrays(header | on_grid, arrays)
        link = Link.from_header(header, coefficients.shape[1:])
        return cls(straight, domain, geometry, header["outside"], link), coefficients, None


@lru_cache(CACHED_AXES)
def _arrays(geometry: Geometry, dtype: np.dtype) -> Trapezoids:
    return geometry.trapezoids.in_precision(dtype)
