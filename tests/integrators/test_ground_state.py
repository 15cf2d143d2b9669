"""Ground states, against dense eigenvectors and free fermions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.compiling import slow
from tests.networks import (
    BINARY,
    PLUS,
    SHAPE,
    TRAIN,
    X,
    Z,
    draw,
    from_vectors,
    generic_terms,
    ising,
    matrix,
    miss,
)

UP, LOWER = np.eye(2)[0], np.eye(2, k=1)


def heisenberg(d):
    bond = np.kron(Z, Z) + 2 * (np.kron(LOWER, LOWER.T) + np.kron(LOWER.T, LOWER))
    return lr.SumOfProducts([(1.0, {(k, k + 1): bond}) for k in range(d - 1)])


def dense(h, d):
    columns = jax.vmap(h)(jnp.eye(2**d).reshape(-1, *[2] * d))
    return np.asarray(columns).reshape(2**d, -1).T


@pytest.mark.parametrize(
    ("tree", "shape"), [(TRAIN, SHAPE), (BINARY, SHAPE), slow(TRAIN, (3, 6, 5, 2, 3))]
)
def test_a_complex_operator_at_any_scale_and_offset(rng, tree, shape):
    """The axes are padded, and with the offset the padding has the lowest eigenvalue."""
    terms = generic_terms(rng, shape)
    h, m = lr.SumOfProducts(terms), matrix(terms, shape).toarray()
    values, vectors = np.linalg.eigh(m + m.conj().T)
    y0 = from_vectors([rng.normal(size=n) for n in shape], tree, 99)
    for scale, offset in (1.0, 0.0), (1e-30, 20.0), (1.0, -values[0]):
        own = scale * (h + h.conj().T + lr.SumOfProducts([(offset, {})]))
        energy, y = lr.ground_state(own, y0, rtol=1e-13)
        assert abs(energy / scale - offset - values[0]) < 1e-11
        assert abs(abs(np.vdot(vectors[:, 0], y.to_dense())) - 1) < 1e-11


def test_it_leaves_an_excited_eigenvector_unless_a_penalty_keeps_the_sector():
    d = 6
    h, y0 = heisenberg(d), from_vectors([UP] * d, TRAIN, 8)
    away = lr.SumOfProducts([(1.0, {k: Z}) for k in range(d)] + [(-2.0, {})])
    m, sector = dense(h, d), np.diag(dense(away, d)) == 0
    lowest = [np.linalg.eigvalsh(x)[0] for x in (m, m[sector][:, sector])]
    found = [lr.ground_state(h + w * (away @ away), y0)[0] for w in (0.0, 2.0)]
    assert lowest[0] < lowest[1] - 1
    np.testing.assert_allclose(found, lowest, rtol=1e-10)


@pytest.mark.slow
def test_energies_and_their_gradients_in_a_batch(usual_promotion):
    d, gs = 6, jnp.array([0.7, 1.3])
    terms = lambda g: ising(d)[: d - 1] + [(-g, {k: X}) for k in range(d)]
    y0 = from_vectors([PLUS] * d, TRAIN, 8)
    state = lambda g: lr.ground_state(lr.SumOfProducts(terms(g)), y0, rtol=1e-13)
    exact = lambda g: np.linalg.eigvalsh(matrix(terms(g), (2,) * d).toarray())[0]
    both = jax.value_and_grad(state, has_aux=True)
    (energies, ys), slopes = jax.jit(jax.vmap(both))(gs)
    for g, energy, slope in zip(gs.tolist(), energies, slopes):
        assert energy == pytest.approx(exact(g), rel=1e-12)
        assert slope == pytest.approx(
            (exact(g + 1e-5) - exact(g - 1e-5)) / 2e-5, rel=1e-7
        )
    assert miss(lr.norm(ys), [1, 1]) < 1e-14
    for fn in lambda g: lr.expect(X, state(g)[1])[0], jax.grad(lambda g: state(g)[0]):
        with pytest.raises(TypeError, match="only the first derivative of the energy"):
            jax.eval_shape(jax.grad(fn), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "cut", "error"), [(float, 1e-6, 1e-11), ("f", 1e-3, 1e-5)]
)
def test_a_truncation_finds_the_rank_of_a_critical_chain(dtype, cut, error):
    d, truncation = 40, lr.Truncation(rtol=cut, max_rank=32)
    y0 = from_vectors([UP.astype(dtype)] * d, TRAIN)
    energy, y = lr.ground_state(lr.SumOfProducts(ising(d)), y0, truncation)
    assert float(energy) == pytest.approx(
        1 - 1 / np.sin(np.pi / (4 * d + 2)), rel=error
    )
    values = y.singular_values()[d // 2]
    assert energy.dtype == dtype and 4 < np.sum(values > cut / 100) < 26


def test_failures(rng):
    h, y0 = lr.SumOfProducts(ising(4)), from_vectors([PLUS] * 4, TRAIN, 4)
    skew = lr.SumOfProducts([*ising(4), (1e-6, {1: LOWER})])
    with pytest.raises(RuntimeError, match="`max_sweeps`"):
        lr.ground_state(h, y0, max_sweeps=1)
    with pytest.raises(ValueError, match="must be Hermitian"):
        lr.ground_state(skew, y0)
    for bad in (np.nan * h, y0), (h, 0.0 * y0):
        with pytest.raises(ValueError, match="must be finite"):
            lr.ground_state(*bad)
    assert np.isnan(lr.ground_state(skew, y0, throw=False)[0])
    assert lr.ground_state(h, y0, max_sweeps=1, throw=False)[0] < -4.7


@pytest.mark.slow
def test_one_site_and_a_failure_under_jit(rng):
    a, y0 = draw(rng, 5, 5), from_vectors([np.ones(5)], TRAIN)
    energy = jax.jit(
        lambda a: lr.ground_state(lr.SumOfProducts([(1.0, {0: a})]), y0)[0]
    )
    assert miss(energy(a + a.conj().T), np.linalg.eigvalsh(a + a.conj().T)[0]) < 1e-10
    with pytest.raises(Exception, match="must be Hermitian"):
        energy(a).block_until_ready()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h": X}, "`h` must be a `SumOfProducts`"),
        ({"h": lr.SumOfProducts([(1.0, {0: np.ones((3, 2))})])}, "must keep the shape"),
        ({"y0": np.ones((2, 2))}, "`y0` must be a `TensorTrain` or a `Tree`"),
        ({"truncation": 8}, "`truncation` must be"),
        ({"truncation": lr.Truncation(max_rank=1)}, "at least the rank of `y0`"),
        ({"truncation": lr.Truncation(max_rank=2, keep=PLUS)}, "with `keep`"),
        ({"rtol": -1.0}, "`rtol` must be"),
        ({"max_sweeps": 0}, "`max_sweeps` must be"),
    ],
)
def test_bad_input(change, message):
    good = {"h": lr.SumOfProducts(ising(2)), "y0": from_vectors([PLUS] * 2, TRAIN, 2)}
    with pytest.raises((TypeError, ValueError), match=message):
        lr.ground_state(**good | change)
