"""Approximants with known values, made without the fitting pipeline."""

import itertools

import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from jaxquark import Approximant, Frame
from jaxquark.domain.box import as_domain
from jaxquark.fitting.outcome import Outcome
from jaxquark.formats.spaces import Space
from jaxquark.formats.terms import TermsFormat

ENRICHED = Frame(6, enriched=True)
BOX = [(-1, 3), (10, 12)]


def build(coefficients, rows, domain, frame=ENRICHED, outside="nan", **report):
    space = Space(frame, as_domain(domain), rows)
    return Approximant(jnp.asarray(coefficients), TermsFormat(space, outside), Outcome(**report))


def products(elements, axes):
    return np.array(list(itertools.product(elements, repeat=axes)))


def legendre(f, domain=(0, 1), degree=4, **options):
    """The Legendre series that interpolates f at the Gauss points."""
    sides, u, n = as_domain(domain), leggauss(degree + 1)[0], np.arange(degree + 1)
    analysis = np.linalg.inv(legvander(u, degree)) * ((n + 1) / np.sqrt(2 * n + 1))[:, None]
    values = f(*np.meshgrid(*(s.low + s.width * (u + 1) / 2 for s in sides), indexing="ij"))
    for axis in range(len(sides)):
        values = np.moveaxis(np.tensordot(analysis, values, (1, axis)), 0, axis)
    rows = products([(p, 0, 0, 2) for p in n], len(sides))
    return build(values.reshape(len(rows), *values.shape[len(sides) :]), rows, domain, **options)


def spline(f, domain=(0, 1), order=3, **options):
    """The least-squares fit by the paper's frame, with knots at the eighths."""
    frame, sides, t = Frame(order, coarsest_level=2), as_domain(domain), np.linspace(0, 1, 65)
    elements = [(0, 1, k, 0) for k in range(1 - order, 4)] + [(0, 2, k, 0) for k in range(4)]
    analysis = np.linalg.pinv(np.asarray(frame.evaluate(elements, t), float))
    values = f(*np.meshgrid(*(s.low + s.width * t for s in sides), indexing="ij"))
    for axis in range(len(sides)):
        values = np.moveaxis(np.tensordot(analysis, values, (1, axis)), 0, axis)
    return build(values.ravel(), products(elements, len(sides)), domain, frame, **options)


def rough(domain=BOX, terms=150, outputs=(), seed=0, depth=40, **options):
    """Random terms like those of a fit: polynomials, and splines that crowd toward 0 and 1/3."""
    rng, axes = np.random.default_rng(seed), len(as_domain(domain))
    elements = [(p, 0, 0, 2) for p in range(14)] + [(p, 2, 1, 0) for p in range(3)]
    elements += [(j % 3, j, -2, 1) for j in range(4, depth, 4)]
    elements += [(j % 2, j, 2**j // 3 - 2, 1) for j in range(3, depth, 6)]
    rows = rng.permutation(products(elements, axes))[:terms]
    decay = (2.0 ** -(rows[..., 1] + rows[..., 0] / 2)).prod(axis=1)
    coefficients = (rng.normal(size=(*outputs[::-1], len(rows))) * decay).T
    return build(coefficients, rows, domain, **options)


def term_by_term(a, *points, orders=(0, 0)):
    """The definition Σ c w⁻¹ ψ, at one-dimensional arrays of points."""
    terms = 1.0
    for axis, (x, (low, high)) in enumerate(zip(points, a.domain)):
        rows, which = np.unique(a.indices[:, axis], axis=0, return_inverse=True)
        values = np.asarray(a.frame.evaluate(rows, (x - low) / (high - low), orders[axis]))
        scales = (rows[:, 0] + 1) ** (a.frame.delta / 2) * (high - low) ** orders[axis]
        terms = terms * (values / scales)[:, which]
    return np.tensordot(terms, np.asarray(a.coefficients), 1)


def scattered(a, count, seed=1):
    """Random points of the domain, half of them close to its lower ends."""
    t = np.random.default_rng(seed).random((len(a.domain), count))
    t[:, ::2] **= 12
    return [low + (high - low) * row for row, (low, high) in zip(t, a.domain)]
