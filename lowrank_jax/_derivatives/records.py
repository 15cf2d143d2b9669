"""The records that the routes of a derivative hand to one another."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.core
from jaxtyping import Array, Float, PyTree

from .._fields.equation import Equation
from .._formats.base import AnyFactors
from .._solve.program import Program
from .._solve.saving import Sketches
from .._terms.joint import Terms
from .._tracing.staging import Parameters, TracedFunction, keys_for
from .tucker.adjoint_step import AdjointStep
from .tucker.sketch import AdjointRanks


class Deferred(eqx.Module):
    """A trace of the field that waits for a derivative. `make(parameters, t, y)` makes it.

    Under `jit`, nothing tells whether a derivative will follow, and the probe and the adjoint take
    as long to trace as the solve. When a rule runs, the tracers that the field held may be gone.
    So they travel as leaves, and are put back.
    """

    parameters: Parameters
    make: Callable = eqx.field(static=True)


def deferred(
    equation: Equation,
    known: Parameters,
    t: Array,
    y: AnyFactors,
    build: Callable,
    extra: PyTree,
) -> PyTree:
    """`build(equation, extra, known, t, y)`, or a `Deferred` of it if the equation allows that.

    An equation that is not closed calls the user's Python, which may hold tracers that we cannot
    see, and may compute something else later. It is traced at once.
    """
    if not equation.is_closed:
        return build(equation, extra, known, t, y)
    is_tracer = lambda x: isinstance(x, jax.core.Tracer)
    tracers, rest = eqx.partition((equation, extra), is_tracer)
    leaves, tree = jax.tree.flatten(tracers)
    keys = keys_for(leaves, known)

    def make(parameters: Parameters, t: Array, y: AnyFactors) -> PyTree:
        tracers = jax.tree.unflatten(tree, [parameters[key] for key in keys])
        return build(*eqx.combine(tracers, rest), parameters, t, y)

    return Deferred(known | dict(zip(keys, leaves)), make)


def traced_now(
    x: PyTree, tangent: PyTree, t: Array, y: AnyFactors
) -> tuple[PyTree, PyTree]:
    """`x` and its tangent. If it is `Deferred`, it is traced for times and states like these."""
    if not isinstance(x, Deferred):
        return x, tangent
    return eqx.filter_jvp(lambda x: x.make(x.parameters, t, y), (x,), (tangent,))


# The step of a program and its `restore`, and then the `observe` function of each output.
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
        steady: Whether the gradient must be that of a steady state, whatever the start was.
    """

    step: AdjointStep | Deferred | None
    origin: Terms
    observers: tuple[TracedFunction | None, ...]
    ranks: AdjointRanks = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    always: bool = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    steady: bool = eqx.field(static=True)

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
        hides_steering: Whether the method's own errors swamp the directions that steering adds.
    """

    bound: int | None = eqx.field(static=True)
    checkpoints: int | None = eqx.field(default=None, static=True)
    probe: TracedFunction | Deferred | None = None
    adjoint: Adjoint | None = None
    enlarges: bool = eqx.field(default=False, static=True)
    interpolated: bool = eqx.field(default=False, static=True)
    hides_steering: bool = eqx.field(default=False, static=True)

    @property
    def traced_probe(self) -> TracedFunction:
        assert isinstance(self.probe, TracedFunction)
        return self.probe

    @property
    def functions(self) -> Functions:
        """The functions through whose parameters the derivative of the steps flows."""
        return [self.step, self.restore, *(x.observe for x in self.outputs)]

    def with_functions(self, functions: Functions) -> "TapedProgram":
        step, restore, *observers = functions
        outputs = (x._replace(observe=f) for x, f in zip(self.outputs, observers))
        return dataclasses.replace(
            self, step=step, restore=restore, outputs=tuple(outputs)
        )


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
