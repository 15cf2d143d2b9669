"""Derivatives through solves on networks, against those of the dense exponential."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply

import lowrank_jax as lr
from lowrank_jax._substeps.series import exact_flow
from tests.compiling import slow
from tests.networks import (
    PLUS,
    TRAIN,
    X,
    Z,
    draw,
    from_vectors,
    ising,
    matrix,
    miss,
    outer,
    schrodinger,
)

D = 5
pytestmark = pytest.mark.usefixtures("usual_promotion")


def terms(couplings, g, a):
    own = [(-couplings[k], {k: a, k + 1: Z}) for k in range(D - 1)]
    return own + [(-g, {k: X}) for k in range(D)] + [(couplings[-1], {0: Z, 3: X})]


@jax.jit
@functools.partial(jax.value_and_grad, argnums=(0, 1, 2, 3))
def dense_loss(couplings, g, a, vectors):
    kron = lambda own: functools.reduce(
        jnp.kron, [own.get(k, np.eye(2)) for k in range(D)]
    )
    h = sum(c * kron(own) for c, own in terms(couplings, g, a))
    y = jax.scipy.linalg.expm(-0.5j * h) @ functools.reduce(jnp.kron, vectors)
    return sum((k + 1) * jnp.vdot(y, kron({k: X + Z}) @ y).real for k in range(D))


def loss(method, tree, rank, couplings, g, a, vectors):
    y, h = from_vectors(vectors, tree, rank), lr.SumOfProducts(terms(couplings, g, a))
    end = lr.solve(schrodinger, method, 0.0, 0.5, 0.05, y, h).ys[-1]
    return jnp.arange(1.0, D + 1) @ lr.expect(X + Z, end).real


def points(rng):
    """With all couplings on, with none, and with one that cuts the chain."""
    vectors = rng.normal(size=(D, 2))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    couplings = rng.uniform(0.5, 1, D) * np.array([[1] * D, [0] * D, [1, 0, 1, 1, 0]])
    return [(x, 0.7, Z + 0.1 * X, vectors) for x in couplings]


@pytest.mark.parametrize(
    ("method", "tree", "rank", "error"),
    [
        slow(lr.ProjectorSplitting(lr.Krylov(), 2), TRAIN, 4, 1e-6),
        slow(lr.ProjectorSplitting(lr.Krylov(), 2), ((0, 1), (2, (3, 4))), 4, 1e-6),
        slow(
            lr.TwoSiteSplitting(lr.Krylov(), lr.Truncation(rtol=1e-9, max_rank=4)),
            TRAIN,
            1,
            1e-5,
        ),
    ],
)
def test_gradients_from_a_padded_product(rng, method, tree, rank, error):
    gradient = jax.jit(
        jax.value_and_grad(functools.partial(loss, method, tree, rank), (0, 1, 2, 3))
    )
    for point in points(rng):
        for found, exact in zip(
            *map(jax.tree.leaves, (gradient(*point), dense_loss(*point)))
        ):
            np.testing.assert_allclose(found, exact, atol=error)


@pytest.mark.slow
def test_bug_has_the_gradient_and_warns_at_a_coupling_of_zero(rng):
    gradient = jax.jit(jax.grad(functools.partial(loss, lr.AugmentedBUG(), TRAIN, 4)))
    on, off, _ = points(rng)
    assert miss(gradient(*on), dense_loss(*on)[1][0]) < 5e-3
    with pytest.warns(match="errors of a BUG step"):
        gradient(*off).block_until_ready()
        jax.effects_barrier()


def test_the_series_and_its_derivatives_are_those_of_the_exponential(rng):
    """The operator is so large that the substep is taken in pieces."""
    point, directions = (
        [3 * draw(rng, 4, 4), draw(rng, 4), draw(rng, 4)] for _ in range(2)
    )

    def exact(a, c, x):
        bordered = jnp.block([[a, c[:, None]], [jnp.zeros((1, 5))]])
        return (jax.scipy.linalg.expm(bordered) @ jnp.append(x, 1))[:4]

    @functools.partial(jax.jit, static_argnums=0)
    def everything(fn):
        value, moved = jax.jvp(fn, point, directions)
        return value, moved, *jax.vjp(fn, *point)[1](jnp.asarray(directions[1]))

    found = everything(functools.partial(exact_flow, jnp.matmul))
    for own, reference, error in zip(
        found, everything(exact), [1e-12, 1e-12, 2e-7, 2e-7, 2e-7]
    ):
        assert miss(own, reference) < error


@pytest.mark.slow
def test_a_field_that_is_faint_as_a_whole(dtype=np.float32):
    """Its own normal part is all of it, and still too faint to lead the spare directions."""
    own = [(1 / (j - i) ** 2, {i: X, j: X}) for i in range(D) for j in range(i + 1, D)]
    vectors = [
        np.array([np.cos(0.3 * k), np.sin(0.3 * k)], dtype) for k in range(1, D + 1)
    ]
    h, y = lr.SumOfProducts(own), from_vectors(vectors, TRAIN, 4)

    def entry(g):
        method = lr.ProjectorSplitting(order=2)
        return (
            lr.solve(schrodinger, method, 0.0, 1.0, 0.05, y, g * h)
            .ys[-1][0, 1, 0, 0, 0]
            .imag
        )

    exact = -(matrix(own, (2,) * D) @ outer(vectors).ravel())[8]
    slope = jax.jit(jax.grad(entry))
    for g in 0, 1e-6, 1e-5:
        assert slope(dtype(g)) == pytest.approx(exact, rel=0.1)


def test_the_gradient_of_a_stiff_substep_is_not_quadratic_in_its_pieces():
    """Eight times the stiffness makes eight times the pieces."""
    counts = []

    def apply(a, x):
        jax.debug.callback(lambda: counts.append(1))
        return a * x

    slope = jax.jit(jax.grad(lambda a: exact_flow(apply, a, None, jnp.ones(2)).sum()))

    def products(stiffness):
        counts.clear()
        a = np.array([-stiffness, -1.0])
        np.testing.assert_allclose(slope(a), np.exp(a), rtol=1e-7, atol=1e-12)
        jax.effects_barrier()
        return len(counts)

    assert products(320.0) < 12 * products(40.0)


@pytest.mark.slow
@pytest.mark.parametrize("adapts", [True, False])
def test_a_batch_of_gradients_through_narrow_and_wide_arrays(adapts):
    """One member stays below rank 16, and the other does not."""
    d, truncation = 10, lr.Truncation(rtol=1e-10, max_rank=32)
    method = lr.ProjectorSplitting(lr.Krylov(), 2)
    method = lr.TwoSiteSplitting(lr.Krylov(), truncation) if adapts else method
    y = from_vectors([PLUS] * d, TRAIN, 1 if adapts else 32)
    own = lambda j: [(j * c, x) for c, x in ising(d)[: d - 1]] + ising(d)[d - 1 :]

    def loss(j):
        sol = lr.solve(schrodinger, method, 0.0, 1.0, 0.05, y, lr.SumOfProducts(own(j)))
        return lr.expect(X, sol.ys[-1])[4].real

    def exact(j):
        v = expm_multiply(-1j * matrix(own(j), (2,) * d), outer([PLUS] * d).ravel())
        return np.vdot(v, matrix([(1, {4: X})], (2,) * d) @ v).real

    slopes = [(exact(j + 1e-5) - exact(j - 1e-5)) / 2e-5 for j in (0.2, 1.5)]
    found = jax.jit(jax.vmap(jax.grad(loss)))(jnp.array([0.2, 1.5]))
    np.testing.assert_allclose(found, slopes, atol=1e-6)
