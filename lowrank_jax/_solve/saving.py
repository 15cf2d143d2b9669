"""diffrax's `SaveAt`: what the loop is to save, and the arrays that the user gets."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._checks import require, validating
from .._fields.equation import Equation
from .._formats.base import AnyFactors, is_factors
from .._linalg.buffers import filled, store
from .._linalg.control import select
from .._states.lift import observe
from .._states.weights import rescaled
from .._states.working_form import Kind, is_state, linked
from .._tracing.staging import TracedFunction
from .._types import Flag
from .clock import Clock
from .outcome import Outcome
from .program import Output

_STATE_ITSELF = diffrax.SubSaveAt(t1=True).fn


def is_sub(x: object) -> bool:
    return isinstance(x, diffrax.SubSaveAt)


def saves_state(sub: diffrax.SubSaveAt) -> bool:
    return sub.fn is _STATE_ITSELF


@validating
def subs_of(saveat: diffrax.SaveAt) -> list[diffrax.SubSaveAt]:
    require(
        "saveat", saveat, diffrax.SaveAt, "a `diffrax.SaveAt`, such as `SaveAt(ts=...)`"
    )
    for name in ("solver_state", "controller_state", "made_jump"):
        if getattr(saveat, name):
            raise ValueError(
                f"`SaveAt({name}=True)` is not supported. Use `ts=` for the solution at "
                "chosen times; a saved state is all that continuing a solve needs."
            )
    subs = jax.tree.leaves(saveat.subs, is_leaf=is_sub)
    if saveat.dense:  # its nodes are one more output, the last
        subs.append(diffrax.SubSaveAt(t0=True, steps=True))
    if not subs:
        raise ValueError("`saveat` saves nothing. Pass `t1=True` or `ts=...`.")
    return subs


class Sketches(NamedTuple):
    """Zeros that go with the states of a solve, so that a derivative can reach those whole.

    There are some for the `first` state, the `last` one, and each buffer of `saved` states.
    """

    first: PyTree
    last: PyTree
    saved: dict[int, PyTree]


class Rows(NamedTuple):
    """One output as `Solution` has it, with the `sketches` of its states if there are any."""

    ts: Array
    ys: PyTree
    ranks: PyTree
    sketches: PyTree


class Saver:
    """One `SubSaveAt`: it tells the loop what to save, and finishes the buffer afterward.

    Inside the loop, the states in its values are held as factors. `kinds` turn them back.
    """

    def __init__(
        self,
        sub: diffrax.SubSaveAt,
        equation: Equation,
        kind: Kind,
        t: Array,
        y: AnyFactors,
        bound: int | None,
        sketches: PyTree = None,
    ):
        self.sub, self.kind, self.kinds = sub, kind, [kind]
        self.observe: TracedFunction | None = None
        # The same function of Y and its sketches, if a derivative may need those.
        self.sketched: TracedFunction | None = None
        if not saves_state(sub):

            def saved(t: Array, y: AnyFactors, sketches: PyTree = None) -> PyTree:
                fn = lambda t, y: sub.fn(t, y, equation.args)
                state = kind.public(y.completed())
                state = linked(state, sketches) if sketches else state
                value = observe(fn, t, rescaled(state, equation.roots, inverse=True))
                states = filter(is_state, jax.tree.leaves(value, is_leaf=is_state))
                self.kinds = [Kind((type(x),)) for x in states]
                unpack = lambda x: x._factors() if is_state(x) else jnp.asarray(x)
                return jax.tree.map(unpack, value, is_leaf=is_state)

            self.observe = TracedFunction(saved, t, y)
            self.sketched = sketches and TracedFunction(saved, t, y, sketches)
        size = sub.t0 + (0 if sub.ts is None else len(sub.ts))
        if sub.steps:
            if bound is None:
                raise ValueError(
                    "`SaveAt(steps=...)` and `SaveAt(dense=True)` need an integer "
                    "`max_steps`, got None."
                )
            ends_between = bound % sub.steps != 0 or bound == 0
            size += bound // sub.steps + (sub.t1 and ends_between)
        else:
            size += sub.t1
        self.size = size

    def output(self) -> Output:
        """The loop needs no buffers if only the two ends are saved."""
        inside = self.sub.ts is not None or self.sub.steps
        size = self.size if inside else 0
        return Output(self.observe, int(self.sub.t0), self.sub.steps, size)

    def _row(self, t: Array, y: AnyFactors, sketches: PyTree) -> Rows:
        if self.observe is None:
            return Rows(t, y, y.active_ranks(), sketches)
        value = self.sketched(t, y, sketches) if self.sketched else self.observe(t, y)
        return Rows(t, value, y.active_ranks(), None)

    def finish(
        self,
        number: int,
        clock: Clock,
        first: AnyFactors,
        out: Outcome,
        located: Flag,
        sketches: Sketches,
    ) -> Rows:
        """The buffer of this output, which is `number` in `out`, with both ends written to it.

        `located` says that an event cut the last step short.
        """
        sub, end, saved = self.sub, out.now.value, out.saved[number]
        start, last = (clock.t0, first, sketches.first), (end, out.y, sketches.last)
        if self.output().size == 0 and self.size:
            ends = [start] * sub.t0 + [last] * sub.t1
            rows = [self._row(*x) for x in ends]
            buffers = jax.tree.map(lambda *xs: jnp.stack(xs), *rows)
        else:
            buffers = Rows(saved.times.value, saved.values, saved.ranks, None)
            used = saved.filled
            if located is not False:
                # What was saved in the last step after the event is taken back.
                late = jnp.isfinite(buffers.ts) & located
                late &= clock.direction * (buffers.ts - end) > 0
                blank = filled(buffers, (), np.inf)
                buffers = jax.vmap(select)(late, blank, buffers)
                used -= jnp.sum(late, dtype=used.dtype)
            buffers = buffers._replace(sketches=sketches.saved.get(number))
            if sub.t0:
                buffers = store(buffers, 0, self._row(*start))
            if sub.t1 or sub.steps:
                steps, wanted = out.stats.num_accepted_steps, jnp.asarray(sub.t1)
                if sub.steps:
                    as_step = (steps % sub.steps == 0) & (steps > 0)
                    wanted = jnp.where(as_step, located, wanted)
                slot = jnp.where(wanted, used, self.size)
                buffers = store(buffers, slot, self._row(*last))
        kinds = iter(self.kinds)
        as_state = lambda ys: next(kinds).public(_completed(ys), others=False)
        public = lambda x: as_state(x) if is_factors(x) else x
        values = jax.tree.map(public, buffers.ys, is_leaf=is_factors)
        return buffers._replace(ys=values, ranks=self.kind.ranks(buffers.ranks))


def _completed(ys: AnyFactors) -> AnyFactors:
    return ys if ys.ranks is None else jax.vmap(lambda y: y.completed())(ys)
