"""Solve to a global tolerance, by passes whose local tolerances fall by a constant factor."""

import dataclasses
import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._integrators.truncation import Budget, Budgeted
from .._linalg import arrays, loops
from .._linalg.buffers import filled
from .._linalg.control import select
from .._results import RESULTS, Result
from .._solve.choices import METHODS, Choice, Method
from .._solve.saving import subs_of
from .._solve.solution import Solution
from .._states.network import NetworkState
from .._states.train import TensorTrain
from .._states.weights import with_weights
from .._states.working_form import equation_of, working_form
from .._tracing.staging import TracedFunction, is_transformed
from .checks import Ending, checked, with_checks
from .option import Automatic
from .ranks import Widths
from .start import compressed_start
from .stiffness import chosen_method, method_for_network
from .verdict import GAIN, Pass, judged

_GUESSED_STEPS = 100
# The explicit methods, with the step that is stable at a root mean square rate of 1.
_EXPLICIT = {Method.EXPLICIT: 1.7, Method.SHORT_STEPS: 1.1}


class _Search(NamedTuple):
    """The passes with one method and one `max_rank`.

    Attributes:
        solve: `lr.solve` with the user's arguments bound.
        width: The `max_rank`, which is one of the `widths`.
        longest: The longest step of the first pass.
        roots: The square roots of the weights.
    """

    solve: functools.partial
    wanted: Automatic
    method: Method
    widths: Widths
    width: int
    longest: Array | float
    roots: tuple

    def run(
        self, y0: PyTree, number: Array, steps: Array, stop: Array, **changes: PyTree
    ) -> Solution:
        """Pass `number`, whose truncations share their tolerance among so many `steps`.

        It saves the checks too, which depend on the time `stop` of an event.
        """
        rtol, atol = self.wanted.rtol, self.wanted.atol
        (kind, substep, _), given = METHODS[self.method], self.solve.keywords
        plain, y = kind(substep()), working_form(y0)[1]
        level = GAIN ** -number.astype(float)
        # The global error goes as a power of the controller's tolerance, and is taken as equal to
        # it where that is 1e-2.
        power = (plain._error_order or plain._order + 1) / plain._order
        eps = arrays.eps(y.dtype)
        scaled = lambda x, least=4 * eps: (jnp.maximum(x * rtol, least), x * atol)
        step = scaled(2 * level**power * min(1, 100 * (rtol or 1e-4)) ** (power - 1))
        # Where no error sets the step, that must fall too, or two passes would err alike.
        step += (self.longest * level**0.12,)
        # A faint part that both passes dropped might have grown. So the later ones keep nearly all
        # that fits, which costs a matrix nothing, as it runs at one width.
        share, fainter = (
            level / steps.astype(float),
            1e-2 if isinstance(y0, NetworkState) else 1e-8,
        )
        # A steady state that is cut in each step would never come to rest.
        rank = scaled(
            share * jnp.where((number > 0) | jnp.isinf(given["t1"]), fainter, 1),
            eps / 2,
        )
        one_width = not is_transformed() or self.width <= 24
        cut = Budgeted(rank, scaled(share), self.width, self.budget(y0), one_width)
        changes["stepsize_controller"] = _with_tolerances(
            given["stepsize_controller"], *step
        )
        changes["saveat"] = with_checks(
            given["saveat"], given["t0"], given["t1"], stop, bool(given["event"])
        )
        integrator = plain if self.method.has_fixed_rank else kind(substep(), cut)
        solution = self.solve(integrator=integrator, y0=y0, **changes)
        choice = Choice(self.method, self.width, *rank, *step)
        solution.stats["choice"] = jnp.array(choice)
        return solution

    def allowed(self, y0: PyTree) -> Array:
        """The tolerance, as a share of the norm of `y0`."""
        rtol, atol = self.wanted.rtol, self.wanted.atol
        absolute = atol and atol / lax.stop_gradient(working_form(y0)[1].norm())
        return jnp.asarray(rtol + absolute, float)

    def budget(self, y0: PyTree) -> Budget:
        """A pass goes on beyond its tolerance only if it has an end, and a wider one can follow."""
        allowed = self.allowed(y0)
        if is_transformed() or np.isinf(self.solve.keywords["t1"]) or not self.wider():
            return Budget(2 * allowed, 2 * allowed)
        hopeless = self.widths.hopeless(float(allowed))
        return Budget(2 * allowed, jnp.maximum(2 * allowed, hopeless))

    def wider(self, lost: float = 1.0) -> "_Search | None":
        """The search after this one has lost such a share of the norm, if there is room for one."""
        allowed = float(self.allowed(self.widths.y0))
        width = self.widths.after(self.width, lost, allowed)
        return self._replace(width=width) if width else None

    def solution(self) -> tuple[Solution, Pass]:
        """The first pass that meets the tolerance, or that shows that none will."""
        given = self.solve.keywords
        y0, lost = compressed_start(given["y0"], None, self.width)
        if self.method.has_fixed_rank:
            y0 = TensorTrain.from_dense(y0, self.width)
        run = functools.partial(self.run, y0)
        outputs = functools.partial(checked, saveat=given["saveat"])
        context = Ending.of(given["event"]), self.roots, jnp.asarray(lost), self.wanted
        after = lambda x, new: judged(x, new, outputs(new), *context)
        before = lambda new: Pass.before(new, outputs(new), steps)
        going = lambda x: ~x.met & (x.result == RESULTS.successful)
        following = lambda x: (x.number + 1, jnp.maximum(x.steps, x.taken), x.stop)
        span = lax.stop_gradient(jnp.abs(given["t1"] - given["t0"]))
        forced = jnp.where(jnp.isfinite(span), span / self.longest, 0)
        steps = jnp.fmin(jnp.fmax(forced, _GUESSED_STEPS), 1e9).astype(np.int32)
        first = jnp.int32(0), steps, jnp.full((), jnp.nan, float)
        if not is_transformed():
            last = after(before(solution := run(*first)), solution)
            while going(last):
                last = after(last, solution := run(*following(last)))
            return solution, last
        # The search has no derivative, so the pass that it ends on is taken once more.
        quiet = functools.partial(run, progress_meter=diffrax.NoProgressMeter())
        start = before(filled(jax.eval_shape(quiet, *first), (), 0))
        again = TracedFunction(lambda x: after(x, quiet(*following(x))), start)
        last = loops.while_loop(going, lax.stop_gradient(again), start)
        return run(last.number, last.steps, last.stop), last


def solve_to_tolerance(solve: functools.partial, wanted: Automatic) -> Solution:
    """`solve` has all of the user's arguments bound by name. A failure is only in the result."""
    given, transformed = solve.keywords, is_transformed()
    if transformed and wanted.max_rank is None:
        raise ValueError(
            "`max_rank` is required under `jit`, `vmap` and `grad`, where arrays cannot grow. "
            "Pass `lr.Automatic(rtol, max_rank=...)`. The width in `print(sol)` of a plain "
            "call suffices."
        )
    rtol = wanted.rtol or 1e-6
    y0 = compressed_start(given["y0"], 1e-2 * rtol, wanted.max_rank)[0]
    dtype = working_form(y0)[1].dtype
    if wanted.atol == 0 and rtol < (least := 50 * arrays.eps(dtype)):
        is_single = arrays.real_dtype(dtype) != np.float64
        advice = ' Give `y0` in double precision, with `jax.config.update("jax_enable_x64", True)`.'
        raise ValueError(
            f"`rtol` must be at least {least:.0e}, since rounding in {dtype} errs by nearly that, "
            f"got {rtol}.{advice * is_single}"
        )
    equation, saveat = equation_of(given["field"], given["args"], y0), given["saveat"]
    t0, t1, roots = given["t0"], given["t1"], ()
    if given["weights"] is not None:
        roots = with_weights(equation, given["weights"], y0)[0].roots
    span = 1.0 if arrays.is_traced(t0, t1) else float(t1 - t0)
    size = rate = 0.0
    if isinstance(y0, NetworkState):
        method = method_for_network(y0, wanted.max_rank)
    else:
        equation = equation._replace(evaluation=given["evaluation"], most_width=16)
        method, size, rate = chosen_method(
            equation, jnp.asarray(t0, float), span, y0, rtol
        )
    # Exponential steps need not resolve the solution in time, nor grow without bound at rest.
    if method == Method.EXPONENTIAL and (saveat.dense or not np.isfinite(span)):
        method = Method.IMPLICIT

    changes: dict[str, PyTree] = {"throw": False}
    is_free = given["max_steps"] is ... and not transformed
    if is_free and np.isfinite(span) and not any(sub.steps for sub in subs_of(saveat)):
        changes["max_steps"] = int(min(8192 + 10 * abs(span) * size, 1e9))
    if given["dt0"] is None and size > 0 and np.isfinite(span):
        # The controller's own rule for a first step would be a tenth of the program.
        changes["dt0"] = jnp.where(t1 < t0, -1.0, 1.0) / size
    widths = Widths(y0, method, wanted.max_rank)
    width = widths.first(rtol, abs(span) * size / 2)
    width = wanted.max_rank if transformed and wanted.max_rank else width
    # Beyond its limit of stability, a controller lets noise of high rank grow to its tolerance.
    longest = _EXPLICIT[method] / rate if rate > 0 and not transformed else np.inf
    longest = jnp.minimum(longest, _longest_step(t0, t1))
    bound = functools.partial(solve, **changes)
    search = _Search(bound, wanted, method, widths, width, longest, roots)
    solution, last = search.solution()
    while not transformed and (
        search := _remedied(search, solution, last.result, is_free)
    ):
        solution, last = search.solution()
    result = select(last.result == RESULTS.successful, solution.result, last.result)
    own = {name: getattr(solution, name)[0] for name in ("ts", "ys", "ranks")}
    return dataclasses.replace(
        solution, **own, result=result, stats=solution.stats | {"error": last.error}
    )


def _longest_step(t0: PyTree, t1: PyTree) -> Array:
    """With no limit, two passes could take the same few steps and err alike."""
    return jnp.where(t1 == t0, np.inf, lax.stop_gradient(jnp.abs(t1 - t0)) / 6)


def _remedied(
    search: _Search, solution: Solution, result: Result, is_free: bool
) -> _Search | None:
    """The search to try after one that ended in `result`, if another may do better."""
    stats = solution.stats
    if result == RESULTS.rank_too_small:
        # Many rejected steps show that stability limits them, and that noise has filled the rank.
        at_limit = stats["num_rejected_steps"] > 0.15 * stats["num_steps"] + 2
        elapsed = stats["final_time"] - solution.t0
        mean = jnp.abs(elapsed) / stats["num_accepted_steps"]
        if at_limit and search.method in _EXPLICIT and search.longest > 2 * mean:
            return search._replace(longest=0.6 * mean)
        # A pass with no end was stopped at its tolerance, so its loss tells nothing.
        return search.wider(
            1.0 if np.isinf(solution.t1) else float(stats["lost_share"])
        )
    if (
        result == RESULTS.max_steps_reached
        and is_free
        and search.method in (*_EXPLICIT, Method.EXPONENTIAL)
    ):
        # The equation has turned stiff.
        longest = _longest_step(solution.t0, solution.t1)
        return search._replace(method=Method.IMPLICIT, longest=longest)
    return None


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
