"""Small networks and operators, with oracles in NumPy and SciPy."""

import functools

import numpy as np
import scipy.sparse

import lowrank_jax as lr

X, Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
PLUS = np.full(2, 0.5**0.5)
SHAPE = 3, 2, 4, 2, 3
# A train, a binary tree with its axes out of order, and a tree with a node of three children.
TRAIN, BINARY, WIDE = None, ((0, 3), (2, (1, 4))), (0, (4, 1, 2), 3)


def draw(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def from_dense(a, tree, rank=None, **options):
    if tree is None:
        return lr.TensorTrain.from_dense(a, rank, **options)
    return lr.Tree.from_dense(a, tree, rank, **options)


def from_vectors(vectors, tree, rank=None):
    if tree is None:
        return lr.TensorTrain.from_vectors(vectors, rank)
    return lr.Tree.from_vectors(vectors, tree, rank)


def outer(vectors):
    return functools.reduce(np.multiply.outer, vectors)


def generic_terms(rng, shape=SHAPE):
    """Not Hermitian, with a long-range term, one on three axes and one on none."""
    axes = (0,), (1,), (3,), (0, 1), (1, 2), (0, 4), (2, 3, 4), ()
    matrices = lambda own: {k: draw(rng, shape[k], shape[k]) / 2 for k in own}
    return [(0.3 * complex(draw(rng)), matrices(own)) for own in axes]


def ising(d):
    return [(-1.0, {k: Z, k + 1: Z}) for k in range(d - 1)] + [
        (-1.0, {k: X}) for k in range(d)
    ]


def matrix(terms, shape):
    """The sum as one sparse matrix."""
    factors = lambda own: (own.get(k, np.eye(n)) for k, n in enumerate(shape))
    kron = lambda a, b: scipy.sparse.kron(scipy.sparse.csr_matrix(a), b, "csr")
    return sum(c * functools.reduce(kron, factors(own)) for c, own in terms)


def miss(y, exact):
    y = y.to_dense() if hasattr(y, "to_dense") else y
    return np.linalg.norm(np.ravel(y) - np.ravel(exact)) / np.linalg.norm(exact)


def linear(t, y, h):
    return h(y)


def schrodinger(t, y, h):
    return -1j * h(y)
