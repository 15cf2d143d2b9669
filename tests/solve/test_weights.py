"""Weighted inner products, against dense arithmetic and the change of variables done by hand."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from diffrax import SaveAt, SubSaveAt

import lowrank_jax as lr
from tests.compiling import slow
from tests.models import (
    MATRIX,
    TENSOR,
    model,
    nonlinear,
    on_arrays,
    rotating,
    state,
    sylvester,
    sylvester_flow,
)
from tests.oracles import central_difference, dense, error, integrate, normal

pytestmark = pytest.mark.usefixtures("usual_promotion")


def weights_for(shape, seed=2):
    rng = np.random.default_rng(seed)
    return tuple(np.exp(rng.uniform(-2, 2, n)) for n in shape)


def roots_of(weights, shape):
    vectors = (np.ones(n) if w is None else w for w, n in zip(weights, shape))
    return np.sqrt(functools.reduce(np.multiply.outer, vectors))


W = weights_for(MATRIX)
D = roots_of(W, MATRIX)
Y0 = state(np.random.default_rng(0), MATRIX, 3)
AB = model().operators


def best(a, rank):
    """The nearest matrix of that rank in the weighted norm."""
    u, s, vh = np.linalg.svd(D * a, full_matrices=False)
    return (u[:, :rank] * s[:rank]) @ vh[:rank] / D


def test_a_solve_follows_the_weighted_projection_of_the_field(rng):
    m, y0 = model(dtype=complex), state(rng, MATRIX, 3, complex)
    field = on_arrays(nonlinear, m)

    def projected(t, y, _):
        u, _, vh = np.linalg.svd(D * y)
        u, vh, f = u[:, 3:], vh[3:], D * field(t, y)
        return (f - u @ u.conj().T @ f @ vh.conj().T @ vh) / D

    method = lr.ProjectorSplitting(order=2)
    got = lr.solve(nonlinear, method, 0, 0.2, 2e-4, y0, m, weights=W).ys[-1]
    assert error(got, integrate(projected, 0, 0.2, dense(y0), tolerance=1e-10)) < 1e-7
    assert error(got, integrate(field, 0, 0.2, dense(y0))) > 1e-3
    np.testing.assert_allclose(got.v.conj().T @ got.v, np.eye(3), atol=1e-14)


def test_iterate_cuts_and_counts_the_loss_in_the_weighted_norm(rng):
    source = dense(state(rng, MATRIX, 2))
    step = lambda y: 0.9 * y + source
    sol = lr.iterate(step, Y0, 3, weights=W)
    y, dropped = dense(Y0), 0
    for _ in range(3):
        y, whole = best(step(y), 3), step(y)
        dropped += np.linalg.norm(D * (y - whole))
    assert error(sol.ys[-1], y) < 1e-12
    assert sol.stats["dropped_norm"] == pytest.approx(dropped, rel=1e-10)


@pytest.mark.slow
def test_weights_on_another_axis_are_another_program(rng):
    y0, source = state(rng, (9, 9), 2), dense(state(rng, (9, 9), 2))
    for weights in (W[0][:9], None), (None, W[0][:9]):
        d = roots_of(weights, (9, 9))
        u, s, vh = np.linalg.svd(d * (dense(y0) + source))
        got = lr.iterate(lambda y: y + source, y0, 1, weights=weights).ys[-1]
        assert error(got, (u[:, :2] * s[:2]) @ vh[:2] / d) < 1e-12


def test_all_that_is_saved_or_watched_is_unweighted():
    size = np.linalg.norm(sylvester_flow(0.7, Y0, AB))
    subs = (
        SubSaveAt(t0=True, ts=[0.13, 0.9]),
        SubSaveAt(ts=[0.3], fn=lambda t, y, _: y[2, :]),
    )
    sol = lr.solve(
        *(sylvester, lr.ProjectorSplitting(), 0, 1, 0.01, Y0, AB),
        saveat=SaveAt(subs=subs, dense=True),
        event=diffrax.Event(
            lambda t, y, args, **_: (lr.norm(y) - size) * (t > 0.5) - 1e-99
        ),
        weights=(W[0], None),
    )
    (states, row), exact = sol.ys, lambda t: sylvester_flow(t, Y0, AB)
    assert error(states[0], Y0) < 1e-14 and error(states[1], exact(0.13)) < 1e-9
    assert np.isposinf(states.s[2]).all()
    assert error(row[0], exact(0.3)[2]) < 1e-9
    assert error(sol.evaluate(0.456), exact(0.456)) < 1e-9
    assert sol.stats["final_time"] == pytest.approx(0.7, abs=0.011)


def by_hand(field, d):
    """The equation for Z = DY, on dense arrays."""
    times = lambda d, y: jax.tree.map(jnp.multiply, d, y)
    inverse = jax.tree.map(np.reciprocal, d)
    return lambda t, z, args: times(d, field(t, times(inverse, z), args))


def tensor_field(t, y, operators):
    linear = sum(lr.apply(a, y, axis) for axis, a in enumerate(operators))
    return jnp.cos(t) * linear + 0.3 * y * np.linspace(0, 1, TENSOR[-1]) - 2 * y * y


FORMATS = {
    "tucker": lambda a: lr.Tucker.from_dense(a, 2),
    "train": lambda a: lr.TensorTrain.from_dense(a, 2),
    "tree": lambda a: lr.Tree.from_dense(a, ((0, 2), 1), 2),
}


@pytest.mark.parametrize("name", ["tucker", slow("train"), slow("tree")])
def test_tensors_take_the_change_of_variables(name, rng):
    make, (wx, _, wz) = FORMATS[name], weights_for(TENSOR)
    weights, operators = (wx, None, wz), model(TENSOR).operators
    y0, d = make(dense(state(rng, TENSOR, 2))), roots_of((wx, None, wz), TENSOR)
    solve = lambda field, y, **kw: lr.solve(
        field, lr.BUG(), 0, 0.2, 0.05, y, operators, **kw
    )

    def changed(t, z, operators):
        along = lambda y, w: lr.apply(np.diag(w[1]), lr.apply(np.diag(w[0]), y, 0), 2)
        slope = tensor_field(t, along(z, (wx**-0.5, wz**-0.5)), operators)
        return along(slope, (wx**0.5, wz**0.5))

    want = dense(solve(changed, make(d * dense(y0))).ys[-1]) / d
    assert error(solve(tensor_field, y0, weights=weights).ys[-1], want) < 1e-11


@pytest.mark.slow
def test_each_part_of_a_coupled_state_has_its_own_weights(rng):
    def field(t, y, _):
        u, v, c = y["u"], y["v"], y["c"]
        return {"u": v.T + c[:, None] * u, "v": AB[1] @ v - u.T, "c": -u.sum(1)}

    y0 = {"u": Y0, "v": state(rng, MATRIX[::-1], 3), "c": normal(rng, MATRIX[0])}
    weights = {"u": W, "v": (None, np.full(MATRIX[0], 3.0)), "c": None}
    d = {"u": D, "v": np.sqrt(3.0), "c": 1.0}
    z0 = {k: lr.LowRank.from_dense(d[k] * dense(y0[k]), 3) for k in "uv"} | {
        "c": y0["c"]
    }
    solve = lambda field, y, **kw: lr.solve(
        field, lr.AugmentedBUG(), 0, 0.3, 0.1, y, **kw
    )
    got, want = solve(field, y0, weights=weights).ys, solve(by_hand(field, d), z0).ys
    assert max(error(got[k][-1], dense(want[k][-1]) / d[k]) for k in y0) < 1e-11


@pytest.mark.parametrize(
    "kind", ["increments", slow("dense"), slow("term"), slow("controlled")]
)
def test_other_kinds_of_fields_and_steps(kind, rng):
    exact, options = lambda t: sylvester_flow(t, Y0, AB), {}
    field = {"dense": lr.Dense, "term": diffrax.ODETerm}.get(kind, lambda x: x)(
        sylvester
    )
    if kind == "increments":
        exact, given = rotating(rng, Y0)
        field = lr.Increments(given)
    if kind == "controlled":
        options["stepsize_controller"] = diffrax.PIDController(1e-10, 0)
    sol = lr.solve(
        field, lr.ProjectorSplitting(), 0, 1, 0.01, Y0, AB, weights=W, **options
    )
    assert error(sol.ys[-1], exact(1.0)) < 1e-8


@pytest.mark.parametrize("kind", ["found", slow("stated"), slow("implicit")])
def test_stiff_operators_stay_stiff(kind):
    """Neither axis has a dense form, so the one must stay a band and the other a multiplier."""
    m, n = 1100, 300
    x, z = np.arange(1, m + 1) / (m + 1), 2 * np.pi * np.arange(n) / n
    a = lr.stencil(np.array([1, -2, 1]) * (m + 1) ** 2, m)
    b = lr.fourier(-(np.fft.fftfreq(n, 1 / n) ** 2), real=True)
    field = (
        lr.Semilinear((a, b))
        if kind == "stated"
        else lambda t, y, _: a @ y + y @ b.T - y
    )
    left, right = np.sin(np.pi * np.outer(x, [1, 2])), np.cos(np.outer(z, [1, 3]))
    rates = (2 * (m + 1) * np.sin(np.pi / 2 * x[:2])) ** 2 + [1, 9] + (kind != "stated")
    substep, bound = (
        (diffrax.Kvaerno5(), 1e-6) if kind == "implicit" else (lr.Exponential(), 1e-9)
    )
    weights = (2 + 2 * (np.arange(m) % 2)) * np.exp(3 * x), np.full(n, 0.1)
    y0 = lr.LowRank.from_factors(left, right)
    sol = lr.solve(field, lr.AugmentedBUG(substep), 0, 0.02, 0.004, y0, weights=weights)
    assert error(sol.ys[-1], left * np.exp(-0.02 * rates) @ right.T) < bound


@pytest.mark.slow
def test_a_sampled_field():
    x, v = np.linspace(0, 1, 60)[:, None], np.linspace(-3, 3, 50)
    field = lambda t, y, _: jnp.sin(y + x * t) * np.exp(-(v**2) / 2)
    y0 = lr.LowRank.from_factors(1 + x, np.exp(-(v**2) / 2), rank=10)
    options = {"weights": (None, np.exp(v**2 / 4)), "evaluation": "sampled"}
    sol = lr.solve(field, lr.RKBUG(), 0, 1, 0.02, y0, **options)
    assert "missed_share" in sol.stats
    assert error(sol.ys[-1], integrate(field, 0, 1, dense(y0))) < 1e-6


@pytest.mark.slow
def test_kept_vectors_are_those_of_the_unweighted_state(rng):
    source, keep = dense(state(rng, MATRIX, 2)), normal(rng, MATRIX[1])
    cut = lr.Truncation(max_rank=4, keep=keep)
    y0 = lr.LowRank.from_dense(dense(Y0), 2)
    got = lr.iterate(lambda y: y + source, y0, 1, truncation=cut, weights=W).ys[-1]
    assert error(got, dense(y0) + source) > 1e-3
    assert error(dense(got) @ keep, (dense(y0) + source) @ keep) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [30, 120])
def test_the_mean_of_a_gauss_hermite_ensemble(nodes):
    """The weights of 120 nodes span 96 orders of magnitude."""
    xi, w = np.polynomial.hermite_e.hermegauss(nodes)
    x = np.linspace(0, 1, 40)
    y0 = lr.LowRank.from_factors(1 + x, np.ones(nodes), rank=8)
    field = lambda t, y, _: x[:, None] * y * xi
    end = lr.solve(field, lr.RKBUG(), 0, 1, 0.005, y0, weights=(None, w)).ys[-1]
    assert error(dense(end) @ w / w.sum(), (1 + x) * np.exp(x**2 / 2)) < 1e-7


@pytest.mark.parametrize("name", ["matrix", slow("train")])
def test_the_derivative_of_the_steps(name, rng):
    if name == "matrix":
        y0, field, method, weights = Y0, nonlinear, lr.BUG(), W
        args = lambda p: model()._replace(p=jnp.array([1, 0.7, 0.4, 0.5]) * p)
    else:
        y0, weights = FORMATS[name](dense(state(rng, TENSOR, 2))), weights_for(TENSOR)
        field, method = tensor_field, lr.ProjectorSplitting()
        args = lambda p: [p * a for a in model(TENSOR).operators]

    def loss(p):
        end = lr.solve(field, method, 0, 0.2, 0.1, y0, args(p), weights=weights).ys[-1]
        return end.sum() + lr.norm(end)

    value_and_grad = jax.jit(jax.value_and_grad(loss))
    want = central_difference(lambda p: value_and_grad(p)[0], 0.8, 1e-3)
    np.testing.assert_allclose(value_and_grad(np.float64(0.8))[1], want, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["state", "fn"])
def test_the_adjoint_gives_the_dense_gradient(through, rng):
    target = dense(state(rng, MATRIX, 2))
    misfit = lambda t, y, _: jnp.sum((y - target) ** 2)

    def loss(a0, a, weights):
        y0 = lr.LowRank.from_dense(a0, 3)
        saveat = SaveAt(ts=[0.5], fn=misfit) if through == "fn" else SaveAt(t1=True)
        given = sylvester, lr.AugmentedBUG(), 0, 0.5, 0.01, y0, (a, AB[1])
        end = lr.solve(*given, saveat=saveat, weights=weights).ys[-1]
        return end if through == "fn" else lr.norm(end - target) ** 2

    def exact(a0, a):
        left = jax.scipy.linalg.expm(0.5 * a)
        return misfit(0, left @ a0 @ scipy.linalg.expm(0.5 * AB[1]), None)

    *got, in_weights = jax.jit(jax.grad(loss, (0, 1, 2)))(dense(Y0), AB[0], W)
    assert max(map(error, got, jax.grad(exact, (0, 1))(dense(Y0), AB[0]))) < 1e-5
    assert not any(map(np.any, in_weights))


def test_a_batch_of_weights_fails_where_they_are_invalid():
    def run(w):
        given = sylvester, lr.ProjectorSplitting(), 0, 1, 0.02, Y0, AB
        return lr.solve(*given, weights=(None, w), throw=False)

    batch = np.stack([W[1], -W[1], W[1] * np.nan, W[1] * np.inf])
    sol = jax.jit(jax.vmap(run))(batch)
    assert list(sol.result == lr.RESULTS.invalid_weights) == [False, True, True, True]
    assert error(sol.ys[0, -1], sylvester_flow(1, Y0, AB)) < 1e-8


class OwnStep(lr.BUG):
    def step(self, field, t0, t1, y, args=None):
        return y


KEEPING = lr.AugmentedBUG(truncation=lr.Truncation(max_rank=5, keep=np.ones(11)))


@pytest.mark.parametrize(
    ("y0", "weights", "method", "message"),
    [
        (Y0, W[0], lr.BUG(), "`weights` must be a tuple"),
        (Y0, (*W, None), lr.BUG(), "for each of 2 axes"),
        (Y0, W[::-1], lr.BUG(), r"`weights\[0\]` must be a real vector of length 14"),
        (Y0, (None, 1j * W[1]), lr.BUG(), "must be a real vector"),
        (Y0, (None, np.arange(11)), lr.BUG(), r"`weights\[1\]` must be positive"),
        (Y0, (W[0] * np.inf, None), lr.BUG(), "positive and finite"),
        (Y0, (W[0] * np.nan, None), lr.BUG(), "positive and finite"),
        ({"f": Y0}, W, lr.BUG(), "the structure of `y0`"),
        ((Y0, W[0]), (W, W[0]), lr.BUG(), r"`weights\[1\]` must be None"),
        ((Y0, Y0), (W, None), KEEPING, "needs the same `weights`"),
        (Y0, W, OwnStep(), "cannot take `weights`"),
    ],
)
def test_bad_weights(y0, weights, method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lr.solve(lambda t, y, _: y, method, 0, 1, 0.1, y0, weights=weights)
