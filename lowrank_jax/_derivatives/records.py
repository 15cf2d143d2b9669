"""What the derivative of a solve needs besides the loop's own program."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from .._formats.base import AnyFactors
from .._solve.program import Program
from .._terms.joint import Terms
from .._tracing.staging import TracedFunction
from .tucker.adjoint_step import AdjointStep


class Adjoint(eqx.Module):
    """What the adjoint equation takes.

    Attributes:
        step: Its step.
        origin: What the start was made from.
        observers: For each output with an `observe`, that function of `(t, y, sketches)`.
        tolerance: The share of its norm that it may lose without a warning.
        always: Whether it is used even where the derivative of the steps would do.
        timed: Whether the field depends on the time.
    """

    step: AdjointStep
    origin: Terms
    observers: tuple[TracedFunction | None, ...]
    tolerance: float = eqx.field(static=True)
    always: bool = eqx.field(static=True)
    timed: bool = eqx.field(static=True)


class TapedProgram(Program):
    """A program that can be differentiated.

    Attributes:
        probe: `traced_probe`, with the parameters of `step`, if there are any.
        enlarges: Whether the step enlarges its bases and then truncates.
        bound: The most steps there can be.
        checkpoints: How many states a gradient may store, if the user said.
        adjoint: `None` if only the steps can be differentiated.
        interpolated: Whether it has dense output, which reads the spare directions of states.
        steers_all: Whether parameters of any size are steered for. On a network they act on
            different edges, and there is no adjoint.
        if_steered: A warning, for a method whose own errors swamp the steered directions.
    """

    probe: TracedFunction | None
    enlarges: bool = eqx.field(static=True)
    bound: int | None = eqx.field(static=True)
    checkpoints: int | None = eqx.field(static=True)
    adjoint: Adjoint | None = None
    interpolated: bool = eqx.field(default=False, static=True)
    steers_all: bool = eqx.field(default=False, static=True)
    if_steered: str | None = eqx.field(default=None, static=True)

    @property
    def saves_first(self) -> bool:
        return any(x.skip for x in self.outputs)

    @property
    def functions(self) -> list[TracedFunction | None]:
        """Those through which the derivative of the steps flows."""
        return [self.step, *(x.observe for x in self.outputs)]

    def with_functions(self, functions: list) -> "TapedProgram":
        outputs = (x._replace(observe=f) for x, f in zip(self.outputs, functions[1:]))
        return dataclasses.replace(self, step=functions[0], outputs=tuple(outputs))


class Sketches(NamedTuple):
    """Zeros, through whose cotangents the gradient in each state arrives whole."""

    first: PyTree
    last: PyTree
    saved: dict[int, PyTree]


class Ends(NamedTuple):
    """What a loss may depend on: the first and last states, and each output's buffer."""

    first: AnyFactors
    last: AnyFactors
    saved: dict[int, PyTree]
    sketches: Sketches | None


class Causes(NamedTuple):
    """The tangents or cotangents of a solve's inputs, with `None` for those that are fixed.

    `functions` are the program's, and `times` those at which each round starts and ends.
    """

    functions: list
    y: PyTree
    times: tuple
    adjoint: Adjoint | None
    probe: TracedFunction | None
