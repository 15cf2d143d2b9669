"""Data of any ordinary type gives what its float64 copy gives, or is refused by name."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

import lowrank_jax as lr
from lowrank_jax._operators.structure import Band, Spectrum, exact_form
from tests.fields.values import densely, state
from tests.oracles import error, normal


def circulant(multiplier):
    spectra = np.fft.fft(np.eye(len(multiplier)), axis=0)
    return np.fft.ifft(multiplier[:, None] * spectra, axis=0)


@pytest.mark.parametrize(
    "dtype, convert",
    [
        (bool, np.asarray),
        (np.uint8, np.asarray),
        (np.int8, jnp.asarray),
        (np.float16, np.asarray),
        (jnp.bfloat16, jnp.asarray),
        (">i2", np.asarray),
        (np.longdouble, np.asarray),
        (np.uint8, np.ma.masked_array),
    ],
)
def test_narrow_and_unusual_types(rng, dtype, convert):
    y, a = state(rng, dtype=complex)
    values = rng.integers(70, 128, (7, 7)) * (rng.random((7, 7)) < 0.7)
    values[0] = rng.integers(70, 128, 7)
    given = convert(values.astype(dtype))
    m, d = np.asarray(given).astype(float), lr.stencil([1, 2, 3], 7)
    band = lambda w: sum(x * np.eye(7, k=k) for x, k in zip(w, (-1, 0, 1)))

    def uses(y, m, d):
        w, c = m[0, :5], m[0, 0]
        divided = [y / w, y / c, (d / c) @ y]
        signed = [y - w, w - y, m[:, :5] - y, (d - m) @ y, (m - d) @ y, (-(d * c)) @ y]
        return [m @ y, y @ m[:5], y @ w, w * y, c * y, *divided, *signed]

    def made(y):
        filters = [lr.fourier(given[1], real=real) @ y for real in (None, True)]
        return [*uses(y, given, d), *filters, lr.stencil(given[0, :3], 7) @ y]

    f = circulant(m[1])
    expected = [*uses(a, m, band([1, 2, 3])), f @ a, f.real @ a, band(m[0, :3]) @ a]
    with jax.numpy_rank_promotion("allow"):
        got = densely(made, y)
    for k, (value, right) in enumerate(zip(got, expected, strict=True)):
        assert error(value, right) < 1e-14, k


def test_large_integers_without_64_bit_types(rng):
    with jax.enable_x64(False):
        y, a = state(rng, dtype=np.float32)
        big = 2**40 * np.arange(1, 8)
        uses = lambda y: [2**40 * y, big[:, None] * y, np.diag(big) @ y]
        for got, expected in zip(densely(uses, y), uses(a.astype(float))):
            assert error(got, expected) < 1e-6
        assert error(lr.operator(np.diag(big)).to_dense(), np.diag(big * 1.0)) < 1e-6
        np.testing.assert_allclose(lr.norm([[2**40]]), 2**40)


def test_narrow_indices_count_from_the_end(rng):
    y, a = state(rng, (300, 5))
    index = np.array([-1, 100, -128], np.int8)
    for got in densely(lambda y, traced: [y[index], y[traced]], y, index):
        assert error(got, a[index]) < 1e-14


@pytest.mark.parametrize("dtype", [np.int8, np.int32])
def test_bcoo_with_negative_repeated_and_padding_indices(rng, dtype):
    indices = [[-1, 2], [2, -3], [2, -3], [-100, -1], [1, -4], [0, 4], [-5, -5]]
    data = jnp.array([1, 2, 4j, 8, 16, np.nan, np.nan])
    a = sparse.BCOO((data, jnp.array(indices, dtype)), shape=(200, 4))
    expected = np.zeros((200, 4), complex)
    expected[199, 2], expected[2, 1], expected[100, 3], expected[1, 0] = (
        1,
        2 + 4j,
        8,
        16,
    )
    got, transposed = densely(lambda a: [lr.operator(a), lr.operator(a).T], a)
    assert np.array_equal(got, expected) and np.array_equal(transposed, expected.T)


def test_repeated_booleans_and_bcsr():
    data = np.array([True, False, True, True, False])
    rows, columns = np.array([[0, 0, 0, 1, 1], [2, 2, 2, 0, 1]])
    expected = np.array([[0.0, 0, 1], [1, 0, 0]])
    for a in (
        scipy.sparse.coo_array((data, (rows, columns)), (2, 3)),
        sparse.BCOO((data, np.stack([rows, columns], 1)), shape=(2, 3)),
        sparse.BCSR.fromdense(expected),
    ):
        assert np.array_equal(densely(lambda a=a: lr.operator(a)), expected)


def test_functions_written_for_one_kind_of_data(rng):
    (y, a), m = state(rng, dtype=complex), normal(rng, 7, dtype=complex)
    f, half = circulant(m), np.arange(4.0)
    spectral = lambda x: jnp.fft.ifft(m[:, None] * jnp.fft.fft(x, axis=0), axis=0)
    halved = lambda x: (half[:, None] + 0j) * jnp.fft.rfft(x, axis=0)
    for fn, matrix in [
        (lambda x: spectral(x).real + x, f.real + np.eye(7)),
        (
            lambda x: jnp.fft.irfft(halved(x), 7, axis=0),
            circulant(np.r_[half, half[:0:-1]]),
        ),
        (lambda x: spectral(x).astype(x.dtype), f),
        (lambda x: jnp.zeros_like(x).at[:].set(spectral(x)), f),
        (lambda x: jax.lax.mul(x, jnp.full(x.shape, 2j)), 2j * np.eye(7)),
    ]:
        operator = lr.operator(fn, shape=(7, 7))
        uses = lambda d, y: [d @ y, d.T @ y, d.conj() @ y]
        for got, expected in zip(densely(uses, operator, y), uses(matrix, a)):
            assert error(got, expected) < 1e-14


def test_lineax_operators_keep_their_structure(rng):
    n = 8
    main, lower, upper = (jnp.asarray(normal(rng, k)) for k in (n, n - 1, n - 1))
    t, d = np.diag(main) + np.diag(lower, -1) + np.diag(upper, 1), np.diag(main)
    vector = jax.ShapeDtypeStruct((n,), float)
    band = lineax.TridiagonalLinearOperator(main, lower, upper)
    diagonal = lineax.DiagonalLinearOperator(main)
    identity = lineax.IdentityLinearOperator(vector)
    function = lineax.FunctionLinearOperator(lambda x: t @ x, vector)
    cases = [
        (band, t, Band),
        (-band.T @ band / 3 + 2 * diagonal, -t.T @ t / 3 + 2 * d, Band),
        (identity - diagonal, np.eye(n) - d, Spectrum),
        (lineax.TaggedLinearOperator(function, lineax.tridiagonal_tag), t, Band),
        (
            lineax.TaggedLinearOperator(band + band.T, lineax.symmetric_tag),
            t + t.T,
            Band,
        ),
        (lineax.MatrixLinearOperator(jnp.array(t), lineax.tridiagonal_tag), t, Band),
        (function @ band, t @ t, tuple),
        (
            lineax.IdentityLinearOperator(vector, jax.ShapeDtypeStruct((5,), float)),
            np.eye(5, n),
            None,
        ),
    ]
    y, a = state(rng, (n, 5), complex)
    got = densely(lambda y: [lr.operator(case[0]) @ y for case in cases], y)
    for value, (theirs, matrix, form) in zip(got, cases):
        assert error(value, matrix @ a) < 1e-14
        if form:
            found = jax.eval_shape(lambda x=theirs: exact_form(lr.operator(x), float))
            assert isinstance(found, form)


def test_scipy_linear_operator_is_refused_by_name(rng):
    y, d = state(rng, (4, 4))[0], lr.stencil([1], 4)
    a = scipy.sparse.linalg.aslinearoperator(np.eye(4))
    for use in (
        lambda: lr.operator(a, (4, 4)),
        lambda: lr.Semilinear((a, None)),
        lambda: lr.apply(a, y, 0),
        lambda: a @ y,
        lambda: y @ a,
        lambda: d @ a,
        lambda: d - a,
    ):
        with pytest.raises(TypeError, match="SciPy `LinearOperator`"):
            use()


def test_masked_entries_are_refused_everywhere(rng, tmp_path):
    y, d = state(rng, (3, 3))[0], lr.stencil([1], 3)
    m = np.ma.masked_equal(np.arange(9).reshape(3, 3), 1)
    w, one = m[0], np.ma.masked
    for use in (
        lambda: lr.LowRank.from_dense(list(m), 1),
        lambda: lr.LowRank.from_factors([1.0, one], [1.0]),
        lambda: lr.Tucker.from_factors(1.0, [w, w, w]),
        lambda: lr.operator(m),
        lambda: lr.stencil(w, 3),
        lambda: lr.fourier(w),
        lambda: lr.norm(m),
        lambda: lr.vdot(y, m),
        lambda: lr.Truncation(max_rank=2, keep=w),
        lambda: lr.track([m, m], 1),
        lambda: lr.track([list(m)], 1),
        lambda: lr.track(np.ma.stack([m.data, m]), 1),
        lambda: lr.save(tmp_path / "m.npz", {"m": m}),
        lambda: lr.residual(lambda t, y, args: m, 0.0, y),
        lambda: w * y,
        lambda: y * one,
        lambda: y / w,
        lambda: m - y,
        lambda: m @ y,
        lambda: y @ w,
        lambda: y[w],
        lambda: d @ w,
        lambda: d * one,
        lambda: d + m,
    ):
        with pytest.raises(ValueError, match="masked array with 1 of"):
            use()


def test_large_integers_in_a_field_do_not_wrap_around_in_single_precision():
    rates, mixing = np.full((3, 1), 3 * 10**9), 5 * 10**9 * np.eye(3, dtype=int)
    field = lambda t, y, _: 1e-10 * (rates * y + mixing @ y)
    with jax.enable_x64(False):
        y0 = lr.LowRank.from_factors([0.6, 0.8, 0.0], [1.0, 0.0])
        y1 = lr.BUG().step(field, 0, 0.1, y0)
        np.testing.assert_allclose(lr.norm(y1), np.exp(0.08), rtol=1e-6)
