"""The derivative of one step in a user's own loop, which passes on nothing but the factors.

There is no tape and no sketch, so all must travel in the directions that the rank has to spare.
A few parameters are steered, step by step, so that spare directions line up with their
perturbation. For many parameters, and for the start, the spare directions carry the adjoint
from the loss and from step to step (see `spare_directions`).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..._fields.equation import Equation
from ..._formats.base import AbstractFactors, is_factors
from ..._integrators.method import AbstractMethod, lone_step
from ..._integrators.step import Working
from ..._linalg import arrays
from ..._linalg.basis import damping
from ..._linalg.control import update_if
from ..._linalg.tangents import floats, moving_part, no_tangent, with_zeros
from ..._linalg.transposable import batched_like, linear_map, with_stand_in
from ..._linalg.warning import warn_if
from ..._results import Result
from ..._tracing.staging import TracedFunction
from ..._types import Flag
from ..background import warn_of_background
from ..probe import offset_for, probe_at, traced_probe
from ..records import Deferred, deferred, traced_now
from ..thresholds import FEW_PARAMETERS, noise_level
from .adjoint_step import AdjointStep, adjoint_ranks, pairing, traced_adjoint
from .spare_directions import carried_gradient, ready_to_carry, without_faint_weights

_NO_ROOM = (
    "This derivative of `step` may be far from the dense model's: its parameters move the "
    "solution in more directions than the rank has to spare. Use `lr.solve`, whose gradient has "
    "an adjoint with a rank of its own, or raise the rank and use `jax.grad`."
)


class _Inputs(NamedTuple):
    """One step, or its tangent. `run(t0, t1, y)` gives the next state and a result code."""

    run: TracedFunction
    probe: TracedFunction | Deferred | None
    adjoint: AdjointStep | Deferred | None
    t0: Array
    t1: Array
    y: Working


class _Taken(NamedTuple):
    """A step whose result `new` can carry the adjoint.

    Attributes:
        inputs: Those of the step, with its parameters steered.
        new: The state that it returned.
        too_many: Whether too many parameters act for steering to serve them.
        no_room: Whether the derivative of the step misses some of them.
    """

    inputs: _Inputs
    new: Working
    too_many: Bool[Array, ""]
    no_room: Bool[Array, ""]


@lone_step.register(AbstractFactors)
def _differentiable(
    y: Working,
    run: Callable,
    method: AbstractMethod,
    equation: Equation,
    t0: Array,
    t1: Array,
) -> tuple[Working, Result]:
    traced, probe, adjoint = TracedFunction(run, t0, t1, y), None, None
    later = functools.partial(deferred, equation, traced.parameters, t0, y)
    if traced.parameters:
        probe = later(traced_probe, lax.stop_gradient(jnp.abs(t1 - t0)))
    is_cut = any(x.widths != x.shape for x in y.parts if is_factors(x))
    if is_cut and method._widths(y) == y.widths:
        # The adjoint travels in the factors, so it has their widths.
        adjoint = later(traced_adjoint, (method, adjoint_ranks(y, tuple)))
    return _stepped(_Inputs(traced, probe, adjoint, t0, t1, y))


def _plain(inputs: _Inputs) -> tuple[Working, Result]:
    new, result = inputs.run(inputs.t0, inputs.t1, inputs.y)
    # `vmap` batches all tangents of a linear map, and takes the values to be batched too.
    return batched_like(new, inputs), result


_stepped = eqx.filter_custom_jvp(_plain)


@_stepped.def_jvp
@arrays.numerics()
def _stepped_jvp(primals: tuple, tangents: tuple) -> tuple:
    [inputs], [moved] = primals, tangents
    probe, d_probe = traced_now(inputs.probe, moved.probe, inputs.t0, inputs.y)
    moving = {k: x for k, x in moved.run.parameters.items() if x is not None and x.size}
    keys = [k for k in moving if probe and k in probe.parameters]
    few = 0 < sum(x.size for x in moving.values()) <= FEW_PARAMETERS
    # The adjoint knows only the field's parameters, not an integrator's.
    carries = inputs.adjoint is not None and not few and len(keys) == len(moving)
    adjoint = d_adjoint = None
    if carries:
        adjoint, d_adjoint = traced_now(
            inputs.adjoint, moved.adjoint, inputs.t0, inputs.y
        )
    inputs = inputs._replace(probe=probe, adjoint=adjoint)
    moved = moved._replace(probe=d_probe, adjoint=d_adjoint)
    inputs, too_many, no_room = _steered(inputs, keys, carries)
    if not carries:
        warn_if(no_room, _NO_ROOM)
        (new, result), (d_new, _) = eqx.filter_jvp(_plain, (inputs,), (moved,))
        return (new, result), (with_zeros(d_new, new), no_tangent(result))
    # A `scan` would strip a plain call of the rules that a second derivative needs.
    roomy = lambda x: _with_room(x, too_many)
    (new, result), _ = eqx.filter_jvp(roomy, (inputs,), (moved,))
    new = batched_like(new._mapped(ready_to_carry), inputs)
    taken = _Taken(inputs, new, too_many, no_room)
    backward = with_stand_in(_pull_back, _pull_back_differentiably)
    d_new = linear_map(_forward, backward, taken, moved, floats(new))
    return (new, result), (d_new, no_tangent(result))


def _steered(
    inputs: _Inputs, keys: Sequence[int], carries: bool
) -> tuple[_Inputs, Bool[Array, ""], Bool[Array, ""]]:
    """The step with the parameters `keys` steered, and `too_many` and `no_room` of `_Taken`."""
    if not (isinstance(inputs.probe, TracedFunction) and keys):
        return inputs, jnp.zeros((), bool), jnp.zeros((), bool)
    probe, t0, t1, y = lax.stop_gradient((inputs.probe, inputs.t0, inputs.t1, inputs.y))
    # What earlier steps have moved still counts as spare, or the offset would come and go.
    size = y.norm()
    level = jnp.asarray(damping(y.dtype), size.dtype)
    # The offset is inversely proportional to a sample, so a small one would throw it far. Several
    # are taken unless that is costly, and every step takes the same ones.
    stored = max(x.size for x in jax.tree.leaves(y))
    count = 4 if all(probe.parameters[key].size <= stored for key in keys) else 1
    # Steering ends before the new directions reach the damping, where derivatives are least exact.
    where = (t0 + t1) / 2, y, jnp.int32(0), 0.3 * level
    found = probe_at(probe, keys, *where, noise_level(y.dtype), count).sizes
    spare = jax.tree.map(
        jnp.subtract, y.active_ranks(), y.leading(level).active_ranks()
    )
    has_room = jnp.min(jnp.concatenate(jax.tree.leaves(spare))) > 0
    raising = arrays.total(jnp.sum(x.raises_rank()) for x in found.values())
    acting = arrays.total(jnp.sum(x.whole > 0) for x in found.values())
    warn_of_background(probe, keys, t0, y, steered=(raising > 0) & has_room)
    too_many = (acting if carries else raising) > FEW_PARAMETERS
    rate = level / 30 * size / jnp.abs(t1 - t0)

    def shifted(key: int) -> Array:
        offset = offset_for(probe.parameters[key], key, found[key], rate, size, True)
        shared = _shared(jnp.where(has_room & ~too_many, offset.real, 0))
        return inputs.run.parameters[key] + shared.astype(offset.dtype)

    run = inputs.run.updated({key: shifted(key) for key in keys})
    return inputs._replace(run=run), too_many, (raising > 0) & (too_many | ~has_room)


@jax.custom_batching.custom_vmap
def _shared(offset: Array) -> Array:
    """One offset for all members of a batch, so that a shared parameter stays shared."""
    return offset


@_shared.def_vmap
def _least_nonzero(size: int, _: Sequence[bool], offsets: Array) -> tuple[Array, bool]:
    least = jnp.min(jnp.where(offsets == 0, jnp.inf, offsets), axis=0)
    return _shared(jnp.where(jnp.isfinite(least), least, 0)), False


def _with_room(inputs: _Inputs, too_many: Flag) -> tuple[PyTree, Result]:
    """The step. For `too_many` parameters it gives up negligible directions to the adjoint."""
    y = inputs.y._mapped(without_faint_weights)
    new, result = inputs.run(inputs.t0, inputs.t1, y)
    level = jnp.asarray(max(1e-9, 32 * arrays.eps(new.dtype)), new.norm().dtype)
    emptied = lambda y: y.leading(level).completed()
    return update_if(jnp.asarray(too_many), emptied, new), result


def _tangent_of_step(taken: _Taken, moved: _Inputs) -> Working:
    def again(inputs: _Inputs) -> Working:
        # Rounding may turn the bases of a step that is computed again.
        new, _ = _with_room(inputs, taken.too_many)
        return new.aligned_with(taken.new)

    _, d_new = eqx.filter_jvp(again, (taken.inputs,), (moved,))
    return with_zeros(d_new, taken.new)


@arrays.numerics()
def _forward(taken: _Taken, moved: _Inputs) -> Working:
    warn_if(taken.no_room, _NO_ROOM)
    return _tangent_of_step(taken, moved)


def _pull_back(taken: _Taken, d_new: Working, zeros: _Inputs) -> _Inputs:
    """By the adjoint if that has arrived whole, and otherwise by the derivative of the step."""
    parts, flags = zip(
        *(
            carried_gradient(x, d_x) if is_factors(x) else (arrays.conj(d_x), True)
            for x, d_x in zip(taken.new.parts, d_new.parts)
        )
    )
    lam, whole = taken.new.with_parts(parts), jnp.all(jnp.array(flags))
    warn_if(taken.no_room & ~whole, _NO_ROOM)
    out = update_if(whole, lambda _: _by_adjoint(taken, lam, zeros), zeros)
    return update_if(~whole, lambda _: _by_step(taken, d_new, zeros), out)


def _pull_back_differentiably(taken: _Taken, d_new: Working, zeros: _Inputs) -> _Inputs:
    warn_if(lax.stop_gradient(taken.no_room), _NO_ROOM)
    return _by_step(taken, d_new, zeros)


def _by_step(taken: _Taken, d_new: Working, zeros: _Inputs) -> _Inputs:
    [out] = jax.linear_transpose(lambda x: _tangent_of_step(taken, x), zeros)(d_new)
    return out


def _by_adjoint(taken: _Taken, lam: Working, zeros: _Inputs) -> _Inputs:
    _, _, adjoint, t0, t1, y = taken.inputs
    assert isinstance(adjoint, AdjointStep) and isinstance(zeros.adjoint, AdjointStep)
    moving = moving_part(zeros.adjoint.galerkin, adjoint.galerkin)
    timed = bool(jax.tree.leaves((zeros.t0, zeros.t1)))
    back = adjoint.backward(t0, t1, y, taken.new, lam, moving, timed, lam.norm())
    # Λ goes on to the step before as the cotangent of the factors, whose spare directions hold it.
    d_y = jax.grad(lambda x: pairing(back.lam, x.as_sum()))(y)
    d_t0, d_t1, d_y = moving_part(
        (zeros.t0, zeros.t1, zeros.y), (back.d_start, back.d_end, d_y)
    )
    d_adjoint = eqx.tree_at(lambda x: x.galerkin, zeros.adjoint, back.d_parameters)
    return zeros._replace(adjoint=d_adjoint, t0=d_t0, t1=d_t1, y=d_y)
