"""Exactness, order and product starts of each method, against SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply

import lowrank_jax as lr
from tests.compiling import optimised, slow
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
    linear,
    matrix,
    miss,
    outer,
    schrodinger,
)

ONE_SITE, TWO_SITE = (
    lr.ProjectorSplitting(lr.Krylov(), 2),
    lr.TwoSiteSplitting(lr.Krylov()),
)


def last(field, method, t1, dt0, y, args=None):
    return lr.solve(field, method, 0.0, t1, dt0, y, args).ys[-1]


@pytest.mark.parametrize(
    ("method", "tree", "order", "error"),
    [
        (lr.BUG(), TRAIN, 1, 2e-2),
        (lr.ParallelBUG(), BINARY, 1, 2e-2),
        slow(lr.AugmentedBUG(lr.Krylov()), BINARY, 2, 3e-4),
        # At full rank a splitting is exact, which leaves the order of its substeps.
        (lr.ProjectorSplitting(), BINARY, 4, 1e-6),
        slow(lr.ProjectorSplitting(order=2), WIDE, 4, 1e-7),
        slow(lr.TwoSiteSplitting(order=1), TRAIN, 4, 1e-6),
    ],
)
def test_full_rank_converges_to_the_dense_solution(rng, method, tree, order, error):
    terms, a = generic_terms(rng), draw(rng, *SHAPE)
    exact, y = (
        expm_multiply(0.5 * matrix(terms, SHAPE), a.ravel()),
        from_dense(a, tree, 99),
    )
    h = lr.SumOfProducts(terms)
    coarse, fine = (
        miss(last(linear, method, 0.5, dt, y, h), exact) for dt in (0.05, 0.025)
    )
    assert coarse < error and np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("method", "tree", "order"),
    [
        slow(lr.ProjectorSplitting(lr.Krylov()), TRAIN, 1),
        optimised(ONE_SITE, TRAIN, 2),
        slow(ONE_SITE, BINARY, 2),
    ],
)
def test_order_of_the_splitting_below_full_rank(rng, method, tree, order):
    h, y = lr.SumOfProducts(generic_terms(rng)), from_dense(draw(rng, *SHAPE), tree, 3)
    ends = [
        last(linear, method, 0.4, dt, y, h).to_dense() for dt in (0.02, 0.01, 0.005)
    ]
    coarse, fine = miss(ends[0], ends[1]), miss(ends[1], ends[2])
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    ("method", "tree"),
    [
        (lr.AugmentedBUG(), TRAIN),
        slow(lr.BUG(), BINARY),
        slow(lr.ProjectorSplitting(), BINARY),
        slow(lr.ProjectorSplitting(order=2), TRAIN),
        slow(lr.TwoSiteSplitting(), TRAIN),
        slow(lr.ParallelBUG(), TRAIN),
    ],
)
def test_exact_on_a_given_tensor_of_its_rank(rng, method, tree, usual_promotion):
    starts, slopes = (
        [[draw(rng, n) for n in SHAPE] for _ in range(2)] for _ in range(2)
    )

    def given(t, _):
        moved = lambda xs, vs: from_vectors([x + t * v for x, v in zip(xs, vs)], tree)
        return moved(starts[0], slopes[0]) + 1e-4 * moved(starts[1], slopes[1])

    exact = [outer([x + 0.3 * v for x, v in zip(*own)]) for own in zip(starts, slopes)]
    y = last(
        lr.Increments(given), method, 0.3, 0.1, from_dense(given(0.0, None), tree, 2)
    )
    assert miss(y, exact[0] + 1e-4 * exact[1]) < 1e-11


def test_from_a_product_one_site_is_as_accurate_as_two_site():
    d, y = 12, from_vectors([PLUS] * 12, None, 8)
    m, h = matrix(ising(d), (2,) * d), lr.SumOfProducts(ising(d))
    exact = expm_multiply(-0.5j * m, outer([PLUS] * d).ravel())
    one, two = (
        miss(last(schrodinger, x, 0.5, 0.05, y, h), exact) for x in (ONE_SITE, TWO_SITE)
    )
    assert two < 1e-8 and one < 10 * two
    # Far beyond what this rank can hold, the norm and the energy still stay.
    end = last(schrodinger, ONE_SITE, 3.0, 0.1, y, h)
    assert abs(lr.norm(end) - 1) < 1e-11 and abs(lr.expect(h, end) + d) < 1e-9


@pytest.mark.parametrize(
    ("method", "tree", "rank", "error"),
    [
        slow(ONE_SITE, TRAIN, 2, 1e-11),
        (ONE_SITE, (((0, 1), (2, 3)), ((4, 5), (6, 7))), 2, 1e-11),
        slow(
            lr.AugmentedBUG(truncation=lr.Truncation(rtol=1e-6, max_rank=4)),
            TRAIN,
            1,
            5e-3,
        ),
    ],
)
def test_a_long_range_term_does_not_stall(method, tree, rank, error):
    terms = [(-1.0, {1: Z, 6: Z})] + [(-1.0, {k: X}) for k in range(8)]
    exact = expm_multiply(-1j * matrix(terms, (2,) * 8), outer([PLUS] * 8).ravel())
    y = from_vectors([PLUS] * 8, tree, rank)
    assert (
        miss(last(schrodinger, method, 1.0, 0.02, y, lr.SumOfProducts(terms)), exact)
        < error
    )


@pytest.mark.slow
def test_explicit_substeps_on_a_thousand_sites_with_a_norm_out_of_range():
    """The mean of the field is 1000, and the norm e⁴⁰⁰⁰."""
    d, a = 1000, np.array([[1.0, 0.5], [-0.2, 0.9]])
    y, h = (
        from_vectors([[3.0, 4.0]] * d, None, 2),
        lr.SumOfProducts([(1.0, {k: a}) for k in range(d)]),
    )
    end, site = (
        last(linear, lr.ProjectorSplitting(order=2), 2.0, 0.02, y, h),
        expm_multiply(2 * a, np.array([3.0, 4.0])),
    )
    assert end.log_norm() == pytest.approx(d * np.log(np.linalg.norm(site)), rel=1e-4)
    np.testing.assert_allclose(
        lr.expect(Z, end.normalised()), site @ Z @ site / (site @ site), atol=1e-3
    )


def test_the_program_does_not_grow_with_the_sites():
    def lines(d):
        run = lambda y, h: last(schrodinger, ONE_SITE, 1.0, 0.1, y, h)
        inputs = from_vectors([PLUS] * d, None, 4), lr.SumOfProducts(ising(d))
        return len(str(jax.make_jaxpr(run)(*inputs)).split(" = "))

    assert lines(200) < 1.02 * lines(20)


@pytest.mark.slow
def test_a_backward_step_that_magnifies_rounding_fails():
    n, x = 16, np.arange(1, 17) / 17
    laplace = 17**2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    h = lr.SumOfProducts([(1.0, {k: laplace}) for k in range(4)])
    y = from_vectors([jnp.asarray(x * (1 - x))] * 4, None, 3)
    with pytest.raises(RuntimeError, match="backward substep"):
        last(linear, ONE_SITE, 0.3, 0.1, y, h)


@pytest.mark.slow
def test_a_controller_shortens_an_unstable_step_however_large_the_norm():
    d, lower = 6, np.eye(2, k=1)
    terms = [(-1.0, {k: Z, k + 1: Z}) for k in range(d - 1)]
    terms += [
        (-2.0, {k: a, k + 1: a.T}) for k in range(d - 1) for a in (lower, lower.T)
    ]
    y = from_vectors([1e40 * x for x in np.eye(2)] * (d // 2), None, 8)
    controller, h = diffrax.PIDController(1e-5, 1e-8), lr.SumOfProducts(terms)
    sol = lr.solve(
        linear, ONE_SITE, 0.0, 60.0, 30.0, y, h, stepsize_controller=controller
    )
    highest = np.linalg.eigvalsh(matrix(terms, (2,) * d).toarray())[-1]
    assert sol.stats["num_rejected_steps"] > 0
    assert miss(lr.expect(h, sol.ys[-1].normalised()), highest) < 1e-9


class _Own(lr.BUG):
    def advance(self, step, y):
        return super().advance(step, y)


@pytest.mark.parametrize(
    ("method", "tree"),
    [
        (lr.MidpointBUG(), None),
        (lr.RKBUG(), None),
        (lr.BUG(symmetry="symmetric"), None),
        (_Own(), None),
        (TWO_SITE, (0, (1, 2))),
    ],
)
def test_other_integrators_name_those_that_serve(method, tree):
    with pytest.raises(
        TypeError, match="Those that do are `BUG`.*`ProjectorSplitting`"
    ):
        last(lambda t, y, _: -y, method, 1.0, 0.1, from_vectors([PLUS] * 3, tree))


def test_two_site_names_the_integrators_of_a_matrix():
    with pytest.raises(TypeError, match="only a `TensorTrain`.*`AugmentedBUG`"):
        last(
            lambda t, y, _: -y, TWO_SITE, 1.0, 0.1, lr.LowRank.from_factors(PLUS, PLUS)
        )


@pytest.mark.parametrize("far", [False, slow(True)])
def test_an_adaptive_rank_outgrows_its_narrow_arrays(rng, far):
    """The ranks pass 16 within a step, and only the middle of the chain needs more."""
    d, couplings = 10, [draw(rng, 2, 2) / 2 for _ in range(2)]
    terms = ising(d) + [
        (0.3j, {k: couplings[0], k + 1: couplings[1]}) for k in range(9)
    ]
    terms += [(0.5, {1: Z, 8: X})] * far
    method = lr.TwoSiteSplitting(lr.Krylov(), lr.Truncation(rtol=1e-10, max_rank=32))
    y, h = from_vectors([PLUS] * d, TRAIN), lr.SumOfProducts(terms)
    saveat = diffrax.SaveAt(ts=[0.05, 1.5])
    sol = lr.solve(schrodinger, method, 0.0, 1.5, 0.05, y, h, saveat=saveat)
    exact = expm_multiply(-1.5j * matrix(terms, (2,) * d), outer([PLUS] * d).ravel())
    assert sol.ranks[0].max() < 16 and sol.ranks[1].max() == 32
    assert not sol.stats["max_rank_reached"]
    assert miss(sol.ys[-1], exact) < (1e-3 if far else 1e-5)


@pytest.mark.parametrize("form", [slow("compressed"), slow("sum"), slow("cores")])
def test_identities_are_skipped_only_where_an_operator_has_them(rng, form):
    """At full rank the splitting is exact, whatever the states of the operator are."""
    d, a = 6, draw(rng, *[2] * 6)
    pairs = [(i, j) for j in range(d) for i in range(j)]
    kinds = [(q, draw(rng, 2, 2), draw(rng, 2, 2)) for q in (0.3, 0.5)]
    terms = [(q ** (j - i), {i: x, j: z}) for i, j in pairs for q, x, z in kinds]
    ranks = 1, 2, 3, 2, 3, 2, 1
    cores = [draw(rng, p, 2, 2, q) / 3 for p, q in zip(ranks, ranks[1:])]
    own, other = -0.3j * lr.SumOfProducts(terms), lr.SumOfProducts.from_cores(cores)
    h = {"compressed": own, "sum": other + own, "cores": other}[form]
    images = jax.jit(jax.vmap(h))(jnp.eye(64, dtype=complex).reshape(64, *a.shape))
    exact = expm_multiply(0.5 * np.reshape(images, (64, 64)).T, a.ravel())
    assert (
        miss(last(linear, ONE_SITE, 0.5, 0.25, from_dense(a, TRAIN, 8), h), exact)
        < 1e-12
    )
