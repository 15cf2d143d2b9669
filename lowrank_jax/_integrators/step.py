"""What an integrator sees of the equation during one step.

A `Step` evaluates the field and solves projected equations, such as the K- and S-steps. Each of
these returns a `Report` of how it went, and a method adds the reports up.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from .._fields.equation import Equation
from .._fields.subproblem import Subproblem
from .._formats.base import AbstractFactors, AbstractProjection, is_factors
from .._formats.coupled import Coupled
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.control import nan_unless
from .._results import RESULTS, Result, first_failure
from .._substeps.base import AbstractSubstep, stage_time
from .._substeps.exponential import Exponential
from .._terms.joint import Terms
from .._terms.sum import Sum
from .._types import Flag

Part = tuple[float | int, float | int]
# Far above rounding, so that products of such directions show, and too small to move the samples.
_TRACE = 3e-5


class Report(NamedTuple):
    """How a part of a step went. `Report()` is a success, and reports add with `+`.

    Attributes:
        result: The first failure, as one of `lr.RESULTS`.
        dropped: The norm that truncations dropped.
        capped: Whether `max_rank` held one back.
        inconsistency: An error that the step itself can tell of. A step size controller
            takes the larger of this and its own estimate.
    """

    result: Result = RESULTS.successful
    dropped: Array | float = 0.0
    capped: Array | bool = False
    inconsistency: Array | float = 0.0

    def __add__(self, later: "Report") -> "Report":  # pyright: ignore[reportIncompatibleMethodOverride]
        return Report(
            first_failure(self.result, later.result),
            self.dropped + later.dropped,
            self.capped | later.capped,
            self.inconsistency + later.inconsistency,
        )

    def astype(self, dtype: DTypeLike) -> "Report":
        """With arrays at the precision of `dtype`, as the carry of a loop needs."""
        real = lambda x: jnp.asarray(x, arrays.real_dtype(dtype))
        capped = jnp.asarray(self.capped, bool)
        return Report(self.result, real(self.dropped), capped, real(self.inconsistency))


# A state as an integrator gets it: one matrix or tensor, or several that are coupled.
Working = Factors | Coupled
# The state after a step or a part of one, and how that went.
Stepped = tuple[Working, Report]
# Either of the two, where a function returns the kind that it was given.
Y = TypeVar("Y", bound=Working)


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """The equation from `t0` to `t1`. Times within it are fractions from 0 to 1."""

    t0: Array
    t1: Array
    _equation: Equation
    _substep: AbstractSubstep
    # Whether truncations may drop only what `max_rank` forces them to.
    _keep_all: Flag = False
    # Whether a step size controller will judge the step.
    _controlled: bool = False
    # The directions that each mode took from the field for this step.
    _added: tuple = ()
    # Whether the start is known to have no padding left to fill.
    _is_filled: bool = False

    def time(self, fraction: float | int) -> Array:
        """The time at a fraction of the step. Rounding never takes it past `t1`."""
        if fraction in (0, 1):
            return self.t1 if fraction else self.t0
        return stage_time(self.t0, self.t1, float(fraction))

    @overload
    def field(self, fraction: float | int, y: Factors) -> Sum: ...
    @overload
    def field(self, fraction: float | int, y: AbstractFactors) -> Terms: ...
    def field(self, fraction: float | int, y: AbstractFactors) -> Terms:
        """F(t, Y) at a fraction of the step."""
        return self._equation.value(self.time(fraction), y.as_sum())

    def flow(
        self, projection: AbstractProjection, x: Array, part: Part = (0, 1)
    ) -> tuple[Array, Report]:
        """Solve a projected equation from `x` over a part of the step, by the substep."""
        return self._flow(projection, x, part, False)

    def _flow(
        self, projection: AbstractProjection, x: Array, part: Part, estimates: bool
    ) -> tuple[Array, Report]:
        """`flow`. If it `estimates`, the report has the substep's embedded error estimate."""
        t0, t1 = map(self.time, part)
        if self._equation.has_increments:
            given = lambda t: projection.slope(lambda y: self._equation.given(t, y), x)
            return x + (given(t1) - given(t0)).astype(x.dtype), Report()
        problem = Subproblem(self._equation, projection, (t0, x))
        if estimates:
            new, result, error = self._substep._estimated(problem, t0, t1, x)
            error = lax.stop_gradient(error)
        else:
            out, error = self._substep.flow(problem, t0, t1, x), 0.0
            new, result = returned(out, self._substep, "flow", jax.Array, RESULTS)
        new = new.astype(x.dtype)
        if arrays.is_traced(result) or result != RESULTS.successful:
            # So a method that drops the report still cannot pass for a success.
            new = nan_unless(result == RESULTS.successful, new)
        return new, Report(result, inconsistency=error)

    def galerkin(self, y: Y, part: Part = (0, 1)) -> tuple[Y, Report]:
        """The S-step: advance the core in the bases of `y`."""
        core, report = self.flow(y.core_projection(), y.core, part)
        return cast(Y, y.replace(core=core)), report

    def inconsistency(
        self, old: Working, ks: Sequence, new: Working, order: int
    ) -> Report:
        """How far `new` is from what the K-steps `ks` foresaw, if a controller will ask.

        If a step carries Y far out of its bases, the Galerkin step loses it or leaves it
        behind, and does the same in shorter steps, so comparing those shows nothing. The
        K-steps do follow it. In a sound step the two agree to O(h²), and the weight puts
        that below the error of a method of this `order`.
        """
        if not self._controlled:
            return Report()
        if isinstance(old, Coupled):
            each = lambda step, *own: step.inconsistency(*own, order)
            return sum(filter(None, self._each(each, old, ks, new.parts)), Report())
        old, ks, new = lax.stop_gradient((old, ks, new))
        errors = []
        for mode, k in enumerate(ks):
            side, start = old.basis_projection(mode)
            miss = arrays.frobenius(side.restrict(new.as_sum()) - k)  # pyright: ignore[reportArgumentType]
            change = jnp.maximum(arrays.frobenius(k - start), miss)
            errors.append(miss * (miss / jnp.where(change == 0, 1, change)) ** order)
        return Report(inconsistency=functools.reduce(jnp.maximum, errors))

    def _check_split(self, y: Working, span: Array) -> None:
        """If the substep splits the field by itself, let it judge that on the S-step at `y`."""
        equation, h = self._equation, self.t1 - self.t0
        stated = equation.has_increments or equation.stiff_operators is not None
        if isinstance(self._substep, Exponential) and not stated:
            problem = Subproblem(equation, y.core_projection(), (self.t0, y.core))
            self._substep._check_split(
                problem, self.t0, h, y.core, span, self._controlled
            )

    def _planned(self, t: Array, y: Working) -> "Step":
        """The step in which all values of the field take the samples that suit F(t, Y)."""
        if not self._equation.samples:
            return self
        y = lax.stop_gradient(y)._mapped(_with_trace)
        equation = self._equation.planned(t, y.as_sum())
        return dataclasses.replace(self, _equation=equation)

    def _within(self, y: Working, at: int) -> "Step":
        """The step for part number `at` of Y, during which any other parts stand still."""
        if isinstance(y, Factors):
            return self
        equation = self._equation._replace(others=(y.as_sum(), at))
        return dataclasses.replace(
            self, _equation=equation, _added=self._added and self._added[at]
        )

    def _each(self, fn: Callable, y: Working, *others: Sequence) -> list:
        """Call `fn(step of the part, part, its entry in each of others)` for each factored
        part. A plain array gives `None`.
        """
        rows = enumerate(zip(y.parts, *others))
        return [
            fn(self._within(y, at), *row) if is_factors(row[0]) else None
            for at, row in rows
        ]

    def _mapped(self, fn: Callable, y: Y, *others: Sequence) -> Y:
        """Y with the results of `_each` in place of its factored parts."""
        each = lambda x, at, *own: fn(self._within(y, at), x, *own)
        return cast(Y, y._mapped(each, range(len(y.parts)), *others))

    def _stepped(self, fn: Callable, y: Y, *others: Sequence) -> tuple[Y, Report]:
        """`fn(step, y, *others)` for one state. A coupled state goes part by part, and the
        reports are added.
        """
        if isinstance(y, Factors):
            return fn(self, y, *others)
        results = self._each(fn, y, *others)
        parts = [x[0] if x else old for x, old in zip(results, y.parts)]
        return cast(Y, y.with_parts(parts)), sum((x[1] for x in results if x), Report())

    def _added_to(self, mode: int) -> list[Array]:
        """The directions that one mode took from the field for this step, as a list of blocks."""
        return list(self._added[mode : mode + 1])

    @overload
    def _change(self, y: Factors, fraction: float | int = 0) -> Sum: ...
    @overload
    def _change(self, y: AbstractFactors, fraction: float | int = 0) -> Terms: ...
    def _change(self, y: AbstractFactors, fraction: float | int = 0) -> Terms:
        """The change of Y over the step, to first order. For a step of no length, F."""
        if self._equation.has_increments:
            given = lambda t: self._equation.given(t, y.as_sum())
            return given(self.t1) - given(self.t0)
        length = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return self.field(fraction, y).scaled(length)


def _with_trace(y: Factors) -> Factors:
    """Y with a trace of weight in its spare directions, which a step may fill.

    The weight falls from one direction to the next, since those that the field asks for come first.
    """
    real = arrays.real_dtype(y.dtype)
    falls = (arrays.eps(real) ** (np.arange(r) / r / 4) for r in y.widths)
    weights = np.asarray(_TRACE * math.prod(np.ix_(*falls)), real)
    trace = arrays.scale(weights, arrays.generic(y.core.shape, y.dtype))
    return y.replace(core=y.core + arrays.scale(y.norm(), trace))


def returned(
    out: object, owner: object, method: str, first: type, second: type
) -> tuple:
    """What a user's method returned, checked to be a pair of these two types."""
    parts = out if type(out) is tuple else (out,)
    if len(parts) != 2 or not all(map(isinstance, parts, (first, second))):
        wanted = "y, Report()" if second is Report else "x, lr.RESULTS.successful"
        raise TypeError(
            f"`{type(owner).__name__}.{method}` must return a pair such as `{wanted}`, "
            f"got {', '.join(type(x).__name__ for x in parts)}."
        )
    return parts
