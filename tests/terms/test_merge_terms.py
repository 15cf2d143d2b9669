"""Sums of many terms, at sizes that take the merged, stacked and split products."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import lowrank_jax as lr
from lowrank_jax._operators.base import Matrix
from lowrank_jax._operators.composing import Static
from lowrank_jax._operators.constant_entries import Axial, fastest
from lowrank_jax._operators.sparse import Banded, Gathered
from lowrank_jax._terms import merge_terms
from lowrank_jax._terms.bodies import Multilinear
from lowrank_jax._terms.term import Term
from tests.compiling import optimised, slow
from tests.integrators import reference
from tests.oracles import central_difference, error, normal, orthonormal

SHAPE, RANK = (320, 272), 8


def scattered(rng, n, dtype=float):
    """Two entries in most rows, on no diagonal."""
    rows = np.tile(np.arange(n - 5), 2)
    values = normal(rng, len(rows), dtype=dtype) / 3
    return sp.csr_array((values, (rows, rng.integers(0, n, len(rows)))), (n, n))


def band(rng, n, offsets, dtype=float):
    diagonals = [normal(rng, n - abs(k), dtype=dtype) / 3 for k in offsets]
    return sp.diags_array(diagonals, offsets=offsets, format="csr")


def pairs_of_operators(rng, dtype, jumps):
    (m, n), one = SHAPE, sp.eye_array
    side = band(rng, m, [1])
    pairs = [
        (0.5, band(rng, m, range(-20, 30, 6), dtype), one(n)),
        (-1j if dtype is complex else -1.0, band(rng, m, [0]), one(n)),
        (0.3, one(m), scattered(rng, n, dtype)),
        (1.0, side + side.T + band(rng, m, [0]), band(rng, n, [0], dtype)),
        (2.0, side - side.T, normal(rng, n, n, dtype=dtype) / n),
    ]
    return pairs + [(0.2, scattered(rng, m), scattered(rng, n)) for _ in range(jumps)]


def start(rng, dtype):
    u, v = (orthonormal(rng, n, RANK, dtype) for n in SHAPE)
    return u, normal(rng, RANK, RANK, dtype=dtype), v


@pytest.mark.parametrize(
    ("dtype", "jumps", "method", "oracle"),
    [
        optimised(complex, 13, lr.BUG(), reference.bug),
        (float, 2, lr.AugmentedBUG(), reference.augmented),
        slow(complex, 2, lr.ProjectorSplitting(), reference.lie_trotter),
    ],
)
def test_a_step_of_many_terms_is_the_published_one(rng, dtype, jumps, method, oracle):
    pairs, y = pairs_of_operators(rng, dtype, jumps), start(rng, dtype)
    source = normal(rng, SHAPE[0], 1) / 50

    def field(t, y, p):
        linear = sum(w * (a @ y @ b.T) for w, a, b in pairs)
        return linear + (1 + t) * p * (pairs[3][1] @ y) + source

    p = dtype(0.7) * (1 + 1j if dtype is complex else 1)
    u, s, v = oracle(lambda t, a: field(t, a, p), 0.1, 0.3, *y)
    got = method.step(field, 0.1, 0.3, lr.LowRank(*y), p)
    assert error(got, u @ s @ v.conj().T) < 1e-12


@pytest.mark.slow
def test_the_gradient_through_split_products(rng):
    pairs, y = pairs_of_operators(rng, complex, 13), start(rng, complex)
    weights = normal(rng, *SHAPE, dtype=complex)
    field = lambda t, y, p: (
        sum(w * (a @ y @ b.T) for w, a, b in pairs[1:]) + p * (pairs[0][1] @ y)
    )

    def dense(p):
        u, s, v = reference.bug(lambda t, a: field(t, a, p), 0.0, 0.2, *y)
        return np.vdot(weights, u @ s @ v.conj().T).real

    def ours(p):
        sol = lr.solve(field, lr.BUG(), 0.0, 0.2, 0.2, lr.LowRank(*y), p)
        return lr.vdot(weights, sol.ys[-1]).real

    assert jax.grad(ours)(0.4) == pytest.approx(central_difference(dense, 0.4), 1e-6)


@pytest.mark.parametrize("few", [False, True])
@pytest.mark.parametrize("opened", [None, 1])
def test_terms_of_a_tensor_contract_together(rng, opened, few):
    shape, draw = (9, 7, 8), functools.partial(normal, rng, dtype=complex)
    body = Multilinear(
        jnp.asarray(draw(2, 3, 4)), map(jnp.asarray, map(draw, (2, 3, 4), shape))
    )
    full = np.einsum("abc,ai,bj,ck->ijk", body.core, *body.rows)
    tests = [np.eye(n) if i == opened else draw(5, n) for i, n in enumerate(shape)]
    terms, expected = [], 0
    for modes in [(), (0,), (0,), (2,)] + [(0, 2)] * 3 + [(0, 1, 2)] * 4:
        matrices = [
            draw(n, n) if i in modes else np.eye(n) for i, n in enumerate(shape)
        ]
        operators = tuple(
            Matrix(a) if i in modes else None for i, a in enumerate(matrices)
        )
        terms.append(Term(weight := complex(draw()), body, operators))
        seen = [x.conj() @ a for x, a in zip(tests, matrices)]
        expected += weight * np.einsum("ijk,ai,bj,ck->abc", full, *seen)
    given = [None if i == opened else jnp.asarray(x) for i, x in enumerate(tests)]
    got = jax.jit(lambda: merge_terms.contract(terms, given, few=few))()
    assert error(got, expected) < 1e-14


def test_terms_that_share_an_operator_merge(rng):
    a, b, c = (band(rng, 30, [k]) for k in (0, 1, -2))
    y = lr.LowRank.from_dense(normal(rng, 30, 30), 3)._expression()
    value = sum([2 * (a @ y), c @ y, y, a @ y @ b, c @ y @ b.copy(), y @ c, y @ a])
    terms = merge_terms.simplified(value.terms)
    assert len(terms) == 3
    assert error(sum(x.to_dense() for x in terms), value) < 1e-14


def test_the_products_of_a_step_do_not_grow_with_its_sparse_terms(rng):
    y = lr.LowRank(*start(rng, float))

    def products(count):
        pairs = [
            (scattered(rng, SHAPE[0]), scattered(rng, SHAPE[1])) for _ in range(count)
        ]
        field = lambda t, y, _: sum(a @ y @ b for a, b in pairs)
        step = jax.jit(lambda y: lr.BUG().step(field, 0.0, 0.1, y))
        return step.lower(y).as_text().count("dot_general")

    # One by one, each further term would add about twenty.
    assert products(24) - products(12) < 3


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize("dtype", [complex, float])
def test_a_known_mask_stays_known_when_it_is_cast(dtype, monkeypatch):
    """It then joins the shift in one known operator, which can merge with others."""
    mask = np.linspace(0, 1, SHAPE[0])[:, None] > 0.3
    y0 = lr.LowRank.from_factors(*(np.ones((n, 1), dtype) for n in SHAPE))
    forms = []
    noted = lambda *given: forms.append(fastest(*given)) or forms[-1]
    monkeypatch.setattr(merge_terms, "fastest", noted)
    lr.explain(lambda t, y, _: mask * jnp.roll(y, 1, 0), y0)
    assert {type(a) for a in forms if a is not None} == {Static}


def test_the_form_of_a_sparse_operator_follows_its_values(rng):
    parts = sp.identity(4), sp.csr_matrix([[0.0, 0], [1, 0]]), *[sp.identity(2)] * 3
    lower = functools.reduce(sp.kron, parts)
    assert lower.nnz > lower.count_nonzero()
    made = lr.operator(lower)
    assert isinstance(made, Banded) and made.offsets == (-8,)
    twice = fastest(made.T.conj() + made.T, float)
    assert isinstance(twice, Static) and twice is fastest(
        lr.operator(2 * lower.T), float
    )

    a = scattered(rng, 80, complex)
    made, x = lr.operator(a), normal(rng, 80, 3)
    assert isinstance(made, Gathered)
    assert error(made @ x, a @ x) < 1e-15 and error(made.T @ x, a.T @ x) < 1e-15


def test_an_entry_that_no_row_reads_may_be_infinite():
    picks = np.random.default_rng(1).permutation(np.arange(1, 80))[:60]
    a = sp.csr_array((np.full(60, 2.0), (np.arange(60), picks)), (80, 80))
    x = np.append(np.inf, np.arange(79.0))
    np.testing.assert_array_equal(lr.operator(a) @ x, a @ x)


def spectral(multiplier, axis):
    def fn(x):
        cubes = jnp.moveaxis(x.reshape(3, 8, 5, -1), axis, -1)
        weights = multiplier.reshape((1,) * (4 - multiplier.ndim) + multiplier.shape)
        cubes = jnp.fft.irfft(weights * jnp.fft.rfft(cubes), cubes.shape[-1])
        return jnp.moveaxis(cubes, -1, axis).reshape(x.shape)

    return lr.operator(fn, shape=(120, 120))


@pytest.mark.parametrize(("axis", "frequencies"), [(0, 2), (1, 5), (2, 3)])
def test_short_ffts_along_one_axis_become_a_matrix(rng, axis, frequencies):
    multiplier = normal(rng, frequencies, dtype=complex)
    a, x = spectral(multiplier, axis), normal(rng, 120, 2, dtype=complex)
    for _ in range(2):
        found = fastest(a, float)
        assert isinstance(found, Axial)
        assert error(found @ x, a @ x) < 1e-14 and error(found.T @ x, a.T @ x) < 1e-14
        multiplier[1] *= 3  # the function now computes something else


def test_ffts_stay_if_one_line_has_another_multiplier(rng):
    multiplier = np.ones((3, 5, 1, 1)) * normal(rng, 5, dtype=complex)
    multiplier[2, 3] *= 1 + 1e-11
    a = spectral(multiplier, 1)
    assert fastest(a, float) is a
