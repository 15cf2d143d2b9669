"""Operations whose operands are ordinary arrays, such as vectors, indices and weights.

They run as JAX traced them. Where the values decide the structure of an operator, as indices
do, they are computed at once, so that they are known while the graph is interpreted.
"""

import contextlib
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from ..._linalg import arrays
from ..._tracing.equations import bind, called, shape_of
from .blocks import ENTRYWISE
from .rules import RULES
from .settings import is_large
from .values import Held

# A constant that only changes its shape stays one of NumPy's, at no cost in compiling.
_RESHAPING = {"broadcast_in_dim", "squeeze", "transpose"}


def plain_numbers(x: PyTree) -> PyTree:
    """A primitive's parameter with Python's integers, and tuples for lists."""
    if type(x) in (tuple, list):
        return tuple(map(plain_numbers, x))
    return int(x) if isinstance(x, np.integer) else x


def grows(eqn: core.JaxprEqn) -> bool:
    """Whether an operation on arrays makes one that is large and larger than they are."""
    most = max((math.prod(shape_of(v)) for v in eqn.invars), default=0)
    if any(
        is_large(shape_of(v)) and math.prod(shape_of(v)) > most for v in eqn.outvars
    ):
        return True
    body = called(eqn)
    # A call may make a large array and return a small one.
    return (
        eqn.primitive.name in ("jit", "pjit")
        and body is not None
        and any(map(grows, body.jaxpr.eqns))
    )


def eagerly(values: Sequence[Held], eqn: core.JaxprEqn) -> AbstractContextManager:
    """Compute indices, masks and weights now if they can be, so that patterns are known.

    The same goes for a function of a full coefficient, so that it can be compressed.
    """
    coefficient = eqn.primitive.name in ENTRYWISE and any(
        is_large(x.shape) for x in values
    )
    wanted = lambda v: (
        math.prod(shape_of(v)) == 1 or not jnp.issubdtype(v.aval.dtype, jnp.inexact)
    )
    # A real weight is cast to the type of a complex state, and a mask to that of any.
    keeps_values = eqn.primitive.name in ("slice", "rev", "convert_element_type")
    known = not (arrays.is_traced(values) or eqn.effects) and (
        coefficient or keeps_values or all(map(wanted, eqn.outvars))
    )
    return jax.ensure_compile_time_eval() if known else contextlib.nullcontext()


def on_arrays(eqn: core.JaxprEqn, values: list) -> list[Held]:
    name, p = eqn.primitive.name, eqn.params
    is_key = any(jnp.issubdtype(x.dtype, jax.dtypes.extended) for x in values)
    if name in _RESHAPING and not (arrays.is_traced(values) or is_key):
        p = {k: plain_numbers(x) for k, x in p.items()} | {
            "shape": shape_of(eqn.outvars[0])
        }
        return [np.asarray(RULES[name](np.asarray(values[0]), **p))]
    with eagerly(values, eqn):
        return bind(eqn, *values)
