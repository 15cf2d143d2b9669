"""What the derivative of a solve needs besides the loop's own program."""

import equinox as eqx

from .._solve.program import Program
from .._tracing.staging import TracedFunction


class TapedProgram(Program):
    """A program that can be differentiated.

    Attributes:
        probe: `sample_field`, with the parameters of `step`, if there are any.
        enlarges: Whether the step enlarges its bases and then truncates.
        bound: The most steps there can be.
        checkpoints: How many states a gradient may store, if the user said.
    """

    probe: TracedFunction | None
    enlarges: bool = eqx.field(static=True)
    bound: int | None = eqx.field(static=True)
    checkpoints: int | None = eqx.field(static=True)
