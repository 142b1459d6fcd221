"""The verb `approximate_batch`: from a family of functions to a batch."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquark._util.status import ConvergenceWarning, Status
from jaxquark.batch import Batch
from jaxquark.batch.devices import Devices
from jaxquark.batch.family import Family
from jaxquark.batch.search import Round, search
from jaxquark.fitting.outcome import Outcome
from jaxquark.fitting.settings import Settings
from jaxquark.formats.points import check_outside
from jaxquark.frame import Frame
from jaxquark.sampling.function import domain_of

# A batch gives up sooner than a single fit. Every member pays for every term, and a feature that
# moves with the parameter fills whole axes, whose choice takes the cube of their length.
MAX_TERMS = 20_000
MAX_CANDIDATES = {1: 12_000, 2: 5_000}  # by the number of axes
NAMED = 10  # members that a warning lists


def approximate_batch(
    f: Callable[..., Any],
    parameters: Any,
    domain: Any = None,
    *,
    tol: float | None = None,
    atol: float = 0,
    mesh: jax.sharding.Mesh | None = None,
    frame: Frame | None = None,
    outside: str = "nan",
    resolution: int | None = None,
    points: Any = None,
    max_terms: int | None = MAX_TERMS,
    max_samples: int | None = None,
    max_candidates: int | None = None,
    max_level: int | None = None,
    progress: bool | None = None,
) -> Batch:
    """Approximate f(parameter, ...) for each parameter, on one shared set of terms.

    Every member is verified against its own tolerance, max(tol·‖f‖, atol). Members that miss it,
    or are not finite, have `converged=False` and are named in a `ConvergenceWarning`.

    Args:
        f: A traceable f(parameter, x) or f(parameter, x, y), for one member at one point.
        parameters: An array or any pytree of arrays, each with a leading axis of members.
        mesh: The devices that share the members, in one process or in many. Every process
            passes the same arguments and gets the whole batch. By default one device.

    The other arguments are those of `approximate`. The limits apply to the choice of the terms.

    Example:
        >>> b = approximate_batch(lambda p, x: x**p, jnp.linspace(0.5, 2, 100), (0, 1), tol=1e-6)
        >>> len(b), bool(b.converged.all()), round(float(b[0](0.25)), 5)
        (100, True, 0.5)
    """
    check_outside(outside)
    box = domain_of(partial(f, None) if callable(f) else f, domain)
    settings = Settings.checked(
        box,
        tol=tol,
        atol=atol,
        frame=frame,
        resolution=resolution,
        points=points,
        max_terms=max_terms,
        max_samples=max_samples,
        max_candidates=MAX_CANDIDATES[len(box)] if max_candidates is None else max_candidates,
        max_level=max_level,
    )
    try:
        with jax.core.eval_context(), jax.set_mesh(None):
            result = search(Family(f, parameters), settings, Devices.of(mesh), progress)
    except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError) as cause:
        raise TypeError(
            "f or its parameters depend on a traced value, but choosing terms cannot be traced. "
            "Build the batch outside jit, vmap and grad, and use b[0].project(...) inside."
        ) from cause
    _warn_of_failures(result, settings)
    coefficients, distance, norm, largest = result.fits
    error: Any = distance.astype(float) / np.where(distance == 0, 1, np.maximum(norm, distance))
    converged: Any = result.shares <= 1
    outcome = Outcome(error, largest.astype(float), converged, norm=settings.norm)
    return Batch(jnp.asarray(coefficients), result.space, outside, outcome)


def _warn_of_failures(result: Round, settings: Settings) -> None:
    messages = []
    if (broken := np.isnan(result.shares)).any():
        messages.append(
            f"f is not finite for {_named(broken)}, whose coefficients are NaN. Check those "
            f"parameters, or shrink the domain."
        )
    if (missed := result.shares > 1).any():
        cause = "The members may differ too much to share terms. Raise tol, or split the batch."
        if result.status is Status.FLOAT32:
            cause = result.status.message(None)
        elif result.status:
            cause = f"{cause} On the shared terms: {result.status.message(settings.budget.limits)}"
        messages.append(
            f"The error is up to {result.shares[missed].max():.2g} times the tolerance for "
            f"{_named(missed)}. {cause}"
        )
    if messages:
        warnings.warn(" ".join(messages), ConvergenceWarning, stacklevel=3)


def _named(mask: np.ndarray) -> str:
    members = np.flatnonzero(mask).tolist()
    rest = f" and {len(members) - NAMED} more (see `converged`)" if len(members) > NAMED else ""
    return f"member{'s' * (len(members) > 1)} {', '.join(map(str, members[:NAMED]))}{rest}"
