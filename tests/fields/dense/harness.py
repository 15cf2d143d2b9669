"""Run a function on factored values and on arrays, and compare."""

import jax
import jax.numpy as jnp
import numpy as np

from lowrank_jax._fields.expression import Factored
from lowrank_jax._fields.graph import Graph
from tests.models import state


def full(tree):
    is_factored = lambda x: isinstance(x, Factored)
    convert = lambda x: x.to_dense() if is_factored(x) else x
    return jax.tree.map(convert, tree, is_leaf=is_factored)


def on_factors(fn, y):
    """The dense result of `fn` on the factors of `y`, and what was not separable."""
    notes = []
    return full(Graph(fn, y, limit=2 * max(y.shape))(y, notes=notes)), notes


def check(fn, shape=(12, 10), dtype=float, derivative=False, jit=True):
    """The notes of `fn`, once its value agrees with the dense one.

    In single precision JAX runs without its 64-bit types, as it does by default.
    """
    with jax.enable_x64(np.finfo(dtype).bits == 64):
        return _check(fn, shape, dtype, derivative, jax.jit if jit else lambda f: f)


def _check(fn, shape, dtype, derivative, transform):
    y, notes = state(np.random.default_rng(3), shape, 2, dtype), []

    def ours(y):
        out, found = on_factors(fn, y)
        notes[:] = found
        return out

    def both(y):
        pair = ours, lambda y: fn(y.to_dense())
        if not derivative:
            return [f(y) for f in pair]
        # Reverse mode, to the factors, with a cotangent that tells all entries apart.
        weigh = lambda x: jnp.sum(jnp.cos(jnp.arange(x.size)) * x.ravel()).real
        return [(f(y), jax.grad(lambda y, f=f: weigh(f(y)))(y)) for f in pair]

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        got, expected = map(jax.tree.leaves, transform(both)(y))
    for a, b in zip(got, expected, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert np.isfinite(b).all()
        scale = max(1, np.abs(b).max(initial=0))
        rounding = 1e-12 if np.finfo(dtype).bits == 64 else 2e-5
        np.testing.assert_allclose(a, b, rtol=0, atol=rounding * scale)
    return notes
