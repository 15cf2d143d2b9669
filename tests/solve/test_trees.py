"""Fields and the options of `solve` on networks, against SciPy's dense solves."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import optimistix
import pytest
import scipy.integrate

import lowrank_jax as lr
from tests.compiling import slow
from tests.networks import (
    BINARY,
    PLUS,
    SHAPE,
    TRAIN,
    X,
    draw,
    from_dense,
    from_vectors,
    generic_terms,
    ising,
    matrix,
    miss,
    outer,
    schrodinger,
)

STRANG = lr.ProjectorSplitting(order=2)


def dense(slope, start, t):
    flat = lambda t, y: np.ravel(slope(t, y.reshape(start.shape)))
    return scipy.integrate.solve_ivp(
        flat, (0, t), start.ravel(), "DOP853", rtol=1e-11, atol=1e-13
    ).y[:, -1]


@pytest.mark.parametrize("tree", [TRAIN, slow(BINARY)])
def test_coefficients_in_time_and_a_source_from_zero(rng, tree, usual_promotion):
    terms, vectors = generic_terms(rng), [draw(rng, n) for n in SHAPE]
    first, second = (matrix(own, SHAPE) for own in (terms[:4], terms[4:]))
    slope = lambda t, y: (
        (first + np.sin(3 * t) * second) @ y + np.cos(t) * outer(vectors).ravel()
    )
    exact, source = (
        dense(slope, np.zeros(144, complex), 0.6),
        from_vectors(vectors, tree),
    )

    def field(t, y, h):
        return (h[0] + jnp.sin(3 * t) * h[1])(y) + jnp.cos(t) * source

    y, h = (
        from_vectors([np.zeros(n) for n in SHAPE], tree, 99),
        [lr.SumOfProducts(x) for x in (terms[:4], terms[4:])],
    )
    coarse, fine = (
        miss(lr.solve(field, STRANG, 0.0, 0.6, dt, y, h).ys[-1], exact)
        for dt in (0.02, 0.01)
    )
    assert coarse < 3e-4 and np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


GRIDS = [np.linspace(-1, 1, n) for n in (6, 5, 4)]
X0, X1, X2 = np.meshgrid(*GRIDS, indexing="ij", sparse=True)


def stencils(xp, t, y):
    heat = sum(xp.roll(y, 1, k) + xp.roll(y, -1, k) - 2 * y for k in range(3))
    return heat - X0 * X2 * xp.roll(y, 1, 1) + xp.exp(-t) * xp.sin(X0) * X1


def reaction(xp, t, y):
    return y - y**3


def saturation(xp, t, y):
    return xp.roll(y, 1, 0) - xp.tanh(y) + y.mean()


@pytest.mark.parametrize("fn", [stencils, slow(reaction), slow(saturation)])
def test_dense_fields(rng, fn, usual_promotion):
    a = np.cos(X0 + X1 * X2) + 0.1 * rng.normal(size=(6, 5, 4))
    exact = dense(lambda t, y: fn(np, t, y), a, 0.4)
    saveat = diffrax.SaveAt(t1=True, fn=lambda t, y, _: jnp.square(y))
    solve = lambda dt: lr.solve(
        lambda t, y, _: fn(jnp, t, y),
        STRANG,
        0.0,
        0.4,
        dt,
        from_dense(a, None, 9),
        saveat=saveat,
    )
    coarse, fine = (miss(solve(dt).ys, exact**2) for dt in (0.02, 0.01))
    assert coarse < 3e-4 and np.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_a_separable_dense_field_never_forms_the_array(usual_promotion):
    def field(t, y, _):
        return sum(jnp.roll(y, 1, k) - y for k in range(6))

    y = from_vectors([np.arange(1.0, 101)] * 6, None, 2)
    program = jax.make_jaxpr(lambda y: lr.solve(field, lr.BUG(), 0.0, 0.1, 0.1, y).ys)(
        y
    )
    assert "100,100,100" not in str(program)


@pytest.mark.slow
def test_adaptive_steps_and_ranks_with_dense_output_and_plots(
    tmp_path, usual_promotion
):
    d, h = 6, lr.SumOfProducts(ising(6))
    m, strength = (
        matrix(ising(d), (2,) * d),
        lambda xp, t: 1 + 2 * xp.exp(-200 * (t - 0.5) ** 2),
    )
    exact = lambda t: dense(
        lambda t, y: -1j * strength(np, t) * (m @ y), outer([PLUS] * d).ravel() + 0j, t
    )
    method = lr.TwoSiteSplitting(lr.Krylov(), lr.Truncation(rtol=1e-7, max_rank=8))
    solution = lr.solve(
        lambda t, y, h: -1j * strength(jnp, t) * h(y),
        method,
        0.0,
        0.8,
        None,
        from_vectors([PLUS] * d, None),
        h,
        saveat=diffrax.SaveAt(ts=[0.0, 0.05, 0.8], dense=True),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        max_steps=400,
    )
    assert (
        miss(solution.ys[-1], exact(0.8)) < 2e-4
        and miss(solution.evaluate(0.47), exact(0.47)) < 2e-4
    )
    assert solution.ranks.shape == (3, 5) and solution.ranks[0].max() == 1
    assert 1 < solution.ranks[1, 2] < solution.ranks[2, 2] and "successful" in repr(
        solution
    )
    left, right = matplotlib.figure.Figure().subplots(2)
    drawn = lr.plot.singular_values(solution, mode=2, ax=left).lines[1].get_ydata()[-1]
    assert drawn == pytest.approx(
        np.linalg.svd(exact(0.8).reshape(8, 8))[1][1], rel=1e-3
    )
    assert list(lr.plot.rank(solution, ax=right).lines[2].get_ydata()) == list(
        solution.ranks[:, 2]
    )
    lr.save(tmp_path / "run.npz", solution)
    assert (
        miss(
            lr.load(tmp_path / "run.npz").evaluate(0.47),
            solution.evaluate(0.47).to_dense(),
        )
        < 1e-14
    )


@pytest.mark.slow
def test_events_in_a_batch(usual_promotion):
    """Each spin turns about x alone, so ⟨Z⟩ = cos 2gt."""
    y, z = from_vectors([[1.0, 0.0]] * 5, None, 2), np.diag([1.0, -1.0])
    event = diffrax.Event(
        lambda t, y, args, **_: lr.expect(z, y)[2].real, optimistix.Newton(1e-9, 1e-9)
    )

    def end(g):
        h = lr.SumOfProducts([(g, {k: X}) for k in range(5)])
        return lr.solve(
            schrodinger,
            lr.ProjectorSplitting(lr.Krylov()),
            0.0,
            2.0,
            0.1,
            y,
            h,
            event=event,
        ).ts[-1]

    gs = jnp.array([0.5, 1.3])
    np.testing.assert_allclose(jax.vmap(end)(gs), np.pi / 4 / gs, rtol=1e-7)


def test_the_residual_is_the_normal_part():
    """At a product along x, each of the couplings is normal, and they are orthogonal."""
    y, h = from_vectors([PLUS] * 10, None), lr.SumOfProducts(ising(10))
    assert lr.residual(schrodinger, 0.0, y, h) == pytest.approx(3, rel=1e-12)


@pytest.mark.slow
def test_a_rank_that_is_too_small_is_told():
    y, h = from_vectors([PLUS] * 10, None), lr.SumOfProducts(ising(10))
    solution = lr.solve(schrodinger, STRANG, 0.0, 1.0, 0.1, y, h)
    assert 1.5 < solution.stats["lost_norm"] < 6 and "rank may be too small" in repr(
        solution
    )


@pytest.mark.parametrize(
    ("field", "start", "message"),
    [
        (lambda t, y, _: y.sum(0), lambda y: y, "must return the state's shape"),
        (lambda t, y, _: y, lambda y: (y, y), "must be all of `y0`"),
        (lr.SumOfProducts(ising(3)), lambda y: y, "with the operator as `args`"),
    ],
)
def test_bad_input(field, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lr.solve(field, STRANG, 0.0, 1.0, 0.1, start(from_vectors([PLUS] * 3, None)))


def test_what_bug_projects_away_is_counted_as_lost():
    """A travelling wave of rank 1 has no residual, but each step turns its basis."""
    x = np.arange(8) * np.pi / 4
    turn = lr.fourier(1j * np.fft.fftfreq(8, 1 / 8))
    wave = lambda t: np.exp(1j * (x + t)) + np.exp(3j * (x + t))
    start, shifted = (np.einsum("i,j,k", wave(t), np.cos(x), x) for t in (0, 1))
    y0 = lr.TensorTrain.from_dense(start, 1)
    for axis, y in enumerate([y0, lr.TensorTrain.from_dense(start.T, 1)]):
        field = lambda t, y, _, axis=axis: lr.apply(turn, y, 2 * axis)
        sol = lr.solve(field, lr.BUG(), 0, 1, 0.01, y)
        missed = np.linalg.norm(
            sol.ys[-1].to_dense() - (shifted.T if axis else shifted)
        )
        assert sol.stats["lost_norm"] == pytest.approx(missed, rel=0.05, abs=1e-4)


@pytest.mark.slow
def test_gates_in_a_field_and_correlations_as_it_runs(rng, usual_promotion):
    a, known, traced = (draw(rng, *x) / 3 for x in ((2, 2, 2, 2), (4, 4), (4, 4)))
    m = np.kron(known, np.eye(4)) + np.kron(np.eye(4), traced)
    exact = dense(lambda t, y: m @ y, a.ravel(), 0.5)

    def field(t, y, gate):
        return lr.apply(known, y, (0, 1)) + lr.SumOfProducts([(1, {(2, 3): gate})])(y)

    saveat = diffrax.SaveAt(t1=True, fn=lambda t, y, _: lr.correlation(X, X, y))
    method, y = lr.ProjectorSplitting(lr.Krylov()), from_dense(a, TRAIN, 4)
    sol = lr.solve(field, method, 0.0, 0.5, 0.25, y, jnp.asarray(traced), saveat=saveat)
    flipped = matrix([(1, {0: X, 2: X})], a.shape) @ exact
    assert miss(sol.ys[0, 0, 2], np.vdot(exact, flipped)) < 1e-9


@pytest.mark.slow
def test_a_field_that_reverses_a_long_train(usual_promotion):
    """The part that is even under the reversal grows, and the odd part decays."""
    vectors = [np.array([1.0, k / 100]) for k in range(40)]
    y = from_vectors(vectors, TRAIN, 2)
    end = lr.solve(lambda t, y, _: y.T, STRANG, 0.0, 0.2, 0.01, y).ys[-1]
    exact = np.cosh(0.2) * y + np.sinh(0.2) * from_vectors(vectors[::-1], TRAIN)
    assert lr.norm(end - exact) < 1e-4 * lr.norm(exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [lr.BUG(lr.Krylov()), lr.TwoSiteSplitting(lr.Krylov(), lr.Truncation(max_rank=4))],
)
def test_a_train_of_one_axis(rng, method, usual_promotion):
    a, v = draw(rng, 3, 3), draw(rng, 3)
    h, y = lr.SumOfProducts([(1.0, {0: a}), (0.5, {})]), from_vectors([v], TRAIN)
    sol = lr.solve(schrodinger, method, 0.0, 0.5, 0.25, y, h)
    assert miss(sol.ys[-1], dense(lambda t, y: -1j * (a @ y + y / 2), v, 0.5)) < 1e-9
    assert "successful" in repr(sol)
