"""`HighOrderBUG` has its substep's order, on any grid and for every kind of state."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import lowrank_jax as lr
from tests.compiling import optimised, slow
from tests.oracles import central_difference, error, fitted_order, integrate, normal
from tests.substeps.stiff_cases import along, dense_laplacian, laplacian

pytestmark = pytest.mark.usefixtures("usual_promotion")
END = 0.5


def errors_in(steps, field, integrator, y0, want, end=END):
    solve = lambda k: lr.solve(field, integrator, 0.0, end, end / k, y0).ys
    first = lambda ys: (ys[0] if isinstance(ys, tuple) else ys)[-1]
    return [error(first(solve(k)), want) for k in steps]


def order_of(steps, errors):
    return -fitted_order(steps, errors)


@functools.cache
def reaction_diffusion(n):
    """Its two terms, a padded start, and the end by an integrating factor in sine modes."""
    shape, reaction = (n, n + 5), lambda t, u, _: 4 * np.e**t * u - 3 * u * u * u
    a, b = map(laplacian, shape)
    diffusion = lambda t, u, _: 0.02 * (a @ u) + 0.05 * (u @ b)
    x, z = (np.pi * np.arange(1, m + 1) / (m + 1) for m in shape)
    left, right = np.sin(x) + 0.2 * np.sin(2 * x), 0.5 * np.sin(z)
    (v, p), (w, q) = (np.linalg.eigh(dense_laplacian(m)) for m in shape)
    # The solution is smooth, and has nothing above rounding beyond the slowest modes.
    v, p, w, q = v[-70:], p[:, -70:], w[-70:], q[:, -70:]
    h, u = END / 400, np.outer(left @ p, right @ q)
    half = np.exp(h / 2 * (0.02 * v[:, None] + 0.05 * w))
    rest = lambda t, u: h * p.T @ reaction(t, p @ u @ q.T, None) @ q
    for t in h * np.arange(400):
        k1 = half * rest(t, u)
        k2 = rest(t + h / 2, half * u + k1 / 2)
        k3 = rest(t + h / 2, half * u + k2 / 2)
        k4 = rest(t + h, half * (half * u + k3))
        u = half * (half * u + (k1 + 2 * k2 + 2 * k3) / 6) + k4 / 6
    terms = diffrax.MultiTerm(diffrax.ODETerm(reaction), diffrax.ODETerm(diffusion))
    return terms, lr.LowRank.from_factors(left, right, 10), p @ u @ q.T


@pytest.mark.parametrize(
    ("substep", "order"),
    [
        (lr.Exponential(8, order=4), 4),
        slow(lr.Exponential(8), 2),
        slow(diffrax.Kvaerno3(), 3),
        slow(diffrax.Kvaerno4(), 4),
        slow(diffrax.KenCarp4(), 4),
    ],
    ids=["exponential", "exponential-2", "implicit-3", "implicit", "imex"],
)
def test_the_order_is_the_same_on_two_grids(substep, order):
    steps, found = (8, 16, 32), []
    for n in 40, 300:
        field, y0, want = reaction_diffusion(n)
        found.append(errors_in(steps, field, lr.HighOrderBUG(substep), y0, want))
        assert order - 0.35 < order_of(steps, found[-1]) < order + 0.5
    np.testing.assert_allclose(*found, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("n", [20, 40])
def test_explicit_substeps_within_their_limit_of_stability(n):
    (field, y0, want), steps = reaction_diffusion(n), (150, 300)
    errors = errors_in(steps, field, lr.HighOrderBUG(diffrax.Bosh3()), y0, want)
    assert 2.8 < order_of(steps, errors) < 3.2


def tangent(rng, shape, dtype):
    """A field that keeps the rank 3, and a start without small singular values.

    On it a K-step in the old bases is of order 1, so the order must come from further sweeps.
    """
    square = [normal(rng, n, n, dtype=dtype) / n**0.5 / 2 for n in (*shape, shape[0])]
    core = normal(rng, *[3] * len(shape), dtype=dtype)
    for axis, n in enumerate(shape):
        core = along(normal(rng, n, 3, dtype=dtype) / n**0.5, core, axis)
    probe = normal(rng, *shape[1:], shape[0], dtype=dtype) / 8

    def field(t, y, _):
        xp = np if isinstance(y, np.ndarray) else jnp
        on = lambda a, i: xp.moveaxis(xp.tensordot(a, y, (1, i)), 0, i)
        moved = sum(on(a, i) for i, a in enumerate(square[:-1]))
        mixing = square[-1] @ xp.tensordot(y, probe, y.ndim - 1)
        return (1 + t) * moved + xp.tensordot(mixing, y, 1)

    return field, core / np.linalg.norm(core) * 2


@pytest.mark.parametrize(
    ("shape", "dtype", "truncation"),
    [
        optimised((30, 26), complex, None),
        slow((14, 13, 12), float, None),
        slow((30, 26), float, lr.Truncation(rtol=1e-13, max_rank=3)),
    ],
    ids=["matrix", "tensor", "adaptive"],
)
def test_order_four_without_small_singular_values(rng, shape, dtype, truncation):
    field, a0 = tangent(rng, shape, dtype)
    y0 = (lr.LowRank if len(shape) == 2 else lr.Tucker).from_dense(a0, 3)
    steps, method = (8, 16, 32), lr.HighOrderBUG(truncation=truncation)
    errors = errors_in(steps, lr.Dense(field), method, y0, integrate(field, 0, END, a0))
    assert order_of(steps, errors) > 3.7 and errors[-1] < 1e-7


@pytest.mark.slow
def test_a_coupled_state_with_a_plain_array(rng):
    a, b = normal(rng, 30, 30) / 6, normal(rng, 26, 26) / 6
    u0, w = normal(rng, 30, 2) @ normal(rng, 2, 26) / 20, normal(rng, 26)

    def field(t, y, _):
        u, v, c = y
        return c * v + a @ u + u @ b, a @ v + v @ b - u, 0.1 * (u @ w).sum()

    def flat(t, z, _):
        parts = field(t, (*z[:-1].reshape(2, 30, 26), z[-1]), None)
        return np.concatenate(list(map(np.ravel, parts)))

    want = integrate(flat, 0, END, np.r_[u0.ravel(), u0.ravel(), 1])[:780]
    y0 = lr.LowRank.from_dense(u0, 2), lr.LowRank.from_dense(u0, 2), jnp.ones(())
    errors = errors_in((4, 8, 16), field, lr.HighOrderBUG(), y0, want.reshape(30, 26))
    assert order_of((4, 8, 16), errors) > 3.7


def waves():
    x, z = np.linspace(-2, 2, 60), np.linspace(-1, 2, 50)
    u, v = np.exp(-(x**2)), np.cos(z)
    exact = lambda t, p=1.0: np.exp(-1j * p * t * np.outer(x, z)) * np.outer(u, v)
    field = lambda t, y, p: -1j * p * x[:, None] * y * z
    return field, u, v, exact


@pytest.mark.slow
def test_adaptive_rank_from_a_start_of_rank_one():
    field, u, v, exact = waves()
    method = lr.HighOrderBUG(truncation=lr.Truncation(rtol=1e-13, max_rank=12))
    y0, at_one = lr.LowRank.from_factors(u, v), lambda t, y, _: field(t, y, 1.0)
    errors = errors_in((8, 16, 32), at_one, method, y0, exact(END))
    assert order_of((8, 16, 32), errors) > 3.8


def test_a_controller_takes_the_embedded_estimate():
    field, u, v, exact = waves()
    y0, times = lr.LowRank.from_factors(u, v, 14), np.array([0.3, 1.0])

    def solve(rtol):
        options = {"stepsize_controller": diffrax.PIDController(rtol, 0.0)}
        options["saveat"] = diffrax.SaveAt(ts=times)
        method = lr.HighOrderBUG(diffrax.Bosh3())
        return lr.solve(field, method, 0.0, 1.0, None, y0, 1.0, **options)

    pair = lambda t, y, _: field(t, y[0] + 1j * y[1], 1.0)
    for rtol in 1e-4, 1e-7:
        sol = solve(rtol)
        assert all(error(sol.ys[k], exact(t)) < 10 * rtol for k, t in enumerate(times))
        # diffrax takes as many steps on the dense equation, with the same norm.
        norm = lambda x: optimistix.two_norm(x) / np.linalg.norm(exact(0))
        controller = diffrax.PIDController(0.0, rtol, norm=norm)
        term = diffrax.ODETerm(lambda *a: jnp.stack([pair(*a).real, pair(*a).imag]))
        start = np.stack([exact(0).real, exact(0).imag])
        dense = diffrax.diffeqsolve(
            term, diffrax.Bosh3(), 0, 1, None, start, stepsize_controller=controller
        )
        steps = [x.stats["num_accepted_steps"] for x in (sol, dense)]
        assert abs(steps[0] - steps[1]) <= 0.1 * steps[1] + 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "substep",
    [lr.Exponential(8, order=4), diffrax.KenCarp4(), lr.Substep(diffrax.Kvaerno3(), 2)],
)
def test_a_controller_on_a_stiff_equation(substep):
    field, y0, want = reaction_diffusion(300)
    options = {"stepsize_controller": diffrax.PIDController(1e-5, 0.0)}
    sol = lr.solve(field, lr.HighOrderBUG(substep), 0.0, END, None, y0, **options)
    assert error(sol.ys[-1], want) < 3e-5 and sol.stats["num_steps"] < 60


@pytest.mark.parametrize("solver", [diffrax.KenCarp3(), slow(diffrax.Sil3())])
def test_implicit_explicit_steps_are_those_of_diffrax_at_full_rank(rng, solver):
    a, b, a0 = normal(rng, 5, 5), normal(rng, 4, 4), normal(rng, 5, 4)
    explicit = diffrax.ODETerm(
        lambda t, y, p: jnp.cos(3 * t) * (a @ y) + p * jnp.sin(y)
    )
    implicit = diffrax.ODETerm(lambda t, y, p: y @ b - (5 + t) * y**3)
    terms = diffrax.MultiTerm(explicit, implicit)
    got = lr.solve(
        terms,
        lr.HighOrderBUG(solver),
        0.0,
        0.06,
        0.02,
        lr.LowRank.from_dense(a0, 4),
        2.0,
    )
    tight = type(solver)(
        root_finder=optimistix.Newton(1e-13, 1e-13), root_find_max_steps=30
    )
    want = diffrax.diffeqsolve(terms, tight, 0.0, 0.06, 0.02, a0, 2.0)
    assert error(got.ys[-1], want.ys[-1]) < 1e-11


def test_several_terms_are_added_and_need_to_be_two_for_an_implicit_explicit_substep():
    field, u, v, exact = waves()
    y0, term = lr.LowRank.from_factors(u, v, 8), diffrax.ODETerm(field)
    three = diffrax.MultiTerm(term, diffrax.MultiTerm(term, term), term)
    end = lr.solve(three, lr.AugmentedBUG(), 0.0, 0.1, 0.01, y0, 0.25).ys[-1]
    assert error(end, exact(0.1)) < 1e-5
    for wrong in three, term:
        with pytest.raises(TypeError, match="MultiTerm.*with two terms"):
            lr.solve(wrong, lr.BUG(diffrax.KenCarp4()), 0.0, 0.1, 0.01, y0, 1.0)
    noise = diffrax.ControlTerm(
        field, diffrax.LinearInterpolation(np.arange(2.0), np.ones(2))
    )
    with pytest.raises(TypeError, match="`field` must be .* `ODETerm`"):
        lr.solve(diffrax.MultiTerm(term, noise), lr.BUG(), 0.0, 0.1, 0.01, y0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("substep", [lr.Exponential(8, order=4), diffrax.KenCarp4()])
def test_gradients_of_stiff_solves_under_vmap(substep):
    terms, y0, _ = reaction_diffusion(40)
    scaled = lambda k: diffrax.ODETerm(
        lambda t, y, p: p[k] * terms.terms[k].vf(t, y, None)
    )
    field = diffrax.MultiTerm(scaled(0), scaled(1))
    loss = lambda p: lr.solve(field, lr.HighOrderBUG(substep), 0, END, 0.05, y0, p).ys[
        -1
    ][9, 20]
    points = np.array([[1.0, 1.0], [0.5, 2.0]])
    for p, got in zip(points, jax.jit(jax.vmap(jax.grad(loss)))(points)):
        np.testing.assert_allclose(got, central_difference(loss, p, 1e-3), rtol=1e-5)


@pytest.mark.slow
def test_long_implicit_steps_from_rank_one_near_the_fluid_limit():
    """Newton's method fails on the K-steps unless their bases hold the field's normal part."""
    gas = lr.problems.bgk(n=(32, 24), rank=1)
    method = lr.HighOrderBUG(diffrax.Kvaerno4(), lr.Truncation(rtol=1e-5, max_rank=12))
    sol = gas.solve(method, dt0=gas.t1 / 6)
    assert error(sol.ys[-1], gas.reference()) < 1e-4
