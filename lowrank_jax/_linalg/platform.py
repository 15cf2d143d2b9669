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
    # Tracers that either form closes over become operands of both.
    given = {id(x): x for x in first.consts + second.consts if _is_tracer(x)}

    def opened(trace: core.ClosedJaxpr) -> core.ClosedJaxpr:
        def run(own: dict, leaves: list) -> list:
            consts = [own.get(places.get(id(x)), x) for x in trace.consts]
            return jax.core.eval_jaxpr(trace.jaxpr, consts, *leaves)

        return (
            jax.make_jaxpr(run)(dict(enumerate(given.values())), leaves)
            if given
            else trace
        )

    places = {key: place for place, key in enumerate(given)}
    closed_over = lax.stop_gradient(list(given.values()))
    results = _either.bind(
        *closed_over, *leaves, cpu=opened(first), other=opened(second)
    )
    return jax.tree.unflatten(jax.tree.structure(out), results)


def _is_tracer(x: object) -> bool:
    return isinstance(x, jax.core.Tracer)


def _run(form: str, *operands: Array, **forms: core.ClosedJaxpr) -> Sequence[Array]:
    return core.jaxpr_as_fun(forms[form])(*operands)


def _jvp(primals: Sequence, tangents: Sequence, **forms: core.ClosedJaxpr) -> tuple:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def run(*moved: Array) -> Sequence[Array]:
        return _run(
            "cpu",
            *(dict(enumerate(primals)) | dict(zip(moving, moved))).values(),
            **forms,
        )

    return jax.jvp(run, [primals[i] for i in moving], [tangents[i] for i in moving])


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
