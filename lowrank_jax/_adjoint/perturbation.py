"""Find the parameters whose perturbation raises the rank, and how far to move them."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._fields.equation import Equation
from .._formats.base import AbstractFactors
from .._linalg import arrays, loops
from .._solve.clock import Clock
from .._solve.outcome import Outcome
from .program import TapedProgram

# One generic offset can steer for a few numbers, not for every entry of a large array.
_MOST_ENTRIES = 64
_SAMPLES = 4


def _noise(dtype: DTypeLike) -> float:
    """The share of F outside the tangent space that says nothing about the rank."""
    return 1e-5 if arrays.eps(dtype) < 1e-10 else 1e-2


@dataclasses.dataclass(frozen=True)
class Perturbed:
    """Which small parameters are differentiated, whether any time, and whether twice."""

    keys: tuple[int, ...]
    times: bool
    twice: bool = False

    @staticmethod
    def of(d_program: PyTree, d_clock: PyTree) -> "Perturbed":
        parameters = d_program.probe.parameters if d_program.probe else {}
        sizes = {key: x.size for key, x in parameters.items() if x is not None}
        keys = tuple(key for key, size in sizes.items() if 0 < size <= _MOST_ENTRIES)
        return Perturbed(keys, bool(jax.tree.leaves(d_clock)))

    def level(self, dtype: DTypeLike) -> float:
        """The size, relative to Y, below which a direction is spare.

        A gradient shifts a little as a singular value passes the damping. To a second
        derivative that is a steep slope, so it must stay well above.
        """
        if arrays.eps(dtype) > 1e-10:
            return 3e-4
        return 1e-4 if self.twice else 1e-9


def _effect(level: float, steps: Array, enlarges: bool) -> Array:
    """How far an offset moves Y, relative to its size.

    More steps each add less of it and together round more. In enlarged bases the noise in
    the gradient then grows as steps² / effect. The bias is a few times the effect, which
    sets the cap.
    """
    cap = max(level, 1e-6) if enlarges else level
    return jnp.clip(level * (steps / 50) ** 2, level, cap)


class Offset(NamedTuple):
    """Offsets to the parameters, and whether to stop truncating."""

    parameters: dict[int, Array]
    keep_all: Array

    def is_active(self) -> Array:
        return _any_nonzero(self.parameters)

    def applied_to(self, program: TapedProgram) -> TapedProgram:
        old = program.step.parameters
        offsets = lax.stop_gradient(self.parameters)
        new = {key: old[key] + x for key, x in offsets.items() if key in old}
        return eqx.tree_at(lambda p: p.step, program, program.step.updated(new))


def sample_field(
    equation: Equation, t: Array, y: AbstractFactors, seed: Array, level: Array
) -> tuple[Array, Array]:
    """Samples of F against generic tensors, and against their non-tangential parts.

    Both are linear in F, so their derivatives measure how a parameter moves it.
    """
    value = equation.value(t, y.as_sum())
    tangent = y.leading(level).tangent_part(value)
    # Neither part of a complex value may go unseen.
    phase = 0.8 - 0.6j if arrays.is_complex(y) else 1

    def sample(seed: Array) -> tuple[Array, Array]:
        seen = lambda x: (phase * x.sketch(1, seed)).real.sum()
        return (whole := seen(value)), whole - seen(tangent)

    return jax.vmap(sample)(_SAMPLES * seed + jnp.arange(_SAMPLES, dtype=seed.dtype))


def _sensitivities(
    program: TapedProgram, out: Outcome, keys: tuple[int, ...], level: Array
) -> tuple:
    """Sizes of ∂F/∂p along the solution: whole, outside the tangent space, and the part
    of that which stands out against what F itself has there. Last, F's own share."""
    tape, probe = out.tape, program.probe
    assert probe is not None
    parameters = {key: probe.parameters[key] for key in keys}
    times = jnp.append(tape.entries.start.value[:, 0], out.now.value)
    last = tape.segments_used()
    floor = _noise(out.y.dtype)

    def visit(index: Array, carry: tuple) -> tuple:
        y = tape.state(index)
        t = jnp.where(index == last, out.now.value, times[index])
        sample = lambda p: probe.updated(p)(t, y, index, level)
        samples, pull = jax.vjp(sample, parameters)
        whole, outside = map(arrays.frobenius, samples)
        share = outside / jnp.where(whole == 0, 1, whole)
        one, none = jnp.zeros_like(samples[0]).at[0].set(1), jnp.zeros_like(samples[0])
        (d_whole,), (d_outside,) = pull((one, none)), pull((none, one))
        weigh = functools.partial(arrays.scale, 1 / (floor + 30 * share))
        excess = jax.tree.map(weigh, d_outside)
        grow = lambda size, x: jnp.hypot(size, jnp.abs(x))
        return jax.tree.map(grow, carry[0], (d_whole, d_outside, excess)), share

    zeros = jax.tree.map(lambda x: jnp.zeros_like(jnp.abs(x)), parameters)
    start = (zeros, zeros, zeros), jnp.zeros_like(out.stats.dropped_norm)
    sizes, share = loops.fori_loop(np.int32(0), last + 1, visit, start)
    return *sizes, share, last + 1


def choose(
    program: TapedProgram, clock: Clock, out: Outcome, perturbed: Perturbed
) -> Offset:
    """Move each entry that raises the rank until it moves Y by `_effect`."""
    assert program.probe is not None
    keys, size = perturbed.keys, out.y.norm()
    level, steps = perturbed.level(size.dtype), out.stats.num_accepted_steps
    effect = _effect(level, steps.astype(size.dtype), program.enlarges)
    whole, outside, excess, share, visits = _sensitivities(
        program, out, keys, jnp.asarray(level, size.dtype)
    )
    duration = jnp.abs(out.now.value - clock.t0)
    reach = effect * size * jnp.sqrt(visits) / duration
    offsets = {}
    for key in keys:
        p, raises = program.probe.parameters[key], excess[key] > whole[key]
        eps, amount = arrays.eps(p.dtype), reach / jnp.where(raises, outside[key], 1)
        # A solution that is zero throughout has room for any offset, however small.
        amount = jnp.where(size == 0, eps**2, amount)
        amount = jnp.maximum(amount, 8 * eps * jnp.abs(p))
        amount *= 1 + 0.3 * arrays.generic((p.size, 1), p.dtype, key).reshape(p.shape)
        amount = jnp.where(raises & jnp.isfinite(amount), amount, 0)
        offsets[key] = amount.astype(p.dtype)
    # Only a truncation that drops next to nothing can be lifted without changing Y.
    return Offset(offsets, _any_nonzero(offsets) & (share < _noise(size.dtype)))


def _any_nonzero(tree: PyTree) -> Array:
    return jnp.any(jnp.stack([jnp.any(x != 0) for x in jax.tree.leaves(tree)]))
