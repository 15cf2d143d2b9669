"""On well-conditioned problems, derivatives equal central differences of the same solve."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax.experimental import sparse

import lowrank_jax as lr
from tests.compiling import optimised, slow
from tests.models import MATRIX, TENSOR, linear, model, nonlinear, state
from tests.oracles import central_difference, error, normal, orthonormal

PID = diffrax.PIDController(1e-11, 1e-11)
COARSE = lr.Truncation(rtol=2e-3, max_rank=6)


def check(loss, x, tolerance=1e-6, step=1e-4):
    """One compiled program gives the gradient and the values to difference."""
    both = jax.jit(jax.value_and_grad(loss))
    x = np.asarray(x, float)
    expected = central_difference(lambda x: both(x)[0], x, step)
    np.testing.assert_allclose(
        both(x)[1], expected, tolerance, 1e-3 * tolerance * np.abs(expected).max()
    )


def distance(y, seed=5):
    return lr.norm(y - normal(np.random.default_rng(seed), *y.shape, dtype=y.dtype) / 9)


@pytest.mark.parametrize(
    ("integrator", "shape", "dtype"),
    [
        optimised(lr.BUG(), MATRIX, float),
        slow(lr.BUG(), TENSOR, complex),
        (lr.BUG(lr.Substep(diffrax.Euler(), 2)), MATRIX, complex),
        slow(
            lr.BUG(lr.Substep(diffrax.Tsit5(), stepsize_controller=PID)),
            MATRIX,
            complex,
        ),
        (lr.BUG(lr.Krylov()), MATRIX, complex),
        (lr.ProjectorSplitting(order=2), MATRIX, complex),
        slow(lr.ProjectorSplitting(), TENSOR, float),
        slow(lr.AugmentedBUG(), (5, 4), float),
        (lr.AugmentedBUG(truncation=COARSE), MATRIX, complex),
        slow(lr.AugmentedBUG(truncation=COARSE), TENSOR, float),
        slow(
            lr.AugmentedBUG(
                truncation=lr.Truncation(rtol=2e-3, max_rank=6, keep=np.ones(11))
            ),
            MATRIX,
            float,
        ),
        slow(lr.MidpointBUG(), (14, 13), complex),
        slow(lr.ParallelBUG(truncation=COARSE), MATRIX, float),
        slow(lr.RKBUG(diffrax.Heun()), MATRIX, float),
        slow(lr.comparison.FactorODE(), MATRIX, complex),
        slow(lr.comparison.OldBasisBUG(), MATRIX, float),
    ],
    ids=[
        *("bug", "tucker", "euler", "adaptive-substep", "krylov", "strang", "nested"),
        *("wider-than-tall", "truncated", "truncated-tucker", "keep", "midpoint"),
        *("parallel", "heun", "factors", "old"),
    ],
)
def test_every_method(rng, integrator, shape, dtype):
    m, y0 = model(shape, dtype), state(rng, shape, 3, dtype)
    ranks, truncation = [], getattr(integrator, "truncation", None)
    if truncation and truncation.keep:
        # A kept vector that the start lacks would join it with singular value zero.
        y0 = lr.LowRank.from_factors(y0.u @ y0.s, y0.v.at[:, 0].set(0.3))

    def loss(p):
        sol = lr.solve(linear, integrator, 0, 0.5, 0.1, y0, m._replace(p=p))
        jax.debug.callback(ranks.append, sol.ranks)
        return distance(sol.ys[-1])

    check(loss, m.p[:3])
    if truncation:
        assert np.max(ranks[0]) > 3


@pytest.mark.slow
def test_symmetric(rng):
    u, a = orthonormal(rng, 9, 3, complex), normal(rng, 9, 9, dtype=complex) / 4
    y0 = lr.LowRank(u, np.diag([1, -0.5, 0.3]), u)
    field = lambda t, y, p: (
        p[0] * (a @ y + y @ a.conj().T) + p[1] * (a @ y @ a.conj().T)
    )
    integrator = lr.BUG(symmetry="hermitian")
    check(
        lambda p: distance(lr.solve(field, integrator, 0, 0.5, 0.1, y0, p).ys[-1]),
        [1, 0.5],
    )


@pytest.mark.slow
def test_krylov_at_breakdown(rng):
    """At p = 0 the start is an eigenvector, so the Krylov space has one dimension."""
    a, b = np.diag(-np.linspace(1, 60, 7)), normal(rng, 7, 7)
    y0 = lr.LowRank(np.eye(7, 1), [[1.0]], np.eye(5, 1))
    field = lambda t, y, p: a @ y + p * (b @ y)
    check(
        lambda p: distance(
            lr.solve(field, lr.BUG(lr.Krylov()), 0, 1, 0.5, y0, p).ys[-1]
        ),
        0.0,
    )


@pytest.mark.slow
def test_closures_operators_networks_and_the_start(rng):
    class Field(eqx.Module):
        net: eqx.nn.MLP
        stencil: object

        def __call__(self, t, y, coupling):
            rates = jax.vmap(self.net)(jnp.linspace(-1, 1, y.shape[0])[:, None])
            return rates * y + y @ self.stencil.T + coupling @ y - y * y

    net = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    a0, change = normal(rng, 2, *MATRIX) / 4
    indices = rng.integers(0, MATRIX[0], (20, 2))

    def loss(p):
        scaled = eqx.tree_at(
            lambda n: n.layers[0].weight, net, p[0] * net.layers[0].weight
        )
        field = Field(scaled, lr.stencil(jnp.array([p[1], -1, 0.3]), MATRIX[1]))
        entries = sparse.BCOO(
            (p[2] * np.linspace(0, 1, 20), indices), shape=MATRIX[:1] * 2
        )
        closure = lambda t, y, args: field(t, y, args) + p[3] * t * y
        y0 = lr.LowRank.from_dense(a0 + p[4] * change, 3)
        end = lr.solve(closure, lr.BUG(), 0, 0.5, 0.1, y0, lr.operator(entries)).ys[-1]
        return jnp.sum(end[indices[:, 0], indices[:, 1] % 11] ** 2)

    check(loss, [1, 0.5, 0.7, 0.2, 0.1])


def test_times_and_saved_values(rng):
    m, y0 = model(), state(rng, MATRIX, 3)

    def loss(p):
        subs = [
            diffrax.SubSaveAt(t0=True, ts=jnp.array([p[3], 0.44]), t1=True),
            diffrax.SubSaveAt(steps=2, fn=lambda t, y, m: t * m.p[0] * y[2, 3]),
        ]
        args, saveat = m._replace(p=p[4] * m.p), diffrax.SaveAt(subs=subs)
        sol = lr.solve(
            linear, lr.BUG(), p[0], p[1], p[2], y0, args, saveat=saveat, max_steps=40
        )
        return (
            jnp.sum(jax.vmap(distance)(sol.ys[0]))
            + sol.ys[1][:3].sum()
            + sol.ts[0].sum()
        )

    check(loss, [0.02, 0.67, 0.1, 0.27, 1.0])


def test_a_located_event(rng):
    y0 = state(rng, MATRIX, 3)
    event = diffrax.Event(
        lambda t, y, a, **_: lr.norm(y) - 2, optimistix.Newton(1e-12, 1e-12)
    )
    time = lambda a: lr.solve(
        lambda t, y, a: a * y, lr.BUG(), 0, 9, 0.01, y0, a, event=event
    ).ts[0]
    expected = -np.log(2 / np.linalg.norm(y0.s)) / 0.7**2
    np.testing.assert_allclose(jax.jit(jax.grad(time))(0.7), expected, 1e-8)


@pytest.mark.slow
def test_adaptive_steps_give_the_gradient_of_the_equation(rng):
    y0, controller = state(rng, MATRIX, 3), diffrax.PIDController(1e-10, 0.0)

    def size(p):
        field, saveat = lambda t, y, a: a * t * y, diffrax.SaveAt(ts=[0.5], t1=True)
        sol = lr.solve(
            field,
            lr.BUG(),
            0,
            p[1],
            1.0,
            y0,
            p[0],
            stepsize_controller=controller,
            saveat=saveat,
        )
        return jnp.sum(jnp.log(lr.norm(sol.ys)))

    a, t = 0.8, 1.5
    expected = [(t**2 + 0.25) / 2, a * t]
    np.testing.assert_allclose(
        jax.jit(jax.grad(size))(jnp.array([a, t])), expected, 1e-7
    )


def _loss(integrator, field, **options):
    m, y0 = model(dtype=complex), state(np.random.default_rng(0), MATRIX, 3, complex)

    def loss(p):
        args = m._replace(p=jnp.concatenate([p, m.p[2:]]))
        return distance(
            lr.solve(field, integrator, 0, 0.5, 0.1, y0, args, **options).ys[-1]
        )

    return loss, m.p[:2]


@pytest.mark.parametrize(
    ("adjoint", "transform"),
    [
        (diffrax.ForwardMode(), jax.jacfwd),
        slow(diffrax.DirectAdjoint(), jax.jacrev),
        slow(diffrax.RecursiveCheckpointAdjoint(checkpoints=2), jax.grad),
    ],
    ids=["forward", "direct", "two-checkpoints"],
)
def test_adjoints(adjoint, transform):
    loss, p = _loss(lr.BUG(), nonlinear, adjoint=adjoint)
    assert (
        error(jax.jit(transform(loss))(p), central_difference(jax.jit(loss), p)) < 1e-8
    )


@pytest.mark.parametrize(
    ("integrator", "reverse"),
    [(lr.BUG(diffrax.Euler()), True), slow(lr.AugmentedBUG(diffrax.Euler()), False)],
)
def test_hessian_vector_products(integrator, reverse):
    loss, p = _loss(integrator, linear, saveat=diffrax.SaveAt(ts=[0.45]))
    v, gradient = np.array([0.6, -0.8]), jax.grad(loss)
    if reverse:
        product = jax.jit(jax.value_and_grad(lambda p: gradient(p) @ v))
        expected = central_difference(lambda p: product(p)[0], p)
    else:
        product = jax.jit(lambda p: jax.jvp(gradient, (p,), (v,)))
        expected = central_difference(lambda s: product(p + s * v)[0], 0.0)
    assert error(product(p)[1], expected) < 1e-6


@pytest.mark.parametrize("transform", [jax.grad, slow(jax.jacfwd), slow(jax.hessian)])
def test_segments_too_long_to_hold_at_once(rng, transform):
    """Room for 4,096 adaptive steps makes segments of over 50, of which a few are used."""
    y0, controller = state(rng, (5, 4), 2), diffrax.PIDController(1e-9, 0.0)

    def size(a):
        sol = lr.solve(
            *(lambda t, y, a: a * y, lr.BUG(), 0, 1, 0.1, y0, a),
            stepsize_controller=controller,
            saveat=diffrax.SaveAt(ts=[0.5], t1=True),
        )
        return jnp.sum(lr.norm(sol.ys))

    exact = lambda a: lr.norm(y0) * (jnp.exp(a / 2) + jnp.exp(a))
    np.testing.assert_allclose(
        jax.jit(transform(size))(0.8), transform(exact)(0.8), 1e-6
    )


@pytest.mark.slow
@pytest.mark.usefixtures("usual_promotion")
def test_projections_that_a_tall_matrix_shares_within_a_step(rng):
    """They are shared for a field that is affine and does not depend on time."""
    y0, w = state(rng, (40, 9), 3, complex), normal(rng, 40, 1, dtype=complex)
    a, source = normal(rng, 9, 9, dtype=complex) / 3, np.linspace(0, 1, 9)
    field = lambda t, y, p: p[0] * w * y @ a + p[1] * jnp.roll(y, 1, 0) + w * source
    end = lambda p: lr.solve(field, lr.AugmentedBUG(), 0, 0.5, 0.1, y0, p).ys[-1]
    check(lambda p: distance(end(p)), [0.7, -0.4])
