"""What the driver calls to make a solve differentiable."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._fields.equation import Equation
from .._formats.base import AbstractFactors, AnyFactors, is_factors
from .._integrators.adaptive import AbstractTruncating
from .._integrators.base import AbstractIntegrator
from .._integrators.method import AbstractMethod
from .._solve.clock import Clock
from .._solve.outcome import Start
from .._solve.program import Program
from .._states.working_form import Origins
from .._tracing.staging import TracedFunction
from .deferred import deferred
from .formats import steering_warning
from .option import AdjointOptions
from .probe import traced_probe
from .records import Adjoint, TapedProgram
from .solve_rule import Solved, run_differentiable
from .tucker.adjoint_step import adjoint_ranks, traced_adjoint
from .tucker.sketch import AdjointRanks, PartSketches, blank_sketches


class Differentiable(NamedTuple):
    """A solve under `jit`, `vmap` or `grad`, any of which may end in a derivative.

    Attributes:
        integrator: The one that the user gave.
        method: What the loop runs for it.
        equation: The analysed field.
        origins: What the initial value was made from.
        options: What the `adjoint` option asks for.
        bound: The most steps there can be. Without one there is no derivative.
        interpolated: Whether there is dense output.
    """

    integrator: AbstractIntegrator
    method: AbstractMethod
    equation: Equation
    origins: Origins
    options: AdjointOptions
    bound: int | None
    interpolated: bool

    def _adjoint_ranks(self, y: AnyFactors) -> AdjointRanks | None:
        """`None` if no adjoint can be solved, or if the steps hold every perturbation."""
        # The adjoint transposes K- and Galerkin steps, which only the integrator itself takes.
        possible = self.method is self.integrator and self.bound is not None
        is_cut = any(x.widths != x.shape for x in y.parts if is_factors(x))
        if possible and (is_cut or y.ranks is not None):
            return adjoint_ranks(y, self.options.settings._ranks)
        return None

    def sketches(self, y: AnyFactors) -> PartSketches | None:
        """Blank sketches for a state like `y`, if there may be an adjoint to read them."""
        return (ranks := self._adjoint_ranks(y)) and blank_sketches(y, ranks)

    def run(
        self,
        program: Program,
        clock: Clock,
        start: Start,
        observers: Sequence[TracedFunction | None],
    ) -> Solved:
        """Run the loop. `observers` are the outputs' functions of `(t, y, sketches)`."""
        y, equation, probe, adjoint = start.y, self.equation, None, None
        known = program.step.parameters
        later = functools.partial(deferred, equation, known, clock.t0, y)
        if known and self.bound is not None:
            probe = later(traced_probe, lax.stop_gradient(jnp.abs(clock.t1 - clock.t0)))
        if ranks := self._adjoint_ranks(y):
            assert isinstance(y, AbstractFactors)
            adjoint = Adjoint(
                step=later(traced_adjoint, (self.method, ranks)),
                origin=y.as_sum().with_parts(self.origins.values),
                observers=tuple(observers),
                ranks=ranks,
                tolerance=self.options.settings._tolerance,
                always=self.options.always,
                timed=any(x.time for part in equation.depends for x in part),
                may_truncate=self.origins.truncated or _may_cut(self.integrator),
            )
        own: dict[str, PyTree] = {
            x.name: getattr(program, x.name) for x in dataclasses.fields(program)
        }
        taped = TapedProgram(
            **own,
            bound=self.bound,
            checkpoints=self.options.checkpoints,
            probe=probe,
            adjoint=adjoint,
            enlarges=isinstance(self.integrator, AbstractTruncating),
            interpolated=self.interpolated,
            steering_warning=steering_warning(self.method),
        )
        return run_differentiable(taped, clock, start)


def _may_cut(integrator: AbstractIntegrator) -> bool:
    """False if the integrator's `prepare` is known to leave the value of Y as it is."""
    is_ours = type(integrator).prepare.__module__.startswith("lowrank_jax.")
    return not is_ours or getattr(integrator, "truncation", None) is not None
