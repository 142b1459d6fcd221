"""The verb `approximate_batch`: from a family of functions to a batch."""

import operator
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxquark._util.status import ConvergenceWarning, Status
from jaxquark.batch import Batch, PiecewiseBatch
from jaxquark.batch.devices import Devices
from jaxquark.batch.family import NONE_FINITE, Family
from jaxquark.batch.mean_square_terms import in_least_squares
from jaxquark.batch.own_trees import own_trees
from jaxquark.batch.representatives import on_an_overlay
from jaxquark.calling.function import domain_of
from jaxquark.domain.points import check_outside
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import Settings
from jaxquark.formats.cells import CellLayout, CellsFormat, PooledCells
from jaxquark.formats.terms import TermsFormat
from jaxquark.frame import Frame
from jaxquark.traced.problem import Capacity, TracedAim

# A batch gives up sooner than a single fit. Every member pays for every term, and a feature that
# moves with the parameter fills whole axes, whose choice takes the cube of their length.
MAX_TERMS = 20_000
# One function of a wide range can take that many hats and bubbles. So a pointwise batch may have
# those of a single fit, as long as the terms of all members are at most this many.
STORED = 10**8
MAX_CANDIDATES = {1: 12_000, 2: 5_000}  # by the number of axes
DEFAULT_CELLS = 1024  # more than in `adapt`, as a member pays only for those that it needs
NAMED = 10  # members that a warning lists


def approximate_batch(
    f: Callable[..., Any],
    parameters: Any,
    domain: Any = None,
    *,
    tol: float | None = None,
    atol: float = 0,
    norm: str | None = None,
    shared: bool = True,
    max_cells: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    frame: Frame | None = None,
    outside: str = "nan",
    resolution: int | None = None,
    points: Any = None,
    breaks: Any = None,
    max_terms: int | None = None,
    max_samples: int | None = None,
    max_candidates: int | None = None,
    max_level: int | None = None,
    progress: bool | None = None,
) -> Batch:
    """Approximate f(parameter, ...) for each parameter, on shared terms or on a tree for each.

    Every member is verified against its own tolerance, in `norm`. By default that is "local", as
    in `approximate`: the values of each member have correct digits, down to its own `floor`.
    Members that miss their tolerance, or are not finite, have `converged=False` and are named in a
    `ConvergenceWarning`. So do those whose floor is far higher than `approximate` would make it.

    Args:
        f: A traceable f(parameter, x) or f(parameter, x, y), for one member at one point.
        parameters: An array or any pytree of arrays, each with a leading axis of members.
        shared: True fits all members on one set of terms, which is smallest if they are rough in
            the same places. False builds each as `adapt` does, which follows features that move.
        norm: "local", "max", "relative" or "L2", which takes the fewest terms and is the default
            with a `frame`. There is no "H1".
        max_terms: The most shared terms. By default 20,000, and in the first three norms up to
            100,000 while all members together have at most 10⁸.
        max_cells: With `shared=False`, the most cells of one member. By default 1,024.
        mesh: The devices that share the members, in one process or in many. Every process
            passes the same arguments and gets the whole batch. By default one device.

    The other arguments are those of `approximate`. The limits apply to the choice of the terms.
    With `shared=False` there is no `frame`, `breaks`, `max_terms`, `max_samples` or
    `max_candidates`. Shared terms find only breaks that stay in place.

    Example:
        >>> import jax.numpy as jnp
        >>> b = approximate_batch(lambda s, x: jnp.exp(s * x), jnp.linspace(-1, 1, 100), (0, 20))
        >>> len(b), bool(b.converged.all()), f"{b[0](20):.3e}", f"{b[-1](5):.2f}"
        (100, True, '2.061e-09', '148.41')
    """
    check_outside(outside)
    box = domain_of(partial(f, None) if callable(f) else f, domain)
    settings = Settings.checked(
        box,
        tol=tol,
        atol=atol,
        frame=frame,
        norm=norm,
        resolution=resolution,
        points=points,
        breaks=breaks,
        max_terms=max_terms,
        max_samples=max_samples,
        max_candidates=MAX_CANDIDATES[len(box)] if max_candidates is None else max_candidates,
        max_level=max_level,
    )
    of_terms = {"frame": frame, "max_samples": max_samples, "max_candidates": max_candidates}
    if settings.norm.slopes:
        raise ValueError("A batch has no norm 'H1'. Use approximate for each member.")
    of_terms["breaks"] = None if breaks is False else breaks
    of_terms["max_terms"] = max_terms
    _check_unused(shared, {"max_cells": max_cells} if shared else of_terms)
    try:
        with jax.core.eval_context(), jax.set_mesh(None):
            family, devices = Family(f, parameters), Devices.of(mesh)
            if shared:
                most = min(STORED // len(family), settings.budget.limits.terms)
                terms = max_terms or max(MAX_TERMS, most * settings.norm.is_pointwise)
                settings = settings.with_limits(terms=int(terms))
                batch, miss = _on_shared_terms(family, settings, outside, devices, progress)
            else:
                capacity = Capacity.checked(settings, max_cells, DEFAULT_CELLS)
                batch, miss = _on_own_trees(family, settings, capacity, outside, devices, progress)
    except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError) as cause:
        remedy = "b[0].project(...)" if shared else "jax.vmap over adapt"
        raise TypeError(
            f"f or its parameters depend on a traced value, but a batch cannot be traced. "
            f"Build the batch outside jit, vmap and grad, or use {remedy} inside."
        ) from cause
    messages = [miss] if miss else []
    if (broken := np.isnan(batch.error)).any():
        messages.insert(
            0,
            f"f is not finite for {_named(broken)}, whose coefficients are NaN. Check those "
            f"parameters, or shrink the domain.",
        )
    if messages:
        warnings.warn(" ".join(messages), ConvergenceWarning, stacklevel=2)
    return batch


def _check_unused(shared: Any, options: dict[str, Any]) -> None:
    if not isinstance(shared, bool | np.bool_):
        raise TypeError(f"shared must be True or False; got {shared!r}.")
    for name, value in options.items():
        if value is not None:
            remedy = "Pass shared=False too" if shared else "Limit the members by max_cells"
            raise ValueError(
                f"{name} has no meaning with shared={shared}. {remedy}, or leave it out."
            )


def _on_shared_terms(
    family: Family, settings: Settings, outside: str, devices: Devices, progress: bool | None
) -> tuple[Batch, str | None]:
    """The batch, and what to say of the members that miss their tolerance."""
    fit = on_an_overlay if settings.norm.is_pointwise else in_least_squares
    space, coefficients, outcome, shares, status = fit(family, settings, devices, progress)
    batch, messages = Batch(jax.device_put(coefficients), TermsFormat(space, outside), outcome), []
    if (missed := shares > 1).any():
        worst = shares[missed].max()
        messages.append(f"The error is up to {worst:.2g} times the tolerance for {_named(missed)}.")
    if (shallow := (shares <= 1) & ~batch.converged).any():
        messages.append(
            f"Small values have fewer digits than approximate gives them (see `floor`) for "
            f"{_named(shallow)}."
        )
    if not messages:
        return batch, None
    cause = (
        "The members may differ too much to share terms. If a feature moves with the parameter, "
        "pass shared=False. Otherwise raise tol, or split the batch."
    )
    if status in (Status.ROOT, Status.FLOAT32):
        cause = status.message(None)
    elif status:
        cause = f"{cause} On the shared terms: {status.message(settings.budget.limits)}"
    return batch, " ".join([*messages, cause])


def _on_own_trees(
    family: Family,
    settings: Settings,
    capacity: Capacity,
    outside: str,
    devices: Devices,
    progress: bool | None,
) -> tuple[Batch, str | None]:
    """The same for a tree for each member."""
    (_, counts, built), last = own_trees(
        family, capacity, TracedAim.of(settings), devices, progress
    )
    shape = built.coefficients.shape[1 + settings.axes :]
    error: Any = built.error.astype(float)
    converged: Any = built.converged
    if np.isnan(error).all():
        raise ValueError(NONE_FINITE)
    plan = CellsFormat(settings.domain, outside, shape, capacity.norm)
    floor = None if built.floor is None else built.floor.astype(float)
    outcome = Outcome(error, converged=converged, norm=settings.norm, floor=floor)
    batch = PiecewiseBatch(
        built.coefficients, PooledCells(plan, counts), outcome, CellLayout(built.partition)
    )
    messages = []
    for is_full in (True, False):
        if (missed := ~converged & ~np.isnan(error) & (built.is_full == is_full)).any():
            member = np.argmax(np.where(missed, error, -1))
            cause = last.cause(is_full, jax.tree.map(operator.itemgetter(member), built.worst))
            if built.worst is not None and missed.sum() > 1:
                cause = f"{cause[:-1]} in member {member}."
            if is_full and last.cells < capacity.cells:
                cause = f"Memory allows them only {last.cells} cells each. Split the batch."
            messages.append(
                f"The relative error is up to {error[missed].max():.1e} for {_named(missed)}. "
                f"{cause}"
            )
    return batch._in_callers_mode(), " ".join(messages)


def _named(mask: np.ndarray) -> str:
    members = np.flatnonzero(mask).tolist()
    rest = f" and {len(members) - NAMED} more (see `converged`)" if len(members) > NAMED else ""
    return f"member{'s' * (len(members) > 1)} {', '.join(map(str, members[:NAMED]))}{rest}"
