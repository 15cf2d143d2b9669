"""Derivatives for parameters whose perturbation raises the rank.

At a source amplitude of exactly 0, the spare directions of a state know nothing of the
source, so its derivative has nowhere to live. The cure is to take the derivative a hair
away from such a point: the perturbation then lines the spare directions up, and the
derivative flows through the core. Parameters that raise no rank are left alone.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._algebra.expression import Expression
from .._algebra.measures import vdot
from .._fields.equation import Equation
from .._fields.tangent import outer, tangent_of_outer
from .._linalg import arrays, loops
from .._linalg.control import any_member, select, update_if
from .._linalg.subspace import needed
from .._results import is_usable
from .._states.compress import leading_vectors, mode_svds, restrict
from .._states.factors import Factors
from .clock import Clock
from .march import Outcome, Start, march
from .program import Program, is_factors

# One generic nudge can steer for a few numbers, not for every entry of a large array.
_MOST_ENTRIES = 64
_SAMPLES = 4


def _level(dtype: Any) -> float:
    """The size of a nudge's effect relative to Y: above rounding, below all else."""
    return 1e-9 if arrays.eps(dtype) < 1e-10 else 3e-4


def _noise(dtype: Any) -> float:
    """The share of F outside the tangent space that says nothing about the rank."""
    return 1e-5 if arrays.eps(dtype) < 1e-10 else 1e-2


@dataclasses.dataclass(frozen=True)
class Perturbed:
    """What is being differentiated: which small parameters, and whether any time."""

    keys: tuple[int, ...]
    times: bool

    @staticmethod
    def of(d_program: PyTree, d_clock: PyTree) -> "Perturbed":
        parameters = d_program.probe.parameters if d_program.probe else {}
        sizes = {key: x.size for key, x in parameters.items() if x is not None}
        keys = tuple(key for key, size in sizes.items() if 0 < size <= _MOST_ENTRIES)
        return Perturbed(keys, bool(jax.tree.leaves(d_clock)))


class Nudge(NamedTuple):
    """Offsets to the parameters, and whether to stop truncating."""

    parameters: dict[int, Array]
    keep_all: Array

    def is_active(self) -> Array:
        return _any_nonzero(self.parameters)

    def applied_to(self, program: Program) -> Program:
        old = program.step.parameters
        offsets = lax.stop_gradient(self.parameters)
        new = {key: old[key] + x for key, x in offsets.items() if key in old}
        return eqx.tree_at(lambda p: p.step, program, program.step.updated(new))


def probe(equation: Equation, t: Array, y: Factors, seed: Array) -> tuple[Array, Array]:
    """Samples of F against generic tensors, and against their non-tangential parts.

    Both are linear in F, so their derivatives measure how a parameter moves it.
    """
    svds = mode_svds(y.core)
    tolerance = _level(y.core.dtype) * arrays.frobenius(y.core)
    ranks = jnp.stack([needed(s.values, tolerance) for s in svds])
    dominant = restrict(y, leading_vectors(y.core, svds, y.core.shape, ranks), ranks)
    value = equation.value(t, Expression.of(y))

    def sample(seed: Array) -> tuple[Array, Array]:
        rows = [
            n**0.5 * arrays.generic((1, n), y.core.dtype, 16 * seed + mode)
            for mode, n in enumerate(y.shape)
        ]
        rows[0] *= 0.8 + 0.6j if arrays.is_complex(y.core) else 1
        whole = vdot(outer(rows), value)
        return whole.real, (whole - vdot(tangent_of_outer(rows, dominant), value)).real

    return jax.vmap(sample)(_SAMPLES * seed + jnp.arange(_SAMPLES, dtype=seed.dtype))


def _has_room(y: Factors) -> Array:
    values = [s.values for s in mode_svds(y.core)]
    return jnp.any(jnp.stack([x[-1] <= _level(y.core.dtype) * x[0] for x in values]))


def _sensitivities(program: Program, out: Outcome, keys: tuple[int, ...]) -> tuple:
    """Sizes of ∂F/∂p along the solution: whole, outside the tangent space, and the part
    of that which stands out against what F itself has there. Last, F's own share."""
    tape, probe = out.tape, program.probe
    assert tape is not None and probe is not None
    parameters = {key: probe.parameters[key] for key in keys}
    times = jnp.append(tape.entries.start.value[:, 0], out.now.value)
    last = -(-tape.length // tape.entries.kept.shape[1])
    floor = _noise(out.y.core.dtype)

    def visit(index: Array, carry: tuple) -> tuple:
        y = jax.tree.map(lambda x: x[index], tape.states)
        t = jnp.where(index == last, out.now.value, times[index])
        samples, pull = jax.vjp(lambda p: probe.updated(p)(t, y, index), parameters)
        whole, outside = map(arrays.frobenius, samples)
        share = outside / jnp.where(whole == 0, 1, whole)
        one, none = jnp.zeros_like(samples[0]).at[0].set(1), jnp.zeros_like(samples[0])
        (d_whole,), (d_outside,) = pull((one, none)), pull((none, one))
        excess = jax.tree.map(
            lambda x: arrays.scale(1 / (floor + 30 * share), x), d_outside
        )
        grow = lambda size, x: jnp.hypot(size, jnp.abs(x))
        return jax.tree.map(grow, carry[0], (d_whole, d_outside, excess)), share

    zeros = jax.tree.map(lambda x: jnp.zeros_like(jnp.abs(x)), parameters)
    start = (zeros, zeros, zeros), jnp.zeros_like(out.stats["dropped_norm"])
    sizes, share = loops.fori_loop(np.int32(0), last + 1, visit, start)
    return *sizes, share, last + 1


def _choose(program: Program, clock: Clock, out: Outcome, keys: tuple) -> Nudge:
    """Nudge each entry that raises the rank until its effect is at `_level`."""
    assert program.probe is not None
    level, size = _level(out.y.core.dtype), arrays.frobenius(out.y.core)
    whole, outside, excess, share, visits = _sensitivities(program, out, keys)
    duration = jnp.abs(out.now.value - clock.t0)
    reach = level * size * jnp.sqrt(visits) / duration
    offsets = {}
    for key in keys:
        p, raises = program.probe.parameters[key], excess[key] > whole[key]
        eps, amount = arrays.eps(p.dtype), reach / jnp.where(raises, outside[key], 1)
        # A solution that is zero throughout has room for any nudge, however small.
        amount = jnp.where(size == 0, eps**2, amount)
        amount = jnp.maximum(amount, 8 * eps * jnp.abs(p))
        amount *= 1 + 0.3 * arrays.generic((p.size, 1), p.dtype, key).reshape(p.shape)
        offsets[key] = jnp.where(raises & jnp.isfinite(amount), amount, 0).astype(
            p.dtype
        )
    # Only a truncation that drops next to nothing can be lifted without changing Y.
    return Nudge(offsets, _any_nonzero(offsets) & (share < _noise(size.dtype)))


def _any_nonzero(tree: PyTree) -> Array:
    return jnp.any(jnp.stack([jnp.any(x != 0) for x in jax.tree.leaves(tree)]))


def _agree(y: Factors, plain: Factors) -> Array:
    """Whether `y` is within 1% of `plain`, or `plain` is zero.

    At that accuracy inner products do, and they compile faster than `distance`.
    """
    unit = 1 / arrays.magnitude(plain.core)
    a, b = (arrays.scale(unit, x.core) for x in (plain, y))
    seen = y._replace(core=b).moved_to(plain.bases).core
    size = arrays.squared_norm(a)
    distance = size + arrays.squared_norm(b) - 2 * vdot(a, seen).real
    return (distance <= 1e-4 * size) | (size == 0)


def _in_bases_of(plain: PyTree, steered: PyTree) -> PyTree:
    """The plain values, with each state projected on the bases of its steered twin."""

    def move(x: Any, twin: Any) -> Any:
        if not is_factors(x):
            return x
        project = lambda x, twin: x.moved_to(twin.bases, twin.ranks)
        moved = (jax.vmap(project) if x.bases[0].ndim == 3 else project)(x, twin)
        return moved._replace(core=jnp.where(jnp.isfinite(x.core), moved.core, x.core))

    return jax.tree.map(move, plain, steered, is_leaf=is_factors)


def steered_march(
    program: Program, clock: Clock, start: Start, perturbed: Perturbed
) -> tuple[Outcome, Nudge]:
    """A taped solve, made a second time with a nudge if the first shows that it needs one."""
    parameters = program.probe.parameters if program.probe else {}
    offsets = {key: jnp.zeros_like(parameters[key]) for key in perturbed.keys}
    none = Nudge(offsets, jnp.zeros((), bool))

    def run(nudge: Nudge) -> Outcome:
        y = start.y
        if y.ranks is not None and perturbed.keys:
            widen = lambda y: y.completed()._replace(
                ranks=jnp.int32(np.array(y.core.shape))
            )
            y = update_if(nudge.keep_all, widen, y)
        nudged = nudge.applied_to(program), clock, start._replace(y=y)
        return march(
            *nudged, record=True, snap=not perturbed.times, keep_all=nudge.keep_all
        )

    if not perturbed.keys:
        return run(none), none

    def after_plain(out: Outcome, _: Outcome, nudge: Nudge) -> tuple:
        room = is_usable(out.result) & (_has_room(start.y) | _has_room(out.y))
        nudge = update_if(
            room, lambda _: _choose(program, clock, out, perturbed.keys), none
        )
        return out._replace(tape=None), nudge, nudge.is_active()

    def after_nudged(out: Outcome, plain: Outcome, nudge: Nudge) -> tuple:
        """A nudge that moved Y visibly is withdrawn, and the plain tape is made again."""
        harmless = is_usable(out.result) & _agree(out.y, plain.y)
        return plain, select(harmless, nudge, none), ~harmless & nudge.is_active()

    # One loop makes all the passes, so that the step is compiled once.
    def one_pass(carry: tuple) -> tuple:
        count, _, plain, nudge, _ = carry
        out = run(nudge)
        return (
            count + 1,
            out,
            *loops.cond(count == 0, after_plain, after_nudged, out, plain, nudge),
        )

    blank = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, none)
    )
    carry = 0, blank, blank._replace(tape=None), none, jnp.ones((), bool)
    _, out, plain, nudge, _ = loops.while_loop(
        lambda c: any_member(c[-1]), one_pass, carry
    )

    def restore(steered: Outcome) -> Outcome:
        saved = [
            a._replace(values=_in_bases_of(a.values, b.values))
            for a, b in zip(plain.saved, steered.saved)
        ]
        return plain._replace(y=_in_bases_of(plain.y, steered.y), saved=tuple(saved))

    restored = update_if(nudge.is_active(), restore, out._replace(tape=None))
    return restored._replace(tape=out.tape), nudge
