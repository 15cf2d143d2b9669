import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.oracles import central_difference, error, normal, orthonormal

TIMES = np.linspace(0, 0.4, 5)


def series(rng, shape=(9, 7), ranks=(2, 2), dtype=float):
    """Snapshots of exactly these ranks, whose bases all move."""
    lines = [normal(rng, 2, n, r, dtype=dtype) for n, r in zip(shape, ranks)]
    core = normal(rng, *ranks, dtype=dtype)

    def at(t):
        a = core
        for start, slope in lines:
            a = np.tensordot(a, start + t * slope, (0, 1))
        return a

    return np.stack([at(t) for t in TIMES])


def test_exact_and_shaped_like_a_solve(rng):
    data = series(rng)
    got = lr.track(data, 2)
    assert isinstance(got.ys, lr.LowRank) and error(got.ys, data) < 1e-13
    assert got.ts.tolist() == [0, 1, 2, 3, 4] and got.ranks.tolist() == [2] * 5
    assert got.stats["num_steps"] == 4 and "successful" in repr(got)
    solved = jax.eval_shape(
        lambda y: lr.solve(lambda t, y, _: y, lr.BUG(), 0, 1, 1, y), got.ys[0]
    )
    assert jax.tree.structure(got) == jax.tree.structure(solved)


def test_the_lost_norm_is_the_last_error(rng):
    data = series(rng)
    for snapshots in data, jnp.asarray(data):
        got = lr.track(snapshots, 1)
        expected = np.linalg.norm(got.ys[-1].to_dense() - data[-1])
        assert got.stats["lost_norm"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("integrator", [lr.BUG(), lr.ProjectorSplitting()])
def test_exact_on_complex_tensors(rng, integrator):
    data = series(rng, (5, 6, 4), (2, 3, 2), complex)
    got = lr.track(data, (2, 3, 2), integrator)
    assert error(got.ys, data) < 1e-12 and got.ranks.shape == (5, 3)


def test_inexact_data_follow_the_paper(rng):
    data = series(rng) + 0.1 * normal(rng, 5, 9, 7)
    u, s, vh = np.linalg.svd(data[0])
    u, v, y = u[:, :2], vh[:2].T, u[:, :2] * s[:2] @ vh[:2]
    for change in np.diff(data, axis=0):
        a = y + change
        u, v = np.linalg.qr(a @ v)[0], np.linalg.qr(a.T @ u)[0]
        y = u @ u.T @ a @ v @ v.T
    assert error(lr.track(data, 2).ys[-1], y) < 1e-13


def test_every_source_gives_the_same(rng, tmp_path):
    data = series(rng) + 0.1 * normal(rng, 5, 9, 7)
    np.save(path := tmp_path / "data.npy", data)

    def one_buffer():
        buffer = np.empty((9, 7))
        for a in data:
            buffer[:] = a
            yield buffer

    expected = lr.track(data, 2).ys
    mapped = np.load(path, mmap_mode="r")
    for source in path, mapped, list(data), one_buffer(), jnp.asarray(data):
        assert error(lr.track(source, 2).ys, expected) < 1e-13


def test_stream_holds_two_snapshots_and_compiles_once(rng, caplog):
    data, alive, most = series(rng), weakref.WeakValueDictionary(), []
    lr.track(data[:2], 2)

    def stream():
        for k in range(20):
            alive[k] = snapshot = jnp.asarray(data[k % 5])
            most.append(len(alive))
            yield snapshot

    with jax.log_compiles():
        lr.track(stream(), 2)
    assert max(most) == 2
    assert not [m for m in caplog.messages if "jit(_next)" in m]
    caplog.clear()
    with jax.log_compiles():
        lr.track(stream(), 2)
    assert not [m for m in caplog.messages if m.startswith("Compiling")]


def test_factored_snapshots(rng):
    u, v = orthonormal(rng, 9, 2), orthonormal(rng, 7, 2)
    states = [lr.LowRank(u, s, v) for s in normal(rng, 3, 2, 2)]
    stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *states)
    assert error(lr.track(states, 2).ys, stacked) < 1e-13


def test_rank_adapts_and_says_when_it_cannot(rng):
    u, v = orthonormal(rng, 9, 4), orthonormal(rng, 7, 4)
    # Each new direction is coupled to the last, so that a step can see it.
    core = np.diag([4.0, 3, 2, 1]) + np.eye(4, k=1) + np.eye(4, k=-1)
    data = np.stack([u[:, :r] @ core[:r, :r] @ v[:, :r].T for r in (1, 2, 3, 2, 3, 4)])
    integrator = lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-10, max_rank=3))
    got = lr.track(data, 1, integrator)
    assert got.ranks.tolist() == [1, 2, 3, 2, 3, 3]
    assert error(got.ys[:5], data[:5]) < 1e-13
    assert got.stats["max_rank_time"] == 5 and "max_rank" in repr(got)
    dropped = np.linalg.svd(core, compute_uv=False)[-1]
    np.testing.assert_allclose(got.stats["dropped_norm"], dropped)


def test_gradient_under_jit(rng):
    data, (noise, weights) = series(rng), normal(rng, 2, 5, 9, 7)

    def loss(a):
        return jnp.sum(weights * lr.track(data + a * noise, 2).ys.to_dense())

    slope = jax.jit(jax.grad(loss))(0.1)
    np.testing.assert_allclose(slope, central_difference(loss, 0.1), rtol=1e-7)


def test_the_gradient_in_data_that_are_followed_closely_is_whole(rng):
    data, weights = series(rng), normal(rng, 5, 9, 7)
    loss = lambda a: jnp.sum(weights * lr.track(a, 3).ys.to_dense())
    assert error(jax.jit(jax.grad(loss))(data), weights) < 1e-12


def test_one_snapshot_in_single_precision(rng):
    data = series(rng)[:1].astype(np.float32)
    got = lr.track(jnp.asarray(data), 3)
    assert got.ys.dtype == np.float32 and error(got.ys, data) < 1e-5


def test_nan_in_the_data(rng):
    data = series(rng)
    data[3, 1, 1] = np.nan
    for source in data, jnp.asarray(data):
        with pytest.raises(ValueError, match="snapshot 3.*NaN"):
            lr.track(source, 2)
    got = lr.track(data, 2, throw=False)
    assert got.result == lr.RESULTS.not_finite and got.ts[4] == np.inf
    assert error(got.ys[:3], data[:3]) < 1e-13


def test_symmetry_is_checked_on_every_snapshot(rng):
    x = normal(rng, 6) + TIMES[:, None] * normal(rng, 6)
    data, integrator = x[:, :, None] * x[:, None], lr.BUG(symmetry="symmetric")
    assert error(lr.track(data, 1, integrator).ys, data) < 1e-13
    data[2, 0, 1] += 0.1
    with pytest.raises(ValueError, match="t = 2.*symmetry"):
        lr.track(data, 1, integrator)


def test_bad_input(rng, tmp_path):
    data = series(rng)
    (tmp_path / "data.csv").write_text("1,2\n")
    for args, cause in [
        ((data[0], 2), r"time axis.*\(9, 7\)"),
        ((iter([]), 2), "empty"),
        ((3.0, 2), "iterable"),
        ((list(data[0]), 2), "two axes"),
        ((data, 8), "`rank`.*7"),
        (([data[0], data[1].T], 2), r"\(9, 7\).*snapshot 1.*\(7, 9\)"),
        (([data[0], 1j * data[1]], 2), "complex128"),
        ((tmp_path / "data.csv", 2), "not a .npy"),
        ((data, 2, lr.BUG), "`integrator`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            lr.track(*args)


def test_big_endian_data(rng):
    data = np.arange(1.0, 4)[:, None, None] * np.outer(*rng.normal(size=(2, 5)))
    assert error(lr.track(data.astype(">f8"), 1).ys, data) < 1e-13
