"""What every integrator provides."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._fields.equation import Equation, current_equation
from .._fields.expression import Expression
from .._fields.normal import normal_size
from .._fields.tangent import check_state
from .._formats.tucker.factors import Factors
from .._linalg import arrays
from .._linalg.control import nan_unless
from .._results import RESULTS, first_failure, raise_on_failure, unless
from .._tracing.current import Current
from .spare import fill_padding
from .step import Report, Step


class AbstractIntegrator(eqx.Module):
    """A one-step method on factors."""

    @property
    @abc.abstractmethod
    def _order(self) -> int: ...

    @abc.abstractmethod
    def _advance(self, step: Step, y: Factors) -> Factors:
        """The method itself."""

    def _prepare(self, step: Step, y: Factors) -> Factors:
        """Check the start against the method's assumptions, and put it in its form."""
        return fill_padding(step, y)

    def _widths(self, y: Factors) -> tuple[int, ...]:
        """The shape of the core in a solve that starts from `y`."""
        return y.core.shape

    def _rank_loss(self, step: Step, old: Factors, new: Factors, seed: Array) -> Array:
        """An estimate of the norm that the step from `old` to `new` lost to the rank."""
        if step.equation.has_increments:
            return normal_size(Expression.of(old) + step.change(old), new, seed)
        size = normal_size(step.equation.value(step.t1, Expression.of(new)), new, seed)
        return arrays.scale(jnp.abs(step.t1 - step.t0), size)

    def _new_step(
        self,
        equation: Equation,
        t0: Array,
        t1: Array,
        y: Factors,
        keep_all: Any = False,
    ) -> Step:
        substep, report = getattr(self, "substep", None), Report.clean(y.core.dtype)
        return Step(equation, substep, t0, t1, jnp.asarray(keep_all), report)

    def _start(
        self, equation: Equation, t0: Array, t1: Array, y: Factors
    ) -> tuple[Factors, Report]:
        step = self._new_step(equation, t0, t1, y)
        step.note_result(_check_factors(y))
        y = self._prepare(step, equation.promote(t0, y))
        return _spoilt_on_failure(y, step.report), step.report

    def _step(
        self,
        equation: Equation,
        t0: Array,
        t1: Array,
        y: Factors,
        keep_all: Any = False,
        checked: bool = False,
    ) -> tuple[Factors, Report]:
        step = self._new_step(equation, t0, t1, y, keep_all)
        step.checked = checked
        y = self._advance(step, y)
        # Every basis enters the new core, so a NaN anywhere shows there.
        step.note_result(unless(jnp.all(jnp.isfinite(y.core)), RESULTS.not_finite))
        return _spoilt_on_failure(y, step.report), step.report

    def step(self, field: Any, t0: Any, t1: Any, y: Any, args: Any = None) -> Any:
        """Take one step from `t0` to `t1` and return the next state, for your own loop.

        It works under `jit`, `vmap` and `grad`. A step that fails raises an error, or
        inside a JAX transformation returns a state of NaN.
        """
        state, (t0, t1) = check_state(y, "y"), jnp.asarray([t0, t1], float)
        with current_equation(field, args, t0, state._factors()) as equation:
            state, result = _one_step(self, equation, t0, t1, state)
        if not arrays.is_traced(result):
            raise_on_failure(result, t0)
        return state


@eqx.filter_jit
def _one_step(
    integrator: AbstractIntegrator, given: Current, t0: Array, t1: Array, state: Any
) -> tuple[Any, RESULTS]:
    with arrays.numerics():
        equation = given.value()
        y, before = integrator._start(equation, t0, t1, state._factors())
        y, report = integrator._step(equation, t0, t1, y)
        return state._from_factors(y.completed()), before.then(report).result


def _check_factors(y: Factors) -> RESULTS:
    errors = [
        arrays.coordinates(b, b) - jnp.eye(len(b), dtype=b.dtype) for b in y.bases
    ]
    worst = jnp.max(jnp.stack([jnp.max(jnp.abs(error)) for error in errors]))
    finite = jnp.isfinite(worst) & jnp.all(jnp.isfinite(y.core))
    tolerance = 1e-5 if arrays.eps(y.core.dtype) < 1e-10 else 1e-3
    return first_failure(
        unless(finite, RESULTS.start_not_finite),
        unless(worst <= tolerance, RESULTS.start_not_orthonormal),
    )


def _spoilt_on_failure(y: Factors, report: Report) -> Factors:
    """A failed step must not pass for a solution."""
    return y._replace(core=nan_unless(report.result == RESULTS.successful, y.core))
