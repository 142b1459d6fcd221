"""A user's indices, coefficients and limits, checked and reduced to what a tree needs."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxquark._util import options
from jaxquark.frame import Frame
from jaxquark.frame.atoms import MAX_POLYNOMIAL_DEGREE
from jaxquark.frame.indices import Rows, as_rows, degrees, owners, public_rows
from jaxquark.tree.nodes import RANGE, distinct


def limit(name: str, value: Any, least: int) -> float:
    """A user's limit on a count, or infinity for None."""
    return math.inf if value is None else options.count(name, value, least=least)


def allowed_error(tol: Any, total: float) -> float:
    """The squared error that a user's relative tolerance allows, or 0 for None."""
    if tol is None:
        return 0.0
    if not (is_scalar(tol, "iuf") and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a finite number from 0 up, such as 1e-6; got {tol!r}.")
    return float(tol) * (float(tol) * float(total))


def is_scalar(value: Any, kinds: str) -> bool:
    """Whether a value is one number of any of these NumPy kinds."""
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in kinds


class OwnedTerms(NamedTuple):
    dimension: int
    owner: Int[np.ndarray, "4 term"]  # j1, k1, j2, k2; one dimension uses the last two
    degree: Int[np.ndarray, " term"]  # p1 + p2
    energy: Float[np.ndarray, " term"]  # |c|² / 2^exponent
    exponent: int


def read_terms(indices: ArrayLike, coefficients: ArrayLike, frame: Frame) -> OwnedTerms:
    rows = _read_rows(indices, frame)
    count, dimension, _ = rows.shape
    owner = np.zeros((4, count), np.int64)
    owner[-2 * dimension :: 2], owner[1 - 2 * dimension :: 2] = (c.T for c in owners(frame, rows))
    return OwnedTerms(
        dimension, owner, degrees(rows).sum(axis=1), *_read_energies(coefficients, count)
    )


def _read_rows(indices: ArrayLike, frame: Frame) -> Rows:
    if not isinstance(frame, Frame):
        raise TypeError(f"frame must be the Frame that the indices refer to; got {frame!r}.")
    rows = as_rows(frame, indices)
    if rows.ndim == 2:
        rows = rows[:, None]
    if rows.ndim != 3 or rows.shape[1] not in (1, 2):
        raise ValueError(
            f"indices must have the shape (terms, axes, columns) with one or two axes; got "
            f"{np.shape(indices)}."
        )
    if (too_high := degrees(rows) > MAX_POLYNOMIAL_DEGREE).any():
        row = np.argwhere(too_high)[0, 0]
        raise ValueError(
            f"Row {row} of indices has the degree {degrees(rows[row]).max()}; keep to "
            f"{MAX_POLYNOMIAL_DEGREE} on each axis."
        )
    example, number = distinct(*np.concatenate(rows.T))
    if len(example) < len(rows):
        first, second = np.flatnonzero(number == np.bincount(number).argmax())[:2]
        raise ValueError(
            f"Row {second} of indices repeats row {first}, "
            f"{public_rows(frame, rows[first]).tolist()}. Add their coefficients and keep one row."
        )
    return rows


def _read_energies(coefficients: ArrayLike, count: int) -> tuple[np.ndarray, int]:
    values = np.asarray(coefficients)
    if not np.can_cast(values.dtype, np.clongdouble):
        raise TypeError(f"coefficients must be real or complex numbers; got {values.dtype}.")
    if values.shape[:1] != (count,):
        raise ValueError(
            f"coefficients must have one row for each of the {count} rows of indices; got the "
            f"shape {values.shape}."
        )
    values = values.reshape(count, values.size // max(count, 1))
    if np.iscomplexobj(values):
        values = np.hstack([values.real, values.imag])
    values = values.astype(float)
    if not (finite := np.isfinite(values).all(axis=1)).all():
        row = finite.argmin()
        raise ValueError(
            f"Row {row} of coefficients is not finite: {np.asarray(coefficients)[row]}. Remove "
            f"the term, or repair the computation that gave it."
        )
    shift = int(np.frexp(np.abs(values).max(initial=0))[1]) - RANGE // 2
    energy = np.square(np.ldexp(values, -shift)).sum(axis=1)
    # However small a coefficient is, a tree without error must hold it.
    return np.maximum(energy, values.any(axis=1) * 2.0**-RANGE), 2 * shift
