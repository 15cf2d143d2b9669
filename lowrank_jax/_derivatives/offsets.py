"""Find the parameters whose perturbation raises the rank, and how far to move them."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._formats.base import is_factors
from .._linalg import loops
from .._linalg.control import select
from .._solve.clock import Clock
from .._solve.outcome import Outcome
from .probe import Sizes, noise, offset, sizes, spare_level
from .records import TapedProgram

# One generic offset can steer for a few numbers, not for every entry of a large array.
MOST_STEERED = 64


@dataclasses.dataclass(frozen=True)
class Perturbed:
    """Which small parameters are differentiated, whether any time, and whether twice."""

    keys: tuple[int, ...]
    times: bool
    twice: bool = False

    @staticmethod
    def of(d_program: PyTree, d_clock: PyTree) -> "Perturbed":
        parameters = d_program.probe.parameters if d_program.probe else {}
        counts = {key: x.size for key, x in parameters.items() if x is not None}
        most = math.inf if d_program.steers_all else MOST_STEERED
        keys = tuple(key for key, size in counts.items() if 0 < size <= most)
        # An adjoint that is asked for needs no second solve.
        keys = () if d_program.adjoint and d_program.adjoint.always else keys
        return Perturbed(keys, bool(jax.tree.leaves(d_clock)))

    def projects(self, program: TapedProgram) -> bool:
        """Whether the returned states must have the very spaces of the steered ones."""
        return self.twice or program.interpolated

    def level(self, dtype: DTypeLike) -> float:
        """The size, relative to Y, below which a direction is spare.

        A gradient shifts a little as a singular value passes the damping. To a second
        derivative that is a steep slope, so it must stay well above.
        """
        return max(spare_level(dtype), 1e-4 * self.twice)


def _effect(level: float, steps: Array, enlarges: bool) -> Array:
    """How far an offset moves Y, relative to its size.

    More steps each add less of it and together round more. In enlarged bases the noise in
    the gradient then grows as steps² / effect. The bias is a few times the effect, which
    sets the cap.
    """
    cap = max(level, 1e-6) if enlarges else level
    return jnp.clip(level * (steps / 50) ** 2, level, cap)


class Offset(NamedTuple):
    """Offsets to the parameters, whether to stop truncating, and whether the states that the
    solve returns may have other spaces than those of its tape."""

    parameters: dict[int, Array]
    keep_all: Array
    apart: Array

    def as_returned(self, tree: PyTree, like: PyTree) -> PyTree:
        """A value computed from the tape, with the derivative of each state moved to `like`."""

        def move(y: PyTree, other: PyTree) -> PyTree:
            if not is_factors(y):
                return y
            turned = y.aligned_with(other)
            if not self.parameters:
                return turned
            # A slot that was never reached holds inf.
            finite = select(jnp.isfinite(other.norm()), other, y)
            return select(self.apart, finite.moving_as(y), turned)

        return jax.tree.map(move, tree, like, is_leaf=is_factors)

    def is_active(self) -> Array:
        return _any_nonzero(self.parameters)

    def applied_to(self, program: TapedProgram) -> TapedProgram:
        old = program.step.parameters
        offsets = lax.stop_gradient(self.parameters)
        new = {key: old[key] + x for key, x in offsets.items() if key in old}
        return eqx.tree_at(lambda p: p.step, program, program.step.updated(new))


def sizes_along(
    program: TapedProgram,
    out: Outcome,
    keys: tuple[int, ...],
    level: Array,
    floor: Array | float,
    visited: tuple[Array, Array],
) -> tuple[dict[int, Sizes], Array, Array]:
    """The sizes of ∂F/∂p over the stored states, F's own share at the last, and their number.

    `visited` is the first state's number, and the stride. The last one is always among them.
    """
    tape, probe, (first, stride) = out.tape, program.probe, visited
    assert probe is not None
    times = jnp.append(tape.entries.start.value[:, 0], out.now.value)
    last = tape.segments_used()
    count = jnp.maximum(last - first, 0) // stride + 1

    def visit(k: Array, carry: tuple) -> tuple:
        index = last - (count - 1 - k) * stride
        t = jnp.where(index == last, out.now.value, times[index])
        own, share = sizes(probe, keys, floor, t, tape.state(index), index, level)
        return jax.tree.map(jnp.hypot, carry[0], own), share

    zero = lambda key: Sizes(*[jnp.zeros_like(jnp.abs(probe.parameters[key]))] * 4)
    start = {key: zero(key) for key in keys}, jnp.zeros_like(out.stats.dropped_norm)
    return *loops.fori_loop(np.int32(0), count, visit, start), count


def choose(
    program: TapedProgram, clock: Clock, out: Outcome, perturbed: Perturbed
) -> Offset:
    """Move each entry that raises the rank until it moves Y by `_effect`."""
    assert program.probe is not None
    size, parameters = out.y.norm(), program.probe.parameters
    level, steps = perturbed.level(size.dtype), out.stats.num_accepted_steps
    effect = _effect(level, steps.astype(size.dtype), program.enlarges)
    limits = jnp.asarray(level, size.dtype), noise(size.dtype)
    every = jnp.int32(0), jnp.int32(1)
    found, share, visits = sizes_along(program, out, perturbed.keys, *limits, every)
    reach = effect * size * jnp.sqrt(visits) / jnp.abs(out.now.value - clock.t0)
    offsets = {k: offset(parameters[k], k, x, reach, size) for k, x in found.items()}
    # Only a truncation that drops next to nothing can be lifted without changing Y.
    # A network has no other way, and changes by no more than it would have dropped.
    active = _any_nonzero(offsets)
    return Offset(
        offsets,
        active & ((share < noise(size.dtype)) | program.steers_all),
        active & (not perturbed.projects(program)),
    )


def _any_nonzero(tree: PyTree) -> Array:
    return jnp.any(jnp.array([jnp.any(x != 0) for x in jax.tree.leaves(tree)], bool))
