"""One computation in two forms: for a CPU, and for any other device.

`lax.platform_dependent` leaves a branch on a constant in the lowered program. This leaves
the one form alone, so a program for a GPU can be checked to have no branch at all.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.core
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from . import loops
from .tangents import jvp_in_moving

_either = core.Primitive("lowrank_jax_by_platform")
_either.multiple_results = True


def by_platform(*operands: PyTree, cpu: Callable, other: Callable) -> PyTree:
    """`cpu(*operands)` or `other(*operands)`. Derivatives are those of `cpu`, on any device.

    What the functions close over counts as constant.
    """
    leaves, tree = jax.tree.flatten(loops.varying(operands))
    flat = lambda fn: lambda *xs: loops.varying(fn(*jax.tree.unflatten(tree, xs)))
    (first, out), (second, _) = (
        jax.make_jaxpr(flat(fn), return_shape=True)(*leaves) for fn in (cpu, other)
    )
    if first.effects or second.effects:
        return cpu(*operands)
    # What either form closes over becomes an operand of both, which the other leaves unread.
    own = [x.jaxpr.constvars for x in (first, second)]
    unread = [[core.Var(v.aval) for v in variables] for variables in own]

    def opened(jaxpr: core.Jaxpr, *constants: core.Var) -> core.ClosedJaxpr:
        jaxpr = jaxpr.replace(constvars=[], invars=[*constants, *jaxpr.invars])
        return core.ClosedJaxpr(jaxpr, ())

    results = _either.bind(
        *lax.stop_gradient([*first.consts, *second.consts]),
        *leaves,
        cpu=opened(first.jaxpr, *own[0], *unread[1]),
        other=opened(second.jaxpr, *unread[0], *own[1]),
    )
    return jax.tree.unflatten(jax.tree.structure(out), results)


def _run(form: str, *operands: Array, **forms: core.ClosedJaxpr) -> Sequence[Array]:
    return core.jaxpr_as_fun(forms[form])(*operands)


def _jvp(primals: Sequence, tangents: Sequence, **forms: core.ClosedJaxpr) -> tuple:
    return jvp_in_moving(core.jaxpr_as_fun(forms["cpu"]), primals, tangents)


def _batched(operands: Sequence, axes: Sequence, **forms: core.ClosedJaxpr) -> tuple:
    batch = lambda trace: jax.make_jaxpr(
        jax.vmap(core.jaxpr_as_fun(trace), tuple(axes))
    )
    forms = {name: batch(trace)(*operands) for name, trace in forms.items()}
    return _either.bind(*operands, **forms), [0] * len(forms["cpu"].out_avals)


_either.def_impl(functools.partial(_run, "cpu"))
_either.def_abstract_eval(lambda *_, cpu, other: cpu.out_avals)
# From jax 0.11, operations such as `einsum` stay whole in a trace until it is lowered, and
# JAX asks a primitive that holds a trace to expand them. Its own lowering rules do so here.
_either.is_high = lambda *_, **__: False
ad.primitive_jvps[_either] = _jvp
batching.primitive_batchers[_either] = _batched
mlir.register_lowering(_either, mlir.lower_fun(functools.partial(_run, "other")))
mlir.register_lowering(_either, mlir.lower_fun(functools.partial(_run, "cpu")), "cpu")
