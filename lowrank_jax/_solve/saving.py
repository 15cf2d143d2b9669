"""diffrax's `SaveAt`: what the loop is to save, and the arrays that the user gets."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._formats.tucker.factors import Factors
from .._linalg.buffers import store
from .._linalg.control import select
from .._states.state import State
from .._tracing.staging import TracedFunction
from .clock import Clock
from .outcome import Outcome, Saved
from .program import Output, is_factors

_STATE_ITSELF = diffrax.SubSaveAt(t1=True).fn


def is_sub(x: Any) -> bool:
    return isinstance(x, diffrax.SubSaveAt)


def saves_state(sub: diffrax.SubSaveAt) -> bool:
    return sub.fn is _STATE_ITSELF


def subs_of(saveat: Any) -> list[diffrax.SubSaveAt]:
    if not isinstance(saveat, diffrax.SaveAt):
        raise TypeError(
            f"`saveat` must be a `diffrax.SaveAt`, such as `SaveAt(ts=...)`, got "
            f"{type(saveat).__name__}."
        )
    for name in ("dense", "solver_state", "controller_state", "made_jump"):
        if getattr(saveat, name):
            raise ValueError(
                f"`SaveAt({name}=True)` is not supported. Use `ts=` for the solution at "
                "chosen times; a saved state is all that continuing a solve needs."
            )
    if not (subs := jax.tree.leaves(saveat.subs, is_leaf=is_sub)):
        raise ValueError("`saveat` saves nothing. Pass `t1=True` or `ts=...`.")
    return subs


class Saver:
    """One `SubSaveAt`. Inside the loop, the states in its values are held as factors."""

    def __init__(
        self,
        sub: diffrax.SubSaveAt,
        args: Any,
        kind: type[State],
        t: Array,
        y: Factors,
        bound: int | None,
    ):
        self.sub, self.kinds = sub, [kind]
        self.observe: Callable | None = None
        if not saves_state(sub):

            def observe(t: Array, y: Factors) -> PyTree:
                value = sub.fn(t, kind._from_factors(y.completed()), args)
                is_state = lambda x: isinstance(x, State)
                leaves = jax.tree.leaves(value, is_leaf=is_state)
                self.kinds = [type(x) for x in leaves if is_state(x)]
                unpack = lambda x: x._factors() if is_state(x) else jnp.asarray(x)
                return jax.tree.map(unpack, value, is_leaf=is_state)

            self.observe = TracedFunction(observe, t, y)
        size = sub.t0 + (0 if sub.ts is None else len(sub.ts))
        if sub.steps:
            if bound is None:
                raise ValueError(
                    "`SaveAt(steps=...)` needs an integer `max_steps`, got None."
                )
            size += bound // sub.steps + (
                sub.t1 and (bound % sub.steps != 0 or bound == 0)
            )
        else:
            size += sub.t1
        self.size = size

    def output(self) -> Output:
        """The loop needs no buffers if only the two ends are saved."""
        inside = self.sub.ts is not None or self.sub.steps
        observe: Any = self.observe
        return Output(
            observe, int(self.sub.t0), self.sub.steps, self.size if inside else 0
        )

    def _row(self, t: Array, y: Factors) -> tuple:
        return t, y if self.observe is None else self.observe(t, y), y.active_ranks()

    def finish(
        self, saved: Saved, clock: Clock, first: Factors, out: Outcome, located: Any
    ) -> tuple[Array, PyTree, Array]:
        """`ts`, `ys` and `ranks`. `located` says that an event cut the last step short."""
        sub, end = self.sub, out.now.value
        if self.output().size == 0 and self.size:
            rows = [
                self._row(*x)
                for x in [(clock.t0, first)] * sub.t0 + [(end, out.y)] * sub.t1
            ]
            buffers = jax.tree.map(lambda *xs: jnp.stack(xs), *rows)
        else:
            buffers, filled = (
                (saved.times.value, saved.values, saved.ranks),
                saved.filled,
            )
            if located is not False:
                late = (
                    jnp.isfinite(buffers[0])
                    & (clock.direction * (buffers[0] - end) > 0)
                    & located
                )
                buffers = jax.vmap(select)(late, _blank(buffers), buffers)
                filled -= jnp.sum(late, dtype=filled.dtype)
            if sub.t0:
                buffers = store(buffers, 0, self._row(clock.t0, first))
            if sub.t1 or sub.steps:
                steps, wanted = out.stats["num_accepted_steps"], jnp.asarray(sub.t1)
                if sub.steps:
                    as_step = (steps % sub.steps == 0) & (steps > 0)
                    wanted = jnp.where(as_step, located, wanted)
                buffers = store(
                    buffers, jnp.where(wanted, filled, self.size), self._row(end, out.y)
                )
        ts, values, ranks = buffers
        kinds = iter(self.kinds)
        public = lambda x: (
            next(kinds)._from_factors(_completed(x)) if is_factors(x) else x
        )
        return ts, jax.tree.map(public, values, is_leaf=is_factors), ranks


def _completed(ys: Factors) -> Factors:
    return ys if ys.ranks is None else jax.vmap(Factors.completed)(ys)


def _blank(buffers: PyTree) -> PyTree:
    fill = lambda x: jnp.inf if jnp.issubdtype(x.dtype, jnp.inexact) else 0
    return jax.tree.map(lambda x: jnp.full_like(x, fill(x)), buffers)
