"""Where two passes of an automatic solve are compared, and their distances there."""

import math
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg import arrays
from .._linalg.control import select
from .._solve.saving import is_sub, saves_state, subs_of
from .._solve.solution import Solution
from .._states.working_form import working_form

# The times of an output, and the states there.
Saved = tuple[Array, PyTree]

# Where only a function of the state is saved, at most so many states are kept to compare.
_MOST_SAMPLED = 64
# The shares of the interval that stand for its steps, and those that lead up to an event.
_STEPS = np.linspace(0.1, 0.97, 16) ** 2
_APPROACH = np.array([0.4, 0.52, 0.65, 0.78, 0.88, 0.94, 0.98, 0.999])


def _is_comparable(sub: diffrax.SubSaveAt) -> bool:
    """Whether it holds states, in the same rows in every pass."""
    return saves_state(sub) and sub.ts is not None and not sub.steps


def _times_of(sub: diffrax.SubSaveAt) -> Array:
    """All of its times if it saves states, and otherwise an even sample of them."""
    ts = lax.stop_gradient(jnp.asarray(sub.ts))
    return ts if saves_state(sub) else ts[:: math.ceil(len(ts) / _MOST_SAMPLED)]


def with_checks(
    saveat: diffrax.SaveAt, t0: PyTree, t1: PyTree, stop: Array, has_event: bool
) -> diffrax.SaveAt:
    """The user's outputs, and a list of further ones that ends with the last state.

    `stop` is about the time at which an event ends the solve, or NaN if that is not known.
    """
    stop = jnp.where(jnp.isnan(stop), jnp.where(jnp.isinf(t1), t0, t1), stop)
    at = lambda shares: lax.stop_gradient(t0 + (stop - t0) * shares)
    subs = [sub for sub in subs_of(saveat) if not _is_comparable(sub)]
    times = [_times_of(sub) for sub in subs if sub.ts is not None and len(sub.ts)]
    times += [at(_STEPS)] if any(sub.steps for sub in subs) else []
    times += [at(_APPROACH)] if has_event else []
    checks = [*(diffrax.SubSaveAt(ts=ts) for ts in times), diffrax.SubSaveAt(t1=True)]
    return diffrax.SaveAt(subs=(saveat.subs, checks), dense=saveat.dense)


def checked(solution: Solution, saveat: diffrax.SaveAt) -> list[Saved]:
    """The outputs to compare, of a solve that saved `with_checks(saveat, ...)`."""
    subs, tree = jax.tree.flatten(saveat.subs, is_leaf=is_sub)
    own = zip(subs, *(tree.flatten_up_to(x[0]) for x in (solution.ts, solution.ys)))
    kept = [(ts, ys) for sub, ts, ys in own if _is_comparable(sub)]
    return [*kept, *zip(solution.ts[1], solution.ys[1])]


def distances(first: Saved, second: Saved) -> tuple[Array, Array]:
    """In each row that both have filled, the distance of the states and the second's norm."""

    def in_one_row(pair: tuple) -> tuple[Array, Array]:
        (s, y), (t, z) = ((time, working_form(x)[1]) for time, x in pair)
        sizes = z.distance(y), z.norm()
        return select(jnp.isfinite(s + t), sizes, (0, 0))

    return lax.map(in_one_row, lax.stop_gradient((first, second)))


class Ending(NamedTuple):
    """Whether a solve has an event, and whether a root finder locates it."""

    has_event: bool
    is_located: bool

    @staticmethod
    def of(event: diffrax.Event | None) -> "Ending":
        return Ending(bool(event), bool(event and event.root_finder is not None))

    def compared(self, old: Saved, new: Saved, t0: Array) -> tuple[Array, Array]:
        """The `distances` that count, for all checks of two passes in one output each."""
        apart, sizes = distances(old, new)
        if not self.has_event:
            return apart, sizes
        # An event ends two passes at different times. Their last states then differ too much, or
        # too little if the event pins them. So the last common time before it is read as well.
        rows, end = np.arange(len(apart)), new[0][-1]
        is_common = old[0] == new[0]
        leads_up = (rows >= rows[-1] - len(_APPROACH)) & (rows < rows[-1])
        near = jnp.max(jnp.where(leads_up & is_common & (sizes > 0), rows, -1))
        before = apart[near] * (sizes[-1] / arrays.divisor(sizes[near]))
        is_close = jnp.abs(end - new[0][near]) <= jnp.abs(end - t0) / 4
        either = jnp.maximum if self.is_located else jnp.minimum
        last = jnp.where(
            is_close & ~is_common[-1], either(apart[-1], before), apart[-1]
        )
        counts = is_common & ~leads_up
        return (
            jnp.where(counts, apart, 0).at[-1].set(last),
            jnp.where(counts, sizes, 0).at[-1].set(sizes[-1]),
        )
