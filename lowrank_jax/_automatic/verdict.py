"""Estimate the global error of a pass from the looser pass before it, and decide what follows.

Their difference is about the error of the looser one, with all that the equation has amplified or
damped. A share of it is the estimate for the tighter one. What both may get wrong alike is added:
the compression of the start, what the rank and the samples lose, and the pull of invariants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._linalg import arrays
from .._linalg.buffers import filled
from .._linalg.control import select
from .._results import RESULTS, Result, first_failure, is_okay, unless
from .._solve.choices import Choice, Method
from .._solve.solution import Solution
from .._states.weights import rescaled
from .._tracing.programs import compiled
from .checks import Ending, Saved, distances
from .option import Automatic

# Each pass aims at this much less error than the last, and is trusted to gain the square root.
GAIN = 16.0
_MOST_PASSES = 6


class Pass(NamedTuple):
    """A pass, and the verdict on it.

    Attributes:
        number: It counts from 0.
        steps: The number of steps that the truncation's tolerance was shared among.
        taken: The number that it took.
        stop: The time at which an event ended the first pass, or NaN.
        checks: The times at which passes are compared, and the states there.
        error: The estimate, relative to the norm.
        growth: The factor on later losses, at least 1, from the distance of the first two passes.
        result: Why no further pass can help, if that is so.
        met: Whether the estimate is within the tolerance.
    """

    number: Array
    steps: Array
    taken: Array
    stop: Array
    checks: Saved
    error: Array
    growth: Array
    result: Result
    met: Array

    @staticmethod
    def before(like: Solution, outputs: list[Saved], steps: Array) -> "Pass":
        """What stands in for a pass before the first, which may take about so many `steps`."""
        checks = filled(jax.eval_shape(_joined, outputs), (), 0)
        stop = jnp.full((), jnp.nan, float)
        one = jnp.ones_like(like.stats["lost_share"])
        return Pass(
            jnp.int32(-1),
            steps,
            steps,
            stop,
            checks,
            one,
            one,
            RESULTS.successful,
            one < 0,
        )


def _joined(outputs: list[Saved]) -> Saved:
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *outputs)


@compiled
@arrays.numerics()
def judged(
    last: Pass,
    new: Solution,
    outputs: list[Saved],
    ending: Ending,
    roots: tuple,
    start_error: Array,
    wanted: Automatic,
) -> Pass:
    """The pass after `last`, which gave `new` and its `outputs` to compare."""
    stats, number, (times, ys) = new.stats, last.number + 1, _joined(outputs)
    checks = times, rescaled(ys, roots)
    apart, sizes = ending.compared(last.checks, checks, jnp.asarray(new.t0))
    allowed = wanted.atol + wanted.rtol * sizes
    is_known = (number > 0) & is_okay(new.result)
    beyond = jnp.max(jnp.where(apart == 0, 0, apart / allowed))
    # What the equation did to the errors of the first two passes, it may do to later losses.
    growth = jnp.where(number == 1, jnp.maximum(beyond / GAIN, 1), last.growth)
    lost = last.growth * (start_error + stats["lost_share"])
    errors = (lost + stats.get("corrected_share", 0)) * sizes + apart / GAIN**0.5
    # Within the first step all passes agree, so a solve that ends there has only its local error.
    choice = Choice(*stats["choice"])
    local = jnp.where(sizes > 0, choice.atol + choice.rtol * sizes.astype(float), 0)
    errors += jnp.where(stats["num_accepted_steps"] == 1, local, 0).astype(sizes.dtype)
    if new.interpolation is not None:
        between = distances((times, rescaled(new.evaluate(times), roots)), checks)[0]
        errors += jnp.where(sizes > 0, between, 0)
    met = is_known & jnp.all(errors <= allowed)
    error = jnp.where(
        is_known, jnp.max(jnp.where(errors == 0, 0, errors / sizes)), jnp.inf
    )

    # A tighter pass drops less, unless `max_rank` or the samples set the loss.
    is_held = stats["max_rank_reached"] | (choice.method == int(Method.ONE_SITE))
    forced = jnp.where(is_held, lost, start_error + stats.get("missed_share", 0))
    has_rank = met | (number == 0) | jnp.all(forced * sizes <= allowed / 2)
    # Passes at the level of rounding would agree for no good reason.
    is_rounding = jnp.less(choice.rtol, 8 * arrays.eps(sizes.dtype))
    is_spent = (is_rounding & (wanted.atol == 0)) | (number + 1 >= _MOST_PASSES)
    is_spent = (is_known & ~met & is_spent) | (new.result == RESULTS.dt_min_reached)
    result = select(
        is_okay(new.result), unless(has_rank, RESULTS.rank_too_small), new.result
    )
    result = first_failure(
        unless(~is_spent | ~has_rank & is_known, RESULTS.tolerance_not_met), result
    )
    steps = jnp.maximum(last.steps, last.taken), stats["num_accepted_steps"]
    error, growth = (x.astype(last.error.dtype) for x in (error, growth))
    # The first pass is taken again once it has shown where an event needs the checks.
    again = (
        (number == 0) & (new.result == RESULTS.event_occurred) & jnp.isnan(last.stop)
    )
    stop = jnp.where(again, times[-1].astype(float), last.stop)
    number = jnp.where(again, last.number, number)
    return Pass(number, steps[0], steps[1], stop, checks, error, growth, result, met)
