"""Random states together with their dense values, computed in NumPy."""

import jax
import jax.extend
import numpy as np

import lowrank_jax as lr
from tests.oracles import normal, orthonormal


def state(rng, shape=(7, 5), dtype=float, rank=2):
    core = normal(rng, *[rank] * len(shape), dtype=dtype)
    factors = [orthonormal(rng, n, rank, dtype) for n in shape]
    a = core
    for factor in factors:
        a = np.tensordot(a, factor, (0, 1))
    if len(shape) == 2:
        return lr.LowRank(factors[0], core, factors[1].conj()), a
    return lr.Tucker(core, factors), a


def densely(fn, *args):
    """`fn(*args)` compiled as one program, with its factored results made dense."""
    factored = lambda x: hasattr(x, "to_dense")
    expand = lambda x: x.to_dense() if factored(x) else x
    return jax.jit(lambda *xs: jax.tree.map(expand, fn(*xs), is_leaf=factored))(*args)


def equations(fn, *args):
    """Every equation that `fn` traces to, those inside loops and calls included."""

    def walk(jaxpr):
        for equation in jaxpr.eqns:
            yield equation
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from walk(inner)

    return list(walk(jax.make_jaxpr(fn)(*args).jaxpr))


def largest_array(fn, *args):
    outputs = (x.aval for equation in equations(fn, *args) for x in equation.outvars)
    return max(getattr(x, "size", 0) for x in outputs)
