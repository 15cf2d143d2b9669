"""States from samples, against the dense array or, where that is too large, its entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from tests.oracles import central_difference, error, normal

# Just too large to be sampled in full.
X, Z = np.linspace(-1, 1, 700), np.linspace(0, 2, 400)
CUBE = [np.linspace(0, 1, n) for n in (80, 70, 50)]


def full(fn, *grids):
    return np.asarray(fn(*np.ix_(*grids)))


def entries(y, points):
    """By NumPy from the factors."""
    if isinstance(y, lr.LowRank):
        core, factors = y.s, (y.u, np.conj(y.v))
    else:
        core, factors = y.core, y.factors
    rows = [
        (np.asarray(x)[at], [9, i]) for i, (x, at) in enumerate(zip(factors, points))
    ]
    operands = [x for pair in rows for x in pair]
    return np.einsum(np.asarray(core), range(len(rows)), *operands, [9], optimize=True)


def wave(x, z, k=3.0, xp=np):
    return xp.exp(1j * k * x * z) / (1 + (x - z) ** 2 + 0j)


def bump(points, centre, width, xp=np):
    return xp.exp(-sum((x - c) ** 2 for x, c in zip(points, centre)) / width**2)


def test_rank_and_rtol_are_those_of_the_svd():
    a = full(wave, X, Z)
    values = np.linalg.svd(a, compute_uv=False)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1] / np.linalg.norm(values)
    assert error(lr.LowRank.from_function(wave, X, Z), a) < 2e-14
    y = lr.LowRank.from_function(wave, X, Z, rtol=1e-6)
    assert error(y, a) < 1e-6 and y.rank == np.sum(tails > 1e-6)
    y = lr.LowRank.from_function(wave, X, Z, rank=5)
    assert y.dtype == complex and error(y, a) < 1.01 * tails[5]


def test_a_rank_above_the_true_one_pads():
    fn = lambda x, z: np.sin(x + z)
    y = lr.LowRank.from_function(fn, X, Z, rank=12)
    assert error(y, full(fn, X, Z)) < 1e-14 and not np.asarray(y.s)[2:].any()
    for basis in np.asarray(y.u), np.asarray(y.v):
        assert error(basis.T @ basis, np.eye(12)) < 1e-14


def test_complex_tensor():
    fn = lambda x, z, w: np.exp(1j * x * z) / (1 + x + 2 * z + w)
    y = lr.Tucker.from_function(fn, *CUBE, rtol=1e-9)
    assert error(y, full(fn, *CUBE)) < 1e-9 and max(y.rank) < 10


def test_a_small_table_is_read_in_full(rng):
    a = normal(rng, 9, 6)
    y = lr.LowRank.from_function(lambda i, j: a[i, j], range(9), np.arange(6))
    assert error(y, a) < 1e-14


@pytest.mark.parametrize(
    "d, n, width", [(2, 100_000, 3e-4), (3, 20_000, 4e-3), (6, 1000, 0.06)]
)
def test_narrow_bumps_on_a_background(rng, d, n, width):
    grid, centres = np.linspace(0, 1, n), rng.integers(n // 10, n - n // 10, (2, d))
    fn = lambda *x: 1 + sum(bump(x, grid[c], width) for c in centres)
    y = (lr.LowRank if d == 2 else lr.Tucker).from_function(fn, *[grid] * d)
    near = centres.repeat(50, 0) + (n * width * rng.uniform(-1, 1, (100, d))).astype(
        int
    )
    points = np.concatenate([near, rng.integers(n, size=(100, d))]).T
    assert np.all(np.equal(y.rank, 3))
    assert error(entries(y, points), fn(*grid[points])) < 1e-9


def test_it_warns_when_it_falls_short(rng):
    a = normal(rng, 700, 600)
    table = lambda i, j: a[i, j]
    with pytest.warns(RuntimeWarning, match="error of about.*larger `rtol`") as seen:
        lr.LowRank.from_function(table, np.arange(700), np.arange(600), rtol=1e-3)
    assert seen[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="was zero.*from_factors"):
        y = lr.LowRank.from_function(lambda x, z: 0.0, X, Z)
    assert not np.asarray(y.to_dense()).any()


def test_jit_and_vmap_find_bumps_and_warn():
    def fn(x, z, c, rough, xp=np):
        bumps = bump((x, z), (c, 0.3), 0.004, xp) + bump(
            (x, z), (-0.7, 1 + c), 0.004, xp
        )
        return bumps + rough * xp.sin(3000 * x * z)

    @jax.jit
    @jax.vmap
    def make(c, rough):
        return lr.LowRank.from_function(
            lambda x, z: fn(x, z, c, rough, jnp), X, Z, rank=3
        )

    centres = np.array([0.1, 0.55])
    for got, c in zip(make(centres, np.zeros(2)).to_dense(), centres):
        assert error(got, full(lambda x, z, c=c: fn(x, z, c, 0), X, Z)) < 1e-13
    assert np.isnan(make(centres, np.array([0, np.nan])).s).all((1, 2)).tolist() == [
        0,
        1,
    ]
    with pytest.warns(RuntimeWarning, match="was zero"):
        jax.block_until_ready(make(centres + 50, np.zeros(2)))
        jax.effects_barrier()


@pytest.mark.parametrize("grids, rank", [((X, Z), 5), (CUBE, (3, 4, 3))])
def test_gradient(rng, grids, rank):
    """The matrix is truncated, and the tensor is padded."""
    weights = normal(rng, *map(len, grids), dtype=complex)
    if len(grids) == 2:
        kind, fn = lr.LowRank, lambda k, xp: lambda x, z: wave(x, z, k, xp)
    else:
        kind, fn = lr.Tucker, lambda k, xp: lambda x, z, w: xp.sin(k * x + z * k**2 + w)

    def loss(k):
        y = kind.from_function(fn(k, jnp), *grids, rank=rank)
        return lr.vdot(weights, y).real, y.to_dense()

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, got), slope = run(1.5)
    a = full(fn(1.5, np), *grids)
    if len(grids) == 2:
        u, s, vh = np.linalg.svd(a, full_matrices=False)
        a = u[:, :rank] * s[:rank] @ vh[:rank]
    assert error(got, a) < 1e-8
    expected = central_difference(lambda k: run(float(k))[0][0], 1.5, 1e-2)
    assert error(slope, expected) < 1e-5


def test_bad_input():
    make, add = lr.LowRank.from_function, lambda x, z: x + z
    for call, cause in [
        (lambda: make(X, X, Z), "`fn` must be a function.*ndarray"),
        (lambda: make(add, X), "two vectors, got 1"),
        (lambda: lr.Tucker.from_function(add, [X, Z]), r"got 1.*\*grids"),
        (lambda: lr.Tucker.from_function(add, X, Z, 4), r"grids\[2\].*by name"),
        (lambda: make(add, X[:, None], Z), r"grids\[0\].*\(700, 1\)"),
        (lambda: make(add, X, []), r"grids\[1\].*\(0,\)"),
        (lambda: make(add, X, "z"), r"grids\[1\].*numbers, got str"),
        (lambda: make(add, X, Z, rank=401), "`rank`.*400.*401"),
        (lambda: make(add, X, Z, rtol=-1.0), "`rtol`.*-1"),
        (lambda: make(add, X, Z, rtol="1e-3"), "`rtol`.*'1e-3'"),
        (lambda: make(lambda x: x, X, Z), "one argument for each grid"),
        (lambda: make(lambda x, z: x * X, X, Z), "a grid's size"),
        (lambda: make(lambda x, z: None, X, Z), "an array, got NoneType"),
        (lambda: make(np.outer, X, Z), "one value for each point"),
        (lambda: make(lambda x, z: x * z / x.sum(), X, Z), "each point alone"),
        (lambda: make(lambda x, z: np.where(z, x, np.inf), X, Z), r"0\.0\) = inf"),
        (lambda: jax.jit(lambda x: make(add, x, Z))(X), "needs `rank`"),
        (lambda: jax.jit(lambda x: make(np.hypot, x, Z, rank=2))(X), "jax.numpy"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
