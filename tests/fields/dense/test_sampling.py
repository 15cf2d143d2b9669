"""Fields whose nonlinear parts are sampled, against dense solves."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.fft import fftfreq, irfft2, rfft2, rfftfreq

import lowrank_jax as lr
from tests.compiling import optimised, slow
from tests.fields.values import largest_array
from tests.oracles import central_difference, error, integrate

pytestmark = pytest.mark.usefixtures("usual_promotion")
M, N = 40, 34


def grids(*shape):
    axes = (np.arange(n) * 2 * np.pi / n for n in shape)
    return np.meshgrid(*axes, indexing="ij", sparse=True)


def start(*shape, rank=8):
    vectors = [1 + 0.3 * np.sin(x.ravel() + k) for k, x in enumerate(grids(*shape))]
    if len(shape) == 2:
        return lr.LowRank.from_factors(*vectors, rank=rank)
    return lr.Tucker.from_factors(1.0, vectors, rank=rank)


def burning(t, u, c):
    """A reaction that depends on time and place, and an upwind drift."""
    x, *_, z = grids(*u.shape)
    rate = c * jnp.exp(-(1 + 0.3 * jnp.cos(x + t) * jnp.sin(z)) / u)
    return rate + 0.5 * (jnp.roll(u, 1, 0) - u)


def schrodinger(t, u, c):
    return 1j * (c * u / (1 + jnp.abs(u) ** 2) + jnp.roll(u, 1, 1) + jnp.roll(u, -1, 1))


def screened(t, u, c):
    """The multiplier is infinite at one wave number, which is then overwritten."""
    (m, n), spectrum = u.shape, rfft2(u**3)
    k2 = fftfreq(m, 1 / m)[:, None] ** 2 + rfftfreq(n, 1 / n) ** 2
    return -c * u * irfft2((spectrum / k2).at[0, 0].set(0), s=u.shape)


def smoothed(t, u, c):
    """Six nonlinear filters in a row, which is too many to evaluate from the outside in."""
    for axis in (0, 1) * 3:
        u = jnp.tanh(jnp.roll(u, 1, axis) + 0.5 * u - 0.7 * jnp.roll(u, -1, axis))
    return c * u


def weno(t, u, c):
    """Burgers' equation by weights that span twelve decades."""
    left, middle, right = (jnp.roll(u**2 / 2, k, 0) for k in (1, 0, -1))
    behind = 1 / (1e-6 + (middle - left) ** 2) ** 2
    ahead = 2 / (1e-6 + (right - middle) ** 2) ** 2
    flux = (behind * (3 * middle - left) + ahead * (middle + right)) / (behind + ahead)
    return c * (jnp.roll(flux, 1, 0) - flux)


def dense_solution(field, y0, t1, c):
    slope = jax.jit(lambda t, u, _: field(t, u, c))
    return integrate(slope, 0.0, t1, np.asarray(y0.to_dense()), tolerance=1e-11)


@pytest.mark.parametrize(
    ("field", "integrator", "shape", "limit"),
    [
        optimised(burning, lr.MidpointBUG(), (M, N), 1e-6),
        slow(schrodinger, lr.ProjectorSplitting(order=2), (M, N), 1e-6),
        slow(screened, lr.AugmentedBUG(diffrax.Kvaerno3()), (M, N), 1e-5),
        slow(weno, lr.MidpointBUG(), (M, N), 1e-5),
        slow(smoothed, lr.AugmentedBUG(), (M, N), 1e-5),
        slow(burning, lr.AugmentedBUG(lr.Exponential()), (24, 3, 20), 1e-4),
    ],
)
def test_a_sampled_solve_is_the_dense_one(field, integrator, shape, limit):
    y0 = start(*shape, rank=[min(n, 8) for n in shape])
    y0 = y0.astype(complex) if field is schrodinger else y0
    sol = lr.solve(field, integrator, 0.0, 0.2, 0.01, y0, 0.8, evaluation="sampled")
    assert error(sol.ys[-1], dense_solution(field, y0, 0.2, 0.8)) < limit
    assert sol.stats["missed_share"] < limit and "missed" in str(sol)


@pytest.mark.slow
def test_a_conservation_law_in_two_parts_at_adaptive_rank_keeps_its_mass():
    def shallow_water(t, state, g):
        h, q = state
        central = lambda a: (jnp.roll(a, -1, 0) - jnp.roll(a, 1, 0)) * M / (4 * np.pi)
        return -central(q), -central(q**2 / h + g * h**2 / 2)

    y0 = start(M, N, rank=1), 0.2 * start(M, N, rank=1)
    method = lr.MidpointBUG(truncation=lr.Truncation(rtol=1e-9, max_rank=12))
    sol = lr.solve(shallow_water, method, 0, 0.3, 0.01, y0, 1.0, evaluation="sampled")
    stacked = lambda t, a, _: jnp.stack(shallow_water(t, a, 1.0))
    want = integrate(stacked, 0.0, 0.3, np.stack([y.to_dense() for y in y0]))
    assert max(error(y[-1], a) for y, a in zip(sol.ys, want)) < 1e-6
    assert sol.ys[1][-1].sum() == pytest.approx(float(y0[1].sum()), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("many", [False, True], ids=["one number", "a grid"])
def test_gradients_are_the_dense_ones(many):
    y0, weights = start(M, N), np.cos(sum(grids(M, N)))
    c = 0.8 + 0 * weights if many else 0.8
    loss = lambda u: jnp.sum(weights * u**2)

    def ours(c):
        method = lr.MidpointBUG()
        sol = lr.solve(burning, method, 0.0, 0.2, 0.02, y0, c, evaluation="sampled")
        return lr.lift(loss)(sol.ys[-1])

    def dense(c):
        term, a0 = diffrax.ODETerm(burning), y0.to_dense()
        return loss(diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.2, 0.02, a0, c).ys)

    assert error(jax.grad(ours)(c), jax.grad(dense)(c)) < 1e-3


@pytest.mark.slow
def test_the_samples_suit_the_directions_that_a_padded_start_gains():
    x, z = grids(96, 80)
    kx, kz = fftfreq(96, 1 / 96)[:, None], rfftfreq(80, 1 / 80)

    def vorticity(t, w, c):
        stream = rfft2(w) / (kx**2 + kz**2).at[0, 0].set(1)
        slope = lambda k, a: irfft2(1j * k * a)
        return slope(kx, stream) * slope(kz, rfft2(w)) - slope(kz, stream) * slope(
            kx, rfft2(w)
        )

    y0 = lr.LowRank.from_dense(np.cos(x) * np.cos(2 * z) + 0.6 * np.sin(x - z), 16)
    sol = lr.solve(
        vorticity, lr.AugmentedBUG(), 0, 1e-3, 1e-3, y0, evaluation="sampled"
    )
    assert error(sol.ys[-1], dense_solution(vorticity, y0, 1e-3, None)) < 5e-8


def test_what_no_samples_can_hold_is_told(rng):
    """The noise has full rank, and it is inside the function."""
    noise = jnp.asarray(rng.normal(size=(M, N)))
    field = lambda t, u, noise: jnp.sin(noise * u)
    y0 = lr.LowRank.from_dense(rng.normal(size=(M, N)), 2)
    with pytest.warns(RuntimeWarning, match='missed.*evaluation="exact"'):
        sol = lr.solve(field, lr.BUG(), 0, 0.2, 0.1, y0, noise, evaluation="sampled")
    assert 0.01 < sol.stats["missed_share"] <= sol.stats["lost_share"]


@pytest.mark.slow
def test_a_train_of_sixteen_axes_and_its_gradient(rng):
    """The solution of y′ = −c tanh(y) is arsinh(exp(−ct) sinh(y₀))."""
    x = np.linspace(0, 3, 7)
    vectors = [1 + 0.05 * np.sin(x[: 5 + k % 3] + k) for k in range(16)]
    y0, at = (
        lr.TensorTrain.from_vectors(vectors, 5),
        tuple(rng.integers(5, size=(16, 9))),
    )
    field = lambda t, y, c: -c * jnp.tanh(y)
    exact = lambda c: jnp.arcsinh(jnp.exp(-0.2 * c) * jnp.sinh(y0[at]))

    def ours(c):
        return lr.solve(field, lr.ProjectorSplitting(order=2), 0, 0.2, 0.02, y0, c).ys[
            -1
        ][at]

    value, slope = jax.jvp(ours, (0.8,), (1.0,))
    assert error(value, exact(0.8)) < 1e-5
    assert error(slope, central_difference(exact, 0.8)) < 1e-4


@pytest.mark.parametrize("field", [burning, screened, slow(smoothed)])
def test_a_large_grid_is_sampled_by_default(field):
    report = lr.explain(field, start(2048, 1024), 0.8)
    assert report.sampled and not report.in_blocks
    assert "test_sampling.py" in report.sampled[0]
    assert report.memory[0] < report.memory[1] / 8


def test_a_small_grid_stays_exact_and_any_can_be_made_so():
    for y0, evaluation in (start(M, N), None), (start(2048, 1024), "exact"):
        report = lr.explain(burning, y0, 0.8, evaluation=evaluation)
        assert report.in_blocks and not report.sampled


def test_the_activations_of_a_network_stay_exact(rng):
    data = jnp.asarray(rng.normal(size=(1500, 64)))
    field = lambda t, w, _: -jax.grad(lambda w: jnp.tanh(data @ w).sum())(w)
    report = lr.explain(field, start(64, 512))
    assert report.in_blocks and not report.sampled


def test_a_product_whose_rank_exceeds_the_grid_is_not_multiplied_out():
    y0 = start(64, 48, rank=12)
    run = lambda y: lr.solve(screened, lr.BUG(), 0.0, 0.1, 0.1, y, 0.8).ys
    assert largest_array(run, y0) < 16 * y0.size


def test_explain_takes_trains_of_any_size():
    train = lambda d, n: lr.TensorTrain.from_vectors([np.ones(n)] * d, rank=2)
    field = lambda t, y, _: jnp.tanh(y)
    assert "`tanh` on samples" in str(lr.explain(field, train(20, 8)))
    assert "`tanh` on the full array" in str(lr.explain(field, train(3, 8)))
    h = lr.SumOfProducts([(1.0, {0: np.eye(8)})])
    assert "e+362 dense" in str(lr.explain(lambda t, y, h: h(y), train(400, 8), h))


def test_evaluation_is_checked():
    with pytest.raises(ValueError, match="`evaluation`.*sampled.*fast"):
        lr.solve(burning, lr.BUG(), 0, 1, 0.1, start(M, N), 0.8, evaluation="fast")


def test_a_sampled_solve_lowers_for_cuda_without_the_host():
    def end(y0):
        return lr.solve(burning, lr.BUG(), 0, 1, 0.1, y0, 0.8, throw=False).ys

    traced = jax.jit(end).trace(start(2048, 1024))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "getrf" in text  # it chooses samples
    assert "callback" not in text and "lowrank_jax_host" not in text
