"""What `solve` returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._checks import validating
from .._linalg import arrays, host, loops
from .._linalg.control import any_member
from .._results import RESULTS, is_okay, of_member, raise_on_failure
from .._states.base import AnyState
from .._states.working_form import is_state
from .._summary import Summarised
from .._types import AnyArray, Numbers
from .choices import Choice
from .interpolation import Interpolation


class Solution(Summarised, eqx.Module):
    """The result of `solve`. Under `vmap`, every array gains the batch axis first.

    Attributes:
        t0: The start that was asked for.
        t1: The end that was asked for.
        ts: The saved times. Slots that the solve did not reach hold inf, here and in `ys`.
        ys: The saved states, or what `SaveAt(fn=...)` made of them, with time first.
        ranks: The active rank at each of `ts`; for a tensor, one for each mode. For a pytree
            of states it has that structure, with `None` for a plain array.
        stats: `num_steps`, `num_accepted_steps`, `num_rejected_steps`; `final_time`, where
            the solve stopped; `lost_norm`, an estimate of the norm lost to the rank;
            `lost_share`, that loss relative to the solution's norm at the time;
            `missed_share`, only if the field was sampled, the part of it that samples missed;
            `corrected_share`, only with `invariants`, the corrections that held them, each
            relative to the solution's norm, summed over all steps;
            `error`, only with `Automatic`, its estimate of the largest relative error of a
            saved state, and `choice`, the numbers behind the call that the summary shows;
            `dropped_norm`, summed over all truncations;
            `max_rank_reached`, whether `max_rank` held the solve back, `max_rank_time`,
            when it first did, and `max_rank_dropped`, the norm those steps dropped.
        result: `RESULTS.successful`, `RESULTS.event_occurred`, or what went wrong.
        event_mask: Which condition of the event fired, if there was an event.
        interpolation: What `evaluate` reads, with `SaveAt(dense=True)`. If nothing else
            is saved, `ts`, `ys` and `ranks` are `None`.
    """

    t0: ArrayLike
    t1: ArrayLike
    ts: PyTree
    ys: PyTree
    ranks: PyTree
    stats: dict[str, PyTree]
    result: RESULTS
    event_mask: PyTree
    interpolation: Interpolation | None = None

    @validating
    def evaluate(self, t: Numbers) -> PyTree:
        """The state at any time that was solved for. It needs `SaveAt(dense=True)`.

        It is a polynomial of degree 5 in Y through the nearest steps, never across one of
        the controller's `jump_ts`, brought back to the width of the states. It equals the
        steps at their times, and costs O(n r²). The steps must resolve the solution in
        time, which the long steps of an exponential substep need not.

        Args:
            t: A time, or an array of them, whose axes follow those of a batch. A time
                outside the solved interval is an error, or gives NaN when traced.
        """
        if self.interpolation is None:
            raise ValueError(
                "This solution has no dense output to evaluate. Pass "
                "`saveat=diffrax.SaveAt(dense=True)` to `solve`."
            )
        return self.interpolation.evaluate(t)

    def _summary(self) -> dict[str, str]:
        leaves = jax.tree.leaves(self)
        if not leaves or not all(map(eqx.is_array, leaves)) or arrays.is_traced(leaves):
            return {}
        stats = {name: np.asarray(x) for name, x in self.stats.items()}
        rows = {"result": self._verdict(stats["final_time"])}
        rows["time"] = f"{_span(self.t0)} to {_span(stats['final_time'])}"
        rows["steps"] = _span(stats["num_accepted_steps"], "d")
        if stats["num_rejected_steps"].any():
            rows["steps"] += f" ({_span(stats['num_rejected_steps'], 'd')} rejected)"
        if "error" in stats:
            rows["error"] = f"about {_span(stats['error'], '.2g')} of the norm"
            tightest = stats["choice"].reshape(-1, len(Choice._fields)).min(0)
            rows["choice"] = Choice(*tightest).as_call()
        if isinstance(self.ys, AnyState):
            rows |= self.ys._summary()
        elif self.ys is not None:
            shapes = jax.tree.map(np.shape, self.ys, is_leaf=is_state)
            rows["saved"] = " ".join(str(shapes).split())[:80]
        if self.interpolation is not None:
            nodes = np.isfinite(self.interpolation.ts).sum(axis=-1)
            rows["dense"] = f"{_span(nodes, 'd')} states, for `evaluate(t)`"
        ranks = np.concatenate([[0], *map(np.ravel, jax.tree.leaves(self.ranks))])
        ranks = ranks[ranks > 0]
        if len(ranks) and (stats["dropped_norm"].any() or "rank" not in rows):
            width = f" (width {rows['rank']})" if "rank" in rows else ""
            rows["rank"] = _span(ranks, "d") + width
        if stats["dropped_norm"].any():
            rows["dropped"] = _span(stats["dropped_norm"], ".2g")
        # Files of earlier releases have no estimate.
        lost = stats.get("lost_norm", stats["dropped_norm"])
        if "lost_norm" in stats:
            rows["lost"] = f"about {_span(lost, '.2g')} to the rank"
        if "lost_share" in stats:
            rows["lost"] += f", {_span(stats['lost_share'], '.2g')} of the norm"
        if "missed_share" in stats:
            rows["sampled"] = (
                f"{_span(stats['missed_share'], '.2g')} of the norm missed"
            )
        if "corrected_share" in stats:
            share = _span(stats["corrected_share"], ".2g")
            rows["invariants"] = f"held by corrections of {share} of the norm in all"
        if "error" in stats:  # the tolerance says all that the notes below would guess
            return {name: x for name, x in rows.items() if name != "dropped"}
        if (part := np.max(np.nan_to_num(stats.get("lost_share", 0)))) > 1e-2:
            rows["note"] = (
                f"The rank may be too small: the norm lost to it is about {part:.2g} of "
                "the solution's, less what the equation has damped since. Compare with a "
                "higher rank, or let `lr.Automatic` choose it."
            )
        elif isinstance(self.ys, AnyState) and (share := self.ys._last_share()) > 1e-2:
            rows["note"] = (
                f"The smallest singular value is {share:.2g} of the largest, so the rank "
                "may be too small. Check with `lr.residual`, or compare with a higher rank."
            )
        drift = np.max(stats["num_accepted_steps"]) * arrays.eps(lost.dtype)
        if drift > 1e-3:
            rows["rounding"] = (
                f"So many steps in {lost.dtype} can round away {drift:.1g} of the solution. "
                "Take longer steps, or use float64."
            )
        if stats["max_rank_reached"].any():
            first = stats["max_rank_time"][stats["max_rank_reached"]]
            rows["warning"] = (
                f"max_rank held the solve back from t = {_span(first)}, and a norm of about "
                f"{lost.max():.2g} was lost. Raise max_rank or the tolerance."
            )
        return rows

    def _verdict(self, times: np.ndarray) -> str:
        okay = np.ravel(is_okay(self.result))
        member = int(np.argmin(okay))
        code = of_member(self.result, member)
        members = f" ({okay.size} members)" if times.ndim else ""
        if okay.all():
            stopped = np.any(self.result == RESULTS.event_occurred)
            return ("stopped by an event" if stopped else "successful") + members
        count = f" in {np.sum(~okay)} of {okay.size} members, member {member}"
        count = count if times.ndim else ""
        return f"FAILED{count} at t = {times.ravel()[member]:.6g}. {RESULTS[code]}"


def _complain(code: AnyArray, time: AnyArray) -> None:
    raise_on_failure(jax.tree.map(lambda _: np.asarray(code), RESULTS.successful), time)


def raising(solution: Solution) -> Solution:
    """Raise from inside a transformation. The host is called only after a failure."""
    result, time = lax.stop_gradient((solution.result, solution.stats["final_time"]))

    [code] = jax.tree.leaves(result)

    def call() -> Array:
        return host.ask(_complain, code, time, effect=False) == 0

    passed = loops.cond(any_member(~is_okay(result)), call, lambda: jnp.ones((), bool))
    # Every output depends on the check, so that it is never dropped as unused.
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.zeros_like(x)), solution)


def _span(values: ArrayLike, style: str = ".6g") -> str:
    """One value, or the range over a batch."""
    low, high = (format(x, style) for x in (np.min(values), np.max(values)))
    return low if low == high else f"{low}…{high}"
