"""The records that the routes of a solve's derivative hand to one another."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._formats.base import AnyFactors
from .._solve.program import Program
from .._solve.saving import Sketches
from .._terms.joint import Terms
from .._tracing.staging import TracedFunction
from .deferred import Deferred
from .tucker.adjoint_step import AdjointStep
from .tucker.sketch import AdjointRanks

# The step of a program, followed by the `observe` function of each of its outputs.
Functions = list[TracedFunction | None]


class Adjoint(eqx.Module):
    """What it takes to solve the adjoint equation, or to judge whether that is needed.

    Attributes:
        step: Its backward step. A derivative in a few parameters drops it, untraced.
        origin: What the initial value was made from, before it was cut to its rank.
        observers: For each output with an `observe`, that function of `(t, y, sketches)`.
        ranks: The ranks of the adjoint.
        tolerance: The share of its norm that it may lose without a warning.
        always: Whether the user asked for it, even where the steps' derivative would do.
        timed: Whether the field depends on the time.
        may_truncate: Whether the initial value may differ from its `origin`.
    """

    step: AdjointStep | Deferred | None
    origin: Terms
    observers: tuple[TracedFunction | None, ...]
    ranks: AdjointRanks = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    always: bool = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    may_truncate: bool = eqx.field(static=True)

    @property
    def traced_step(self) -> AdjointStep:
        assert isinstance(self.step, AdjointStep)
        return self.step


class TapedProgram(Program):
    """The program of a solve, with what its derivative needs besides.

    Attributes:
        bound: The most steps there can be.
        checkpoints: How many states reverse mode may hold, if the user said.
        probe: The `traced_probe` of the field, whose parameters have the keys of the step's.
        adjoint: `None` if only the steps can be differentiated.
        enlarges: Whether a step enlarges its bases and then truncates.
        interpolated: Whether there is dense output, which reads the spare directions of states.
        steering_warning: The warning to give if the solve has to be steered.
    """

    bound: int | None = eqx.field(static=True)
    checkpoints: int | None = eqx.field(default=None, static=True)
    probe: TracedFunction | Deferred | None = None
    adjoint: Adjoint | None = None
    enlarges: bool = eqx.field(default=False, static=True)
    interpolated: bool = eqx.field(default=False, static=True)
    steering_warning: str | None = eqx.field(default=None, static=True)

    @property
    def traced_probe(self) -> TracedFunction:
        assert isinstance(self.probe, TracedFunction)
        return self.probe

    @property
    def functions(self) -> Functions:
        """The functions through whose parameters the derivative of the steps flows."""
        return [self.step, *(x.observe for x in self.outputs)]

    def with_functions(self, functions: Functions) -> "TapedProgram":
        step, *observers = functions
        outputs = (x._replace(observe=f) for x, f in zip(self.outputs, observers))
        return dataclasses.replace(self, step=step, outputs=tuple(outputs))


class Interval(NamedTuple):
    """The times at which rounds start and end. As a tangent, a fixed one is `None`."""

    start: Float[Array, "..."] | None
    end: Float[Array, "..."] | None


class InputTangents(NamedTuple):
    """The tangents or cotangents of a solve's inputs, with `None` for each leaf that is fixed.

    One parameter can appear several times. The derivative of the steps reads and writes
    `functions` and `y`, and the adjoint equation writes `adjoint`. `probe` only tells which
    parameters of the field move.
    """

    functions: Functions
    y: AnyFactors
    times: Interval
    adjoint: Adjoint | None
    probe: TracedFunction | None


class OutputTangents(NamedTuple):
    """The tangents or cotangents of all that a loss can read of a solve.

    Those are its `first` and `last` states, the buffer of each output that has `saved` values
    in between, and the `sketches` of those states if the adjoint equation may be solved.
    """

    first: AnyFactors
    last: AnyFactors
    saved: dict[int, PyTree]
    sketches: Sketches | None
