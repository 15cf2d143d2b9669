"""Choose how far steering moves the parameters whose perturbation raises the rank."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._formats.base import AnyFactors, is_factors
from .._linalg import loops
from .._linalg.control import select
from .._solve.clock import Clock
from .._solve.outcome import Outcome
from .._tracing.staging import Parameters
from .formats import has_adjoint, moving_as
from .probe import Probed, SlopeSizes, any_true, offset_for, probe_at
from .records import TapedProgram
from .thresholds import MOST_STEERED, noise_level, spare_level


@dataclasses.dataclass(frozen=True)
class Differentiated:
    """What a derivative is taken in.

    Attributes:
        keys: Those of the moving parameters that can be steered.
        times: Whether any time of the solve moves.
        twice: Whether this is a second or higher derivative.
    """

    keys: tuple[int, ...]
    times: bool
    twice: bool = False

    @staticmethod
    def of(d_program: TapedProgram, d_clock: Clock, y: AnyFactors) -> "Differentiated":
        """Read from the tangents of a solve of states like `y`."""
        # An adjoint that the user asked for needs no second solve.
        asked = d_program.adjoint is not None and d_program.adjoint.always
        moving = d_program.probe.parameters if d_program.probe and not asked else {}
        # On a network the entries of a long array act on different edges, so one offset serves.
        most = MOST_STEERED if has_adjoint(y) else math.inf
        keys = (k for k, x in moving.items() if x is not None and 0 < x.size <= most)
        return Differentiated(tuple(keys), bool(jax.tree.leaves(d_clock)))

    def projects(self, program: TapedProgram) -> bool:
        """True if the returned states must have the very spaces of the steered ones."""
        return self.twice or program.interpolated

    def level(self, dtype: DTypeLike) -> float:
        """The size, relative to Y, that steering gives to the new directions.

        A gradient shifts a little as a singular value passes the level at which derivatives are
        damped. To a second derivative that is a steep slope, so there it must stay well above.
        """
        return max(spare_level(dtype), 1e-4 * self.twice)


class Offset(NamedTuple):
    """How a steered solve differs from the plain one.

    Attributes:
        parameters: What is added to each parameter. It is zero where no rank would rise.
        keep_all: Whether truncations must keep the faint directions that this adds.
        realigns: Whether the returned states have other spaces than those on the tape.
    """

    parameters: Parameters
    keep_all: Bool[Array, ""]
    realigns: Bool[Array, ""]

    def is_active(self) -> Bool[Array, ""]:
        return any_true([x != 0 for x in self.parameters.values()])

    def applied_to(self, program: TapedProgram) -> TapedProgram:
        old = program.step.parameters
        offsets = lax.stop_gradient(self.parameters)
        new = {key: old[key] + x for key, x in offsets.items() if key in old}
        return eqx.tree_at(lambda p: p.step, program, program.step.updated(new))

    def as_returned(self, value: PyTree, returned: PyTree) -> PyTree:
        """A `value` computed from the tape, with its states in the gauge of those `returned`."""

        def move(y: PyTree, other: PyTree) -> PyTree:
            if not is_factors(y):
                return y
            turned = y.aligned_with(other)
            if not self.parameters:
                return turned
            # A slot that was never reached holds inf.
            finite = select(jnp.isfinite(other.norm()), other, y)
            return select(self.realigns, moving_as(finite, y), turned)

        return jax.tree.map(move, value, returned, is_leaf=is_factors)


def probe_along(
    program: TapedProgram,
    out: Outcome,
    keys: tuple[int, ...],
    level: Float[Array, ""],
    floor: Float[Array, ""] | float,
    first: Int[Array, ""],
    stride: Int[Array, ""] | int,
) -> Probed:
    """`probe_at` every `stride`-th state of the tape, from number `first` up to the last.

    The sizes are summed in squares over those states. The normal share is the last state's.
    """
    tape, probe = out.tape, program.traced_probe
    starts, last = tape.entries.start.value[:, 0], tape.segments_used()

    def visit(carry: tuple[Array, Probed]) -> tuple[Array, Probed]:
        index, total = carry
        t = jnp.where(index == last, out.now.value, starts.at[index].get(mode="clip"))
        new = probe_at(probe, keys, t, tape.state(index), index, level, floor)
        sizes = jax.tree.map(jnp.hypot, total.sizes, new.sizes)
        return index + stride, new._replace(sizes=sizes)

    zero = lambda key: SlopeSizes(*[jnp.zeros_like(jnp.abs(probe.parameters[key]))] * 4)
    start = Probed({key: zero(key) for key in keys}, jnp.zeros_like(level))
    _, total = loops.while_loop(lambda carry: carry[0] <= last, visit, (first, start))
    return total


def choose_offset(
    program: TapedProgram, clock: Clock, out: Outcome, moving: Differentiated
) -> Offset:
    """From a plain solve: move each entry that raises the rank until it barely changes Y."""
    size, parameters = out.y.norm(), program.traced_probe.parameters
    level, noise = moving.level(size.dtype), noise_level(size.dtype)
    count, cut = out.tape.segments_used() + 1, jnp.asarray(level, size.dtype)
    found = probe_along(program, out, moving.keys, cut, noise, jnp.int32(0), 1)

    # More steps each add less of the change and together round more. In enlarged bases the
    # noise in the gradient then grows as steps² / change. The bias is a few times the change,
    # which sets the cap.
    steps = out.stats.num_accepted_steps.astype(size.dtype)
    cap = max(level, 1e-6) if program.enlarges else level
    change = jnp.clip(level * (steps / 50) ** 2, level, cap)
    rate = change * size * jnp.sqrt(count) / jnp.abs(out.now.value - clock.t0)
    offsets = {
        key: offset_for(parameters[key], key, sizes, rate, size)
        for key, sizes in found.sizes.items()
    }
    # Only a truncation that drops next to nothing can be lifted without changing Y. A format
    # with no adjoint has no other way, and changes by no more than it would have dropped.
    lifts = (found.normal_share < noise) | (not has_adjoint(out.y))
    active = any_true([x != 0 for x in offsets.values()])
    return Offset(offsets, active & lifts, active & (not moving.projects(program)))
