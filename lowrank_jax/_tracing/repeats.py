"""Remove the equations of a trace that repeat an earlier one.

XLA does this too, but after differentiation, when each copy of a projection has a
backward pass of its own that no longer looks like the others.
"""

from collections.abc import Hashable

import numpy as np
from jax.extend import core


def without_repeats(jaxpr: core.Jaxpr, constants: dict[core.Var, object]) -> core.Jaxpr:
    """The same function of the same inputs and `constants`."""
    holders: dict[Hashable, core.Var] = {}
    earliest = {v: holders.setdefault(_identity(x), v) for v, x in constants.items()}
    first: dict[Hashable, core.JaxprEqn] = {}

    def current(v: core.Var | core.Literal) -> core.Var | core.Literal:
        return v if isinstance(v, core.Literal) else earliest.get(v, v)

    eqns = []
    for eqn in jaxpr.eqns:
        eqn = eqn.replace(invars=list(map(current, eqn.invars)))
        earlier = first.setdefault(_signature(eqn), eqn)
        if earlier is eqn:
            eqns.append(eqn)
        else:
            earliest.update(zip(eqn.outvars, earlier.outvars))
    return jaxpr.replace(eqns=eqns, outvars=list(map(current, jaxpr.outvars)))


def _identity(constant: object) -> Hashable:
    """Equal for the same array, and for NumPy views of the same entries."""
    if isinstance(constant, np.ndarray):
        place = constant.ctypes.data if constant.size > 1 else constant.tobytes()
        return place, constant.shape, constant.strides, constant.dtype
    return id(constant)


def _signature(eqn: core.JaxprEqn) -> Hashable:
    """Equal for two equations only if either can stand for the other."""
    literal = lambda v: (np.asarray(v.val).tobytes(), v.aval)
    inputs = [literal(v) if isinstance(v, core.Literal) else v for v in eqn.invars]
    # An output that nothing reads is a placeholder, which cannot be read instead.
    outputs = [type(v) for v in eqn.outvars]
    signature = eqn.primitive, tuple(inputs), tuple(outputs), tuple(eqn.params.items())
    try:
        hash(signature)
    except TypeError:
        return object()
    return object() if eqn.effects else signature
