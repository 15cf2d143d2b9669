import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from lowrank_jax._tracing.dependence import Linearity, linearity
from lowrank_jax._tracing.staging import deduplicated, hoist
from tests.oracles import error, normal


def dependence(fn, x):
    return max(linearity(jax.make_jaxpr(fn)(x).jaxpr, 0))


def test_deduplicated_drops_repeats_and_nothing_else(rng):
    a = normal(rng, 3, 3)

    def fn(x):
        return jnp.sin(a @ x) + jnp.sin(a @ x) + jnp.sin(a.T @ x) + jnp.sin(2 * x)

    x = normal(rng, 3)
    assert str(jax.make_jaxpr(lambda x: deduplicated(fn, x))(x)).count("sin") == 3
    expected = 2 * np.sin(a @ x) + np.sin(a.T @ x) + np.sin(2 * x)
    assert error(jax.jit(lambda x: deduplicated(fn, x))(x), expected) < 1e-15


def test_deduplicated_keeps_every_side_effect():
    calls = []

    def fn(x):
        for _ in range(2):
            jax.debug.callback(calls.append, x)
        return x

    jax.jit(lambda x: deduplicated(fn, x))(1.0)
    jax.effects_barrier()
    assert len(calls) == 2


def test_deduplicated_keeps_side_effects_whose_equations_are_equal():
    """Each callback is a new object, but two calls of one compiled function are alike."""
    calls = []
    noted = jax.jit(lambda x: jax.debug.callback(calls.append, x))
    jax.jit(lambda x: deduplicated(lambda x: (noted(x), noted(x)), x))(1.0)
    jax.effects_barrier()
    assert len(calls) == 2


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
    assert (dependence(fn, jnp.ones(4)) <= Linearity.AFFINE_IN_VALUE) == expected


A = np.eye(4) + np.triu(np.ones((4, 4)))


def with_identity_derivative(fn):
    wrapped = jax.custom_jvp(fn)
    wrapped.defjvp(lambda x, v: (fn(*x), *v))
    return wrapped


def on_host(x):
    return jax.pure_callback(np.copy, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def repeated(body, x):
    return lax.scan(lambda c, _: (body(*c), None), (x, jnp.ones(4)), length=3)[0][1]


def halved_while(going, x):
    return lax.while_loop(going, lambda c: (c[0] + 1, c[1] / 2), (0, x))[1]


KINDS = {
    Linearity.CONSTANT: [lambda x: jnp.ones_like(x)],
    Linearity.AFFINE: [
        lambda x: jnp.stack(jnp.unstack(x)[::-1]),
        lambda x: x.at[1].multiply(3.0, unique_indices=True).at[2].subtract(x[0]) ** 1,
        lambda x: jnp.select([A[0] > 1, A[1] > 1], [x, -x], 2 * x),
        lambda x: jax.checkpoint(lambda x: A @ x)(x),
        lambda x: lax.cond(jnp.ones(()) > 0, jnp.cumsum, jnp.flip, x),
        lambda x: repeated(lambda a, b: (a + b, 2 * a), x),
        lambda x: halved_while(lambda c: c[0] < 3, x),
        lambda x: jnp.linalg.solve(A, x),
        lambda x: sparse.BCSR.fromdense(A, nse=10) @ x,
        lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME"),
        lambda x: (jax.debug.print("{}", jnp.abs(x).max()), x)[1],
    ],
    Linearity.AFFINE_IN_VALUE: [
        lambda x: (
            lineax.linear_solve(lineax.MatrixLinearOperator(jnp.array(A)), x).value
        ),
        lambda x: x - lax.stop_gradient(x) / 2,
        with_identity_derivative(lambda x: 3 * x),
        with_identity_derivative(on_host),
        lambda x: eqx.error_if(x, jnp.isnan(x), "not a number"),
    ],
    Linearity.NONLINEAR: [
        lambda x: lax.rem(x, 2.0),
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: lax.reduce(x, 1.0, lambda a, b: a * b + a, [0]),
        lambda x: x.astype(jnp.bfloat16).astype(x.dtype),
        lambda x: lax.reduce_precision(x, 5, 3),
        lambda x: x + jnp.floor(x),
        lambda x: x[jnp.argsort(x)],
        lambda x: jnp.where(x > 0, 1.0, 0.0),
        lambda x: lax.stop_gradient(x) ** 2,
        with_identity_derivative(lambda x: jnp.round(x)),
        lambda x: lax.cond(x[0] > 0, jnp.cumsum, jnp.flip, x),
        # Only the second round multiplies x by itself.
        lambda x: repeated(lambda a, b: (a, a * b), x),
        lambda x: halved_while(lambda c: c[1][0] > 1, x),
        lambda x: jnp.linalg.solve(jnp.diag(x), A[0]),
        lambda x: lineax.linear_solve(lineax.DiagonalLinearOperator(x), x).value,
    ],
    Linearity.UNKNOWN: [on_host],
}


@pytest.mark.parametrize(
    ("fn", "expected"), [(fn, kind) for kind, fns in KINDS.items() for fn in fns]
)
def test_dependence_sees_through_loops_branches_and_rules(fn, expected):
    assert dependence(fn, jnp.ones(4)) == expected
