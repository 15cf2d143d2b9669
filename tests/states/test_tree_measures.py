"""What is measured on trains and trees, and their slices and permutations, against NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import lowrank_jax as lr
from tests.compiling import slow
from tests.networks import (
    BINARY,
    PLUS,
    SHAPE,
    TRAIN,
    WIDE,
    X,
    Z,
    draw,
    from_dense,
    from_vectors,
    matrix,
    miss,
    outer,
)

TREES = [TRAIN, slow(BINARY), WIDE]


def members(full, tree):
    """The arrays along the first axis as one state, as a solve saves them."""
    return jax.tree.map(
        lambda *xs: jnp.stack(xs), *(from_dense(a, tree, 99) for a in full)
    )


def unfolded(a, axes):
    front = np.moveaxis(a, axes, range(len(axes)))
    return front.reshape(np.prod(front.shape[: len(axes)]), -1) / np.linalg.norm(a)


def entropy(a, axes):
    return scipy.stats.entropy(np.linalg.svd(unfolded(a, axes), compute_uv=False) ** 2)


def correlations(a, b, full):
    on = lambda own, k: matrix([(1, {k: own[k]})], full.shape)
    v, axes = full.ravel(), range(full.ndim)
    return [[np.vdot(v, on(a, i) @ (on(b, j) @ v)) for j in axes] for i in axes]


@pytest.mark.parametrize("tree", TREES)
def test_measurements_of_all_members_under_jit(rng, tree):
    full = draw(rng, 2, *SHAPE)
    a, b = ([draw(rng, n, n) for n in SHAPE] for _ in range(2))
    ys = members(full, tree)
    measure = lambda y: (
        lr.correlation(a, b, y),
        y.entropy(),
        y.density_matrix((2, 0, -1)),
    )
    below = [np.flatnonzero(x) for x in ys._network.layout.axes_below[:-1]]
    for own, pairs, entropies, density in zip(full, *jax.jit(measure)(ys), strict=True):
        rows = unfolded(own, (2, 0, 4))
        assert miss(pairs, correlations(a, b, own)) < 1e-13
        assert miss(entropies, [entropy(own, axes) for axes in below]) < 1e-13
        assert density.shape == (36, 36) and miss(density, rows @ rows.conj().T) < 1e-13


def test_correlations_of_the_other_formats(rng):
    full, a, b = rng.normal(size=(3, 3, 3)), draw(rng, 3, 3), draw(rng, 3, 3)
    for y in full, lr.Tucker.from_dense(full, 3):
        assert (
            miss(lr.correlation(a, b, y), correlations([a] * 3, [b] * 3, full)) < 1e-13
        )


def test_a_long_padded_cat_state_with_a_norm_out_of_range():
    d, weights = 300, np.array([0.36, 0.64])
    ends = (from_vectors([1e3 * x] * d, TRAIN) for x in np.eye(2))
    cat = from_dense(0.6 * next(ends) + 0.8j * next(ends), TRAIN, 3)
    assert miss(cat.entropy(), [scipy.stats.entropy(weights)] * (d - 1)) < 1e-12
    assert miss(cat.density_matrix(7), np.diag(weights)) < 1e-12
    assert miss(lr.correlation(Z, Z, cat.normalised()), np.ones((d, d))) < 1e-12
    rows = np.asarray(cat.sample(jax.random.key(0), 1500))
    assert (rows == rows[:, :1]).all() and abs(rows.mean() - 0.64) < 0.04


@pytest.mark.slow
def test_derivatives_of_measurements(rng, usual_promotion):
    start, change = draw(rng, 2, 2, 2, 2, 2)

    def measured(s):
        y = from_dense(start + s * change, TRAIN, 4)
        mixed = lr.correlation(X, Z, y)[0, 2] + y.density_matrix((3, 1))[0, 3]
        return y.entropy()[1] + mixed.real + mixed.imag

    slope = (measured(1e-5) - measured(-1e-5)) / 2e-5
    assert jax.jit(jax.grad(measured))(0.0) == pytest.approx(slope, rel=1e-7)


@pytest.mark.parametrize(
    ("tree", "power"),
    [(TRAIN, 1), (WIDE, 2), slow(TRAIN, 2), slow(BINARY, 2), slow(WIDE, 1)],
)
def test_samples_have_the_joint_distribution(rng, tree, power):
    full = draw(rng, 2, *SHAPE) if power == 2 else rng.exponential(size=(2, *SHAPE))
    found = members(full, tree).sample(jax.random.key(1), 20_000, power)
    for own, rows in zip(np.abs(full) ** power, np.asarray(found), strict=True):
        counts = np.bincount(np.ravel_multi_index(rows.T, SHAPE), minlength=own.size)
        expected = 20_000 * own.ravel() / own.sum()
        assert scipy.stats.chisquare(counts, expected).pvalue > 1e-3


def test_samples_of_no_distribution_warn():
    y = from_vectors([[1.0, -0.5], PLUS], TRAIN)
    with pytest.warns(RuntimeWarning, match="follow no distribution"):
        y.sample(jax.random.key(0), 10, power=1).block_until_ready()
        jax.effects_barrier()


@pytest.mark.parametrize("tree", TREES)
def test_slices_and_permutations_stay_factored(rng, tree):
    full = draw(rng, 2, *SHAPE)
    ys = members(full, tree)
    moved = lambda y: (
        y[:, 1, :, ::-2],
        y[0][:, :, 3],
        y[1].transpose(),
        y.swapaxes(1, -2),
        y[0].transpose(2, 4, 0, 3, 1),
    )
    for found, exact in zip(jax.jit(moved)(ys), moved(full), strict=True):
        assert type(found) is type(ys) and found.shape == exact.shape
        assert miss(found, exact) < 1e-13


@pytest.mark.slow
def test_every_order_of_a_train_of_low_rank(rng):
    ranks, shape = (1, 2, 1, 3, 1), (3, 1, 4, 5)
    y = lr.TensorTrain.from_cores([draw(rng, *x) for x in zip(ranks, shape, ranks[1:])])
    for order in itertools.permutations(range(4)):
        exact = np.transpose((2 * y + 1).to_dense(), order)
        assert miss((2 * y + 1).transpose(order), exact) < 1e-13


def test_a_long_train_is_permuted_at_the_least_rank(rng):
    d, index = 40, rng.integers(2, size=(40, 6))
    ranks = [1, *[2] * (d - 1), 1]
    y = lr.TensorTrain.from_cores(
        [draw(rng, a, 2, b) for a, b in zip(ranks, ranks[1:])]
    )
    product, swap = from_vectors(draw(rng, d, 2), TRAIN), np.r_[:3, 30, 4:30, 3, 31:d]
    cases = (y, swap, 8), (product, rng.permutation(d), 1)
    for old, order, rank in cases:
        new = old.transpose(order)
        assert max(new.rank) == rank
        assert miss(new[tuple(index[order])], old[tuple(index)]) < 1e-12


def test_a_train_of_one_axis(rng, tmp_path):
    v, a = draw(rng, 3), draw(rng, 3, 3)
    lr.save(tmp_path / "y.npz", lr.TensorTrain.from_vectors([v], 4))
    made = lr.load(tmp_path / "y.npz"), lr.TensorTrain.from_dense(v, rtol=1e-3)
    for y in *made, lr.TensorTrain.from_cores([v[None, :, None]]):
        assert y.rank == () and miss(y, v) < 1e-15 and "3" in repr(y)
    assert miss(lr.expect(a, y), np.vdot(v, a @ v)) < 1e-14 and y.entropy().shape == (
        0,
    )
    assert miss(y.density_matrix(0), outer([v, v.conj()]) / np.vdot(v, v)) < 1e-14


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda y: y.density_matrix((0, 0)), "repeated axis"),
        (lambda y: y.density_matrix(3), "out of bounds"),
        (lambda y: y.density_matrix(()), "at least one axis"),
        (lambda y: y.sample(0, 5), "`key` must be"),
        (lambda y: y.sample(jax.random.key(0), 0), "`n` must be"),
        (lambda y: y.sample(jax.random.key(0), 5, 3), "`power` must be 1 or 2"),
        (lambda y: (1j * y).sample(jax.random.key(0), 5, 1), "needs a real state"),
        (lambda y: lr.correlation(X, np.eye(3), y), "`b` must be square and fit"),
        (lambda y: lr.correlation(y, X, X), "`a` is a state"),
        (lambda y: y.transpose(1, 0), "needs all 3 axes"),
        (lambda y: jax.tree.map(lambda x: x[None], y).swapaxes(0, 1), "stay in front"),
        (lambda y: from_vectors([PLUS], (0,)), "two axes or more"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(from_vectors([PLUS] * 3, TRAIN))
