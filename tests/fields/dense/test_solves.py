"""Dense fields in a solve: their value, their cost, and what is said about them."""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import lowrank_jax as lr
from tests.compiling import optimised, slow
from tests.fields.values import largest_array
from tests.models import state
from tests.oracles import central_difference, dense, error, integrate

pytestmark = pytest.mark.usefixtures("usual_promotion")
N = 40_000


def second(u, axis):
    return jnp.roll(u, 1, axis) + jnp.roll(u, -1, axis) - 2 * u


def reacting(t, u, p):
    x = jnp.linspace(-1, 1, len(u)).reshape(-1, *[1] * (u.ndim - 1))
    drift = jnp.zeros_like(u).at[1:].set(jnp.diff(u, axis=0))
    return p * second(u, -1) + jnp.cos(t) * x * drift - u**3 + 0.1 * jnp.tanh(u)


def huge(rank=3):
    x = jnp.linspace(0, 1, N)
    return lr.LowRank.from_factors(jnp.cos(x), jnp.sin(x), rank=rank)


@pytest.mark.parametrize(
    ("shape", "dtype"), [optimised((14, 11), float), slow((8, 7, 6), complex)]
)
def test_a_step_equals_that_on_the_full_array(rng, shape, dtype):
    y = state(rng, shape, 3, dtype)
    ours, theirs = (
        lr.BUG().step(f, 0.2, 0.3, y, 0.7) for f in (reacting, lr.Dense(reacting))
    )
    assert error(ours, theirs) < 1e-12


@pytest.mark.slow
def test_under_vmap_and_grad_in_float32(rng):
    y0 = state(rng, (14, 11), 3)

    def loss(p, y0=y0, field=reacting):
        end = lr.solve(field, lr.BUG(diffrax.Euler()), 0.0, 0.2, 0.1, y0, p).ys[-1]
        return end[2, 3]

    full = jax.jit(lambda p: loss(p, field=lr.Dense(reacting)))
    expected = [central_difference(full, p) for p in (0.7, 0.2)]
    with jax.enable_x64(False):
        single = lambda p: loss(p, y0.astype(np.float32))
        got = jax.jit(jax.vmap(jax.grad(single)))(jnp.array([0.7, 0.2]))
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, expected, 2e-4)


def spectral(u, axis):
    symbol = 2 * jnp.cos(2 * jnp.pi * jnp.fft.fftfreq(u.shape[axis])) - 2
    spectrum = jnp.expand_dims(symbol, 1 - axis) * jnp.fft.fft(u, axis=axis)
    return jnp.fft.ifft(spectrum, axis=axis).real


@pytest.mark.parametrize(
    ("spelling", "substep"),
    [
        (second, lr.Exponential()),
        slow(spectral, lr.Exponential()),
        slow(second, diffrax.Kvaerno3()),
    ],
)
def test_the_stiff_part_is_found(spelling, substep):
    """The step is 10⁵ times the longest explicit one."""
    n, h = 4096, 1e-3
    x = 2 * np.pi * np.arange(n) / n
    y0 = lr.LowRank.from_factors(
        np.c_[np.sin(x), np.cos(2 * x)], np.c_[np.cos(x), np.sin(x)]
    )
    field = lambda t, u, nu: nu * n**2 * (spelling(u, 0) + spelling(u, 1)) + t * u
    end = lr.solve(field, lr.BUG(substep), 0.0, 10 * h, h, y0, 1.0).ys[-1]
    rate = lambda k: n**2 * (2 * np.cos(2 * np.pi * k / n) - 2)
    growth = np.exp(10 * h * (rate(np.array([1, 2])) + rate(1)) + (10 * h) ** 2 / 2)
    np.testing.assert_allclose(end.singular_values(), n / 2 * growth, 1e-3)


def interior(u):
    inner = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]
    return jnp.zeros_like(u).at[1:-1, 1:-1].set(inner)


K = np.fft.fftfreq(48)[:, None] ** 2 + np.fft.fftfreq(40) ** 2
LAPLACIANS = {
    "interior": interior,
    "fft2": lambda u: jnp.fft.ifft2(-9 * K * jnp.fft.fft2(u)).real,
    "rfft2": lambda u: jnp.fft.irfft2(-9 * K[:, :21] * jnp.fft.rfft2(u), u.shape),
}


@pytest.mark.parametrize("name", ["interior", *map(slow, list(LAPLACIANS)[1:])])
def test_laplacians_on_both_axes_at_once_are_stiff_parts(name):
    """The step is about 20 times the longest explicit one. The boundary is not zero."""
    x, z = np.linspace(0, 2 * np.pi, 48), np.linspace(0, 2 * np.pi, 40)
    y0 = lr.LowRank.from_factors(np.exp(np.sin(x)), np.cos(z), rank=12)
    field = lambda t, u, nu: nu * LAPLACIANS[name](u) - u
    end = lr.solve(field, lr.AugmentedBUG(lr.Exponential()), 0.0, 0.2, 0.01, y0, 900.0)
    exact = integrate(jax.jit(field), 0.0, 0.2, dense(y0), 900.0, 1e-8)
    assert error(end.ys[-1], exact) < 3e-3


def test_a_complex_field_leaves_nothing_behind_for_a_real_one():
    field = lambda t, u, _: jnp.roll(u, 1, 0) + 0.375 * jnp.roll(u, -1, 0) - 1.25 * u
    for phase in 1j, 1.0:
        y0 = lr.LowRank.from_factors(phase * np.ones(53), np.ones(40))
        [term] = lr.explain(field, y0).terms
        assert "stiff part" in term


def test_real_coefficients_of_a_complex_state_bring_no_conjugates(rng):
    y0, w = state(rng, (48, 40), 3, complex), np.linspace(1, 2, 40)
    fn = lambda u: (
        2.0 - (w * second(u, 1) / w**2 + w) * 3.0 - 1.0 + (w - second(u, 0) / 2)
    )
    terms = lr.explain(lambda t, u, _: fn(u), y0).terms
    assert [x for x in terms if "linear" in x] == [
        x for x in terms if "stiff part" in x
    ]
    assert error(lr.lift(fn)(y0), fn(dense(y0))) < 1e-13


def test_a_symbol_that_is_a_sum_over_the_axes_is_a_stiff_part():
    y0 = lr.LowRank.from_factors(np.ones(48), np.ones(40))
    terms = lr.explain(lambda t, u, _: -(1 + K) * u, y0).terms
    assert len(terms) == 2 and all("stiff part" in line for line in terms)


WEIGHTS = np.linspace(1, 2, 40)


@pytest.mark.parametrize(
    "relaxed",
    [
        lambda u: (u @ WEIGHTS)[:, None],
        lambda u: u.mean(0),
        lambda u: jnp.outer(u.sum(1) / 3, WEIGHTS),
        lambda u: (u * WEIGHTS).sum(1, keepdims=True) * WEIGHTS,
        lambda u: jnp.broadcast_to(jnp.einsum("ij,j", u, WEIGHTS)[:, None], u.shape),
        lambda u: (u @ K[:3].T) @ K[3:6],
    ],
)
def test_a_reduction_and_a_broadcast_are_one_stiff_operator(rng, relaxed):
    y0 = state(rng, (48, 40), 3)
    terms = lr.explain(lambda t, u, p: (relaxed(u) - u) / p, y0, 1e-6).terms
    assert all("stiff part" in line for line in terms)
    assert (
        error(lr.lift(lambda u: relaxed(u) - u)(y0), relaxed(dense(y0)) - dense(y0))
        < 1e-13
    )


@pytest.mark.parametrize("size", [0.5, 3.0])
def test_the_constant_in_a_full_coefficient_is_a_stiff_part(rng, size):
    x, z = np.linspace(0, 3, 160)[:, None], np.linspace(0, 3, 150)
    diffusivity, y0 = 1 + size * np.sin(x) * np.sin(z), state(rng, (160, 150), 3)
    fn = lambda u: diffusivity * second(u, 0)
    constant, rest = lr.explain(lambda t, u, _: fn(u), y0).terms[:2]
    assert "stiff part" in constant and "stiff part" not in rest
    assert error(lr.lift(fn)(y0), fn(dense(y0))) < 1e-13


def test_a_full_tensor_coefficient_is_compressed_unless_it_is_traced():
    a, b, c = np.meshgrid(*[np.linspace(1, 2, 70)] * 3)
    y0, coefficient = lr.Tucker.from_factors(1.0, [np.ones(70)] * 3), a * b + np.sin(c)
    term = diffrax.ODETerm(lambda t, u, _: coefficient * u)
    assert lr.explain(term, y0).in_blocks == ()
    assert error(lr.lift(lambda u: coefficient * u)(y0), coefficient) < 1e-14
    assert "`mul`" in lr.explain(lambda t, u, w: w * u, y0, coefficient).in_blocks[0]


def test_division_by_a_full_coefficient_stays_factored():
    a, b = np.meshgrid(np.linspace(0, 1, 150), np.linspace(0, 1, 160))
    density, y0 = jnp.asarray(1 + a + b / 3), lr.LowRank.from_dense(np.cos(a + b), 2)
    for fn in lambda u: u / density, lambda u: jnp.roll(u, 1, 0) * (2 / density):
        assert lr.explain(lambda t, u, _, fn=fn: fn(u), y0).in_blocks == ()
        assert error(lr.lift(fn)(y0), fn(y0.to_dense())) < 1e-13


def test_observed_entries_cost_in_proportion_to_them(rng):
    count = 1_000_000
    rows, columns = rng.integers(N, size=(2, count))
    loss = lambda y, seen: jnp.sum((y[rows, columns] - seen) ** 2)
    field = lambda t, y, seen: -jax.grad(loss)(y, seen)
    report = lr.explain(field, huge(), np.ones(count))
    assert report.in_blocks == () and "1,000,000 single entries" in str(report)
    assert report.operations[0] < 2000 * count
    assert report.memory[0] <= 8 * 8 * count


def test_a_large_operation_in_blocks_gets_one_warning_with_its_line():
    def field(t, u, args):
        return jnp.sin(u) + second(u, 0)

    line = field.__code__.co_firstlineno + 1
    run = lambda y: lr.solve(field, lr.BUG(), 0.0, 1.0, 0.5, y, evaluation="exact").ys
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert largest_array(run, huge()) < N**2 / 100
    [warning] = caught
    assert f"test_solves.py:{line}" in str(warning.message)
    assert "`sin`" in str(warning.message) and "lr.entrywise" in str(warning.message)
    [operation] = lr.explain(field, huge(), evaluation="exact").in_blocks
    assert f"test_solves.py:{line}" in operation


def test_what_cannot_work_names_the_operation_and_the_line():
    def field(t, u, args):
        return jnp.linalg.cholesky(u)

    y = lr.LowRank.from_factors(*[np.ones(10**6)] * 2)
    line = field.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=f"`cholesky` at .*test_solves.py:{line}"):
        lr.solve(field, lr.BUG(), 0.0, 1.0, 0.5, y)


def test_explain_lists_terms_and_costs():
    field = lambda t, u, args: second(u, 0) - t * u**3
    report = lr.explain(field, huge())
    assert len(report.terms) == 2
    assert "periodic band of 3 on axis 0, linear, stiff part" in report.terms[0]
    assert "ranks 3 and 3 and 3, nonlinear, depends on t" in report.terms[1]
    assert report.operations[0] < report.operations[1] / 100
    assert report.memory[1] == 8 * N**2


def test_lift_gives_values_states_and_gradients(rng):
    y = state(rng, (40, 30), 3, complex)
    energy = lambda u, c: jnp.sum(jnp.abs(jnp.diff(u, axis=1)) ** 2) + c * u[0, 1].real
    np.testing.assert_allclose(lr.lift(energy)(y, c=2.0), energy(dense(y), 2.0), 1e-13)
    lifted, plain = (
        jax.jit(jax.grad(f))(y)
        for f in (
            lambda y: lr.lift(energy)(y, 2.0),
            lambda y: energy(y.to_dense(), 2.0),
        )
    )
    assert error(lifted.u, plain.u) < 1e-12
    rolled = lr.lift(lambda u: jnp.roll(u, 1, 0) - u)(y)
    assert isinstance(rolled, lr.LowRank)
    assert error(rolled, np.roll(dense(y), 1, 0) - dense(y)) < 1e-13


def test_lift_builds_a_start_that_no_memory_holds():
    x = np.linspace(-1, 1, 10**6)
    bump = lambda x: jnp.exp(-(x[:, None] ** 2) - 2 * x[None, :] ** 2) + x[:, None]
    y = lr.lift(bump)(x)
    np.testing.assert_allclose(
        y[5, :9], np.exp(-(x[5] ** 2) - 2 * x[:9] ** 2) + x[5], 1e-11
    )


def test_the_two_styles_mix(rng):
    d, source = lr.stencil([1.0, -2.0, 1.0], 14), state(rng, (14, 11), 1)
    shift = scipy.sparse.csr_array(np.roll(np.eye(11), -1, 1))
    field = lambda t, y, _: d @ y + jnp.roll(y, 2, 1) @ shift + t * source
    y0 = lr.LowRank.from_dense(state(rng, (14, 11), 1), 11)
    end = lr.solve(field, lr.BUG(), 0.0, 0.3, 0.01, y0).ys[-1]
    assert "__matmul__" not in vars(scipy.sparse.csr_array)
    band = np.eye(14, k=1) + np.eye(14, k=-1) - 2 * np.eye(14)
    plain = lambda t, y, _: band @ y + np.roll(y, 1, 1) + t * dense(source)
    assert error(end, integrate(plain, 0.0, 0.3, dense(y0))) < 1e-7
