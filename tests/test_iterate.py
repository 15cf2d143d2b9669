"""`lr.iterate`, against the same stepper on dense arrays."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.fft import irfft2, rfft2

import lowrank_jax as lr
from tests.compiling import slow
from tests.models import state
from tests.oracles import error, normal

pytestmark = pytest.mark.usefixtures("usual_promotion")
M, N = 48, 40
X, Z = np.arange(M)[:, None] * 2 * np.pi / M, np.arange(N) * 2 * np.pi / N
BUMP = 0.5 * np.sin(X) * np.cos(Z) + 0.1 * np.cos(2 * X) * np.exp(np.sin(Z))
# An implicit Euler step of diffusion, computed beforehand as a full array.
DAMPING = 1 / (
    1
    + 0.01
    * (np.fft.fftfreq(M, 1 / M)[:, None] ** 2 + 2 * np.fft.rfftfreq(N, 1 / N) ** 2)
)


def allen_cahn(u, c=1.0):
    return irfft2(DAMPING * rfft2(u + 0.1 * (c * u - u**3)))


def repeated(step, y, count):
    for _ in range(count):
        y = step(y)
    return y


def test_a_map_may_move_the_state_out_of_both_its_bases(rng):
    a, b = (normal(rng, n, n, dtype=complex) / n**0.5 for n in (9, 7))
    step, y0 = lambda y: a @ y.conj() @ b, state(rng, (9, 7), 2, complex)
    sol = lr.iterate(step, y0, 5, saveat=diffrax.SaveAt(ts=[0, 2, 5]))
    assert sol.ts.tolist() == [0, 2, 5] and sol.stats["lost_share"] < 1e-12
    for y, count in zip(sol.ys, (0, 2, 5)):
        assert error(y, repeated(step, y0.to_dense(), count)) < 1e-12


@pytest.mark.parametrize("evaluation", ["sampled", slow(None)])
def test_a_step_is_cut_as_by_the_svd_and_the_loss_is_estimated(evaluation):
    def truncated_step(a):
        u, s, vh = np.linalg.svd(allen_cahn(a))
        return u[:, :6] * s[:6] @ vh[:6]

    sol = lr.iterate(
        allen_cahn, lr.LowRank.from_dense(BUMP, 6), 8, evaluation=evaluation
    )
    want = repeated(allen_cahn, BUMP, 8)
    found, by_svd = error(sol.ys[-1], want), repeated(truncated_step, BUMP, 8)
    assert found == pytest.approx(error(by_svd, want), rel=1e-3)
    assert found / 5 < sol.stats["lost_share"] < 5 * found


ROWS, COLUMNS = np.arange(400)[:, None], np.arange(300)
K2 = np.fft.fftfreq(400, 1 / 400)[:, None] ** 2 + np.fft.rfftfreq(300, 1 / 300) ** 2
DISC = (ROWS - 250) ** 2 + (COLUMNS - 71) ** 2 < 4
ISOLATED = {
    "wave numbers": lambda u: irfft2(rfft2(u**3) / (1 + 1e-3 * K2)),
    "a point": lambda u: jnp.exp(u + 3 * (ROWS == 133) * (COLUMNS == 210)),
    "a full mask": lambda u: jnp.where(DISC, 5, u**2),
}


@pytest.mark.parametrize("name", ["wave numbers", slow("a point"), slow("a full mask")])
def test_features_of_a_few_entries_are_sampled(name):
    """Evenly spread samples would meet none of them."""
    x, z = ROWS * 2 * np.pi / 400, COLUMNS * 2 * np.pi / 300
    a0 = 0.4 * np.cos(20 * x) * np.cos(7 * z)
    y0 = lr.LowRank.from_dense(a0, 12)
    sol = lr.iterate(ISOLATED[name], y0, 1, evaluation="sampled")
    assert error(sol.ys[-1], ISOLATED[name](a0)) < 1e-10


@pytest.mark.slow
def test_a_miss_in_the_first_step_alone_is_told(rng):
    noise = rng.normal(size=(M, N))
    step = lambda y: (jnp.tanh(y[0] + (y[1] == 0) * noise), y[1] + 1)
    with pytest.warns(RuntimeWarning, match="missed"):
        lr.iterate(step, (lr.LowRank.from_dense(BUMP, 12), 0), 40, evaluation="sampled")


@pytest.mark.slow
def test_a_counter_stays_whole():
    weights = jnp.array([2.0, -3.0, 5.0])
    step = lambda y: (weights[y[1]] * y[0], y[1] + 1)
    y, count = lr.iterate(step, (lr.LowRank.from_dense(BUMP, 6), 0), 3).ys
    assert count[-1] == 3 and error(y[-1], -30 * BUMP) < 1e-12


@pytest.mark.slow
def test_channels_at_adaptive_rank():
    step = lambda u: allen_cahn(u) + 0.1 * u[::-1]
    a0, cut = np.stack([BUMP, BUMP[::-1] ** 2]), lr.Truncation(rtol=1e-7, max_rank=28)
    y0 = lr.Tucker.from_dense(a0, rtol=1e-12)
    sol = lr.iterate(step, y0, 5, truncation=cut, evaluation="sampled")
    want = repeated(step, a0, 5)
    assert error(sol.ys[-1], want) < 1e-6
    needed = lr.Tucker.from_dense(want, rtol=1e-7).rank
    np.testing.assert_allclose(sol.ranks[-1], needed, atol=2)


@pytest.mark.slow
def test_parts_and_plain_arrays():
    def step(y):
        u, total = y["u"], y["total"]
        return {"u": allen_cahn(u, 1 - total), "total": total + jnp.mean(u**2)}

    sol = lr.iterate(step, {"u": lr.LowRank.from_dense(BUMP, 12), "total": 0.0}, 4)
    want = repeated(step, {"u": BUMP, "total": 0.0}, 4)
    assert error(sol.ys["u"][-1], want["u"]) < 1e-7
    assert sol.ys["total"][-1] == pytest.approx(float(want["total"]), rel=1e-8)


@pytest.mark.slow
def test_a_batch_of_gradients_through_samples():
    y0, cs = lr.LowRank.from_dense(BUMP, 10), jnp.array([0.5, 1.5])

    def ours(c):
        step = lambda u: allen_cahn(u, c)
        return lr.iterate(step, y0, 4, evaluation="sampled").ys[-1][9, 20]

    dense = lambda c: repeated(lambda u: allen_cahn(u, c), BUMP, 4)[9, 20]
    assert error(*(jax.vmap(jax.grad(f))(cs) for f in (ours, dense))) < 1e-5


@pytest.mark.slow
def test_the_gradient_in_the_start():
    step = lambda u: jnp.roll(u, 1, 0) + 0.1 * jnp.sin(u)
    ours = lambda a: lr.iterate(step, lr.LowRank.from_dense(a, 8), 3).ys[-1].sum()
    dense = lambda a: repeated(step, a, 3).sum()
    assert error(jax.grad(ours)(BUMP), jax.grad(dense)(BUMP)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("tree", [None, ((0, 2), 1)], ids=["train", "tree"])
def test_trains_and_trees(tree):
    vectors = [1 + 0.3 * np.sin(np.linspace(0, 3, n) + n) for n in (12, 9, 11)]
    kind, layout = (lr.Tree, [tree]) if tree else (lr.TensorTrain, [])
    y0 = kind.from_vectors(vectors, *layout, rank=6)
    step = lambda y: 0.9 * jnp.roll(y, 1, 1) + 0.1 * jnp.tanh(y)
    sol = lr.iterate(step, y0, 4, evaluation="sampled")
    found = error(sol.ys[-1], repeated(step, y0.to_dense(), 4))
    assert found < 1e-6 and found / 5 < sol.stats["lost_share"] < 5 * found


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"steps": -1}, ValueError, "`steps`.*-1"),
        ({"steps": 2.5}, ValueError, "`steps`.*2.5"),
        ({"step": 3}, TypeError, "`step`"),
        ({"step": lambda u: u[1:]}, ValueError, r"`step`.*\(48, 40\).*\(47, 40\)"),
        ({"saveat": diffrax.SaveAt(ts=[0.5])}, ValueError, "whole numbers"),
        ({"saveat": diffrax.SaveAt(dense=True)}, ValueError, "steps=True"),
        ({"y0": (np.ones(3), np.zeros(2, np.uint32))}, TypeError, "`y0`.*fold_in"),
        ({"truncation": 1e-3}, TypeError, "`truncation`"),
    ],
)
def test_bad_input(changes, kind, message):
    given = {"step": allen_cahn, "y0": lr.LowRank.from_dense(BUMP, 6), "steps": 2}
    with pytest.raises(kind, match=message):
        lr.iterate(**given | changes)


def test_a_map_that_reads_an_entry_of_a_train():
    y0 = lr.TensorTrain.from_vectors([np.array([0.5, 0.8, 1.1])] * 3)
    a0 = np.asarray(y0.to_dense())
    end = lr.iterate(lambda y: y * y[1, 1, 1], y0, 1).ys[-1]
    np.testing.assert_allclose(end.to_dense(), a0 * a0[1, 1, 1], rtol=1e-12)
