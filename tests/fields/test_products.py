"""Entrywise products, powers and functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._linalg import blocks
from lowrank_jax._terms import bodies
from tests.fields.values import densely, largest_array, state
from tests.oracles import error, integrate, normal


@pytest.mark.parametrize("budget", [2**20, 20])
@pytest.mark.parametrize("shape, opened", [((7, 5), None), ((7, 5), 1), ((4, 5, 3), 1)])
def test_moments_and_slabs_agree_with_numpy(rng, monkeypatch, shape, opened, budget):
    monkeypatch.setattr(blocks, "_BUDGET", budget)
    (y, a), (z, b) = state(rng, shape, complex), state(rng, shape, rank=3)
    tests, expected = (
        [normal(rng, 2, n, dtype=complex) for n in shape],
        a * a.conj() * b,
    )
    for mode, test in enumerate(tests):
        if mode == opened:
            tests[mode] = None
        else:
            tested = np.tensordot(test.conj(), expected, (1, mode))
            expected = np.moveaxis(tested, 0, mode)

    def both(y, z, tests):
        product = (y * y.conj() * z).terms[0].body
        return product._by_moments(tests), bodies.Body.contract(product, tests)

    for got in jax.jit(both)(y, z, tests):
        assert error(got, expected) < 1e-14


@pytest.mark.parametrize("n", [4096, 10**6])
@pytest.mark.parametrize(
    "cube, dtype",
    [(lambda y: y**3, float), (lambda y: 1j * y * y.conj() * y, complex)],
)
def test_cubes_at_rank_30_never_hold_n_r_cubed_numbers(cube, dtype, n):
    u, s = jax.ShapeDtypeStruct((n, 30), dtype), jax.ShapeDtypeStruct((30, 30), dtype)
    field = lambda t, y, _: cube(y)
    step = lambda u, s: lr.BUG().step(field, 0, 1, lr.LowRank(u, s, u))
    assert largest_array(step, u, s) < max(4 * n * 30, 30**5)


def test_entrywise_is_exact_in_the_tangent_space(rng):
    y, a = state(rng, (30, 20), complex)
    got = densely(lambda y: lr.entrywise(lambda x: (2 + 1j) * x, y), y)
    assert error(got, (2 + 1j) * a) < 1e-13
    assert error(lr.entrywise(np.sin, a), np.sin(a)) == 0


def test_entrywise_samples_by_the_bases_of_the_solution(rng):
    (y, a), (source, _) = state(rng, (30, 20)), state(rng, (30, 20), rank=1)
    field = lambda t, y, _: lr.entrywise(lambda x: x, 0 * source + y)
    got = lr.BUG().step(field, 0, 0.01, y)
    assert error(got, np.exp(0.01) * a) < 1e-11


def test_entrywise_solve_is_within_ten_times_of_dense():
    x, z = np.linspace(-3, 3, 60)[:, None], np.linspace(-3, 3, 50)
    a0 = 2 * np.exp(-(x**2) - z**2 + 0.5 * x * z)
    d = 2 * (np.eye(60, k=1) - 2 * np.eye(60) + np.eye(60, k=-1))
    exact = integrate(lambda t, y, _: d @ y + np.sin(y), 0, 0.5, a0)
    field = lambda t, y, _: d @ y + lr.entrywise(jnp.sin, y)
    y0 = lr.LowRank.from_dense(a0, 8)
    sampled, full = (
        error(lr.solve(f, lr.BUG(), 0, 0.5, 0.005, y0).ys[-1], exact)
        for f in (field, lr.Dense(field))
    )
    assert full < 1e-4 and sampled < 10 * full


def test_entrywise_is_linear_in_the_size():
    u, s = jax.ShapeDtypeStruct((65536, 8), float), jax.ShapeDtypeStruct((8, 8), float)
    field = lambda t, y, _: lr.entrywise(jnp.sin, y)
    step = lambda u, s: lr.BUG().step(field, 0, 1, lr.LowRank(u, s, u))
    assert largest_array(step, u, s) <= 4 * 65536 * 8


def test_entrywise_bad_input(rng):
    y, cube = state(rng, (30, 20))[0], state(rng, (4, 5, 3))[0]
    for fn, x, cause in [
        (jnp.sum, cube, "keep the shape"),
        (jnp.sum, y, "keep the shape"),
        (lambda x: x * jnp.ones((30, 20)), y, "grid's shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            jax.eval_shape(lambda x, fn=fn: lr.entrywise(fn, x), x)
