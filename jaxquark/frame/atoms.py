"""Frame elements of one variable, packed into arrays that a jitted kernel evaluates."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.polynomial.legendre import leg2poly
from numpy.polynomial.polynomial import polyint

from jaxquark._util.arrays import capacity, module_of, pad
from jaxquark._util.precision import rounded_up
from jaxquark.frame import hats
from jaxquark.frame.indices import (
    BREAK_DEGREE,
    Kind,
    Rows,
    degrees,
    integrands,
    is_hat_or_bubble,
    is_on_segment,
    is_one_sided,
    is_polynomial,
    is_quark,
)
from jaxquark.frame.parameters import BREAK_BITS, FrameParameters
from jaxquark.frame.splines import Spline, boundary_count, bspline, quark, quarklet

POWERS = BREAK_DEGREE + 1  # and the most pieces

MAX_SPLINE_DEGREE = 40  # exact arithmetic takes about a second a quarklet here
MAX_POLYNOMIAL_DEGREE = 8191


def element(degree: int, j: int, k: int, kind: int) -> tuple[float, float, float, np.ndarray]:
    """The start and end of a row's spline, its cells for each unit of length, and its pieces."""
    place, pieces = k / 2**BREAK_BITS, _pieces(degree, kind)
    if kind in (Kind.SEGMENT, Kind.RISE):
        return j / 2**BREAK_BITS, place, 2**BREAK_BITS / (k - j), pieces
    length = len(pieces) / 2**j
    start = place if kind == Kind.AFTER else place - length
    return start, start + length, 2.0**j, pieces


@cache
def _pieces(degree: int, kind: int) -> np.ndarray:
    if kind == Kind.RISE:
        return np.array([[0.5, 0.5]])
    if kind == Kind.SEGMENT:  # the Legendre polynomials agree at the ends with those two below
        series = np.eye(degree + 1)[degree] - np.eye(degree + 1, k=-2)[degree]
        return leg2poly(series)[None]
    spline = bspline((0,) * (POWERS - degree) + tuple(range(1, degree + 2)))
    return (spline if kind == Kind.AFTER else spline.mirrored(0)).pieces.astype(float)


class Atoms(NamedTuple):
    """Each atom is a spline on equal cells, a blend of two Legendre polynomials, both, or a wave.

    Piece i of a spline is a polynomial in u from -1 to 1 on the cell that starts at
    `start + i / cells`. Its coefficients are `pieces[atom, i]`, with the constant first. The
    part of a spline below 0 wraps around to the upper end. Only a hat has unequal cells: its
    second piece reaches from its `knee` to its end.
    """

    cells: Float[np.ndarray, " n"]  # 2^level; 1 for a polynomial
    start: Float[np.ndarray, " n"]
    end: Float[np.ndarray, " n"]  # exact, as a spline may jump there; 1 for a polynomial
    beyond: Float[np.ndarray, " n"]  # the constant value from the end onward
    length: Float[np.ndarray, " n"]  # pieces in the support; 0 for a polynomial
    pieces: Float[np.ndarray, "n piece power"]
    legendre: np.ndarray  # the degree of the polynomial; -1 if there is none
    blend: Float[np.ndarray, "n 2"]  # its shares of the Legendre degrees p and max(p - 2, 0)
    wave: np.ndarray  # the p of a wave; 0 if there is none
    knee: Float[np.ndarray, " n"]  # infinite if there is none

    @property
    def later_cells(self) -> np.ndarray:
        """What `cells` is for the pieces after the first."""
        return np.where(self.knee < np.inf, 1 / (self.end - self.knee), self.cells)

    @property
    def knots(self) -> Float[np.ndarray, "n piece"]:
        """Where each piece starts. Those that are not in use start with the first."""
        steps = np.arange(self.pieces.shape[1])
        steps = steps * (steps < self.length[:, None])
        is_knee = (steps > 0) & (self.knee[:, None] < np.inf)
        return np.where(
            is_knee, self.knee[:, None], self.start[:, None] + steps / self.cells[:, None]
        )

    @property
    def polynomials(self) -> int:
        """How many Legendre polynomials the kernel must compute, rounded up to share kernels."""
        needed = int(self.legendre.max(initial=-1)) + 1
        return capacity(needed, 8) if needed else 0

    @property
    def frequencies(self) -> np.ndarray:
        """The periods that each wave has on the unit interval."""
        return (self.wave + 1) // 2

    @property
    def phases(self) -> np.ndarray:
        """A wave is √2 sin(2π · frequency · x + phase). Other atoms have 0 for both."""
        return np.where((self.wave > 0) & (self.wave % 2 == 0), np.pi / 2, 0)

    def blended(self, table: Float[Any, "*x degrees"]) -> Float[Any, "*x n"]:
        """The polynomials of the atoms that have one, given the orthonormal Legendre ones."""
        degrees, (own, lower) = self.legendre[self.legendre >= 0], self.blend[self.legendre >= 0].T
        return table[..., degrees] * own + table[..., np.maximum(degrees - 2, 0)] * lower

    def take(self, selection: np.ndarray | slice) -> "Atoms":
        return Atoms(*(field[selection] for field in self))


def pack(frame: FrameParameters, rows: Rows) -> Atoms:
    """The unweighted atoms of valid rows."""
    (rows, integrals), polynomial = integrands(rows), is_polynomial(rows)
    limits = np.where(polynomial, MAX_POLYNOMIAL_DEGREE, MAX_SPLINE_DEGREE)
    if np.any(degrees(rows) > limits):
        raise ValueError(
            f"Degree {rows[degrees(rows) > limits][0, 0]} cannot be evaluated: keep to "
            f"{MAX_SPLINE_DEGREE} for quarks and quarklets and {MAX_POLYNOMIAL_DEGREE} for "
            f"polynomials."
        )
    degree, level, kind, is_local = degrees(rows), rows[:, 1], rows[:, 3], is_hat_or_bubble(rows)
    quarks, at_break = is_quark(frame, rows), is_on_segment(rows) | is_one_sided(rows)
    is_dyadic = ~(polynomial | at_break | is_local)
    cells = 2.0 ** np.select(
        [~is_dyadic, quarks], [0, np.maximum(level, frame.coarsest_level)], level + 1
    )
    powers = frame.order + degree[is_dyadic].max(initial=0)
    powers = max(powers, POWERS * at_break.any(), degree[is_local].max(initial=0) + 1)
    longest = max(2 * (frame.order + frame.vanishing_moments - 1), POWERS * at_break.any())
    longest = 2 if is_local.any() and is_local.all() else longest
    pieces = np.zeros((len(rows), longest, powers))
    start, end, count = np.zeros(len(rows)), np.ones(len(rows)), np.zeros(len(rows))
    for n in np.flatnonzero(is_dyadic | at_break):
        if at_break[n]:
            start[n], end[n], cells[n], own = element(*rows[n].tolist())
        else:
            first, own = _spline(frame, bool(quarks[n]), int(cells[n]), *rows[n].tolist())
            start[n], end[n] = first / cells[n], (first + len(own)) / cells[n]
        pieces[n], count[n] = pad(own, longest, powers) * np.sqrt(cells[n]), len(own)
    ramp, rise, wave = (kind == k for k in (Kind.RAMP, Kind.RISE, Kind.WAVE))
    pieces[ramp] /= -np.sqrt(cells[ramp, None, None])
    pieces[rise] /= np.sqrt(cells[rise, None, None])
    legendre = np.select([polynomial & ~wave, ramp], [degree, 1], -1).astype(np.int32)
    legendre[integrals > 0] = -1
    blend = _blend(rows) * (legendre >= 0)[:, None]
    splines, knees = (cells, start, end, 1.0 * rise, count, pieces), np.full(len(rows), np.inf)
    atoms = Atoms(*splines, legendre, blend, degree * wave, knees)
    _write_hats_and_bubbles(atoms, rows, is_local)
    for done in range(integrals.max(initial=0)):
        atoms = _integrated(atoms, integrals > done)
    return atoms


def _write_hats_and_bubbles(atoms: Atoms, rows: Rows, at: np.ndarray) -> None:
    start, peak, end = hats.supports(rows[at]).T
    has_knee, series = (start < peak) & (peak < end), hats.to_powers(atoms.pieces.shape[2]).T
    atoms.start[at], atoms.end[at], atoms.length[at] = start, end, 1 + has_knee
    atoms.knee[at] = np.where(has_knee, peak, np.inf)
    atoms.cells[at] = 1 / (np.minimum(atoms.knee[at], end) - start)
    atoms.pieces[at, 0] = series[degrees(rows[at]) + (start < peak)]
    atoms.pieces[at, 1] = series[0] * has_knee[:, None]


def _integrated(atoms: Atoms, marked: np.ndarray) -> Atoms:
    """With the marked splines integrated from their starts to their ends."""
    pieces = np.pad(atoms.pieces, [(0, 0), (0, 0), (0, 1)])
    cells = np.where(np.arange(pieces.shape[1]), atoms.later_cells[:, None], atoms.cells[:, None])
    own = polyint(atoms.pieces, lbnd=-1, axis=2) / (2 * cells[..., None])
    totals = own.sum(axis=2)
    is_used = np.arange(totals.shape[1]) < atoms.length[:, None]
    own[..., 0] += is_used * (np.cumsum(totals, axis=1) - totals)
    pieces[marked] = own[marked]
    return atoms._replace(pieces=pieces, beyond=np.where(marked, totals.sum(axis=1), atoms.beyond))


def _blend(rows: Rows) -> np.ndarray:
    """Legendre polynomials are ±√(2p + 1) at the ends, where a lower one can cancel them."""
    degree, (_, _, shift, kind) = degrees(rows), rows.T
    sign = np.where((degree == 1) & (shift == 0), 1, -1) * (kind == Kind.PINNED)
    lower = sign * np.sqrt((2 * degree + 1) / (2 * np.maximum(degree - 2, 0) + 1))
    blend = np.c_[is_polynomial(rows), lower] / np.hypot(1, lower)[:, None]
    line = np.c_[np.sign(shift) / np.sqrt(12), np.full(len(rows), 0.5)]
    return np.where(kind[:, None] == Kind.RAMP, line, blend)


def _spline(frame: FrameParameters, is_quark: bool, cells: int, *row: int) -> Spline:
    """Any quark or quarklet is a translate of one on a level with few cells."""
    (degree, _, shift, kind), order, moments = row, frame.order, frame.vanishing_moments
    if kind == Kind.WRAPPED:
        return Spline(shift, _rounded_quark(order, degree, order, 0).pieces)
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
    first = rounded_up(np.where(atoms.start == 0, -np.inf, atoms.start % 1), dtype)
    stop = rounded_up(np.where(atoms.end == 1, np.inf, atoms.end), dtype)
    floats = atoms.cells, start, atoms.start - start, first, stop, atoms.beyond, atoms.length
    waves = np.c_[atoms.frequencies, atoms.phases][:, : 2 * atoms.wave.any()]
    has_knee, knee = atoms.knee < np.inf, rounded_up(atoms.knee, dtype)
    knees = np.c_[knee, np.where(has_knee, knee, 0) - np.where(has_knee, atoms.knee, 0)]
    knees = np.c_[knees, atoms.later_cells][:, : 3 * has_knee.any()]
    arrays = (array.astype(dtype) for array in (*floats, knees, atoms.pieces, waves, atoms.blend))
    return *arrays, atoms.legendre


@partial(jax.jit, static_argnames=("polynomials", "derivative"))
def kernel(arrays: tuple[Array, ...], x: Array, polynomials: int, derivative: int) -> Array:
    """The matrix of `evaluate`, by Horner's rule and a three-term recurrence."""
    *spline, waves, blend, legendre = arrays
    values = jax.vmap(partial(_piecewise, x, derivative), out_axes=1)(*spline)
    if polynomials > derivative:
        table = _legendre(x, polynomials, derivative)
        shares = [table[jnp.maximum(legendre - 2 * i, 0)] * blend[:, i, None] for i in (0, 1)]
        values += (shares[0] + shares[1]).T
    if waves.size:
        values += sines(x, waves[:, 0], waves[:, 1], derivative)
    return values


def sines(x: Any, frequencies: Any, phases: Any, derivative: int = 0) -> Float[Any, "m n"]:
    """A derivative of the waves, in NumPy or in JAX."""
    xp, rates = module_of(x), 2 * np.pi * frequencies[None]
    angles = 2 * np.pi * (x[:, None] * frequencies[None] % 1) + phases[None]
    return 2**0.5 * rates**derivative * xp.sin(angles + derivative % 4 * np.pi / 2)


def chosen_splines(
    arrays: tuple, own: Int[Array, "m n"], x: Float[Array, " m"], derivative: int
) -> Float[Array, "m n"]:
    """At each point, the splines of its own atoms. `arrays` are the operands up to the pieces."""
    *fields, pieces = arrays
    x = jnp.broadcast_to(x[:, None], own.shape)
    return _piecewise(x, derivative, *(field[own] for field in fields), pieces, own=(own,))


def _piecewise(x: Array, derivative: int, *atom: Array, own: tuple[Array, ...] = ()) -> Array:
    cells, start, rest, first, stop, beyond, count, knees, pieces = atom
    if derivative >= pieces.shape[-1]:
        return x * 0
    wraps, is_past = start < 0, x >= stop
    inside = jnp.where(wraps, (x >= first) | ~is_past, (x >= first) & ~is_past) & (count > 0)
    unwrapped, last = jnp.where(wraps & is_past, x - 1, x), jnp.maximum(count - 1, 0)
    t, least = (unwrapped - start - rest) * cells, 0 * last
    if knees.shape[-1]:
        knee, gap, later = jnp.moveaxis(knees, -1, 0)
        is_later = unwrapped >= knee
        t = jnp.where(is_later, 1 + (unwrapped - jnp.where(is_later, knee, 0) + gap) * later, t)
        cells, least = jnp.where(is_later, later, cells), jnp.where(is_later, last, 0)
        last = jnp.where(knee < np.inf, least, last)
    t = jnp.where(inside, t, 0)  # far away Horner's rule would overflow and spoil gradients
    piece = jnp.clip(jnp.floor(jax.lax.stop_gradient(t)), least, last)
    u, index = 2 * (t - piece) - 1, piece.astype(jnp.int32)
    for _ in range(derivative):
        powers = jnp.arange(1, pieces.shape[-1], dtype=x.dtype)
        pieces = pieces[..., 1:] * jnp.expand_dims(powers, range(pieces.ndim - 1))
    value = jnp.zeros_like(u)
    for coefficients in jnp.moveaxis(pieces, -1, 0)[::-1]:
        value = value * u + coefficients.at[*own, index].get(mode="clip")
    elsewhere = x * 0 if derivative else x * 0 + jnp.where(is_past, beyond, 0)
    return jnp.where(inside, times_power(value, 2 * cells, derivative), elsewhere)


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
