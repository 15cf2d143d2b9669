"""Put together what JAX takes apart when a complex array meets a real one.

In jax 0.12, `c * y` for a real `c` is traced as complex(c · Re y, c · Im y), and
likewise a sum or a quotient. On factors that gives terms in the conjugate of Y, which cost
twice as much and hide half of a stiff part.
"""

from collections.abc import Hashable

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ..._tracing.equations import Atom, dtype_of, without_unused

_OPERATIONS = {"add": lax.add, "sub": lax.sub, "mul": lax.mul, "div": lax.div}


def _key(v: Atom | None) -> Hashable:
    return np.asarray(v.val).tobytes() if isinstance(v, core.Literal) else v


def _as_written(
    eqn: core.JaxprEqn, makers: dict[Hashable, core.JaxprEqn]
) -> tuple[str, list[Atom]] | None:
    """The operation and the operands that a `complex` equation stands for, if any."""

    def operands(v: Atom, name: str) -> list[Hashable]:
        maker = makers.get(_key(v))
        return (
            list(map(_key, maker.invars))
            if maker and maker.primitive.name == name
            else []
        )

    first, imaginary = makers.get(_key(eqn.invars[0])), eqn.invars[1]
    if first is None or (name := first.primitive.name) not in _OPERATIONS:
        return None
    if any(x is not None for x in first.params.values()):
        return None
    for k in [0] if name == "div" else [0, 1]:
        whole, part = operands(first.invars[k], "real"), imaginary
        if name in ("mul", "div") or (name == "sub" and k == 1):
            own = operands(part, "neg" if name == "sub" else name)
            if not own or (name != "sub" and own[1 - k] != _key(first.invars[1 - k])):
                continue
            part = makers[part].invars[0 if name == "sub" else k]
        if whole and operands(part, "imag") == whole:
            found = list(first.invars)
            found[k] = makers[found[k]].invars[0]
            return name, found
    return None


def rejoined(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The same function, with each such operation done once on complex numbers."""
    makers: dict[Hashable, core.JaxprEqn] = {
        v: e for e in jaxpr.eqns for v in e.outvars
    }
    eqns, changed = [], False
    for eqn in jaxpr.eqns:
        found = _as_written(eqn, makers) if eqn.primitive.name == "complex" else None
        if found is None:
            eqns.append(eqn)
            continue
        (name, operands), changed = found, True
        dtype = dtype_of(eqn.outvars[0])
        widened = lambda x, dtype=dtype: lax.convert_element_type(x, dtype)
        fn = lambda a, b, op=_OPERATIONS[name], cast=widened: op(cast(a), cast(b))
        piece = jax.make_jaxpr(fn)(*(v.aval for v in operands)).jaxpr
        names = dict(zip([*piece.invars, *piece.outvars], [*operands, *eqn.outvars]))
        renamed = lambda vs, names=names: [names.get(v, v) for v in vs]
        eqns += [
            e.replace(
                invars=renamed(e.invars),
                outvars=renamed(e.outvars),
                source_info=eqn.source_info,
            )
            for e in piece.eqns
        ]
    if not changed:
        return jaxpr
    return without_unused(jaxpr.replace(eqns=eqns))
