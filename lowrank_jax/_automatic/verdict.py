"""Estimate the global error of a pass from the looser pass before it, and decide what follows.

Their difference is about the error of the looser one, with all that the equation has amplified or
damped. A share of it is the estimate for the tighter one. What both may get wrong alike is added:
the compression of the start, what the rank and the samples lose, and the pull of invariants.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg import arrays
from .._linalg.buffers import filled
from .._linalg.control import select
from .._results import RESULTS, Result, first_failure, is_okay, unless
from .._solve.choices import Choice, Method
from .._solve.solution import Solution
from .._states.weights import rescaled
from .._states.working_form import working_form
from .._tracing.programs import compiled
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
        checks: The times at which passes are compared, and the states there.
        error: The estimate, relative to the norm.
        growth: The factor on later losses, at least 1, from the distance of the first two passes.
        result: Why no further pass can help, if that is so.
        met: Whether the estimate is within the tolerance.
    """

    number: Array
    steps: Array
    taken: Array
    checks: tuple[Array, PyTree]
    error: Array
    growth: Array
    result: Result
    met: Array

    @staticmethod
    def before(like: Solution, steps: Array) -> "Pass":
        """What stands in for a pass before the first, which may take about so many `steps`."""
        checks = filled((like.ts[1], like.ys[1]), (), 0)
        one = jnp.ones_like(like.stats["lost_share"])
        return Pass(
            jnp.int32(-1), steps, steps, checks, one, one, RESULTS.successful, one < 0
        )


def _compared(first: tuple, second: tuple) -> tuple[Array, Array]:
    """At each time that both have reached, the distance of the states and the second's norm."""

    def at_one_time(pair: tuple) -> tuple[Array, Array]:
        (s, y), (t, z) = ((time, working_form(x)[1]) for time, x in pair)
        sizes = z.distance(y), z.norm()
        return select(jnp.isfinite(s + t), sizes, (0, 0))

    return lax.map(at_one_time, lax.stop_gradient((first, second)))


@compiled
@arrays.numerics()
def judged(
    last: Pass, new: Solution, roots: tuple, start_error: Array, wanted: Automatic
) -> Pass:
    """The pass after `last`, which gave `new`. The second output of that has the checks."""
    stats, number, times = new.stats, last.number + 1, new.ts[1]
    checks = times, rescaled(new.ys[1], roots)
    apart, sizes = _compared(last.checks, checks)
    allowed = wanted.atol + wanted.rtol * sizes
    is_known = (number > 0) & is_okay(new.result)
    beyond = jnp.max(jnp.where(apart == 0, 0, apart / allowed))
    # What the equation did to the errors of the first two passes, it may do to later losses.
    growth = jnp.where(number == 1, jnp.maximum(beyond / GAIN, 1), last.growth)
    lost = last.growth * (start_error + stats["lost_share"])
    errors = (lost + stats.get("corrected_share", 0)) * sizes + apart / GAIN**0.5
    if new.interpolation is not None:
        errors += _compared((times, rescaled(new.evaluate(times), roots)), checks)[0]
    met = is_known & jnp.all(errors <= allowed)
    error = jnp.where(
        is_known, jnp.max(jnp.where(errors == 0, 0, errors / sizes)), jnp.inf
    )

    # A tighter pass drops less, unless `max_rank` or the samples set the loss.
    choice = Choice(*stats["choice"])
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
    return Pass(number, steps[0], steps[1], checks, error, growth, result, met)
