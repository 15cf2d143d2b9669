"""Solve to a global tolerance, by passes whose local tolerances fall by a constant factor.

The difference between two passes is about the error of the looser one, with all that the equation
has amplified or damped. A share of it is the estimate for the tighter one. What both passes may get
wrong alike is added: the compression of the start, and what the rank and the samples lose.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._integrators.truncation import Budgeted
from .._linalg import arrays, loops
from .._linalg.buffers import filled
from .._linalg.control import select
from .._results import RESULTS, Result, first_failure, is_okay, unless
from .._solve.choices import METHODS, Choice, Method
from .._solve.saving import subs_of
from .._solve.solution import Solution
from .._states.network import NetworkState
from .._states.weights import rescaled, with_weights
from .._states.working_form import equation_of, working_form
from .._tracing.programs import compiled
from .._tracing.staging import TracedFunction, is_transformed
from .option import Automatic
from .ranks import compressed_start, widths_to_try
from .stiffness import chosen_method

# Each pass aims at this much less error than the last, and is trusted to gain the square root.
_GAIN = 16
_MOST_PASSES = 6
_MOST_CHECKS = 64
_GUESSED_STEPS = 100


class _Pass(NamedTuple):
    """A pass, and the verdict on it.

    Attributes:
        number: It counts from 0.
        steps: The number of steps that the truncation's tolerance was shared among.
        taken: The number that it took.
        checks: The times at which passes are compared, and the states there.
        error: The estimate, relative to the norm.
        result: Why no further pass can help, if that is so.
        met: Whether the estimate is within the tolerance.
    """

    number: Array
    steps: Array
    taken: Array
    checks: tuple[Array, PyTree]
    error: Array
    result: Result
    met: Array


class _Search(NamedTuple):
    """The passes with one method and one `max_rank`.

    Attributes:
        solve: `lr.solve` with the user's arguments bound, and a further output for the checks.
        width: The `max_rank`.
        longest: The longest step that is stable.
        start_error: The share of its norm that compressing the start has dropped.
        roots: The square roots of the weights.
    """

    solve: functools.partial
    wanted: Automatic
    method: Method
    width: int
    longest: float
    start_error: Array | float
    roots: tuple

    def run(self, number: Array, steps: Array, **changes: PyTree) -> Solution:
        """Pass `number`, whose truncations share their tolerance among so many `steps`."""
        rtol, atol = self.wanted.rtol, self.wanted.atol
        (kind, substep, _), given = METHODS[self.method], self.solve.keywords
        plain, y = kind(substep()), working_form(given["y0"])[1]
        level = float(_GAIN) ** -number.astype(float)
        # The global error goes as a power of the controller's tolerance, and is taken as equal to
        # it where that is 1e-2.
        power = (plain._error_order or plain._order + 1) / plain._order
        scaled = lambda x: (jnp.maximum(x * rtol, 4 * arrays.eps(y.dtype)), x * atol)
        step = scaled(2 * level**power * min(1, 100 * (rtol or 1e-4)) ** (power - 1))
        # Where stability sets the step, that must fall too, or two passes would err alike.
        step += (self.longest * level**0.12,)
        rank, allowed = scaled(level / steps.astype(float)), rtol
        allowed += atol and atol / lax.stop_gradient(y.norm())
        one_width = not is_transformed() or self.width <= 24
        cut = Budgeted(*rank, self.width, 2 * allowed - self.start_error, one_width)
        changes["stepsize_controller"] = _with_tolerances(
            given["stepsize_controller"], *step
        )
        solution = self.solve(integrator=kind(substep(), cut), **changes)
        solution.stats["choice"] = jnp.array(
            Choice(self.method, self.width, *rank, *step)
        )
        return solution

    def after(self, last: _Pass, solution: Solution) -> _Pass:
        """The verdict on the `solution` of the pass that follows `last`."""
        checks = solution.ts[1], rescaled(solution.ys[1], self.roots)
        return _judged(
            last,
            checks,
            solution.stats,
            solution.result,
            jnp.asarray(self.start_error),
            self.wanted,
        )

    def solution(self) -> tuple[Solution, _Pass]:
        """The first pass that meets the tolerance, or that shows that none will."""
        going = lambda x: ~x.met & (x.result == RESULTS.successful)
        following = lambda x: (x.number + 1, jnp.maximum(x.steps, x.taken))
        number, steps = jnp.int32(0), jnp.int32(_GUESSED_STEPS)

        def before(like: Solution) -> _Pass:
            checks = filled((like.ts[1], like.ys[1]), (), 0)
            verdict = (
                jnp.zeros_like(like.stats["lost_share"]),
                RESULTS.successful,
                jnp.array(False),
            )
            return _Pass(number - 1, steps, steps, checks, *verdict)

        if not is_transformed():
            solution = self.run(number, steps)
            last = self.after(before(solution), solution)
            while going(last):
                last = self.after(last, solution := self.run(*following(last)))
            return solution, last
        # The search has no derivative, so the pass that it ends on is taken once more.
        quiet = functools.partial(self.run, progress_meter=diffrax.NoProgressMeter())
        start = before(jax.eval_shape(quiet, number, steps))
        again = TracedFunction(lambda x: self.after(x, quiet(*following(x))), start)
        last = loops.while_loop(going, lax.stop_gradient(again), start)
        return self.run(last.number, last.steps), last


def solve_to_tolerance(solve: functools.partial, wanted: Automatic) -> Solution:
    """`solve` has all of the user's arguments bound by name. A failure is only in the result."""
    given, transformed = solve.keywords, is_transformed()
    if transformed and wanted.max_rank is None:
        raise ValueError(
            "`max_rank` is required under `jit`, `vmap` and `grad`, where arrays cannot grow. "
            "Pass `lr.Automatic(rtol, max_rank=...)`. `print(sol)` of a plain call shows one."
        )
    rtol = wanted.rtol or 1e-6
    y0, start_error = compressed_start(given["y0"], 1e-3 * rtol, wanted.max_rank)
    dtype = working_form(y0)[1].dtype
    if wanted.atol == 0 and rtol < (least := 50 * arrays.eps(dtype)):
        raise ValueError(
            f"`rtol` must be at least {least:.0e}, since rounding in {dtype} errs by nearly that, "
            f'got {rtol}. For float64, set `jax.config.update("jax_enable_x64", True)`.'
        )
    equation, saveat = equation_of(given["field"], given["args"], y0), given["saveat"]
    t0, t1, roots = given["t0"], given["t1"], ()
    if given["weights"] is not None:
        roots = with_weights(equation, given["weights"], y0)[0].roots
    span = 1.0 if arrays.is_traced(t0, t1) else float(t1 - t0)
    size = rate = 0.0
    if isinstance(y0, NetworkState):
        method = Method.TRAIN if y0._network.layout.is_train else Method.TREE
    else:
        equation = equation._replace(evaluation=given["evaluation"], most_width=16)
        method, size, rate = chosen_method(equation, jnp.asarray(t0, float), span, y0)

    saveat = diffrax.SaveAt(
        subs=(saveat.subs, _checks(saveat, t0, t1)), dense=saveat.dense
    )
    changes = {"y0": y0, "saveat": saveat, "throw": False}
    is_free = given["max_steps"] is ... and not transformed
    if is_free and np.isfinite(span) and not any(sub.steps for sub in subs_of(saveat)):
        changes["max_steps"] = int(min(8192 + 10 * abs(span) * size, 1e9))
    widths = widths_to_try(y0, rtol, wanted.max_rank)
    width = wanted.max_rank if transformed and wanted.max_rank else next(widths)
    # Beyond its limit of stability, a controller lets noise of high rank grow to its tolerance.
    longest = 1.7 / rate if rate > 0 and not transformed else np.inf
    bound = functools.partial(solve, **changes)
    search = _Search(bound, wanted, method, width, longest, start_error, roots)
    solution, last = search.solution()
    while not transformed and (
        search := _remedied(search, solution, last.result, widths, is_free)
    ):
        solution, last = search.solution()
    result = select(last.result == RESULTS.successful, solution.result, last.result)
    own = {name: getattr(solution, name)[0] for name in ("ts", "ys", "ranks")}
    return dataclasses.replace(
        solution, **own, result=result, stats=solution.stats | {"error": last.error}
    )


def _remedied(
    search: _Search,
    solution: Solution,
    result: Result,
    widths: Iterator[int],
    is_free: bool,
) -> _Search | None:
    """The search to try after one that ended in `result`, if another may do better."""
    stats = solution.stats
    if result == RESULTS.rank_too_small:
        at_limit = stats["num_rejected_steps"] > 0.15 * stats["num_steps"] + 2
        if at_limit and search.method == Method.EXPLICIT and search.longest == np.inf:
            covered = abs(float(stats["final_time"] - solution.t0))
            return search._replace(
                longest=0.6 * covered / int(stats["num_accepted_steps"])
            )
        return search._replace(width=width) if (width := next(widths, 0)) else None
    if (
        result == RESULTS.max_steps_reached
        and is_free
        and search.method < Method.IMPLICIT
    ):
        return search._replace(
            method=Method.IMPLICIT, longest=np.inf
        )  # it has turned stiff
    return None


def _checks(saveat: diffrax.SaveAt, t0: PyTree, t1: PyTree) -> diffrax.SubSaveAt:
    """Where passes are compared: at the end, and at the saved times or an even sample of them."""
    subs = subs_of(saveat)
    times = [jnp.asarray(sub.ts, float) for sub in subs if sub.ts is not None]
    if any(sub.steps for sub in subs) and (arrays.is_traced(t1) or np.isfinite(t1)):
        times.append(jnp.linspace(t0, t1, 9)[1:-1])
    if not times:
        return diffrax.SubSaveAt(t1=True)
    sign = jnp.where(t1 < t0, -1.0, 1.0)
    ts = lax.stop_gradient(sign * jnp.sort(sign * jnp.concatenate(times)))
    return diffrax.SubSaveAt(t1=True, ts=ts[:: -(-len(ts) // _MOST_CHECKS) or 1])


def _with_tolerances(
    controller: PyTree, rtol: Array, atol: Array, dtmax: Array
) -> PyTree:
    if isinstance(controller, diffrax.ConstantStepSize):
        controller = diffrax.PIDController(1.0, 0.0)
    if isinstance(controller, diffrax.ClipStepSizeController):
        inner = _with_tolerances(controller.controller, rtol, atol, dtmax)
        return eqx.tree_at(lambda x: x.controller, controller, inner)
    if not isinstance(controller, diffrax.PIDController):
        raise TypeError(
            "With `lr.Automatic`, `stepsize_controller` must be left out or be a `PIDController`, "
            f"whose tolerances are replaced, got {type(controller).__name__}."
        )
    dtmax = dtmax if controller.dtmax is None else jnp.minimum(dtmax, controller.dtmax)
    where = lambda x: (x.rtol, x.atol, x.dtmax)
    return eqx.tree_at(
        where, controller, (rtol, atol, dtmax), is_leaf=lambda x: x is None
    )


@compiled
@arrays.numerics()
def _judged(
    last: _Pass,
    checks: tuple,
    stats: dict[str, Array],
    result: Result,
    start_error: Array,
    wanted: Automatic,
) -> _Pass:
    """The pass after `last`, which gave these `checks`, `stats` and `result`."""

    def at_one_time(pair: tuple) -> tuple[Array, Array]:
        (s, y), (t, z) = ((time, working_form(x)[1]) for time, x in pair)
        is_reached = jnp.isfinite(s + t)
        return jnp.where(is_reached, z.distance(y), 0), jnp.where(
            is_reached, z.norm(), 0
        )

    apart, sizes = lax.map(at_one_time, lax.stop_gradient((last.checks, checks)))
    lost, number = start_error + stats["lost_share"], last.number + 1
    errors, allowed = (
        lost * sizes + apart / _GAIN**0.5,
        wanted.atol + wanted.rtol * sizes,
    )
    is_known = (number > 0) & is_okay(result)
    met = is_known & jnp.all(errors <= allowed)
    error = jnp.where(
        is_known, jnp.max(jnp.where(errors == 0, 0, errors / sizes)), jnp.inf
    )
    # A tighter pass drops less, unless `max_rank` or the samples set the loss.
    forced = jnp.where(
        stats["max_rank_reached"], lost, start_error + stats.get("missed_share", 0)
    )
    limit = unless(
        met | (number == 0) | jnp.all(forced * sizes <= allowed / 2),
        RESULTS.rank_too_small,
    )
    # Passes at the level of rounding would agree for no good reason.
    is_spent = (wanted.atol == 0) & (
        jnp.asarray(Choice(*stats["choice"]).rtol) < 8 * arrays.eps(sizes.dtype)
    )
    is_spent = is_known & ~met & (is_spent | (number + 1 >= _MOST_PASSES))
    limit = first_failure(limit, unless(~is_spent, RESULTS.tolerance_not_met))
    result = RESULTS.where(is_okay(result), limit, result)
    steps = jnp.maximum(last.steps, last.taken), stats["num_accepted_steps"]
    return _Pass(number, *steps, checks, error.astype(last.error.dtype), result, met)
