"""Frame elements of one variable, packed into arrays that a jitted kernel evaluates."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquark._util.arrays import capacity, pad
from jaxquark.frame.indices import Kind, Rows, is_polynomial, is_quark
from jaxquark.frame.parameters import FrameParameters
from jaxquark.frame.quarklets import boundary_count, quarklet
from jaxquark.frame.splines import Spline, quark

MAX_SPLINE_DEGREE = 40  # exact arithmetic takes about a second a quarklet here
MAX_POLYNOMIAL_DEGREE = 4095


class Atoms(NamedTuple):
    """Each atom is a spline on equal cells, a blend of two Legendre polynomials, or their sum.

    Piece i of a spline is a polynomial in u from -1 to 1 on the cell that starts at
    `start + i / cells`. Its coefficients are `pieces[atom, i]`, with the constant first.
    """

    cells: Float[np.ndarray, " n"]  # 2^level; 1 for a polynomial
    start: Float[np.ndarray, " n"]
    length: Float[np.ndarray, " n"]  # pieces in the support; 0 for a polynomial
    pieces: Float[np.ndarray, "n piece power"]
    legendre: np.ndarray  # the degree of the polynomial; -1 if there is none
    blend: Float[np.ndarray, "n 2"]  # its shares of the Legendre degrees p and max(p - 2, 0)

    @property
    def end(self) -> np.ndarray:
        """Where the spline ends; 1 if there is none."""
        return np.where(self.length > 0, self.start + self.length / self.cells, 1.0)

    @property
    def polynomials(self) -> int:
        """How many Legendre polynomials the kernel must compute, rounded up to share kernels."""
        needed = int(self.legendre.max(initial=-1)) + 1
        return capacity(needed, 8) if needed else 0

    def blended(self, table: Float[np.ndarray, "*x degrees"]) -> Float[np.ndarray, "*x n"]:
        """The polynomials of the atoms that have one, given the orthonormal Legendre ones."""
        degrees, (own, lower) = self.legendre[self.legendre >= 0], self.blend[self.legendre >= 0].T
        return own * table[..., degrees] + lower * table[..., np.maximum(degrees - 2, 0)]

    def take(self, selection: np.ndarray | slice) -> "Atoms":
        return Atoms(*(field[selection] for field in self))


def pack(frame: FrameParameters, rows: Rows) -> Atoms:
    """The unweighted atoms of valid rows."""
    polynomial = is_polynomial(rows)
    limits = np.where(polynomial, MAX_POLYNOMIAL_DEGREE, MAX_SPLINE_DEGREE)
    if np.any(rows[:, 0] > limits):
        raise ValueError(
            f"Degree {rows[rows[:, 0] > limits][0, 0]} cannot be evaluated: keep to "
            f"{MAX_SPLINE_DEGREE} for quarks and quarklets and {MAX_POLYNOMIAL_DEGREE} for "
            f"polynomials."
        )
    quarks = is_quark(frame, rows)
    cells = 1 << np.where(quarks, np.maximum(rows[:, 1], frame.coarsest_level), rows[:, 1] + 1)
    cells[polynomial] = 1
    longest = 2 * (frame.order + frame.vanishing_moments - 1)
    powers = frame.order + rows[~polynomial, 0].max(initial=0)
    pieces = np.zeros((len(rows), longest, powers))
    first, count = np.zeros((2, len(rows)))
    for n in np.flatnonzero(~polynomial):
        spline = _spline(frame, bool(quarks[n]), int(rows[n, 0]), int(cells[n]), int(rows[n, 2]))
        first[n], count[n] = spline.first, len(spline.pieces)
        pieces[n] = pad(spline.pieces, longest, powers) * np.sqrt(cells[n])
    ramp = rows[:, 3] == Kind.RAMP
    pieces[ramp] /= -np.sqrt(cells[ramp, None, None])
    legendre = np.select([polynomial, ramp], [rows[:, 0], 1], -1).astype(np.int32)
    return Atoms(cells.astype(float), first / cells, count, pieces, legendre, _blend(rows))


def _blend(rows: Rows) -> np.ndarray:
    """Legendre polynomials are ±√(2p + 1) at the ends, where a lower one can cancel them."""
    degree, _, shift, kind = rows.T
    sign = np.where((degree == 1) & (shift == 0), 1, -1) * (kind == Kind.PINNED)
    lower = sign * np.sqrt((2 * degree + 1) / (2 * np.maximum(degree - 2, 0) + 1))
    blend = np.c_[is_polynomial(rows), lower] / np.hypot(1, lower)[:, None]
    line = np.c_[np.sign(shift) / np.sqrt(12), np.full(len(rows), 0.5)]
    return np.where(kind[:, None] == Kind.RAMP, line, blend)


def _spline(frame: FrameParameters, is_quark: bool, degree: int, cells: int, shift: int) -> Spline:
    """Any quark or quarklet is a translate of one on a level with few cells."""
    order, moments = frame.order, frame.vanishing_moments
    stride, boundary = (1, 0) if is_quark else (2, boundary_count(order, moments))
    few = min(cells, capacity(2 * (order + moments)))
    last_inner = cells - order if is_quark else cells // 2 - 1 - boundary
    moved = (cells - few) // stride if shift > last_inner else max(shift - boundary, 0)
    moved = moved if cells > few else 0
    if is_quark:
        spline = _rounded_quark(order, degree, few, shift - moved)
    else:
        spline = quarklet(order, moments, degree, few, shift - moved)
    return Spline(spline.first + stride * moved, spline.pieces)


@cache
def _rounded_quark(order: int, degree: int, cells: int, shift: int) -> Spline:
    first, pieces = quark(order, degree, cells, shift)
    return Spline(first, pieces.astype(float))


def evaluate(atoms: Atoms, x: Float[Array, " m"], derivative: int = 0) -> Float[Array, "m n"]:
    """The atoms at points of the unit interval, in the precision of `x`.

    At a knot a derivative is taken from the right, and at 1 from the left. Outside the interval
    the end pieces continue.
    """
    return kernel(operands(atoms, x.dtype), x, atoms.polynomials, derivative)


def operands(atoms: Atoms, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """What `kernel` reads. The start comes in two parts, as float32 cannot hold a deep one."""
    start = atoms.start.astype(dtype)
    floats = (atoms.cells, start, atoms.start - start, atoms.length, atoms.pieces)
    splines = (*(array.astype(dtype) for array in floats), atoms.end == 1)
    return *splines, atoms.legendre, atoms.blend.astype(dtype)


@partial(jax.jit, static_argnames=("polynomials", "derivative"))
def kernel(arrays: tuple[Array, ...], x: Array, polynomials: int, derivative: int) -> Array:
    """The matrix of `evaluate`, by Horner's rule and a three-term recurrence."""
    *spline, legendre, blend = arrays
    piecewise = partial(_piecewise, derivative=derivative)
    values = jax.vmap(piecewise, (None, 0, 0, 0, 0, 0, 0), 1)(x, *spline)
    if polynomials > derivative:
        table = _legendre(x, polynomials, derivative)
        shares = [table[jnp.maximum(legendre - 2 * i, 0)] * blend[:, i, None] for i in (0, 1)]
        values += (shares[0] + shares[1]).T
    return values


def _piecewise(
    x: Array,
    cells: Array,
    start: Array,
    rest: Array,
    count: Array,
    pieces: Array,
    at_end: Array,
    derivative: int,
) -> Array:
    if derivative >= pieces.shape[1]:
        return x * 0
    t = (x - start - rest) * cells
    inside = ((t >= 0) | (start == 0)) & ((t < count) | at_end) & (count > 0)
    t = jnp.where(inside, t, 0)  # far away Horner's rule would overflow and spoil gradients
    piece = jnp.clip(jnp.floor(jax.lax.stop_gradient(t)), 0, jnp.maximum(count - 1, 0))
    u, index = 2 * (t - piece) - 1, piece.astype(jnp.int32)
    for _ in range(derivative):
        pieces = pieces[:, 1:] * jnp.arange(1, pieces.shape[1], dtype=x.dtype)[None]
    value = jnp.zeros_like(u)
    for coefficients in pieces.T[::-1]:
        value = value * u + coefficients.at[index].get(mode="clip")
    return jnp.where(inside, times_power(value, 2 * cells, derivative), x * 0)


def times_power(values: Array, base: Array, exponent: int) -> Array:
    """values · base^exponent, where the power alone may overflow. Zero stays zero."""
    for part in filter(None, (exponent // 2, exponent - exponent // 2)):
        values = values * jnp.minimum(base**part, jnp.finfo(base.dtype).max)
    return values


def _legendre(x: Array, count: int, derivative: int) -> Float[Array, "count m"]:
    """A derivative of the first orthonormal Legendre polynomials on the unit interval.

    The k-th derivatives are Gegenbauer polynomials. Their recurrence starts at degree k, from the
    constant (2k)! / k!.
    """
    t, k = 2 * x - 1, derivative

    def step(last: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        lower, current = last
        higher = ((2 * n + 1) * t * current - (n + k) * lower) / (n + 1 - k)
        return (current, higher), current * jnp.sqrt(2 * n + 1)

    first = jnp.full_like(t, jnp.arange(k + 1, 2 * k + 1, dtype=x.dtype).prod())
    table = jax.lax.scan(step, (jnp.zeros_like(t), first), jnp.arange(k, count, dtype=x.dtype))[1]
    return jnp.pad(table, ((k, 0), (0, 0))) if k else table
