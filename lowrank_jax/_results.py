"""The codes that say how a solve ended, and the errors that they become."""

from typing import TYPE_CHECKING, Any

import diffrax
import jax
import numpy as np
from jaxtyping import Array, Bool

from ._types import AnyArray, Flag, Scalar


class RESULTS(diffrax.RESULTS):  # pyright: ignore[reportGeneralTypeIssues]
    """diffrax's result codes and those of low-rank solves.

    `RESULTS[code]` is the text of a code, which says what to do next.
    """

    not_finite = (
        "The solution is no longer finite (NaN or inf). Try a smaller step `dt0`. If "
        "the equation is stiff, use a stiff substep: `lr.Exponential()`, `lr.Krylov()` "
        "or an implicit diffrax solver. `Exponential` takes explicitly the terms that "
        "`lr.explain` does not mark as stiff, so if those are, take an implicit solver. "
        "Check too that the field and `args` are finite. If `lr.explain` shows samples, or for "
        '`lr.iterate`, try a higher rank or `evaluation="exact"`.'
    )
    substep_failed = (
        "A substep did not converge or ran out of steps. Try a smaller step `dt0` or "
        "looser substep tolerances, or for a stiff equation take "
        "`lr.Exponential()` substeps."
    )
    start_not_finite = (
        "`y0` is not finite: it holds NaN or inf. If it is the end of another solve, "
        "give that solve a smaller step or a stiff substep."
    )
    start_not_orthonormal = (
        "The factors of `y0` must have orthonormal columns, and do not. Build it with "
        "`from_factors`, which takes any factors."
    )
    start_not_symmetric = (
        "`symmetry=` assumes that `y0` has that symmetry, and it does not. Symmetrise "
        "`y0` or drop the option."
    )
    field_not_symmetric = (
        "`symmetry=` assumes that the field keeps that symmetry, and it does not. Use "
        "the same operators on every axis and a source of that symmetry, or drop the "
        "option."
    )
    invalid_step = (
        "`t0` and `t1` must be finite, though an `event` allows an infinite `t1`. "
        "`dt0` must have the sign of `t1 - t0` and reach `t1` within 2³¹ steps. "
        "With `StepTo`, its `ts` must run from `t0` to `t1`."
    )
    event_not_located = (
        "The root finder did not find the time of the event. Loosen its tolerances, or "
        "take a smaller step `dt0`."
    )
    invalid_save_times = "`saveat.ts` must be sorted from `t0` to `t1` and lie between."
    step_not_orthonormal = (
        "The integrator returned bases that are not orthonormal. Make each new basis with "
        "`lr.extend.span`."
    )
    backward_step_unstable = (
        "A backward substep of the splitting has magnified rounding errors, as it does on "
        "a strongly dissipative equation. Take a smaller step `dt0`, or `lr.AugmentedBUG`, "
        "which never runs backward."
    )
    rank_too_small = (
        "The tolerance needs a higher rank. Raise `max_rank` or loosen the tolerance. If you gave "
        "no `max_rank`, the solution is not of low rank at this tolerance, or that rank would not "
        "fit in memory, so solve it dense if you can. If `lr.explain` shows samples, "
        '`evaluation="exact"` may need less rank.'
    )
    tolerance_not_met = (
        "Tighter steps and ranks did not meet the tolerance, or the steps became too short. If the "
        "solution blows up, end earlier. "
        "If it is zero or nearly so, give an `atol`. Declare any jump of the field with "
        "`jump_ts`, and check that the equation keeps any `invariants`. If `y0` has parts of very "
        "different sizes, rescale them to like sizes. Otherwise the equation amplifies "
        "small errors: loosen the tolerance, end earlier, or use float64."
    )
    invalid_weights = "`weights` must be positive and finite."
    invariants_not_held = (
        "No small change of the state restores the `invariants`. Check that they are finite "
        "and that the equation keeps them. If so, raise the rank or take a smaller step."
    )


if TYPE_CHECKING:  # a code is a member at run time, but a string to a type checker
    Result = Any
else:
    Result = RESULTS

    class _Code(type(RESULTS.successful)):
        """A code that also compares with diffrax's, as `diffrax.is_okay` needs.

        equinox compares codes only within one enumeration, not with its base.
        """

        def __eq__(self, other):
            if isinstance(other, diffrax.RESULTS):
                other = RESULTS.promote(other)
            return super().__eq__(other)

        def __ne__(self, other):
            with jax.ensure_compile_time_eval():
                return ~(self == other)

    def _as_code(item):
        return _Code(item._value, RESULTS)

    # Every code is of the one class, or two of them would be different pytrees.
    _where, _promote = RESULTS.where, RESULTS.promote
    RESULTS.where = lambda pred, a, b: _as_code(_where(pred, a, b))
    RESULTS.promote = lambda item: _as_code(_promote(item))
    for _name, _item in RESULTS._name_to_item.items():
        RESULTS._name_to_item[_name] = _as_code(_item)


def first_failure(earlier: Result, later: Result) -> Result:
    """`earlier` unless that is a success, and then `later`."""
    return RESULTS.where(earlier == RESULTS.successful, later, earlier)


def unless(fine: Flag, failure: Result) -> Result:
    """`failure`, or a success where `fine` holds."""
    success: Result = RESULTS.successful
    return RESULTS.where(fine, success, failure)


def is_okay(result: Result) -> Bool[Array, "..."]:
    """Whether the solve reached its end or was stopped by an event."""
    return (result == RESULTS.successful) | (result == RESULTS.event_occurred)


def is_usable(result: Result) -> Bool[Array, "..."]:
    """Whether the steps that were taken are sound, even if they stop short."""
    return is_okay(result) | (result == RESULTS.max_steps_reached)


def of_member(result: Result, member: int) -> Result:
    """One code of a batch, in the form that `RESULTS[code]` can put into words."""
    return jax.tree.map(lambda x: np.asarray(np.asarray(x).ravel()[member]), result)


def raise_on_failure(result: Result, time: Scalar | AnyArray, detail: str = "") -> None:
    """Raise for the first member that failed, naming the time. Not for tracers.

    It uses NumPy alone. A running program calls it, and a JAX operation would then wait
    for ever behind the programs that are queued.
    """
    number = lambda code: np.asarray(jax.tree.leaves(code)[0])
    codes, time = number(result).ravel(), np.asarray(time)
    fine = (codes == number(RESULTS.successful)) | (
        codes == number(RESULTS.event_occurred)
    )
    if fine.all():
        return
    member = int(np.argmin(fine))
    code = of_member(result, member)
    where = f"t = {np.broadcast_to(np.ravel(time), fine.shape)[member]:.6g}"
    if fine.size > 1:
        where += f" for member {member} of the batch"
    numerical = (
        RESULTS.not_finite,
        RESULTS.substep_failed,
        RESULTS.backward_step_unstable,
    )
    numerical += RESULTS.max_steps_reached, RESULTS.dt_min_reached
    numerical += RESULTS.rank_too_small, RESULTS.tolerance_not_met
    error = RuntimeError if codes[member] in map(number, numerical) else ValueError
    advice = " With `throw=False` the other members go on." if fine.size > 1 else ""
    raise error(f"The solve stopped at {where}. {RESULTS[code]}{detail}{advice}")
