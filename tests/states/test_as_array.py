"""A state indexes and prints as the array that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax import _summary as summary
from tests.fields.values import densely, state
from tests.oracles import error

s_ = np.s_
P, Q = np.array([2, 0, -1, 2]), np.array([1, 1, 0, -2])


def stacked(rng, shape, lead=(3,)):
    pairs = [state(rng, shape, complex) for _ in range(np.prod(lead))]
    stack = lambda *xs: np.stack(xs).reshape(lead + xs[0].shape)
    ys, a = jax.tree.map(stack, *pairs)
    return jax.device_put(ys), a


def assert_indexes_alike(y, a, indices):
    for index, got in zip(indices, densely(lambda y: [y[i] for i in indices], y)):
        np.testing.assert_allclose(got, a[index], atol=1e-14, strict=True)


def test_matrix_indices(rng):
    y, a = state(rng, dtype=complex)
    indices = [2, s_[-1, :], s_[..., 3], s_[1, 2], s_[1:6:2, ::-1], s_[P, Q], s_[:, Q]]
    indices += [s_[P[:, None], Q], a.real > 0, s_[a[:, 0].real > 0, 1:], s_[[], :]]
    assert_indexes_alike(y, a, indices)
    assert error(jax.jit(lambda i, j: y[i, j])(P, Q), a[P, Q]) < 1e-14


def test_tensor_indices(rng):
    indices = [1, s_[:, 2], s_[P, :, Q], s_[:, P, Q], s_[1, :, Q], s_[P, Q, P]]
    assert_indexes_alike(*state(rng, (4, 5, 3), complex), indices)


def test_expression_indices(rng):
    (y, a), d = state(rng), rng.normal(size=(7, 7))
    mixed = lambda y: d @ y**2 - 3 * y * y * y + a + 1
    assert_indexes_alike(mixed(y), mixed(a), [s_[P, Q], s_[2:4]])


def test_leading_axes(rng):
    ys, a = stacked(rng, (7, 5))
    assert ys.shape == (3, 7, 5) and len(ys) == 3 and ys.rank == 2
    assert all(isinstance(y, lr.LowRank) for y in (ys[-1], ys[1:], ys[P], *ys))
    indices = [-1, s_[::2], P, s_[1, 2], s_[:, P, Q], s_[..., 0], s_[0, :, Q]]
    assert_indexes_alike(ys, a, [*indices, s_[P, :, 1], s_[0, P]])
    assert error(densely(lambda ys: 2j * ys.T.conj(), ys), 2j * a.mT.conj()) < 1e-14


def test_two_leading_axes_of_a_tensor(rng):
    indices = [1, s_[:, 0], s_[:, Q, :, 1], s_[0, :, :, P], s_[:, 1, P], s_[..., P, Q]]
    assert_indexes_alike(*stacked(rng, (4, 5, 3), (3, 2)), indices)


def test_bad_indices(rng):
    y, ys = state(rng)[0], stacked(rng, (7, 5))[0]
    for x, index, cause in [
        (y, 7, "size 7"),
        (y, s_[0, [1, -6]], "size 5"),
        (y, s_[0, 0, 0], "Too many"),
        (y, 0.5, "integers"),
        (y, np.ones(5, bool), r"mask of size 5.*\(7, 5\)"),
        (ys, 3, "size 3"),
        (ys, s_[P, P], "leading axes first"),
    ]:
        with pytest.raises(IndexError, match=cause):
            x[index]
    with pytest.raises(ValueError, match=r"sol.ys\[-1\]"):
        ys + ys


def test_singular_values_of_a_slot_that_was_not_reached(rng):
    ys, a = stacked(rng, (7, 5))
    ys = lr.LowRank(ys.u, jnp.asarray(ys.s).at[2].set(jnp.inf), ys.v)
    values = np.asarray(ys.singular_values())
    assert error(values[:2], np.linalg.svd(a[:2])[1][:, :2]) < 1e-14
    assert np.isnan(values[2]).all()


def test_huge_state_prints_and_refuses_to_expand():
    column = np.full((10**6, 1), 1e-3)
    y = lr.LowRank(column, [[1.0]], column)
    assert repr(y) == (
        "LowRank\n"
        "  shape   1000000×1000000, float64\n"
        "  rank    1\n"
        "  memory  16 MB, 500,000 times less than 8 TB dense"
    )
    assert "1000000×1000000, float64</td>" in y._repr_html_()
    for expand in y.to_dense, (y + y).to_dense, lambda: y[:, :]:
        with pytest.raises(MemoryError, match="8 TB"):
            expand()


def test_printing_tensors_tracers_and_trees(rng):
    y = state(rng, (4, 5, 3))[0]
    assert "2×2×2" in repr(y) and "4×5×3" in y._repr_html_()
    seen = []
    jax.eval_shape(lambda y: seen.append(repr(y)), y)
    assert seen == [repr(y)]
    shapes = jax.tree.map(np.shape, y)
    assert "(4, 2)" in repr(shapes) and shapes._repr_html_() is None


def test_html_keeps_text_as_text():
    assert "<b>" not in summary.as_html("<b>", {"<b>": "<b>"})
