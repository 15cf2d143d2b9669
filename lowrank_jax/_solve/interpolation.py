"""Dense output: a Lagrange polynomial in Y through the states nearest to a time.

The factors of two steps are in unrelated gauges, so only Y itself can be interpolated.
Slopes are not used: a stiff field would magnify the error of a state in them.

A polynomial may not reach across a jump, and the piece between two jumps can be a single step. Its
steps are then divided, by output steps like those to a save time, to give it enough nodes.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._checks import validating
from .._formats.base import AnyFactors
from .._linalg import arrays, loops
from .._linalg.buffers import row
from .._linalg.control import nan_unless, only_if, select
from .._states.base import AnyState
from .._tracing.programs import compiled
from .._types import Numbers
from .clock import Clock
from .outcome import Outcome
from .program import Program
from .saving import Rows

# The error is O(h⁶), which is below that of a method of order 4 even at long steps.
NODES = 6


@validating
class Interpolation(eqx.Module):
    """The nodes of a dense solution, in the order of the solve, after any batch axes.

    Attributes:
        ts: Their times. Slots that the solve did not need hold inf.
        ys: Their states: any pytree of states and arrays.
        pieces: How many jumps lie before the interval that ends at each.
    """

    ts: Array
    ys: PyTree
    pieces: Array

    def evaluate(self, t: Numbers) -> PyTree:
        """Y at `t`. The axes of `t` come after those of a batch."""
        t = jnp.asarray(t) if arrays.is_traced(t) else np.asarray(t)
        if t.dtype.kind not in "iuf":
            raise ValueError(
                f"`t` must be a real number or array, got dtype {t.dtype}."
            )
        coarsest = max(arrays.eps(x.dtype) for x in (t, self.ts) if x.dtype.kind == "f")
        y, inside = _evaluate(self, jnp.asarray(t, self.ts.dtype), coarsest)
        if not arrays.is_traced(t, self.ts, inside) and not np.all(inside):
            raise ValueError(_outside(np.asarray(self.ts), t, np.asarray(inside)))
        return y


def _outside(ts: np.ndarray, t: Numbers, inside: np.ndarray) -> str:
    index = tuple(map(int, np.argwhere(~inside)[0]))
    member, time = index[: ts.ndim - 1], np.asarray(t)[index[ts.ndim - 1 :]]
    reached = ts[member][np.isfinite(ts[member])]
    span = f"from {reached[0]} to {reached[-1]}" if len(reached) else "which is empty"
    whose = f" of member {', '.join(map(str, member))}" if member else ""
    return f"`t` must lie in the solved interval{whose}, {span}, got {time}."


@compiled
@arrays.numerics()
def _evaluate(nodes: Interpolation, t: Array, eps: float) -> tuple[PyTree, Array]:
    at = lambda nodes, t: _at(nodes, t, eps)
    for _ in t.shape:
        at = jax.vmap(at, (None, 0))
    for _ in nodes.ts.shape[:-1]:
        at = jax.vmap(at, (0, None))
    return at(nodes, t)


def _at(nodes: Interpolation, t: Array, eps: float) -> tuple[PyTree, Bool[Array, ""]]:
    """Y at one time, or NaN, and whether that time was solved for to within `eps`."""
    reached = jnp.isfinite(nodes.ts)
    last = jnp.maximum(jnp.sum(reached, dtype=np.int32) - 1, 0)
    sign = jnp.where(nodes.ts[last] < nodes.ts[0], -1, 1)
    ts, t = jnp.where(reached, sign * nodes.ts, jnp.inf), sign * t
    margin = 2 * eps * (jnp.abs(ts[0]) + jnp.abs(ts[last]))
    margin = jnp.minimum(margin, 1e-3 * (ts[last] - ts[0]))
    inside = reached[0] & (t >= ts[0] - margin) & (t <= ts[last] + margin)
    t = jnp.where(inside, t, ts[0])

    chosen, used = _stencil(*lax.stop_gradient((ts, t)), nodes.pieces, last)
    weights = _lagrange(ts[chosen], used, t)
    # The polynomial without the farthest node is one order less accurate.
    fewer = used & (jnp.arange(NODES) < jnp.maximum(jnp.sum(used) - 1, 2))
    error_weights = weights - _lagrange(ts[chosen], fewer, t)

    def combined(ys: AnyState | Array) -> AnyState | Array:
        if isinstance(ys, AnyState):
            return ys._combined(weights, error_weights)
        return arrays.contract(ys, arrays.cast_like(weights, ys.dtype), 0, 0)

    stencil = jax.tree.map(lambda x: x[chosen], nodes.ys)
    y = jax.tree.map(combined, stencil, is_leaf=lambda x: isinstance(x, AnyState))
    spoilt = lambda x: nan_unless(inside, x) if eqx.is_inexact_array(x) else x
    return jax.tree.map(spoilt, y), inside


def _stencil(
    ts: Float[Array, " slots"], t: Array, pieces: Int[Array, " slots"], last: Array
) -> tuple[Int[Array, " nodes"], Bool[Array, " nodes"]]:
    """The nodes for `t` among the rising `ts`, and which of them there were to be had.

    They are the nearest to its interval, on its side of any jump. Nodes much closer
    together than its length would magnify the errors of the steps, so some are skipped.
    """
    end = jnp.minimum(jnp.maximum(jnp.sum(ts < t, dtype=np.int32), 1), last)
    start = jnp.maximum(end - 1, 0)
    own = pieces == pieces[end]
    free = jnp.isfinite(ts) & (own | jnp.append(own[1:], False))
    # An interval that only rounding made, as at an event on a step, has no slope to give.
    before = jnp.where(own[start], ts[start] - ts[jnp.maximum(start - 1, 0)], 0)
    length = ts[end] - ts[start]
    gap = jnp.maximum(length / 4, arrays.eps(ts.dtype) ** 0.5 * before)
    # The end of a step leads, as its bases hold all that the step has brought in.
    lead = jnp.where((length <= gap) & (t - ts[start] < length / 2), start, end)
    distance = jnp.abs(ts - (ts[start] + length / 2))
    chosen = [lead]
    for _ in range(NODES - 1):
        free &= jnp.abs(ts - ts[chosen[-1]]) > gap
        nearest = jnp.argmin(jnp.where(free, distance, jnp.inf)).astype(np.int32)
        chosen.append(jnp.where(free[nearest], nearest, lead))
    chosen = jnp.stack(chosen)
    return chosen, (chosen != lead).at[0].set(True)


def _lagrange(ts: Array, used: Array, t: Array) -> Float[Array, " nodes"]:
    """The weight of each node at `t`: exactly 1 and 0 at a node, and 0 if not `used`."""
    pairs = used[:, None] & used[None, :] & ~np.eye(len(ts), dtype=bool)
    ratios = (t - ts[None, :]) / jnp.where(pairs, ts[:, None] - ts[None, :], 1)
    return jnp.where(used, jnp.prod(jnp.where(pairs, ratios, 1), axis=1), 0)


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

    @loops.checkpoint
    def divided(_: None, node: tuple) -> tuple[None, PyTree]:
        t0, t1, y, wanted = node
        advance = lambda: as_state(program.advanced(t0, t1, y))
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
    before = jnp.searchsorted(*lax.stop_gradient((jumps, starts)), "right")
    return before.astype(np.int32)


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
