"""Sums of products, against their Kronecker matrices."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse

import lowrank_jax as lr
from lowrank_jax._fields.network.operator_parts import compiled
from lowrank_jax._formats.tree.layout import Layout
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
    generic_terms,
    ising,
    matrix,
    miss,
    outer,
)


def width(terms, d):
    return compiled(lr.SumOfProducts(terms)._parts, Layout((2,) * d), np.float64).width


@pytest.mark.parametrize("tree", [TRAIN, BINARY, slow(WIDE), "dense", slow("tucker")])
def test_it_applies_to_every_format(rng, tree):
    terms, a = generic_terms(rng), draw(rng, *SHAPE)
    exact = matrix(terms, SHAPE) @ a.ravel()
    terms[0][1][0] = scipy.sparse.csr_array(terms[0][1][0])
    h = 0.5 * lr.SumOfProducts(
        [(2 * c, own) for c, own in terms[:4]]
    ) + lr.SumOfProducts(terms[4:])
    made = {"dense": lambda: a, "tucker": lambda: lr.Tucker.from_dense(a, SHAPE)}
    y = made.get(tree, lambda: from_dense(a, tree, 99))()
    assert miss(h(y), exact) < 1e-13
    assert miss(jax.jit(lr.expect)(h, y), np.vdot(a, exact)) < 1e-13


@pytest.mark.parametrize("tree", [TRAIN, "dense", slow(((0, 2), 1))])
def test_from_cores(rng, tree):
    cores = [draw(rng, *shape) for shape in ((1, 2, 3, 2), (2, 4, 4, 3), (3, 3, 2, 1))]
    a, h = draw(rng, 3, 4, 2), lr.SumOfProducts.from_cores(cores)
    exact = np.einsum("aijb,bklc,cmnd,jln->ikm", *cores, a)
    assert miss(h(a if tree == "dense" else from_dense(a, tree, 9)), exact) < 1e-13


def test_operators_chain(rng):
    terms, vectors = generic_terms(rng), [draw(rng, n) for n in SHAPE]
    h, m, w = lr.SumOfProducts(terms), matrix(terms, SHAPE), draw(rng, 4, 4)
    exact = m @ (matrix([(1, {2: w @ w.T})], SHAPE) @ (m @ outer(vectors).ravel()))
    first = lr.SumOfProducts([(1, {2: w.T})]) @ (h + lr.SumOfProducts([]))
    y = h @ lr.apply(w, first(from_vectors(vectors, None)), 2)
    assert miss(y, exact) < 1e-13


def test_neighbours_take_two_states_more_than_the_rank_of_their_couplings():
    both_ways = ising(40) + [(0.3, {k: X, k + 1: Z}) for k in range(39)]
    assert width(ising(40), 40) == width(both_ways, 40) == 3
    assert width(both_ways + [(0.2, {k: Z, k + 1: X}) for k in range(39)], 40) == 4


def test_couplings_of_low_rank_are_compressed_by_their_numbers(rng):
    d, pairs = 14, list(itertools.combinations(range(14), 2))
    terms = [(0.7 ** (j - i), {i: Z, j: X}) for i, j in pairs]
    assert width(terms, d) == 3
    assert width([(rng.normal(), own) for _, own in terms], d) <= 2 + d // 2
    vectors = [PLUS + 0.3 * rng.normal(size=2) for _ in range(d)]
    exact = matrix(terms, (2,) * d) @ outer(vectors).ravel()
    assert miss(lr.SumOfProducts(terms)(from_vectors(vectors, None)), exact) < 1e-12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda y: lr.SumOfProducts(X[0, 0]), "`terms` must be a list"),
        (
            lambda y: lr.SumOfProducts([(np.sin, {0: X})]),
            "build the operator in the field",
        ),
        (lambda y: lr.SumOfProducts([({0: X}, 1.0)]), r"`terms\[0\]` must be a pair"),
        (lambda y: lr.SumOfProducts([(1.0, {3: X})])(y), "axis 3, but the value has 3"),
        (lambda y: lr.SumOfProducts([(1.0, {2: X, -1: Z})])(y), "one axis twice"),
        (lambda y: lr.SumOfProducts([(1.0, {0: np.eye(3)})])(y), "must have size 3"),
        (lambda y: lr.SumOfProducts(ising(3)) * y, r"Apply it as `h\(y\)`"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(from_vectors([PLUS] * 3, None))


@pytest.mark.parametrize(
    ("precise", "weak", "error"), [(True, 1e-30, 1e-11), (False, 1e-9, 1e-5)]
)
def test_compression_keeps_terms_that_are_small_in_the_frobenius_norm(
    precise, weak, error
):
    """A weak coupling of another kind, a weak one among strong ones, and a projector."""
    d, lower = 24, np.eye(2, k=1)
    pairs = list(itertools.combinations(range(d - 1), 2))
    terms = [(0.8 ** (j - i), {i: lower, j: lower.T}) for i, j in pairs]
    terms += [(weak * 0.9 ** (j - i), {i: lower.T, j: lower.T}) for i, j in pairs]
    terms += [(weak, {0: lower, d - 1: lower.T})]
    terms += [(5.0, dict.fromkeys(range(d), np.diag([0, 1.0])))]
    with jax.enable_x64(precise):
        h = lr.SumOfProducts(terms)
        assert (
            compiled(h._parts, Layout((2,) * d), jax.numpy.result_type(float)).width
            <= 6
        )
        state = lambda own: from_vectors(
            [np.eye(2)[int(k in own)] for k in range(d)], None
        )
        entry = lambda bra, ket: float(lr.vdot(state(bra), h(state(ket))))
        ours = [entry([0, 20], []), entry([d - 1], [0]), entry([22], [1])]
        ours.append(entry(range(d), range(d)))
    np.testing.assert_allclose(ours, [weak * 0.9**20, weak, 0.8**21, 5], rtol=error)


def test_compression_on_a_tree_holds_entry_by_entry(rng):
    """The couplings are complex, and are written into the matrices."""
    d, tree = 10, ((0, (1, 2)), ((3, 4, 5), ((6, 7), (8, 9))))
    a, b = (draw(rng, 2, 2) * (1 - np.eye(2)) for _ in range(2))
    pairs = itertools.combinations(range(d), 2)
    terms = [(1.0, {i: (0.01 + 0.02j) ** (j - i) * a, j: b}) for i, j in pairs]
    y, h = from_vectors([np.eye(2)[0]] * d, tree), lr.SumOfProducts(terms)
    assert compiled(h._parts, y._network.layout, np.float64).width <= 4
    exact = matrix(terms, (2,) * d).toarray()[:, 0]
    np.testing.assert_allclose(h(y).to_dense().ravel(), exact, rtol=1e-12)
