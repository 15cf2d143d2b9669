"""Notice when JAX takes the factors of a field's lazy value for the value itself.

`jax.grad(f)(y)` differentiates the leaves of `y`, and the factors' gradients are not
the factors of the gradient. So such a value has one more leaf, its seal: a constant
that nothing is computed from. `jit`, `cond` and derivatives with respect to other things
pass it on as it is. Only a derivative with respect to the value gives it a tangent.
"""

import dataclasses
from collections.abc import Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from .terms import Term

INTACT = np.ones((), np.float32)


def _refuse() -> NoReturn:
    raise TypeError(
        "`jax.grad`, `vjp`, `jvp` or a Jacobian with respect to the factored `y` of a "
        "field would differentiate its factors, not its entries. Write the derivative "
        "out, take it with respect to a small dense value such as `y @ x`, or wrap the "
        "field in `lr.Dense`, which hands it the full array."
    )


@jax.custom_jvp
def _constant(seal: ArrayLike) -> ArrayLike:
    return seal


def _constant_jvp(primals: tuple, tangents: tuple) -> tuple:
    if not isinstance(tangents[0], SymbolicZero):
        _refuse()
    return primals[0], tangents[0]


_constant.defjvp(_constant_jvp, symbolic_zeros=True)


def checked(terms: Sequence[Term], seal: ArrayLike) -> tuple[Term, ...]:
    """The terms of a value whose seal has been through a transformation.

    The tangent of a lazy result, as in `jax.jvp(lambda c: c * y, ...)`, has a seal of 0.
    A trace cannot see that, so its terms turn into NaN. A tree of zeros stays zero.
    """
    altered = _constant(seal) != 1
    # Not the factors: the field must stay visibly linear in them.
    coefficients = jax.tree.leaves([(term.weight, term.operators) for term in terms])
    altered &= jnp.any(jnp.stack([jnp.any(x != 0) for x in coefficients]))

    def weight(term: Term) -> Array:
        return jnp.where(altered, 0.0, term.weight) / jnp.where(altered, 0.0, 1.0)

    return tuple(dataclasses.replace(term, weight=weight(term)) for term in terms)
