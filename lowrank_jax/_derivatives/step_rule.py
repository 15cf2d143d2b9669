"""The derivative of one step in a user's own loop, which passes on nothing but the factors.

Parameters that raise the rank in a few directions are moved by a hair, so that spare directions
line up with their perturbation. For all else the spare directions carry the adjoint, from the
loss and from step to step.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._fields.equation import Equation
from .._formats.base import is_factors
from .._integrators.step import Working
from .._linalg import arrays
from .._linalg.basis import damping
from .._linalg.control import update_if
from .._linalg.tangents import floats, moving_part, no_tangent, with_zeros
from .._linalg.transposable import batched_like, differentiated_as, linear_map
from .._linalg.warning import warn_if
from .._results import Result
from .._tracing.staging import TracedFunction, deduplicated
from .._types import Flag
from .background import warn_of_background
from .probe import FEW, Sizes, noise, offset, sizes, spare_level, traced_probe
from .tucker.adjoint_step import AdjointStep, pairing
from .tucker.spare_directions import carried, carrying, without_faint

_NO_ROOM = (
    "This derivative of `step` may be far from the dense model's: its parameters move the "
    "solution in more directions than the rank has to spare. Use `lr.solve`, whose gradient has "
    "an adjoint with a rank of its own, or raise the rank and use `jax.grad`."
)


class _Single(NamedTuple):
    """One step, whose `run(t0, t1, y)` gives the next state and a result code."""

    run: TracedFunction
    probe: TracedFunction | None
    adjoint: AdjointStep | None
    t0: Array
    t1: Array
    y: Working


def differentiable(
    run: Callable,
    over: Callable | None,
    equation: Equation,
    t0: Array,
    t1: Array,
    y: Working,
) -> tuple[Working, Result]:
    """`run(t0, t1, y)`. `over(t0, t1)` is its `Step`, or `None` if it changes the widths."""
    registry, adjoint = {}, None
    traced = TracedFunction(run, t0, t1, y, registry=registry)
    span = jax.lax.stop_gradient(jnp.abs(t1 - t0))
    probe = traced_probe(equation, t0, y, registry, span) if traced.parameters else None
    if over and any(x.widths != x.shape for x in y.parts if is_factors(x)):
        # This leaves the wide blanks that it is traced on out of the program.
        adjoint = deduplicated(lambda: AdjointStep(over, equation, t0, y, tuple))
    return _stepped(_Single(traced, probe, adjoint, t0, t1, y))


def _plain(single: _Single) -> tuple[Working, Result]:
    return _batched(single.run(single.t0, single.t1, single.y), single)


_stepped = eqx.filter_custom_jvp(_plain)


def _batched(out: tuple, single: _Single) -> tuple:
    """`vmap` batches all tangents of a linear map, and takes the values to be batched too."""
    return batched_like(out[0], single), out[1]


@_stepped.def_jvp
@arrays.numerics()
def _stepped_jvp(primals: tuple, tangents: tuple) -> tuple:
    (single,), (moved,) = primals, tangents
    moving = {k: x for k, x in moved.run.parameters.items() if x is not None and x.size}
    keys = [k for k in moving if single.probe and k in single.probe.parameters]
    few = 0 < sum(x.size for x in moving.values()) <= FEW
    # The adjoint knows only the field's parameters, not an integrator's.
    carries = single.adjoint is not None and not few and len(keys) == len(moving)
    single, many, no_room = _steered(single, keys, carries)
    if not carries:
        warn_if(no_room, _NO_ROOM)
        out, changes = eqx.filter_jvp(_plain, (single,), (moved,))
        return out, (with_zeros(changes[0], out[0]), no_tangent(out[1]))
    # A `scan` would strip a plain call of the rules that a second derivative needs.
    new, result = eqx.filter_jvp(lambda x: _with_room(x, many), (single,), (moved,))[0]
    new, result = _batched((_each(carrying, new), result), single)
    taken = _Taken(single, new, many, no_room)
    change = linear_map(_forward, _backward, taken, moved, floats(new))
    return (new, result), (change, no_tangent(result))


def _steered(
    single: _Single, keys: Sequence[int], carries: bool
) -> tuple[_Single, Array, Array]:
    """The step with its parameters moved. Also whether too many of them act for that, and
    whether the derivative of the step will miss some."""
    _, probe, _, t0, t1, y = single
    if probe is None or not keys:
        return single, jnp.zeros((), bool), jnp.zeros((), bool)
    probe, t0, t1, y = lax.stop_gradient((probe, t0, t1, y))
    # What earlier steps have moved still counts as spare, or the offset would come and go.
    size, level = y.norm(), damping(y.dtype)
    seed = lax.bitcast_convert_type(t0.astype(np.float32), np.int32)
    point = (t0 + t1) / 2, y, seed, jnp.asarray(level, size.dtype)
    found = sizes(probe, keys, noise(y.dtype), *point)[0]
    spare = jax.tree.map(
        jnp.subtract, y.active_ranks(), y.leading(point[-1]).active_ranks()
    )
    room = jnp.min(jnp.concatenate(jax.tree.leaves(spare)))
    raising, acting = (
        arrays.total(jnp.sum(flags(x)) for x in found.values())
        for flags in (Sizes.raises_rank, lambda x: x.whole > 0)
    )
    warn_of_background(probe, keys, t0, y, steered=(raising > 0) & (room > 0))
    many = (acting if carries else raising) > FEW
    reach = spare_level(y.dtype) / 10 * size / jnp.abs(t1 - t0)

    def shifted(key: int) -> Array:
        change = offset(probe.parameters[key], key, found[key], reach, size)
        shared = _shared(jnp.where((room > 0) & ~many, change.real, 0))
        return single.run.parameters[key] + shared.astype(change.dtype)

    run = single.run.updated({key: shifted(key) for key in keys})
    return single._replace(run=run), many, (raising > 0) & (many | (room == 0))


@jax.custom_batching.custom_vmap
def _shared(change: Array) -> Array:
    """One offset for all members of a batch, so that a shared parameter stays shared."""
    return change


@_shared.def_vmap
def _least_nonzero(size: int, _: Sequence[bool], changes: Array) -> tuple[Array, bool]:
    least = jnp.min(jnp.where(changes == 0, jnp.inf, changes), axis=0)
    return _shared(jnp.where(jnp.isfinite(least), least, 0)), False


class _Taken(NamedTuple):
    single: _Single
    new: Working
    many: Array
    no_room: Array


def _each(fn: Callable, y: Working) -> Working:
    return y.with_parts([fn(x) if is_factors(x) else x for x in y.parts])


def _with_room(single: _Single, many: Flag) -> tuple[Working, Result]:
    """The step, which for `many` parameters gives up directions of negligible weight."""
    new, result = single.run(single.t0, single.t1, _each(without_faint, single.y))
    level = jnp.asarray(max(1e-9, 32 * arrays.eps(new.dtype)), new.norm().dtype)
    new = update_if(jnp.asarray(many), lambda y: y.leading(level).completed(), new)
    return new, result


def _of_step(taken: _Taken, moved: _Single) -> Working:
    # Rounding may turn the bases of a step that is computed again.
    new = lambda x: _with_room(x, taken.many)[0].aligned_with(taken.new)  # pyright: ignore[reportArgumentType]
    return with_zeros(eqx.filter_jvp(new, (taken.single,), (moved,))[1], taken.new)


@arrays.numerics()
def _forward(taken: _Taken, moved: _Single) -> Working:
    warn_if(taken.no_room, _NO_ROOM)
    return _of_step(taken, moved)


def _transposed(taken: _Taken, cotangent: Working, zeros: _Single) -> _Single:
    return jax.linear_transpose(lambda x: _of_step(taken, x), zeros)(cotangent)[0]


def _of_adjoint(taken: _Taken, lam: Working, zeros: _Single) -> _Single:
    _, _, adjoint, t0, t1, y = taken.single
    assert adjoint is not None and zeros.adjoint is not None
    times = zeros.t0, zeros.t1
    wanted = (
        moving_part(zeros.adjoint.galerkin, adjoint.galerkin),
        bool(jax.tree.leaves(times)),
    )
    lam, _, *found, galerkin = adjoint.backward(
        t0, t1, y, taken.new, lam, *wanted, lam.norm()
    )
    d_y = jax.grad(lambda x: pairing(lam, x.as_sum()))(y)
    d_t0, d_t1, d_y = moving_part((*times, zeros.y), (*found, d_y))
    d_adjoint = eqx.tree_at(lambda x: x.galerkin, zeros.adjoint, galerkin)
    return zeros._replace(adjoint=d_adjoint, t0=d_t0, t1=d_t1, y=d_y)


@arrays.numerics()
def _backward(taken: _Taken, cotangent: Working, zeros: _Single) -> _Single:
    return differentiated_as(_by_either, _told, taken, cotangent, zeros)


def _by_either(taken: _Taken, cotangent: Working, zeros: _Single) -> _Single:
    """By the adjoint if that has arrived whole, and else by the derivative of the step."""
    part = lambda x, own: carried(x, own) if is_factors(x) else (arrays.conj(own), True)
    parts, flags = zip(*map(part, taken.new.parts, cotangent.parts))
    lam, whole = taken.new.with_parts(parts), jnp.all(jnp.array(flags))
    warn_if(taken.no_room & ~whole, _NO_ROOM)
    out = update_if(whole, lambda _: _of_adjoint(taken, lam, zeros), zeros)
    return update_if(~whole, lambda _: _transposed(taken, cotangent, zeros), out)


def _told(taken: _Taken, cotangent: Working, zeros: _Single) -> _Single:
    warn_if(lax.stop_gradient(taken.no_room), _NO_ROOM)
    return _transposed(taken, cotangent, zeros)
