"""Hold a user's `invariants`: after each step, move Y by the least amount that restores them.

The correction is found by the simplified Newton method in the core, so it keeps the bases and
the ranks. It comes once after a whole step, and a step size controller does not see it.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import require_arguments
from .._fields.equation import Equation, as_argument
from .._fields.weights import unweighted
from .._formats.base import AbstractFactors, AnyFactors
from .._formats.movable import movable, regauged
from .._linalg import arrays, loops
from .._linalg.control import bounded_while, nan_unless
from .._linalg.lapack import cholesky
from .._linalg.tangents import floats
from .._results import RESULTS, unless
from .._states.lift import observe
from .._states.weights import rescaled
from .._states.working_form import Kind
from .._tracing.staging import TracedFunction, hoist
from .program import Restored

_MOST_STEPS = 36


class _Iterate(NamedTuple):
    """A correction, whether it may be off by more than rounding, and the last relative defect."""

    x: Float[Array, " entries"]
    going: Bool[Array, ""]
    miss: Float[Array, ""]


def invariant_values(
    fn: Callable, equation: Equation, kind: Kind, t: Array, y: AnyFactors
) -> Float[Array, " invariants"]:
    """The numbers that `fn` gives, as one vector."""
    require_arguments("invariants", fn, "t", "y", "args")
    at = lambda y: observe(lambda t, y: fn(t, y, equation.args), t, y)
    as_state = lambda: rescaled(kind.public(y), equation.roots, inverse=True)
    if equation.roots and isinstance(y, AbstractFactors):
        try:  # an expression spares each step the QRs that make a state
            out = at(as_argument(unweighted(y.as_sum(), equation.roots)[0]))
        except (AttributeError, TypeError):
            out = at(as_state())
    else:
        out = at(as_state())
    values = [arrays.inexact(x, "invariants").ravel() for x in jax.tree.leaves(out)]
    if not sum(map(len, values)) or any(map(arrays.is_complex, values)):
        raise ValueError(
            "`invariants` must return one or more real numbers. Of a complex one, return "
            "`.real`, and `.imag` too if that can change."
        )
    return jnp.concatenate([x.astype(arrays.real_dtype(y.dtype)) for x in values])


def traced_restore(values: Callable, t0: Array, y0: AnyFactors) -> TracedFunction:
    """The map from `(t, y)` to Y `Restored` to the `values(t0, y0)`."""
    target = values(t0, y0)
    sizes = jnp.maximum(_sizes(values, *lax.stop_gradient((t0, y0))), jnp.abs(target))
    eps = arrays.eps(y0.dtype)

    def restore(t: Array, y: AnyFactors) -> Restored:
        zero, moved = movable(y)
        # Under `shard_map`, slopes in an array that all devices share would be summed over them.
        zero = loops.varying(zero)
        defect = hoist(lambda x: values(t, moved(x)) - target, zero)
        slopes, miss = jax.jacrev(lambda x: (defect(x),) * 2, has_aux=True)(zero)
        units = jnp.maximum(sizes, jax.vmap(arrays.frobenius)(slopes))
        units = lax.stop_gradient(jnp.where(units == 0, 1, units))
        inverse = _pseudo_inverse(slopes / units[:, None])

        def corrected(x: Array, miss: Array) -> _Iterate:
            step = (miss / units) @ inverse
            # The slopes are off by about the size of x, and so is this step.
            going = jnp.sum(step**2) * jnp.sum((x - step) ** 2) > eps**2
            return _Iterate(x - step, going, jnp.abs(miss / units).max())

        again = lambda old: corrected(old.x, defect(old.x))
        end = bounded_while(
            lambda x: x.going, again, corrected(zero, miss), _MOST_STEPS
        )
        held = ~end.going & (end.miss <= 10 * eps**0.5)
        share = lax.stop_gradient(jnp.linalg.norm(end.x))
        new = regauged(moved(nan_unless(held, end.x)))
        return Restored(new, share, unless(held, RESULTS.invariants_not_held))

    return TracedFunction(restore, t0, y0)


def _pseudo_inverse(a: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """The transposed pseudo-inverse of a matrix whose rows have norms of at most 1.

    A ridge leaves out the rows that others imply, and those that are mere rounding errors.
    """
    identity = np.eye(len(a), dtype=a.dtype)
    ridge = 8 * len(a) * arrays.eps(a.dtype) * identity
    _, root = cholesky(lax.stop_gradient(a @ a.T) + ridge)
    # A step of refinement supplies the derivative of the inverse.
    first = root.T @ (root @ a)
    return first + (identity - first @ a.T) @ first


def _sizes(values: Callable, t: Array, y: AnyFactors) -> Float[Array, " invariants"]:
    """How much each invariant changes with all the factors, which bounds its rounding errors.

    That holds even if its value and its gradient in the core vanish, as for the momentum of a
    symmetric state. The factors are moved a little, in case the whole gradient does.
    """
    noise = lambda x: arrays.generic((x.size, 1), x.dtype).reshape(x.shape)
    near = jax.tree.map(lambda x: x * (1 + 1e-4 * noise(x)), floats(y))
    slopes = jax.jacrev(lambda x: values(t, eqx.combine(x, y)))(near)

    def change(slope: Array, x: Array) -> Array:
        row_norm = arrays.frobenius(x) * (x.shape or (1,))[-1] ** 0.5 / x.size**0.5
        return row_norm * jax.vmap(arrays.frobenius)(slope)

    changes = map(change, jax.tree.leaves(slopes), jax.tree.leaves(near))
    return jnp.nan_to_num(arrays.total(changes), posinf=0)
