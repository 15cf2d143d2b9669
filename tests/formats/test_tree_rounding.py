"""Derivatives through rounding at a coupling of zero, against dense arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow
from tests.networks import (
    BINARY,
    PLUS,
    SHAPE,
    TRAIN,
    X,
    Z,
    draw,
    from_dense,
    from_vectors,
    matrix,
    miss,
    outer,
)

pytestmark = pytest.mark.usefixtures("usual_promotion")


def gate(a, operators):
    return lr.SumOfProducts([(1.0, {}), (a, operators)])


@pytest.mark.parametrize("tree", [TRAIN, slow(BINARY)])
def test_spare_rank_holds_what_a_coupling_would_add(rng, tree):
    """The start has orthonormal spare directions, and is rounded after each of two gates."""
    start, bra = outer([draw(rng, n) for n in SHAPE]), draw(rng, *SHAPE)
    ket = from_dense(start, tree, 3)
    first, second = (
        {k: draw(rng, SHAPE[k], SHAPE[k]) for k in axes} for axes in ((0, 3), (1, 4))
    )

    @jax.jit
    @jax.value_and_grad
    def ours(a):
        y = from_dense(gate(a[0], first)(ket), tree, 3)
        y = from_dense(gate(a[1], second)(y), tree, 4).normalised()
        return jnp.vdot(bra, y.to_dense()).real

    @jax.value_and_grad
    def dense(a):
        y = start.ravel()
        for coupling, operators in zip(a, (first, second)):
            y = y + coupling * (matrix([(1, operators)], SHAPE).toarray() @ y)
        return jnp.vdot(bra, y / jnp.linalg.norm(y)).real

    for a in np.array([[0, 0], [0, 0.3], [0.3, 0], [1e-9, 0], [1e-5, 0.2], [0.3, 0.2]]):
        assert miss(np.hstack(ours(a)), np.hstack(dense(a))) < 1e-10


def test_a_cut_with_no_spare_rank_agrees_with_differences(rng):
    ket, bra = from_dense(rng.normal(size=SHAPE), TRAIN, 3), rng.normal(size=SHAPE)
    operators = {k: rng.normal(size=(SHAPE[k],) * 2) for k in (0, 1)}
    cut = lambda a: from_dense(gate(a, operators)(ket), TRAIN, 2)
    both = jax.jit(jax.value_and_grad(lambda a: jnp.vdot(bra, cut(a).to_dense())))
    slope = (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5
    assert miss(both(0.0)[1], slope) < 1e-7


def test_expectations_of_an_expression_that_is_not_rounded(rng):
    vectors, a = rng.normal(size=(5, 2)), X + 0.3 * Z
    y, v = from_vectors(list(vectors), TRAIN), outer(vectors).ravel()
    ours = jax.jacfwd(lambda c: lr.expect(a, gate(c, {1: X, 2: Z})(y)))(0.0)
    moved = matrix([(1, {1: X, 2: Z})], (2,) * 5) @ v
    exact = [2 * v @ matrix([(1, {k: a})], (2,) * 5) @ moved for k in range(5)]
    assert miss(ours, exact) < 1e-12


@pytest.mark.slow
def test_a_long_sum_in_single_precision():
    d, up, tilted = 40, np.float32([1, 0]), np.float32(PLUS)
    y, z = (from_vectors([x] * d, TRAIN, 2) for x in (up, tilted))
    flipped = lambda a: y + gate(a, {3: X, 30: X})(from_vectors([tilted] * d, TRAIN))
    overlap = lambda a: lr.vdot(z, from_dense(flipped(a), TRAIN, 3))
    assert miss(jax.grad(overlap)(np.float32(0)), 1) < 1e-4


@pytest.mark.slow
def test_a_faint_feature_in_single_precision_is_told():
    x = jnp.linspace(-3, 3, 12, dtype=np.float32)
    full = lambda p: (
        300
        + outer([np.exp(-(np.asarray(x) ** 2))] * 2)[..., None]
        * jnp.exp(-((x - p) ** 2))
    )
    with pytest.warns(RuntimeWarning, match="large background"):
        slope = jax.grad(lambda p: from_dense(full(p), TRAIN, 3)[5, 6, 7])(
            np.float32(0)
        )
        jax.block_until_ready(slope)


@pytest.mark.slow
def test_too_little_spare_rank_is_told(rng):
    y = from_vectors([rng.normal(size=3) for _ in range(4)], TRAIN)
    terms = lambda a: [
        (a, {k: x for k in range(4)}) for x in rng.normal(size=(2, 3, 3))
    ]
    cut = lambda a: from_dense(y + lr.SumOfProducts(terms(a))(y), TRAIN, 2)
    with pytest.warns(RuntimeWarning, match="the rank cannot hold"):
        jax.block_until_ready(jax.grad(lambda a: cut(a).sum())(0.0))
