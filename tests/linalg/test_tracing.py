import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lowrank_jax._linalg.dependence import is_affine
from lowrank_jax._linalg.staging import hoist, once
from lowrank_jax._linalg.stored import stored
from tests.oracles import error, normal


def test_once_drops_repeats_and_nothing_else(rng):
    a = normal(rng, 3, 3)

    def fn(x):
        return jnp.sin(a @ x) + jnp.sin(a @ x) + jnp.sin(a.T @ x) + jnp.sin(2 * x)

    x = normal(rng, 3)
    assert str(jax.make_jaxpr(lambda x: once(fn, x))(x)).count("sin") == 3
    expected = 2 * np.sin(a @ x) + np.sin(a.T @ x) + np.sin(2 * x)
    assert error(jax.jit(lambda x: once(fn, x))(x), expected) < 1e-15


def test_once_keeps_every_side_effect():
    calls = []

    def fn(x):
        for _ in range(2):
            jax.debug.callback(calls.append, x)
        return x

    jax.jit(lambda x: once(fn, x))(1.0)
    jax.effects_barrier()
    assert len(calls) == 2


@pytest.mark.parametrize("dtype", [float, complex])
def test_stored_changes_no_value_or_derivative(rng, dtype):
    x = normal(rng, 2, 5, dtype=dtype) * np.logspace(-150, 150, 5)
    slopes = jax.vmap(jax.grad(lambda x: jnp.sum(stored(x) ** 2).real))
    np.testing.assert_array_equal(jax.jit(stored)(x), x)
    np.testing.assert_array_equal(jax.jit(slopes)(x), 2 * x)


def test_hoist_leaves_only_what_varies():
    def outer(a, x):
        inner = hoist(lambda x: (a @ a) @ x, x)
        assert str(jax.make_jaxpr(inner)(x)).count("dot_general") == 1
        return inner(x)

    a = np.arange(4.0).reshape(2, 2)
    assert error(jax.jit(outer)(a, a[0]), a @ a @ a[0]) == 0


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda x: jnp.roll(x, 1) * 3 + x.sum() + 1, True),
        (lambda x: jnp.fft.ifft(jnp.fft.fft(x)).real[::-1] / 2, True),
        (lambda x: x * x, False),
        (lambda x: 1 / x, False),
        (lambda x: x + jnp.sign(x), False),
        (lambda x: x * jax.lax.stop_gradient(x), False),
        (lambda x: x.astype(int).astype(float), False),
    ],
)
def test_is_affine(fn, expected):
    assert is_affine(fn, jnp.ones(4)) == expected
