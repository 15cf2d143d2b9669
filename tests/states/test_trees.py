"""Trains and trees as values, against NumPy on the full array."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorly
import tensorly.decomposition

import lowrank_jax as lr
from tests.compiling import slow
from tests.networks import (
    BINARY,
    SHAPE,
    TRAIN,
    WIDE,
    draw,
    from_dense,
    from_vectors,
    miss,
    outer,
)

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("tree", [TRAIN, slow(BINARY), slow(WIDE)])
def test_values_agree_with_the_full_array(rng, tree):
    a, b, w = draw(rng, *SHAPE), draw(rng, *SHAPE), draw(rng, 5, 4)
    y, z = from_dense(a, tree, 99), from_dense(b, tree, 99)
    pairs = [
        (y, a),
        (lr.norm(y), np.linalg.norm(a)),
        (lr.vdot(y, z), np.vdot(a, b)),
        (y[1, :, 2, -1, ::2], a[1, :, 2, -1, ::2]),
        (y[[0, 2], 1, :, 0, [1, 2]], a[[0, 2], 1, :, 0, [1, 2]]),
        (y.sum(), a.sum()),
        (y.sum((0, 2)), a.sum((0, 2))),
        (y.mean((0, 1, 3, 4)), a.mean((0, 1, 3, 4))),
        (y.real, a.real),
        (2j * y.conj() - z + 1, 2j * a.conj() - b + 1),
        (lr.apply(w, y, 2), np.einsum("ij,abjcd->abicd", w, a)),
    ]
    for found, exact in pairs:
        assert found.shape == exact.shape and miss(found, exact) < 1e-13
    assert lr.norm(y - (1 + 1e-9) * y) == pytest.approx(
        1e-9 * np.linalg.norm(a), rel=1e-5
    )


@pytest.mark.parametrize("tree", [TRAIN, slow(BINARY)])
def test_truncation_keeps_its_bound(rng, tree):
    a = sum(10.0**-k * outer([draw(rng, n) for n in SHAPE]) for k in range(6))
    y = from_dense(a, tree, rtol=1e-2)
    assert 1e-5 < miss(y, a) < 1e-2 and max(y.rank) < 5
    again = from_dense(from_dense(a, tree, 99), tree, rtol=1e-2)
    assert 1e-5 < miss(again, a) < 1e-2 and max(again.rank) < 5
    exact = np.linalg.svd(a.reshape(3, -1), compute_uv=False)
    np.testing.assert_allclose(
        from_dense(a, tree, 99).singular_values()[0], exact, rtol=1e-10
    )


def test_ranks_are_capped_and_vectors_padded(rng):
    vectors = [draw(rng, n) for n in SHAPE]
    train, tree = (from_vectors(vectors, own, 5) for own in (TRAIN, BINARY))
    assert train.rank == (3, 5, 5, 3) and tree.rank == (3, 2, 4, 2, 3, 5, 5, 5)
    assert lr.TensorTrain.from_vectors(vectors, (1, 9, 2, 3)).rank == (1, 2, 2, 3)
    assert tree.tree == BINARY
    assert max(miss(y, outer(vectors)) for y in (train, tree)) < 1e-14


def test_tensorly_both_ways(rng):
    a = rng.normal(size=SHAPE)
    theirs = tensorly.decomposition.tensor_train(a, [1, 2, 3, 3, 2, 1])
    y = lr.TensorTrain.from_cores(theirs)
    assert y.rank == (2, 3, 3, 2) and miss(y, tensorly.tt_to_tensor(theirs)) < 1e-14
    cores = [np.asarray(x) for x in (1e30 * y).to_cores()]
    assert (
        miss(tensorly.tt_to_tensor(cores), 1e30 * tensorly.tt_to_tensor(theirs)) < 1e-14
    )


def test_any_gauge_keeps_its_digits(rng):
    cores = [draw(rng, *shape) for shape in ((1, 3, 3), (3, 4, 3), (3, 3, 1))]
    a, scales = tensorly.tt_to_tensor(cores), np.array([1e-20, 1, 1e20])
    cores[:2] = cores[0] * scales, cores[1] / scales[:, None, None]
    assert (
        miss(lr.TensorTrain.from_cores(cores).normalised(), a / np.linalg.norm(a))
        < 1e-13
    )


def test_expect_on_every_format(rng):
    a, w = draw(rng, 3, 3, 3, 3), draw(rng, 3, 3)
    exact = [
        np.vdot(a, np.moveaxis(np.tensordot(w, a, (1, k)), 0, k)) for k in range(4)
    ]
    for y in a, from_dense(a, None, 9), from_dense(a, ((0, 2), (1, 3)), 9):
        assert miss(lr.expect(w, y), exact) < 1e-13
        assert (
            miss(lr.expect([w, 2 * w, 0 * w, w], y), np.multiply(exact, [1, 2, 0, 1]))
            < 1e-13
        )


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
def test_a_thousand_sites_stay_in_range(dtype):
    d, tolerance = 1000, 3e3 * float(np.finfo(dtype).eps)
    ones = lr.TensorTrain.from_vectors([np.ones(64, dtype)] * d, 2)
    uniform = lr.TensorTrain.from_vectors([np.full(64, 1 / 64, dtype)] * d, 2)
    assert ones.log_norm() == pytest.approx(d * np.log(8), rel=tolerance)
    assert uniform.log_norm() == pytest.approx(-d * np.log(8), rel=tolerance)
    for value in (
        uniform.sum(),
        lr.vdot(ones, uniform),
        ones[(3,) * d],
        lr.norm(ones.normalised()),
    ):
        assert value == pytest.approx(1, rel=tolerance)
    assert "1000 axes of size 64" in repr(ones)


@pytest.mark.parametrize("tree", [TRAIN, slow((((0, 1), (2, 3)), ((4, 5), (6, 7))))])
def test_from_function_on_a_grid_too_large_to_sample(rng, tree):
    grids = [np.linspace(0, 1, n) for n in range(12, 20)]
    fn = lambda *xs: (
        1 / (1 + sum((k + 1) * x for k, x in enumerate(xs)) / 8) + 1j * xs[0] * xs[7]
    )
    options = {"rtol": 1e-8} | ({"tree": tree} if tree else {})
    y = (lr.Tree if tree else lr.TensorTrain).from_function(fn, *grids, **options)
    index = tuple(rng.integers(len(x), size=50) for x in grids)
    assert max(y.rank) < 14
    assert miss(y[index], fn(*(x[i] for x, i in zip(grids, index)))) < 1e-7


def test_from_function_that_is_negligible_at_nearly_every_point(rng):
    """In single precision, the root mean square of this Gaussian is below the range."""
    d, x = 60, np.linspace(-12, 12, 25, dtype=np.float32)
    pairs = lambda xs: sum(a * b for a, b in zip(xs, xs[1:]))
    fn = lambda *xs: np.exp(pairs(xs) / 4 - sum(a * a for a in xs))
    y = lr.TensorTrain.from_function(fn, *[x] * d, rank=5)
    index = 12 + rng.choice([-1, 0, 1], (d, 8), p=[0.1, 0.8, 0.1])
    assert np.allclose(y[tuple(index)], fn(*x[index]), rtol=1e-2, atol=0)


@pytest.mark.parametrize("tree", [TRAIN, slow(((0, 1, 2), (3, (4, 5))))])
def test_from_function_warns_if_it_saw_only_zeros(tree):
    grids, options = [np.arange(30.0)] * 6, {"tree": tree} if tree else {}
    spike = lambda *xs: 1.0 * (sum((x - 3) ** 2 for x in xs) == 0)
    with pytest.warns(RuntimeWarning, match="was zero at about") as caught:
        (lr.Tree if tree else lr.TensorTrain).from_function(spike, *grids, **options)
    assert caught[0].filename == __file__


def test_leading_axes(rng):
    vectors = jnp.asarray(draw(rng, 4, 3, 2))
    ys = jax.vmap(lambda x: lr.TensorTrain.from_vectors(x, 2))(vectors)
    full = np.stack([outer(np.asarray(x)) for x in vectors])
    assert ys.shape == full.shape and isinstance(ys[1:], lr.TensorTrain)
    assert (
        miss(ys[2], full[2]) < 1e-14 and miss(ys[:, 1, :, 0], full[:, 1, :, 0]) < 1e-14
    )
    assert miss(lr.norm(ys), np.linalg.norm(full.reshape(4, -1), axis=1)) < 1e-14


def test_files(rng, tmp_path):
    vectors = [np.arange(1.0, n + 1) for n in SHAPE]
    states = [from_vectors(vectors, tree, 2) for tree in (TRAIN, WIDE)]
    lr.save(tmp_path / "y.npz", states)
    for path in tmp_path / "y.npz", DATA / "v2_networks.npz":
        for old, new in zip(states, lr.load(path), strict=True):
            assert jax.tree.structure(old) == jax.tree.structure(new)
            assert miss(new, outer(vectors)) < 1e-15


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: from_vectors([np.ones(2)] * 3, (0, (1, 1))), "`tree` must name each"),
        (lambda: from_vectors([np.ones(2)] * 3, "012"), "`tree` must be nested"),
        (lambda: from_vectors([np.ones(2), np.eye(2)], None), "`vectors` must be"),
        (
            lambda: from_vectors([np.ones(2)] * 3, None, (2, 2, 2)),
            "each of the 2 edges",
        ),
        (lambda: from_dense(np.ones((2, 2)), None), "`rank`, `rtol` or both"),
        (lambda: from_dense(np.full((2, 2), np.nan), None, 1), "`a` must be finite"),
        (
            lambda: lr.TensorTrain.from_cores([np.ones((1, 2, 2))] * 2),
            "`cores` of shape",
        ),
        (
            lambda: from_vectors([np.ones(9)] * 999, None).to_dense(),
            "needs about 1e954 B",
        ),
        (
            lambda: lr.expect(np.eye(2), from_vectors([[1, 2], [1, 2, 3]], None)),
            "every axis",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
