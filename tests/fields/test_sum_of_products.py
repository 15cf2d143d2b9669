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


def gate_on(gate, a, axes):
    """NumPy's `lr.apply` for several axes."""
    front = np.moveaxis(a, axes, range(len(axes)))
    image = (gate @ front.reshape(len(gate), -1)).reshape(front.shape)
    return np.moveaxis(image, range(len(axes)), axes)


@pytest.mark.parametrize("tree", [TRAIN, slow(BINARY), "dense", slow("tucker")])
def test_operators_on_several_axes(rng, tree):
    a, pair, triple, w = (draw(rng, *x) for x in (SHAPE, (6, 6), (12, 12), (4, 4)))
    made = {"dense": lambda: a, "tucker": lambda: lr.Tucker.from_dense(a, SHAPE)}
    y = made.get(tree, lambda: from_dense(a, tree, 99))()
    sparse = scipy.sparse.csr_array(triple)
    h = lr.SumOfProducts([(2j, {(3, 0): pair, 2: w}), (0.5, {(1, -1, 3): sparse})])
    exact = 2j * gate_on(pair, gate_on(w, a, [2]), [3, 0])
    assert miss(h(y), exact + 0.5 * gate_on(triple, a, [1, 4, 3])) < 1e-13
    traced = jax.jit(lambda gate, y: lr.apply(gate, y, (0, 1)))
    assert miss(traced(pair, y), gate_on(pair, a, [0, 1])) < 1e-13


def test_adjoints_and_products_of_every_form(rng):
    shape, gate = (2, 3, 2), draw(rng, 4, 4)
    terms = [(0.5j, {0: draw(rng, 2, 2), 1: scipy.sparse.csr_array(draw(rng, 3, 3))})]
    cores = [draw(rng, *x) for x in ((1, 2, 2, 2), (2, 3, 3, 2), (2, 2, 2, 1))]
    first = lr.SumOfProducts([*terms, (1j, {(2, 0): gate})])
    h = 2j * (first @ lr.SumOfProducts.from_cores(cores)) + first
    m = np.stack(
        [gate_on(gate, x.reshape(shape), [2, 0]).ravel() for x in np.eye(12)], 1
    )
    m = matrix(terms, shape).toarray() + 1j * m
    m = 2j * m @ np.einsum("aijb,bklc,cmnd->ikmjln", *cores).reshape(12, 12) + m
    a = draw(rng, *shape)
    images = jax.jit(lambda y: [x(y).to_dense() for x in (h.T, h.conj().T @ h)])
    for found, exact in zip(images(from_dense(a, TRAIN, 2)), (m.T, m.conj().T @ m)):
        assert miss(found, exact @ a.ravel()) < 1e-13


def test_known_gates_take_no_more_states_than_their_rank():
    bond = np.kron(X, X) + 0.3 * np.kron(Z, X @ Z)
    h = lr.SumOfProducts([(1.0, {(k, k + 1): bond}) for k in range(9)])
    layout = Layout((2,) * 10)
    assert compiled(h._ready_for(layout)._parts, layout, np.float64).width == 4


def test_a_long_circuit_is_exact_and_keeps_its_least_rank(rng):
    d, cnot = 60, np.eye(4)[[0, 1, 3, 2]]
    y = from_vectors([[0.6, 0.8]] + [[1.0, 0.0]] * (d - 1), TRAIN)
    for k in range(d - 1):
        y = lr.apply(cnot, y, (k, k + 1))
    assert y._evaluated().width == 2
    assert miss(y[(np.arange(2),) * d], [0.6, 0.8]) < d**2 * np.finfo(float).eps


@pytest.mark.parametrize("tree", [TRAIN, slow(BINARY)])
def test_rounded_gates_share_one_program(rng, tree, compilations):
    a, counts = draw(rng, 2, 2, 2, 2, 2), []
    y = lazy = from_dense(a, tree, 4)
    for axes in (0, 1), (1, 2), (3, 4), (3, 2):
        gate = draw(rng, 4, 4)
        a, lazy = gate_on(gate, a, axes), lr.apply(gate, lazy, axes)
        y = from_dense(lr.apply(gate, y, axes), tree, 4)
        counts.append(sum("rounded" in x["fun_name"] for x in compilations))
    assert counts[0] == counts[-1] > 0
    assert miss(y, a) < 1e-13 and miss(lazy, a) < 1e-13


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ({(0, 1): np.eye(3)}, "square matrix of size 4"),
        ({(0, 1): np.eye(4), 1: X}, "repeated axis"),
        ({(0, 3): np.eye(4)}, "out of bounds"),
        ({(0, 1.0): np.eye(4)}, "integers or tuples"),
    ],
)
def test_bad_gates(term, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lr.SumOfProducts([(1.0, term)])(from_vectors([PLUS] * 3, None))
