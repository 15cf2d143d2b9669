"""The probe: measure how much of ∂F/∂p lies outside the spaces of a state.

It takes a few inner products of F with generic tensors, and differentiates those in the
parameters. One transpose of them gives the sizes for all entries of all parameters at once.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from .._fields.equation import Equation
from .._fields.network.equation import NetworkEquation
from .._formats.base import AbstractFactors, AnyFactors
from .._formats.tree.environment import boundary, inward, joined, opened
from .._formats.tree.factors import TreeFactors, reported
from .._formats.tree.normal import normal_samples
from .._formats.tree.sweeps import of_children
from .._formats.tree.truncate import leading
from .._formats.tucker.factors import Factors
from .._linalg import arrays, loops
from .._linalg.arrays import coordinates, matmul
from .._linalg.buffers import row
from .._terms.joint import Terms
from .._terms.sum import Sum, generic_tests
from .._tracing.staging import Parameters, TracedFunction
from .._types import Flag
from .thresholds import is_single

_SAMPLES = 4
# With each of two test vectors split into its firm part, its faint part and the rest, a matrix has
# nine inner products. These sum all of them, the normal ones, and those outside the Galerkin space.
_BLOCKS = np.array([[1] * 9, [0, 0, 0, 0, 0, 1, 0, 1, 1], [0, 0, 1, 0, 0, 1, 1, 1, 1]])


def samples(
    value: Terms, y: AbstractFactors, firm: AbstractFactors, seed: Int[Array, ""]
) -> Float[Array, "3 samples"]:
    """Inner products of `value` with a few generic tensors.

    The first row samples all of it, the second its part outside the tangent space at Y, and the
    third its part outside the Galerkin space. Only the directions of `firm`, a leading part of Y,
    count as able to turn. The fainter ones add just their Galerkin space to the tangent space.
    """
    # Neither the real nor the imaginary part of a complex value may go unseen.
    phase = 0.8 - 0.6j if arrays.is_complex(y) else 1

    def sample(seed: Array) -> Array:
        parts = enumerate(zip(value.parts, y.parts, firm.parts))
        found = arrays.total(_of_part(*own, seed + 64 * k) for k, own in parts)
        return arrays.scale(phase, found).real

    seeds = _SAMPLES * seed + jnp.arange(_SAMPLES, dtype=seed.dtype)
    return jax.vmap(sample, out_axes=1)(seeds)


def _of_part(
    value: Sum, y: Factors | Array, firm: PyTree, seed: Array
) -> Inexact[Array, " 3"]:
    """One sample of each kind, by a generic tensor of rank 1."""
    seeds = [16 * seed + mode for mode in range(len(y.shape))]
    tests = generic_tests(y.shape, 1, arrays.real_dtype(y.dtype), seeds)
    seen = lambda x: x.contract(tests).sum().astype(y.dtype)
    if not isinstance(y, Factors):  # a plain array can move in any direction
        return arrays.resize(seen(value)[None], (3,))
    if len(tests) > 2:
        galerkin, normal = y.core_projection(), value - firm.tangent_part(value)
        outside = lambda x: seen(x - galerkin.embed(galerkin.restrict(x)))
        return jnp.stack([seen(value), outside(normal), outside(value)])

    def split(test: Array, *bases: Array) -> Array:
        test = test.astype(y.dtype)
        turning, inside = (matmul(coordinates(test, x), x) for x in bases)
        return jnp.concatenate([turning, inside - turning, test - inside])

    rows = list(map(split, tests, firm.bases, y.bases))
    blocks = value.contract(rows).astype(y.dtype)
    return jnp.sum(_BLOCKS.astype(y.dtype) * blocks.reshape(1, 9), axis=1)


def _network_samples(
    y: TreeFactors,
    equation: NetworkEquation,
    span: Array,
    t: Array,
    seed: Array,
    level: Array,
) -> Array:
    """`samples` of F on a train or tree. The normal part stands in for the third row too.

    A normal part that stays below `level` over the `span` of the solve leads no direction, and
    is given as zero.
    """
    cut, ranks, *_ = leading(y.network, level)
    network, field, _ = equation.frozen(t, t, cut, y.network)
    ranks = jnp.where(jnp.any(network.root != 0), ranks, 0)
    normal = normal_samples(network, ranks, field, seed).sum((0, 2))
    # The slope of the root stands in for the tangent part.
    absent, last = boundary(field, network), jnp.int32(-1)
    children = row(
        of_children(network.layout, inward(network, field), absent)[-1], last
    )
    at_root = opened(row(field[-1], last), network.root, [None, *children])
    slope = joined(absent, at_root)[0]
    tests = arrays.generic((len(normal), len(slope)), slope.dtype, seed)
    whole = normal + arrays.matmul(tests, slope) * (len(slope) / len(normal)) ** 0.5
    effect = arrays.scale(span, arrays.frobenius(lax.stop_gradient(normal)))
    is_faint = effect <= 4 * level * arrays.frobenius(network.root)
    normal -= jnp.where(is_faint, lax.stop_gradient(normal), 0)
    # Neither part of a complex value may go unseen.
    phase = 0.8 - 0.6j if arrays.is_complex(y) else 1
    # A sample may come out small, and all edges are steered at once. Overstating it keeps the
    # offsets below the damping, where the precision leaves room between that and rounding.
    caution = 1 if is_single(y.dtype) else 4
    samples = caution * (phase * jnp.stack([whole, normal, normal])).real
    return reported(samples, network.exponent)


def traced_probe(
    equation: Equation, span: Array, known: Parameters, t: Array, y: AnyFactors
) -> TracedFunction:
    """The `samples` of F as a function of `(t, y, seed, levels)`.

    The spaces of Y leave out its directions below the first level, and those below the second
    cannot turn. `span` is the length of the solve. The parameters that are `known` keep their keys.
    """

    def probe(t: Array, y: PyTree, seed: Array, levels: Array) -> Array:
        if isinstance(equation, NetworkEquation):
            return _network_samples(y, equation, span, t, seed, levels[0])
        kept, firm = map(y.leading, levels)
        return samples(equation.value(t, y.as_sum()), kept, firm, seed)

    seed, levels = jnp.zeros((), np.int32), jnp.zeros(2, arrays.real_dtype(y.dtype))
    return TracedFunction(probe, t, y, seed, levels, known=known)


class SlopeSizes(NamedTuple):
    """The size of ∂F/∂p, for each entry of a parameter p.

    Attributes:
        whole: Its norm, roughly.
        normal: That of its part outside the tangent space.
        excess: `normal`, over the share that would not stand out against F's own normal part.
        turning: As `excess`, but for the part outside the Galerkin space.
    """

    whole: Float[Array, "..."]
    normal: Float[Array, "..."]
    excess: Float[Array, "..."]
    turning: Float[Array, "..."]

    def raises_rank(self) -> Bool[Array, "..."]:
        return self.excess > self.whole


class Probed(NamedTuple):
    """The `sizes` for each parameter, and the share of F itself outside the tangent space."""

    sizes: dict[int, SlopeSizes]
    normal_share: Float[Array, ""]


def probe_at(
    probe: TracedFunction,
    keys: Sequence[int],
    t: Array,
    y: AnyFactors,
    seed: Int[Array, ""],
    level: Float[Array, "*levels"],
    floor: Float[Array, ""] | float,
    count: int = 1,
) -> Probed:
    """Probe the parameters `keys` at one state, whose directions below `level` are left out.

    It may be the two levels of `traced_probe`. A share of ∂F/∂p below `floor` does not count as
    leaving a space. The sizes of the slopes are the root mean square of `count` samples.
    """
    parameters = loops.varying({key: probe.parameters[key] for key in keys})
    levels = jnp.broadcast_to(level, (2,))
    seen, pull = jax.vjp(lambda p: probe.updated(p)(t, y, seed, levels), parameters)
    norms = jnp.linalg.norm(seen / arrays.magnitude(seen), axis=1)
    shares = norms[1:] / jnp.where(norms[0] == 0, 1, norms[0])
    picks = np.eye(seen.size, dtype=seen.dtype).reshape(3, -1, *seen.shape)[:, :count]
    [slopes] = jax.vmap(pull)(loops.varying(jnp.asarray(np.concatenate(picks))))
    units = 1 / (floor + 30 * shares)

    def sizes_of(slope: Array) -> SlopeSizes:
        each = jnp.abs(slope).reshape(3, count, *slope.shape[1:]).swapaxes(0, 1)
        whole, normal, outside = functools.reduce(jnp.hypot, each) / count**0.5
        return SlopeSizes(whole, normal, *map(arrays.scale, units, (normal, outside)))

    return Probed({key: sizes_of(x) for key, x in slopes.items()}, shares[0])


def offset_for(
    p: Array, key: int, sizes: SlopeSizes, rate: Array, norm: Array, in_all: Flag
) -> Array:
    """The offset that makes each entry of `p` add `rate` to the normal part of F.

    With `in_all`, it adds no more than that to all of F. It is zero for the entries that raise
    no rank. `norm` is that of Y.
    """
    raises, eps = sizes.raises_rank(), arrays.eps(p.dtype)
    slope = jnp.maximum(sizes.normal, jnp.where(in_all, sizes.whole, 0))
    amount = rate / jnp.where(raises, slope, 1)
    # A solution that is zero throughout has room for any offset, however small.
    amount = jnp.maximum(jnp.where(norm == 0, eps**2, amount), 8 * eps * jnp.abs(p))
    # Equal offsets could cancel between entries.
    amount *= 1 + 0.3 * arrays.generic((p.size, 1), p.dtype, key).reshape(p.shape)
    return jnp.where(raises & jnp.isfinite(amount), amount, 0).astype(p.dtype)


def any_true(flags: Sequence[Bool[Array, "..."]]) -> Bool[Array, ""]:
    """True if any entry of any of the arrays is."""
    return jnp.any(jnp.array(list(map(jnp.any, flags)), bool))
