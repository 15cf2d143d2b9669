"""The nodes of dense output: every step, and more where there are too few steps.

A polynomial may not reach across a jump, and the piece between two jumps can be a single
step. Its steps are then divided, by output steps like those to a save time.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._formats.base import AnyFactors
from .._linalg import loops
from .._linalg.buffers import row
from .._linalg.control import only_if, select
from .clock import Clock
from .interpolation import NODES, Interpolation
from .outcome import Outcome
from .program import Program
from .saving import Rows

# No interval between nodes is longer than this fraction of its piece, to rounding.
_PARTS = NODES - 1


def interpolation(
    steps: Rows,
    program: Program,
    clock: Clock,
    first: AnyFactors,
    out: Outcome,
    as_state: Callable[[AnyFactors], PyTree],
) -> Interpolation:
    """From the finished `steps` of the last output, which saved the start and each step."""
    ts, ys = steps.ts, steps.ys
    # A step that failed must not spoil the polynomials of those before it.
    last = jnp.arange(len(ts), dtype=np.int32) == out.stats.num_accepted_steps
    ts = jnp.where(last & ~jnp.isfinite(out.y.norm()), jnp.inf, ts)
    if program.uniform_steps and clock.grid is None and len(ts) > _PARTS + 1:
        return Interpolation(ts, ys, jnp.zeros(len(ts), np.int32))

    starts, times, wanted = _divisions(ts, clock)
    stepper = program.stepper(first, False)

    @loops.checkpoint
    def divided(_: None, node: tuple) -> tuple[None, PyTree]:
        t0, t1, y, wanted = node
        advance = lambda: as_state(stepper.advance(t0, t1, stepper.at(y))[0].y)
        unused = lambda x: (
            jnp.where(wanted, x, jnp.inf) if eqx.is_inexact_array(x) else x
        )
        return None, jax.tree.map(unused, only_if(wanted, advance))

    # The loop's own states still know their active ranks, but lack the start.
    state = lambda k: select(k == 0, first, row(out.saved[-1].values, k))
    origins = jax.vmap(state)(starts)
    added = loops.scan(divided, None, (ts[starts], times, origins, wanted))[1]
    ts = jnp.concatenate([ts, jnp.where(wanted, times, jnp.inf)])
    order = jnp.argsort(_rising(lax.stop_gradient(ts), clock), stable=True)
    merged = jax.tree.map(lambda *xs: jnp.concatenate(xs)[order], ys, added)
    return Interpolation(ts[order], merged, _pieces(ts[order], clock))


def _rising(ts: Array, clock: Clock) -> Array:
    return jnp.where(jnp.isfinite(ts), clock.direction * ts, jnp.inf)


def _pieces(ts: Float[Array, " slots"], clock: Clock) -> Int[Array, " slots"]:
    """How many jumps lie before the interval that ends at each time."""
    if clock.jumps is None:
        return jnp.zeros(len(ts), np.int32)
    # A step that ends at a jump is saved with the time from which the next one starts.
    starts = _rising(jnp.concatenate([ts[:1], ts[:-1]]), clock)
    jumps = jnp.sort(clock.direction * clock.jumps)
    return jnp.searchsorted(*lax.stop_gradient((jumps, starts)), "right").astype(
        np.int32
    )


def _divisions(
    ts: Float[Array, " slots"], clock: Clock
) -> tuple[Int[Array, " more"], Float[Array, " more"], Bool[Array, " more"]]:
    """For each node that may be added: the node it starts from, its time, and whether."""
    count = 1 if clock.jumps is None else len(clock.jumps) + 1
    pieces, reached = _pieces(ts, clock), jnp.isfinite(ts)
    ts = jnp.where(reached, ts, 0)
    lengths = jnp.where(reached, jnp.diff(ts, prepend=ts[:1]), 0)
    sizes = jnp.abs(lax.stop_gradient(lengths))
    totals = jax.ops.segment_sum(sizes, pieces, count)[pieces]
    shares = sizes / jnp.where(totals == 0, 1, totals)
    # Rounded down, these sum to less than `_PARTS` in each piece.
    cuts = jnp.floor(0.999 * _PARTS * shares).astype(np.int32)
    so_far = jnp.cumsum(cuts, dtype=np.int32)
    index = jnp.arange((_PARTS - 1) * count, dtype=np.int32)
    wanted = index < so_far[-1]
    ends = jnp.where(wanted, jnp.searchsorted(so_far, index, "right"), 0)
    left = (so_far[ends] - index).astype(ts.dtype) / (cuts[ends] + 1).astype(ts.dtype)
    # Under `vmap`, a member with nothing to add takes a step of length zero from its start.
    return jnp.maximum(ends - 1, 0), ts[ends] - left * lengths[ends], wanted
