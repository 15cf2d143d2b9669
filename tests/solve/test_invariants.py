"""Invariants hold to rounding, by the least correction, and false ones are reported."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.linalg
from diffrax import SaveAt

import lowrank_jax as lr
from tests.compiling import slow
from tests.models import MATRIX, state
from tests.oracles import central_difference, dense, error, integrate, normal

pytestmark = pytest.mark.usefixtures("usual_promotion")

RNG = np.random.default_rng(3)
Y0 = state(RNG, MATRIX, 4, complex, decay=0.3)
A, B = (x + x.conj().T for x in (normal(RNG, n, n, dtype=complex) / n for n in MATRIX))
X, Z = (np.linspace(0, 1, n) for n in MATRIX)


def hamiltonian(y, p):
    return A @ y + y @ B + p * X[:, None] * y * Z


def damped(t, y, p):
    return -1j * hamiltonian(y, p) - t * y


def conserved(t, y, p):
    """The norm twice, an energy, and a zero, each with the decay taken out."""
    mass = jnp.sum(jnp.abs(y) ** 2) * jnp.exp(t**2)
    energy = jnp.sum(y.conj() * hamiltonian(y, p)).real * jnp.exp(t**2)
    return {"mass": jnp.stack([mass, 1e9 * mass]), "energy": energy, "zero": 0.0}


def drift(t, y, p=1.0):
    now, start = conserved(t, dense(y), p), conserved(0.0, dense(Y0), p)
    return max(np.max(np.abs(now[k] / start[k] - 1)) for k in ("mass", "energy"))


@pytest.mark.parametrize(
    "kind", ["plain", slow("weighted"), slow("adaptive"), slow("event")]
)
def test_they_hold_in_every_saved_state(kind):
    method, options = lr.AugmentedBUG(), {}
    if kind == "weighted":
        options["weights"] = 1 + X, 2 - Z
    if kind == "adaptive":
        method = lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-3, max_rank=8))
        options["stepsize_controller"] = diffrax.PIDController(1e-3, 0)
    if kind == "event":
        late = lambda t, y, args, **_: t - 0.93
        options["event"] = diffrax.Event(late, optimistix.Newton(1e-12, 1e-12))
    options["saveat"] = SaveAt(ts=[0.33], t1=True)
    sol = lr.solve(damped, method, 0, 1, 0.05, Y0, 1.0, invariants=conserved, **options)
    assert max(map(drift, sol.ts, sol.ys)) < 1e-13
    plain = lr.solve(damped, method, 0, 1, 0.05, Y0, 1.0, **options)
    assert (
        drift(sol.ts[-1], plain.ys[-1]) > 1e-6 and "corrected_share" not in plain.stats
    )
    exact = integrate(damped, 0, float(sol.ts[-1]), dense(Y0), 1.0)
    assert error(sol.ys[-1], exact) < 1.2 * error(plain.ys[-1], exact)


def test_a_false_invariant_is_reported(tmp_path):
    """The least change that restores a norm is a multiple of Y."""
    norm = lambda t, y, _: lr.norm(y) ** 2
    with pytest.warns(RuntimeWarning, match="Either the equation does not keep them"):
        sol = lr.iterate(lambda y: 0.8 * y, Y0, 3, invariants=norm)
    assert error(sol.ys[-1], Y0) < 1e-14
    assert sol.stats["corrected_share"] == pytest.approx(3 * 0.25, rel=1e-12)
    lr.save(tmp_path / "sol.npz", sol)
    assert "corrections of 0.75 of the norm" in repr(lr.load(tmp_path / "sol.npz"))


@pytest.mark.slow
def test_a_batch_warns_and_fails_by_member():
    def run(rate, drift, throw):
        invariants = lambda t, y, _: (lr.norm(y), drift * t)
        given = lambda t, y, _: -rate * y, lr.BUG(), 0, 1, 0.1, Y0
        return lr.solve(*given, invariants=invariants, throw=throw)

    sol = jax.vmap(run, (0, 0, None))(
        np.array([0, 0.1, 0]), np.array([0, 0, 1.0]), False
    )
    assert list(sol.result == lr.RESULTS.invariants_not_held) == [False, False, True]
    np.testing.assert_allclose(
        sol.stats["corrected_share"][:2], [0, 10 * np.expm1(0.01)], 0, 1e-10
    )
    with pytest.warns(RuntimeWarning, match="corrections"):
        jax.block_until_ready(jax.jit(run, static_argnums=2)(0.1, 0.0, True))
        jax.effects_barrier()


@pytest.mark.parametrize(
    ("dtype", "bound"), [(np.float64, 1e-12), slow(np.float32, 1e-4)]
)
def test_an_invariant_that_only_rounding_could_change_is_left_alone(dtype, bound):
    """The bases are even in v, so the momentum and its gradient in the core are both noise."""
    v = np.linspace(-2, 2, 11)
    columns = np.stack([np.exp(-(v**2)), np.cos(v)], 1)
    y0 = lr.LowRank.from_factors(np.stack([1 + X, X**2], 1), columns).astype(dtype)
    field = lambda t, y, _: jnp.roll(y, 1, 0) - y
    momentum = lambda t, y, _: (y * v).sum()
    sol = lr.solve(field, lr.AugmentedBUG(), 0, 1, 0.1, y0, invariants=momentum)
    plain = lr.solve(field, lr.AugmentedBUG(), 0, 1, 0.1, y0)
    assert (
        error(sol.ys[-1], plain.ys[-1]) < bound and sol.stats["corrected_share"] < bound
    )


@pytest.mark.slow
def test_an_energy_shared_by_the_parts_of_a_coupled_state(rng):
    def field(t, y, _):
        return -1j * hamiltonian(y[0], y[1][0]), jnp.stack(
            [y[1][1], -y[1][0] - force(y[0])]
        )

    force = lambda y: jnp.sum(X[:, None] * jnp.abs(y) ** 2 * Z)
    energy = lambda t, y, _: (
        jnp.vdot(y[0], hamiltonian(y[0], y[1][0])).real + y[1] @ y[1] / 2
    )
    y0 = Y0, jnp.array([1.0, 0.0])
    y, q = lr.solve(field, lr.AugmentedBUG(), 0, 1, 0.05, y0, invariants=energy).ys
    start = energy(0, (dense(Y0), y0[1]), None)
    assert energy(1, (dense(y[-1]), q[-1]), None) == pytest.approx(start, rel=1e-14)


def spin_chain(d, make):
    x, z = np.array([[0, 1.0], [1, 0]]), np.diag([1.0, -1])
    terms = [(1.0, {k: z, k + 1: z}) for k in range(d - 1)]
    h = lr.SumOfProducts(terms + [(0.7, {k: x}) for k in range(d)])
    vectors = [np.array([np.cos(k), np.sin(k)], complex) for k in range(d)]
    return h, make(vectors), lambda t, y, p: (lr.norm(y), lr.expect(h, y).real)


NETWORKS = {
    "train": lambda vectors: lr.TensorTrain.from_vectors(vectors, rank=3),
    "tree": lambda vectors: lr.Tree.from_vectors(
        vectors, ((0, (1, 2)), ((3, 4), 5)), 3
    ),
}


@pytest.mark.parametrize(
    "name", ["train", slow("tree"), slow("weighted"), slow("adaptive")]
)
def test_the_norm_and_energy_of_a_network(name):
    h, y0, invariants = spin_chain(6, NETWORKS.get(name, NETWORKS["train"]))
    cut = lr.Truncation(rtol=1e-3, max_rank=3) if name == "adaptive" else None
    weights = [np.array([1, 1.5])] * 6 if name == "weighted" else None
    given = (
        lambda t, y, _: -1j * h(y),
        lr.AugmentedBUG(truncation=cut),
        0,
        0.6,
        0.05,
        y0,
    )
    sol = lr.solve(*given, invariants=invariants, weights=weights)
    matrix = jax.vmap(h)(np.eye(64).reshape(64, *[2] * 6)).reshape(64, 64)
    start, end = dense(y0).ravel(), dense(sol.ys[-1]).ravel()
    assert np.linalg.norm(end) == pytest.approx(1, rel=1e-13)
    assert np.vdot(end, matrix @ end) == pytest.approx(
        np.vdot(start, matrix @ start), 1e-13
    )
    assert sol.stats["corrected_share"] > 1e-7
    if name != "train":
        exact = scipy.linalg.expm(-0.6j * matrix) @ start
        plain = dense(lr.solve(*given, weights=weights).ys[-1]).ravel()
        assert error(end, exact) < 1.2 * error(plain, exact)


@pytest.mark.parametrize(
    "route", ["replay", slow("rounds"), slow("forward"), slow("train")]
)
def test_the_derivative_includes_the_corrections(route):
    """The energy depends on the parameter, and so does the value at which it is held."""
    field, method, y0, invariants = damped, lr.BUG(), Y0, conserved
    adjoint = diffrax.RecursiveCheckpointAdjoint(2 if route == "rounds" else None)
    if route == "train":
        h, y0, invariants = spin_chain(
            4, lambda x: lr.TensorTrain.from_vectors(x, rank=1)
        )
        field = lambda t, y, p: -1j * p * h(y)

    def loss(p):
        options = {"invariants": invariants, "adjoint": adjoint, "throw": False}
        return lr.solve(field, method, 0, 0.2, 0.1, y0, p, **options).ys[-1].sum().real

    slope = jax.jacfwd(loss) if route == "forward" else jax.grad(loss)
    both = jax.jit(
        lambda p: (
            (loss(p), slope(p)) if route == "forward" else jax.value_and_grad(loss)(p)
        )
    )
    want = central_difference(lambda p: both(p)[0], 0.8, 1e-3)
    np.testing.assert_allclose(both(np.float64(0.8))[1], want, rtol=1e-8)


@pytest.mark.slow
def test_the_adjoint_gives_the_dense_gradient():
    flow = lambda a0: scipy.linalg.expm(-0.5j * A) @ a0 @ scipy.linalg.expm(-0.5j * B)
    field, norm = lambda t, y, _: -1j * hamiltonian(y, 0), lambda t, y, _: lr.norm(y)

    def loss(a0):
        y0 = lr.LowRank.from_dense(a0, 4)
        return (
            lr.solve(field, lr.AugmentedBUG(), 0, 0.5, 0.01, y0, invariants=norm)
            .ys[-1][2, 3]
            .real
        )

    want = jax.grad(lambda a0: flow(a0)[2, 3].real)(dense(Y0))
    assert error(jax.jit(jax.grad(loss))(dense(Y0)), want) < 1e-5


@pytest.mark.slow
def test_both_options_under_shard_map():
    def loss(p):
        options = {"invariants": conserved, "weights": (1 + X, None), "throw": False}
        sol = lr.solve(damped, lr.BUG(), 0, 0.2, 0.1, Y0, p, **options)
        return sol.ys[-1].sum().real

    each, spec = jax.vmap(jax.grad(loss)), jax.sharding.PartitionSpec("members")
    mesh = jax.sharding.Mesh(jax.devices()[:2], "members")
    spread = jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec)
    p = np.array([0.5, 0.8])
    np.testing.assert_allclose(jax.jit(spread)(p), jax.jit(each)(p), rtol=1e-9)


@pytest.mark.parametrize(
    ("invariants", "message"),
    [
        (1.0, "`invariants` must be a function"),
        (lambda t, y, _: y.sum(), "real numbers"),
        (lambda t, y, _: None, "one or more"),
    ],
)
def test_bad_invariants(invariants, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lr.solve(damped, lr.BUG(), 0, 1, 0.1, Y0, 1.0, invariants=invariants)
