"""Inputs that must work, and inputs that must fail clearly."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.sparse

import lowrank_jax as lr
from tests.models import (
    MATRIX,
    TENSOR,
    linear,
    model,
    on_arrays,
    state,
    sylvester,
    sylvester_flow,
)
from tests.oracles import dense, error, normal, orthonormal

Y0 = state(np.random.default_rng(0), MATRIX, 3)


def scaling(t, y, a):
    return a * y


@pytest.mark.parametrize(("shape", "rank"), [((5, 4), 1), ((5, 4), 4), ((1, 6), 1)])
@pytest.mark.parametrize(
    "integrator", [lr.BUG(), lr.MidpointBUG()], ids=["bug", "midpoint"]
)
def test_extreme_ranks_and_shapes(rng, shape, rank, integrator):
    ab, y0 = [normal(rng, n, n) / 3 for n in shape], state(rng, shape, rank)
    sol = lr.solve(sylvester, integrator, 0, 1, 1e-3, y0, ab)
    assert error(sol.ys[-1], sylvester_flow(1, y0, ab)) < 1e-3


def test_integer_and_real_input_is_promoted():
    y0 = lr.LowRank.from_dense(np.arange(12).reshape(4, 3), 2)
    a = scipy.sparse.diags_array(np.arange(4.0))
    sol = lr.solve(
        lambda t, y, a: 1j * (a @ y), lr.ProjectorSplitting(), 0, 1, 0.01, y0, a
    )
    assert error(sol.ys[-1], np.exp(1j * np.arange(4))[:, None] * dense(y0)) < 1e-7


def test_padding_lets_a_solution_leave_its_subspace():
    x, e = np.eye(4)[[2, 1, 0, 3]], np.eye(4)
    field = lambda t, y, _: -1j * (x @ y @ x)
    exact = np.cos(1) * np.outer(e[0], e[0]) - 1j * np.sin(1) * np.outer(e[2], e[2])
    y0 = lr.LowRank.from_factors(e[0], e[0], rank=2)
    errors = [
        error(lr.solve(field, lr.BUG(), 0, 1, h, y0).ys[-1], exact)
        for h in (1e-2, 1e-3)
    ]
    assert errors[1] < errors[0] / 8 < 1e-2
    assert abs(lr.residual(field, 0, lr.LowRank.from_factors(e[0], e[0])) - 1) < 1e-14


def test_a_source_that_starts_late_finds_a_zero_start():
    e = np.eye(6)
    source = lr.LowRank.from_factors(e[4], e[5])
    field = lambda t, y, _: jnp.maximum(t - 0.5, 0) * source
    sol = lr.solve(
        field, lr.BUG(), 0, 1, 0.1, lr.LowRank.from_dense(np.zeros((6, 6)), 2)
    )
    assert error(sol.ys[-1], dense(source) / 8) < 1e-12


@pytest.mark.parametrize("shape", [MATRIX, TENSOR])
def test_residual_is_the_distance_from_the_tangent_space(rng, shape):
    m, y = model(shape, complex), state(rng, shape, 2, complex)
    core, factors = (y.s, (y.u, y.v.conj())) if len(shape) == 2 else (y.core, y.factors)
    full = lambda core, factors: lr.Tucker(core, factors).to_dense().ravel()
    blocks = jax.tree.leaves(
        jax.jit(jax.jacfwd(full, (0, 1), holomorphic=True))(core, factors)
    )
    tangents = np.hstack([np.reshape(b, (len(b), -1)) for b in blocks])
    value = on_arrays(linear, m)(0.3, dense(y)).ravel()
    expected = np.linalg.norm(
        value - tangents @ np.linalg.lstsq(tangents, value, 1e-10)[0]
    )
    for field in linear, lr.Dense(linear):
        assert abs(lr.residual(field, 0.3, y, m) / expected - 1) < 1e-12


def test_residual_of_given_data(rng):
    extra = orthonormal(rng, 6, 2)
    first, second = (lr.LowRank.from_factors(x, x) for x in extra.T)
    given = lr.Increments(lambda t, _: t * first + t**2 * second)
    assert abs(lr.residual(given, 1.5, first) - 3) < 1e-13


def test_one_member_overflows():
    run = lambda a, **options: lr.solve(scaling, lr.BUG(), 0, 1, 0.01, Y0, a, **options)
    rates = jnp.array([0.5, 1e9, -1.0])
    sol = jax.vmap(lambda a: run(a, throw=False))(rates)
    assert (sol.result == lr.RESULTS.successful).tolist() == [True, False, True]
    assert (sol.result == lr.RESULTS.not_finite).tolist() == [False, True, False]
    assert (
        error(dense(sol.ys)[::2, 0], np.exp(rates[::2])[:, None, None] * dense(Y0))
        < 1e-9
    )
    assert not np.isfinite(dense(sol.ys)[1]).any()
    assert "FAILED in 1 of 3 members, member 1 at t = 0.1" in repr(sol)
    with pytest.raises(RuntimeError, match=r"t = 0\.1\d.*smaller step.*stiff substep"):
        run(1e9)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_failure_raises_inside_a_transformation(transform):
    loss = lambda a: lr.norm(lr.solve(scaling, lr.BUG(), 0, 1, 0.01, Y0, a).ys[-1])
    with pytest.raises(Exception, match=r"t = 0\.1\d.*smaller step"):
        jax.block_until_ready(transform(loss)(1e9))


def test_max_steps():
    sol = lr.solve(scaling, lr.BUG(), 0, 1, 0.01, Y0, 1.0, max_steps=7, throw=False)
    assert sol.result == lr.RESULTS.max_steps_reached
    assert sol.ts[0] == pytest.approx(0.07)
    with pytest.raises(RuntimeError, match="max_steps"):
        lr.solve(scaling, lr.BUG(), 0, 1, 0.01, Y0, 1.0, max_steps=7)


def test_bad_traced_times_are_flagged():
    def result(dt0, ts):
        saveat = diffrax.SaveAt(ts=ts)
        return lr.solve(
            scaling, lr.BUG(), 0, 1, dt0, Y0, 1.0, saveat=saveat, throw=False
        ).result

    result = jax.jit(result)
    assert result(0.1, jnp.array([0.2, 0.4])) == lr.RESULTS.successful
    assert result(-0.1, jnp.array([0.2, 0.4])) == lr.RESULTS.invalid_step
    assert result(0.1, jnp.array([0.4, 0.2])) == lr.RESULTS.invalid_save_times


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y0": lr.LowRank(2 * Y0.u, Y0.s, Y0.v)}, "from_factors"),
        ({"y0": lr.LowRank(Y0.u, np.nan * Y0.s, Y0.v)}, "t = 0.*`y0` is not finite"),
        ({"y0": np.ones(MATRIX)}, "from_dense.*Tucker"),
        ({"field": lambda t, y, _: lr.apply(y, np.eye(14), 0)}, "^`apply.*first"),
        ({"y0": jax.tree.map(lambda x: x[None], Y0)}, r"ys\[-1\]"),
        ({"dt0": 0}, "dt0"),
        ({"dt0": -0.1}, "dt0"),
        ({"dt0": 1e-300}, "dt0"),
        ({"dt0": None}, "dt0"),
        ({"t1": np.nan}, "t1"),
        ({"saveat": diffrax.SaveAt(ts=[0.5, 0.2])}, "saveat.ts"),
        ({"saveat": diffrax.SaveAt(ts=[0.5, 1.2])}, "saveat.ts"),
        ({"saveat": diffrax.SaveAt(t1=True, made_jump=True)}, "made_jump"),
        (
            {
                "saveat": diffrax.SaveAt(dense=True),
                "max_steps": None,
                "t1": np.inf,
                "event": diffrax.Event(lambda t, y, args, **_: t > 1),
            },
            "dense.*max_steps",
        ),
        ({"saveat": [0.5]}, "saveat"),
        ({"integrator": lr.BUG}, "integrator"),
        ({"integrator": diffrax.Tsit5()}, "integrator"),
        ({"adjoint": diffrax.BacksolveAdjoint()}, "adjoint"),
        (
            {"stepsize_controller": diffrax.PIDController(1, 1, optimistix.max_norm)},
            "norm",
        ),
        ({"max_steps": 2.5}, "max_steps"),
        ({"field": lambda t, y, _: y.T}, r"\(14, 11\).*\(11, 14\)"),
        ({"field": lambda t, y, _: np.eye(3) @ y}, r"\(3, 3\).*\(14, 11\)"),
        ({"field": lambda t, y, _: None}, "NoneType"),
        ({"field": lambda t, y, _: np.sin(y)}, "jax.numpy"),
        (
            {"field": lambda t, y, _: y * y, "integrator": lr.BUG(lr.Krylov())},
            "linear or affine",
        ),
        (
            {
                "field": lr.Dense(scaling),
                "y0": lr.LowRank(np.eye(10**6, 1), [[1]], np.eye(10**6, 1)),
            },
            "8 TB",
        ),
    ],
)
def test_bad_input_is_named(change, message):
    call = {
        "field": scaling,
        "integrator": lr.BUG(),
        "t0": 0,
        "t1": 1,
        "dt0": 0.01,
        "y0": Y0,
        "args": 1.0,
    }
    with pytest.raises((TypeError, ValueError), match=message):
        lr.solve(**call | change)


def test_trace_and_diagonal():
    assert error((2 * Y0 + 1).diagonal(), 2 * np.diag(dense(Y0)) + 1) < 1e-14
    assert Y0.trace() == pytest.approx(np.trace(dense(Y0)), abs=1e-14)


def test_a_state_and_a_full_array_give_a_full_array():
    a = np.arange(154.0).reshape(MATRIX)
    for got, expected in (a - Y0, a - dense(Y0)), (Y0 * a, dense(Y0) * a):
        assert isinstance(got, jax.Array)
        assert error(got, expected) < 1e-14


def test_the_summary_doubts_a_rank_with_no_small_singular_value():
    run = lambda y0: repr(lr.solve(scaling, lr.BUG(), 0, 1, 0.01, y0, 1.0))
    assert "rank may be too small" in run(Y0)
    assert "too small" not in run(lr.LowRank(Y0.u, np.diag([1, 1, 1e-5]), Y0.v))
