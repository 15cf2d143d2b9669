"""Small equations that the tests share. Each field runs on NumPy arrays too."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import lowrank_jax as lr
from tests.oracles import dense, normal, orthonormal

MATRIX, TENSOR = (14, 11), (8, 7, 6)


class Model(NamedTuple):
    """Operators for each axis, a source of rank 1, and the strengths of the terms."""

    operators: tuple
    weights: tuple
    source: object
    p: object


def _times(a, y):
    """A real number times a value that may be complex, under strict promotion."""
    return a * y if hasattr(y, "to_dense") else jnp.asarray(a).astype(y.dtype) * y


def linear(t, y, m):
    """Non-symmetric and time-dependent, with a coupling that raises the rank."""
    out = _times(m.p[0] * jnp.cos(t), lr.apply(m.operators[0], y, 0))
    coupled = y
    for axis, (a, w) in enumerate(zip(m.operators, m.weights)):
        out = out + lr.apply(a, y, axis) if axis else out
        coupled = coupled * w.reshape([-1 if i == axis else 1 for i in range(y.ndim)])
    return out + _times(m.p[1], coupled) + _times(m.p[2] * (1 + t), m.source)


def nonlinear(t, y, m):
    return linear(t, y, m) + _times(-m.p[3], y * y.conj())


def state(rng, shape, rank, dtype=float, decay=0.6):
    """A random state whose singular values fall about geometrically."""
    ranks = (rank,) * len(shape) if isinstance(rank, int) else rank
    bases = [orthonormal(rng, n, r, dtype) for n, r in zip(shape, ranks)]
    if len(shape) == 2:
        left, right = (orthonormal(rng, rank, rank, dtype) for _ in range(2))
        s = (left * decay ** np.arange(rank) @ right).astype(dtype)
        return lr.LowRank(bases[0], s, bases[1])
    grades = functools.reduce(np.multiply.outer, [decay ** np.arange(r) for r in ranks])
    return lr.Tucker((normal(rng, *ranks, dtype=dtype) * grades).astype(dtype), bases)


def model(shape=MATRIX, dtype=float, p=(1.0, 0.7, 0.4, 0.5), seed=1):
    rng = np.random.default_rng(seed)
    operators = tuple(normal(rng, n, n, dtype=dtype) / (2 * n**0.5) for n in shape)
    weights = tuple(np.linspace(-0.5, 1, n).astype(dtype) for n in shape)
    p = np.asarray(p, np.finfo(dtype).dtype)
    return Model(operators, weights, state(rng, shape, 1, dtype), p)


def on_arrays(field, m):
    """`field` as a compiled function of dense arrays, for SciPy."""
    compiled = jax.jit(field)
    return lambda t, y, _=None: np.asarray(compiled(t, y, m))


def rotating(rng, y):
    """A(t) of the ranks of `y` with A(0) = y: a NumPy function and a JAX one."""
    spins = [normal(rng, n, n, dtype=y.dtype) / n for n in y.shape]
    a0 = dense(y)

    def exact(t):
        a = (1 + t) * a0
        for axis, w in enumerate(spins):
            a = np.moveaxis(np.tensordot(np.eye(len(w)) + t * w, a, (1, axis)), 0, axis)
        return a

    def factored(t, args=None):
        a = (1 + t) * y
        for axis, w in enumerate(spins):
            a = lr.apply(
                jnp.eye(len(w), dtype=y.dtype) + t.astype(y.dtype) * w, a, axis
            )
        return a

    return exact, factored


def sylvester(t, y, ab):
    return ab[0] @ y + y @ ab[1]


def sylvester_flow(t, a0, ab):
    return scipy.linalg.expm(t * ab[0]) @ dense(a0) @ scipy.linalg.expm(t * ab[1])
