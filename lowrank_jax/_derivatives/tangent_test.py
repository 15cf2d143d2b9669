"""Test whether the derivative of the steps is that of the dense model.

Differentiating the steps gives the exact derivative of the computed solution, which suits an
optimiser best. But it sees only the perturbations that stay in the tangent space along that
solution. For any other, reverse mode must solve the adjoint equation, and forward mode warns.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._formats.base import AbstractFactors
from .._linalg import arrays
from .._linalg.basis import damping
from .._linalg.warning import warn_if
from .._terms.bodies import Multilinear
from .._terms.joint import Terms
from .._tracing.staging import TracedFunction
from .probe import any_true, samples
from .records import Adjoint, InputTangents
from .replay import Recording
from .steering import probe_along
from .thresholds import (
    FAR_FROM_DENSE,
    FEW_PARAMETERS,
    MOST_CROWDING,
    MOST_STEERED,
    noise_level,
    spare_level,
)

# About this many states of the tape are probed.
_VISITS = 6


def are_few(d_probe: TracedFunction | None, d_origin: Terms) -> bool:
    """True if these tangents move only a few numbers in the field, and not the start.

    Steering serves those. The adjoint would seldom run, and yet double the time to compile.
    """
    count = sum(x.size for x in jax.tree.leaves(d_probe))
    return count <= FEW_PARAMETERS and not jax.tree.leaves(d_origin)


def needs_adjoint(
    run: Recording, adjoint: Adjoint, inputs: InputTangents
) -> Bool[Array, ""]:
    """True if a differentiated input pushes Y out of the tangent space.

    Differentiating the steps misses that part. Only the structure of `inputs` is read.
    """
    assert inputs.adjoint is not None and isinstance(run.first, AbstractFactors)
    cautious = not are_few(inputs.probe, inputs.adjoint.origin)
    flags = list(_leaving(run, adjoint, inputs, cautious).values())
    for body in (term.body for x in inputs.adjoint.origin.parts for term in x.terms):
        # Moving vectors of the start can go anywhere. Moving weights alone leave the tangent
        # space only if some weight is next to zero.
        if jax.tree.leaves(body.rows if type(body) is Multilinear else body):
            return _follows_dense_model(run, adjoint)
        if jax.tree.leaves(body):
            flags.append(run.first.has_room(spare_level(run.first.dtype)))
    return any_true(flags) & _follows_dense_model(run, adjoint)


def warn_if_leaving(run: Recording, inputs: InputTangents, is_tangent: bool) -> None:
    """Warn of a forward-mode or second derivative that would need the adjoint equation.

    If `inputs` `is_tangent`, only its direction is tested. Otherwise it is zeros, and every
    direction that its structure allows is tested.
    """
    arrays_, rest = eqx.partition((run, inputs), eqx.is_array)
    run, inputs = eqx.combine(lax.stop_gradient(arrays_), rest)
    if (adjoint := run.program.adjoint) is None or inputs.adjoint is None:
        return
    moved = inputs.probe.parameters if inputs.probe else {}
    leaving = _leaving(run, adjoint, inputs, cautious=False)
    flags = [x & (not is_tangent or moved[key] != 0) for key, x in leaving.items()]
    if is_tangent and jax.tree.leaves(d_origin := inputs.adjoint.origin):
        assert isinstance(run.first, AbstractFactors)
        y = run.first.leading(jnp.asarray(0, run.first.norm().dtype))
        sample = lambda origin: samples(origin, y, y, jnp.zeros((), np.int32))
        _, change = eqx.filter_jvp(sample, (adjoint.origin,), (d_origin,))
        whole, normal, _ = map(arrays.frobenius, change)
        flags.append(normal > max(1e-3, noise_level(y.dtype)) * whole)
    warn_if(
        any_true(flags) & _follows_dense_model(run, adjoint),
        "This forward-mode or second derivative of `solve` may be far from the dense model's: "
        "the perturbation leaves the spaces of the solution. Use `jax.grad`, which solves the "
        "adjoint equation, or for a few parameters raise the rank.",
    )


def _follows_dense_model(run: Recording, adjoint: Adjoint) -> Bool[Array, ""]:
    """False if the rank cut much off the start or the solution.

    The dense model's gradient then says little of what was computed.
    """
    assert isinstance(run.first, AbstractFactors)
    cut = (adjoint.origin - run.first.as_sum()).sketch(2)
    is_whole = arrays.frobenius(cut) <= FAR_FROM_DENSE * run.first.norm()
    return is_whole & (run.out.loss.sums.share < FAR_FROM_DENSE)


def _leaving(
    run: Recording, adjoint: Adjoint, inputs: InputTangents, cautious: bool
) -> dict[int, Bool[Array, "..."]]:
    """For each moving parameter, the entries whose perturbation leaves the tangent space.

    A `cautious` test also counts entries that leave slightly, or that may have acted between the
    probed states. Its false alarm costs only an adjoint solve. A warning needs a clear case.
    """
    moved = inputs.probe.parameters if inputs.probe else {}
    if not (keys := tuple(k for k, x in moved.items() if x is not None and x.size)):
        return {}
    dtype = run.out.y.norm().dtype
    # Unless the rank was crowded, steered directions are too faint to turn. So they hold only the
    # perturbation that they were lined up with, and are less exact.
    steered = run.offset.is_active() & ~run.offset.outweighs
    spare = spare_level(dtype)
    if_steered = np.array([spare / 100, damping(dtype)])
    level = jnp.where(steered, if_steered, spare).astype(dtype)
    floor = jnp.where(steered, *((3e-3, 1e-4) if cautious else (0.5, 1e-2)))
    floor = jnp.maximum(floor, (3 if cautious else 20) * noise_level(dtype))
    # The start lacks the steered directions, so it is left out.
    segments = run.tape.segments_used()
    stride = jnp.maximum(lax.div(segments, np.int32(_VISITS)), 1)
    first = jnp.minimum(lax.rem(segments, stride) + stride, segments)
    found = probe_along(
        run.program, run.out, keys, level, floor.astype(dtype), first, stride
    )

    def leaves(key: int) -> Array:
        sizes = found.sizes[key]
        # A rough perturbation that is tangent now need not stay so.
        turns = (sizes.turning > sizes.whole) & (sizes.whole.size > MOST_STEERED)
        unseen = (sizes.whole == 0) & (cautious and adjoint.timed)
        moved = run.offset.parameters.get(key, 0) != 0
        lost = moved & (run.offset.crowding > MOST_CROWDING)
        return sizes.raises_rank() | turns | unseen | lost

    return {key: leaves(key) for key in keys}
