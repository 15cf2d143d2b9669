"""The base class of all integrators, with the checks around each start and step.

A subclass writes `advance` for matrices and Tucker tensors. For trains and trees it names a
`_scheme`, which `TreeMethod` runs.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree, ScalarLike

from .._checks import require, validating
from .._fields.field_types import Field
from .._formats.base import AbstractFactors, AnyFactors
from .._formats.coupled import Coupled
from .._formats.tree.factors import TreeFactors
from .._formats.tucker.factors import Factors
from .._linalg import arrays, loops
from .._linalg.control import nan_unless
from .._results import RESULTS, Result, raise_on_failure, unless
from .._states.working_form import (
    Kind,
    checked_start,
    equation_of,
    keyed_equation,
    working_form,
)
from .._substeps.base import AbstractSubstep
from .._substeps.explicit import RK4
from .._substeps.substep import as_substep
from .._tracing.programs import compiled
from .._tracing.staging import is_transformed
from .._tracing.trace_keys import Keyed
from .._types import Args
from .bases import update_bases
from .method import AbstractMethod, lone_step
from .normal_directions import fill_padding
from .start import check_factors, filled_ahead, most_skew, skew
from .step import Report, Step, Stepped, Working, returned
from .tree.method import TreeMethod

S = TypeVar("S")


class AbstractIntegrator(AbstractMethod):
    """A one-step method on factors. Subclass it, set `order`, and write `advance`.

    A field named `substep` chooses the solver of the small equations, by default `RK4`.

    Attributes:
        order: The order of the method, which a step size controller needs.
        couples: Whether `advance` takes a coupled state too. It does if it is written with
            `update_bases`, `add_slope` and the methods of `Step` alone.
    """

    order: ClassVar[int]
    couples: ClassVar[bool] = False

    def advance(self, step: Step, y: Any) -> Stepped:
        """The method itself: Y at the end of `step`, at the same ranks, and a report."""
        raise NotImplementedError(f"`{type(self).__name__}` must define `advance`.")

    def prepare(self, step: Step, y: Factors) -> tuple[Factors, Report]:
        """Check the start of a solve against the method's assumptions, and put it in form.

        By default, spare directions of a padded start are taken from the field.
        """
        return y if step._is_filled else fill_padding(step, y), Report()

    def _filled_ahead(
        self, y0: S, y: AnyFactors, given: Keyed, times: Partial
    ) -> tuple[S, bool]:
        """`filled_ahead`, if `prepare` is known to begin by filling the padding."""
        fills = type(self).prepare.__module__.startswith("lowrank_jax.")
        fills &= getattr(self, "truncation", None) is None
        if fills and isinstance(y, Working):
            return filled_ahead(y0, y, given, times)
        return y0, False

    @property
    def _order(self) -> int:
        wanted = f"set in `{type(self).__name__}`, as in `order = 1`"
        require("order", getattr(self, "order", None), int, wanted)
        return self.order

    @property
    def _solver(self) -> AbstractSubstep:
        return as_substep(getattr(self, "substep", RK4()))

    def _widths(self, y: AbstractFactors) -> tuple:
        return y.widths

    def _rank_loss(
        self, step: Step, old: AbstractFactors, new: AbstractFactors, seed: Array
    ) -> Array:
        if step._equation.has_increments:
            return new.normal_size(old.as_sum() + step._change(old), seed)
        size = new.normal_size(step.field(1, new), seed)
        return arrays.scale(jnp.abs(step.t1 - step.t0), size)

    def _sampling(self, step: Step, y: Working) -> Step:
        """The step from `y`, in which all values of the field take the same samples."""
        return step._planned(step.time(0.5), y)

    def _losses(
        self, step: Step, old: Working, new: Working, seed: Array
    ) -> tuple[Array, Array]:
        """The miss is that of the field at the end, between the step's samples and fresh ones."""
        if not step._equation.samples:
            return super()._losses(step, old, new, seed)

        def measure(_: None, at: tuple[Array, Working]) -> tuple:
            own = step._planned(*at)
            lost = self._rank_loss(own, old, new, seed)
            return None, (lost, own.field(1, new).sketch(2, seed))

        # In a loop, the sampling compiles once.
        both = jax.tree.map(
            lambda *xs: jnp.stack(xs), (step.time(0.5), old), (step.t1, new)
        )
        (_, lost), (own, fresh) = loops.scan(measure, None, both)[1]
        missed = arrays.scale(jnp.abs(step.t1 - step.t0), arrays.frobenius(own - fresh))
        return lost, missed

    def _check_substep(self, step: Step, y: Working, span: Array) -> None:
        step._check_split(y, span)

    def _start(self, step: Step, y: Working, filled: bool = False) -> Stepped:
        step = dataclasses.replace(step, _is_filled=filled)
        if isinstance(y, Coupled) and not self.couples:
            raise TypeError(
                f"`{type(self).__name__}` takes one state, but `y0` has several parts. For "
                "those take `BUG` without `symmetry`, `AugmentedBUG`, `MidpointBUG`, "
                "`HighOrderBUG`, `ParallelBUG`, `RKBUG` or `ProjectorSplitting`."
            )

        def prepared(step: Step, y: Factors) -> tuple[Factors, Report]:
            new, report = returned(
                self.prepare(step, y), self, "prepare", Factors, Report
            )
            return new, Report(check_factors(y)) + report

        finite = Report(unless(jnp.all(jnp.isfinite(y.core)), RESULTS.start_not_finite))
        new, report = step._stepped(prepared, y)
        return _spoilt_on_failure(new, finite + report)

    def _guarded(self, step: Step, y: Working, new: Working, report: Report) -> Report:
        """`report`, with the checks that a method from outside the package may lack."""
        if (
            type(self).__module__.startswith("lowrank_jax.")
            and type(self) is not _ByStep
        ):
            return report
        if step._controlled and isinstance(report.inconsistency, float):
            report += step.inconsistency(y, update_bases(step, y).ks, new, self._order)
        errors = [skew(x) for x in new.parts if isinstance(x, Factors)]
        skewed = jnp.max(jnp.stack(errors)) > most_skew(y.dtype)
        return report + Report(unless(~skewed, RESULTS.step_not_orthonormal))

    def _step(self, step: Step, y: Working) -> Stepped:
        if y.ranks is None:  # an adaptive rank samples at the width at which it runs
            step = self._sampling(step, y)
        new, report = returned(self.advance(step, y), self, "advance", type(y), Report)
        if (new.shape, new.widths) != (y.shape, y.widths):
            raise ValueError(
                f"A step of `{type(self).__name__}` must keep the shape {y.shape} and "
                f"the ranks {y.widths}, got {new.shape} and {new.widths}."
            )
        if getattr(self, "truncation", None) is None:
            report = self._guarded(step, y, new, report)
        # Every basis enters the new core, so a NaN anywhere shows there.
        finite = unless(jnp.all(jnp.isfinite(new.core)), RESULTS.not_finite)
        new = new.with_parts(
            [x.astype(old.dtype) for x, old in zip(new.parts, y.parts)]
        )
        return _spoilt_on_failure(new, report + Report(finite))

    def _scheme(self, y: TreeFactors) -> Callable | None:
        """The method on this train or tree, if there is one."""
        return None

    def _method(self, y: AnyFactors) -> AbstractMethod:
        """This integrator as it runs on the format of `y`."""
        if not isinstance(y, TreeFactors):
            return self
        # A subclass that changes the method on matrices must not get its parent's on a tree.
        owner = next(x for x in type(self).__mro__ if "_scheme" in vars(x))
        hooks = "advance", "augmented_step", "prepare", "step"
        same = all(getattr(type(self), x, 0) == getattr(owner, x, 0) for x in hooks)
        if (scheme := self._scheme(y) if same else None) is None:
            is_train = y.network.layout.is_train
            raise TypeError(
                f"`{type(self).__name__}`, as it is set up, does not take a "
                f"`{'TensorTrain' if is_train else 'Tree'}`. Those that do are `BUG` without "
                "`symmetry`, `AugmentedBUG`, `ParallelBUG` and `ProjectorSplitting`, and on "
                "a train `TwoSiteSplitting`."
            )
        truncation = getattr(self, "truncation", None)
        if truncation is not None and truncation.keep is not None:
            raise ValueError(
                "`Truncation(keep=...)` is for `LowRank` and `Tucker`. Leave it out for a "
                "train or tree."
            )
        return TreeMethod(scheme, self._solver, truncation, self._order)

    def _looped(self, kind: Kind, y: AnyFactors) -> AbstractMethod:
        """The `_method` for a loop from `y`. If a subclass overrides `step`, it runs that."""
        method = self._method(y)
        if method is not self or type(self).step is AbstractIntegrator.step:
            return method
        try:
            inspect.signature(self.step).bind("field", "t0", "t1", "y", "args")
        except TypeError:
            raise TypeError(
                f"`{type(self).__name__}.step` must take `(field, t0, t1, y, args)`. For a "
                "method on factors, define `advance(self, step, y)` instead."
            ) from None
        if getattr(self, "truncation", None) is not None:
            raise TypeError(
                f"`{type(self).__name__}` overrides `step`, whose states cannot carry "
                "the active ranks of a `truncation`. Override `advance` instead."
            )
        return _ByStep(inner=self, kind=kind, order=self._order)

    @validating
    def step(
        self, field: Field, t0: ScalarLike, t1: ScalarLike, y: S, args: Args = None
    ) -> S:
        """Take one step from `t0` to `t1` and return the next state, for your own loop.

        It works under `jit`, `vmap` and `grad`. A step that fails raises an error, or
        inside a JAX transformation returns a state of NaN. If a subclass overrides it,
        `solve` and `track` run the override.
        """
        state, (start, end) = checked_start(y, "y"), jnp.asarray([t0, t1], float)
        working = working_form(state)[1]
        equation = keyed_equation(equation_of(field, args, state), start, working)
        times = Partial(tuple, (start, end))
        state, filled = self._filled_ahead(state, working, equation, times)
        state, result = _one_step(
            self, equation, start, end, state, is_transformed(), filled
        )
        if not arrays.is_traced(result):
            raise_on_failure(result, start)
        return state


class _ByStep(AbstractIntegrator):
    """Runs the `step` of an `inner` integrator that overrides it, so that a loop does too."""

    inner: AbstractIntegrator
    couples = True
    kind: Kind = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def prepare(self, step: Step, y: Factors) -> tuple[Factors, Report]:
        return self.inner.prepare(step, y)

    def advance(self, step: Step, y: Working) -> Stepped:
        field = step._equation.field
        args = step._equation.args
        state = self.kind.public(y)
        new = self.inner.step(field, step.t0, step.t1, state, args)
        new = checked_start(new, f"{type(self.inner).__name__}.step(...)")
        return working_form(new)[1], Report()


@compiled
def _one_step(
    integrator: AbstractIntegrator,
    given: Keyed,
    t0: Array,
    t1: Array,
    state: PyTree,
    transformed: bool,
    filled: bool,
) -> tuple[PyTree, Result]:
    with arrays.numerics():
        kind, y = working_form(state)
        equation, y = given.value().analysed(t0, y)
        method = integrator._method(y)

        def run(t0: Array, t1: Array, y: AnyFactors) -> tuple:
            step = method._over(equation, t0, t1)
            y, before = method._start(step, y, filled)
            y, report = method._step(step, y)
            return y.completed(), (before + report).result

        if transformed:
            y, result = lone_step(y, run, method, equation, t0, t1)
        else:
            y, result = run(t0, t1, y)
        return kind.public(y), result


def _spoilt_on_failure(y: Working, report: Report) -> Stepped:
    """A failed step must not pass for a solution."""
    core = nan_unless(report.result == RESULTS.successful, y.core)
    return y.replace(core=core), report.astype(y.dtype)
