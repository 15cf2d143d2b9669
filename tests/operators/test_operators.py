import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import lowrank_jax as lr
from tests.fields.values import densely, equations, state
from tests.oracles import error, normal

N = 40


def banded(rng, offsets, m=N):
    a = normal(rng, m, N, dtype=complex)
    return sum(a * np.eye(m, N, k) for k in offsets)


def scattered(rng):
    return normal(rng, 33, N, dtype=complex) * (rng.random((33, N)) < 0.1)


def spectral(multiplier):
    return np.fft.ifft(multiplier[:, None] * np.fft.fft(np.eye(N), axis=0), axis=0)


def from_matrix(matrix, convert):
    return lambda rng: (lambda a: (lr.operator(convert(a)), a))(matrix(rng))


def function(rng):
    weights = normal(rng, N, 1, dtype=complex)
    fn = lambda x: jnp.cumsum(weights * x.astype(complex), axis=0)[:33]
    return lr.operator(fn, shape=(33, N)), np.tri(33, N) * weights.T


def stencil(boundary, wrapped):
    a = sum(w * np.eye(N, k=k) for w, k in [(1, -1), (2j, 0), (3, 1), *wrapped])
    return lambda rng: (lr.stencil([1, 2j, 3], N, boundary), a)


def fourier(rng):
    multiplier = normal(rng, N, dtype=complex)
    return lr.fourier(multiplier), spectral(multiplier)


def combined(rng):
    (p, a), (q, b), c = function(rng), fourier(rng), scattered(rng)
    return 2j * p @ q.T.conj() / 3 - c + -p, 2j * a @ b.T.conj() / 3 - c - a


as_lineax = lambda a: lineax.MatrixLinearOperator(jnp.asarray(a))
KINDS = {
    "dense": from_matrix(scattered, np.asarray),
    "banded": from_matrix(lambda rng: banded(rng, (-2, 0, 1)), scipy.sparse.dia_array),
    "periodic": from_matrix(
        lambda rng: banded(rng, (-1, 2, N - 1, 2 - N)), scipy.sparse.csr_matrix
    ),
    "wide": from_matrix(lambda rng: banded(rng, (-1, 9), 33), scipy.sparse.csc_array),
    "tall": from_matrix(lambda rng: banded(rng, (-9, 1), 45), scipy.sparse.csc_array),
    "general": from_matrix(scattered, scipy.sparse.coo_array),
    "bcoo": from_matrix(scattered, lambda a: sparse.BCOO.fromdense(a, nse=200)),
    "lineax": from_matrix(scattered, as_lineax),
    "real lineax": from_matrix(lambda rng: scattered(rng).real, as_lineax),
    "function": function,
    "stencil": stencil("dirichlet", []),
    "periodic stencil": stencil("periodic", [(1, N - 1), (3, 1 - N)]),
    "fourier": fourier,
    "combined": combined,
}


@pytest.mark.parametrize("kind", KINDS)
def test_operator_acts_as_its_matrix(rng, kind):
    operator, a = KINDS[kind](rng)
    (y, b), (z, c) = state(rng, (N, len(a))), state(rng, (N, len(a)), complex)

    def uses(a, y, z, c):
        return [a @ y, y @ a, a.conj() @ z, z.T @ a.T, z @ a.conj(), a @ c[:, 0], c @ a]

    got = densely(lambda *xs: [xs[0], *uses(*xs)], operator, y, z, c)
    for value, expected in zip(got, [a, *uses(a, b, c, c)], strict=True):
        assert error(value, expected) < 1e-14


def test_scipy_matrices_need_no_wrapping(rng):
    a, (y, b) = banded(rng, (-1, 2)), state(rng, (N, N))
    old, new = scipy.sparse.csr_matrix(a), scipy.sparse.csr_array(a)
    got = densely(lambda y: old @ y + new @ y.T + y @ old.T + y @ new, y)
    assert error(got, a @ b + a @ b.T + b @ a.T + b @ a) < 1e-14


def test_scipy_matrices_combine_with_operators(rng):
    (d, a), b = fourier(rng), banded(rng, (-1, 2))
    combine = lambda d, s: [d + s, s - d, d @ s, s @ d]
    got = densely(lambda d: combine(d, scipy.sparse.csr_array(b)), d)
    assert error(np.stack(got), np.stack(combine(a, b))) < 1e-14


def test_scipy_duplicates_integers_and_zeros():
    twice = scipy.sparse.coo_array(([1, 2, 4], ([0, 0, 1], [1, 1, 0])), (2, 2))
    assert densely(lambda: lr.operator(twice)).tolist() == [[0, 3], [4, 0]]
    assert not densely(lambda: lr.operator(scipy.sparse.csr_array((2, 3)))).any()


@pytest.mark.parametrize("kind", ["banded", "periodic", "wide", "stencil", "general"])
def test_only_a_general_matrix_gathers(rng, kind):
    operator, a = KINDS[kind](rng)
    traced = equations(lambda x: operator.T @ (operator @ x), np.ones((N, 2)))
    names = {equation.primitive.name for equation in traced}
    assert bool(names & {"gather", "scatter-add"}) == (kind == "general")


def test_real_fourier_operators_keep_values_real_and_single(rng):
    k, (y, a) = np.fft.fftfreq(N, 1 / N), state(rng, (N, N), np.float32)
    first, second = lr.fourier(1j * k, real=True), lr.fourier(-(k**2))
    got = densely(lambda y: first @ y + y @ first + second @ y, y)
    d = spectral(1j * k).real
    assert got.dtype == np.float32
    assert error(got, d @ a + a @ d + spectral(-(k**2)) @ a) < 1e-5


def test_apply_along_each_axis(rng):
    y, a = state(rng, (4, 5, 3), complex)
    m = normal(rng, 2, 5, dtype=complex)
    for got in densely(lambda y, a: [lr.apply(m, y, 1), lr.apply(m, a, -2)], y, a):
        assert error(got, np.einsum("pj,ijk->ipk", m, a)) < 1e-14


def test_gradient_in_the_entries(rng):
    (y, a), (z, b) = state(rng), state(rng)
    loss = lambda w: lr.vdot(z, lr.stencil(w, 7) @ y)
    expected = [np.vdot(b, np.eye(7, k=k) @ a) for k in (-1, 0, 1)]
    assert error(jax.jit(jax.grad(loss))(np.ones(3)), np.array(expected)) < 1e-14


def test_bad_input(rng):
    y, d = state(rng)[0], lr.stencil([1, -2, 1], 6)
    for call, cause in [
        (lambda: d @ y, r"\(6, 6\).*\(7, 5\)"),
        (lambda: y @ d, r"\(7, 5\).*\(6, 6\)"),
        (lambda: d @ np.ones(5), r"\(6, 6\).*\(5,\)"),
        (lambda: d + np.eye(5), r"\(6, 6\) and \(5, 5\)"),
        (lambda: lr.apply(d, y, 2), "axis"),
        (lambda: lr.operator(jnp.sin), "shape="),
        (lambda: lr.operator(lambda x: x, (3, 7)).to_dense(), r"\(3, 7\).*\(7, 7\)"),
        (lambda: lr.operator("a"), "got str"),
        (lambda: lr.operator(np.ones(3)), "two axes"),
        (lambda: lr.stencil([1, -1], 6), "odd"),
        (lambda: lr.stencil([1], 0), "`n`"),
        (lambda: lr.stencil([1], 6, "open"), "`boundary`"),
        (lambda: lr.fourier(np.ones((2, 2))), "`multiplier`"),
        (lr.stencil([1], 10**6).to_dense, "8 TB"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
