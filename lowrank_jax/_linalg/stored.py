"""Make XLA compute an array once, where it would compute it again for each reader.

Backward through a chain of stencils, each would be fused into all the later ones. From
jax 0.12 a barrier prevents that. Before, XLA's CPU compiler drops barriers before it fuses,
but it never repeats a division. So the array is divided by a 1 that is hidden until then,
and LLVM removes the division.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_stored = core.Primitive("lowrank_jax_stored")


def stored(x: Array) -> Array:
    """`x`. The same is asked of its tangent and cotangent."""
    return _stored.bind(x)


def _on_cpu(x: Array) -> Array:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(x)
    if x.dtype.kind == "c":  # a complex division would stay
        return lax.complex(_on_cpu(x.real), _on_cpu(x.imag))
    return lax.div(*lax.optimization_barrier((x, jnp.ones_like(x))))


_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [stored(cotangent)])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
_division = mlir.lower_fun(_on_cpu, multiple_results=False)
mlir.register_lowering(_stored, _division, platform="cpu")
