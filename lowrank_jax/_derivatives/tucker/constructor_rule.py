"""The derivatives of the constructors, for a state that has only its factors.

A basis cannot turn toward a direction of weight zero. So the factors of a padded state pass on
only the part of a derivative that is tangent to its weighted directions. In reverse mode the
spare directions can carry the rest, if there are enough of them. Otherwise the rule warns.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._formats.tucker.compress import mode_svds
from ..._formats.tucker.construct import from_rows
from ..._formats.tucker.factors import Factors
from ..._formats.tucker.from_function import sampled_core
from ..._linalg import arrays, loops
from ..._linalg.basis import damping
from ..._linalg.control import select, update_if
from ..._linalg.pivots import pivots
from ..._linalg.tangents import moving_part, with_zeros
from ..._linalg.transposable import batched_like, linear_map, with_stand_in
from ..._linalg.warning import warn_if
from ..._states.links import Constructed, constructed
from ..._terms.bodies import Full
from ..._terms.sum import Sum
from ..._types import Flag
from ..probe import any_true
from .adjoint_step import pairing
from .spare_directions import carried_gradient, spare_counts, with_faint_weights

_MESSAGE = (
    "This derivative of a state from `from_dense` or `from_factors` may be far from the dense "
    "model's: it went through the factors, which miss changes that raise the rank. Hand the state "
    "straight to `lr.solve`, with no `jit`, `vmap`, `scan` or `step` in between, or raise the rank "
    "and use `jax.grad`. If the arrays it was made from cannot raise the rank, it is right."
)


@constructed.def_jvp
@arrays.numerics()
def _constructed_jvp(primals: tuple, tangents: tuple) -> tuple:
    (made,), (moved,) = primals, tangents
    # A solve would take the faint weights of a zero for its directions.
    y = batched_like(
        select(made.y.norm() > 0, with_faint_weights(made.y), made.y), made
    )
    backward = with_stand_in(_pull_back, _by_factors)
    return y, linear_map(_forward, backward, made._replace(y=y), moved, y)


def _forward(made: Constructed, moved: Constructed) -> Factors:
    change = with_zeros(moved.y, made.y)
    _warn_if_missed(made.widths, True, True, *lax.stop_gradient((made.y, change)))
    return change


def _by_factors(
    made: Constructed, cotangent: Factors, zeros: Constructed, wanted: Flag = True
) -> Constructed:
    _warn_if_missed(made.widths, False, wanted, *lax.stop_gradient((made.y, cotangent)))
    return zeros._replace(y=moving_part(zeros.y, cotangent))


@eqx.filter_jit
@arrays.numerics()
def _pull_back(
    made: Constructed, cotangent: Factors, zeros: Constructed
) -> Constructed:
    """Straight to the origin if the gradient has arrived whole, and else through the factors."""
    gradient, whole = carried_gradient(made.y, cotangent)

    def by_origin(_: Constructed) -> Constructed:
        paired = lambda x: pairing(gradient, eqx.combine(x, made.origin))
        return zeros._replace(
            origin=jax.grad(paired)(moving_part(zeros.origin, made.origin))
        )

    return update_if(whole, by_origin, _by_factors(made, cotangent, zeros, ~whole))


@functools.partial(jax.jit, static_argnums=(0, 1))
@arrays.numerics()
def _warn_if_missed(
    widths: tuple[int, ...], forward: bool, wanted: Flag, y: Factors, moved: Factors
) -> None:
    """Warn if `moved`, the tangent of Y if `forward` and else its cotangent, has a normal part.

    The entries of the core between two or more spare directions are a sample of that part.
    """
    core, change, turns = y.core, moved.core, moved.bases
    size = arrays.divisor(core)
    if forward:
        weights = (arrays.unfold(core, mode) for mode in range(core.ndim))
        moves = [
            jnp.linalg.norm(w, axis=1, keepdims=True) * jnp.abs(x)
            for w, x in zip(weights, turns)
        ]
    else:
        moves = [arrays.scale(1 / size, x) for x in turns]
    whole = arrays.total(map(arrays.frobenius, [change, *moves]))

    svds = mode_svds(arrays.resize(core, widths))
    vectors = [arrays.conj(x.u) if forward else x.u for x in svds]
    change = arrays.mode_products(arrays.resize(change, widths), vectors)
    spare = [x.values <= damping(core.dtype) * size for x in svds]
    normal = arrays.frobenius(jnp.where(spare_counts(spare) > 1, change, 0))

    # Generic directions see only a small share of a normal part. Directions that are weak but
    # not zero show a little of the tangent part too.
    seen = 1 / math.sqrt(math.prod(sorted(x.shape[1] for x in turns)[-2:]))
    faint = jnp.max(jnp.where(spare[0], svds[0].values, 0)) / size
    level = max(1e-2 * seen, 16 * arrays.eps(core.dtype)) + 30 * faint
    warn_if(wanted & (normal > level * whole), _MESSAGE)


_SAMPLES = 4


@sampled_core.def_jvp
@arrays.numerics()
def _sampled_core_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Warn if a parameter of `from_function` would raise the rank.

    The derivative of a cross approximation stays in the tangent space. So ∂fn/∂p is tested for a
    normal part, on a coarse grid to which the points that matter most to Y are added.
    """
    [(given, _, _)], [(d_y, d_entries, _)] = primals, tangents
    y, entries, coarse = lax.stop_gradient(*primals)
    moved = d_entries.parameters
    own = {key: x for key, x in entries.parameters.items() if moved[key] is not None}
    points = [jnp.append(x, pivots(b, len(b))) for x, b in zip(coarse, y.bases)]
    level = damping(y.dtype)
    small = from_rows(y.core, [b[:, at] for b, at in zip(y.bases, points)], None)
    small = small.leading(jnp.asarray(level, y.norm().dtype))
    _, pull = jax.vjp(lambda p: entries.updated(p)(points), loops.varying(own))

    def slopes(seed: Array) -> list[Array]:
        """For each parameter, ∂fn/∂p paired with a generic array and with its normal part."""
        whole = arrays.generic(small.shape, y.dtype, seed)
        whole *= 0.8 - 0.6j if arrays.is_complex(y) else 1
        tangent = small.tangent_part(Sum.of(Full(whole))).contract([None] * whole.ndim)
        both = loops.varying(arrays.conj(jnp.stack([whole, whole - tangent])))
        return jax.tree.leaves(jax.vmap(pull)(both))

    sizes = [jnp.abs(x).sum(0) for x in jax.vmap(slopes)(jnp.arange(_SAMPLES))]
    leaves = [normal > max(1e-2, 100 * level) * whole for whole, normal in sizes]
    warn_if(
        any_true(leaves) & y.has_room(level),
        "This derivative of `from_function` may be far from the dense model's: a parameter "
        "raises the rank, and the samples cannot follow it. Make the state with `from_factors`, "
        "`from_dense` or `lr.lift`, or start the parameter away from this value.",
    )
    return given.core, jnp.zeros_like(given.core) if d_y.core is None else d_y.core
