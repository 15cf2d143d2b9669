"""Times, steps and controllers where closed forms give the answer."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from diffrax import PIDController, SaveAt

import lowrank_jax as lr
from tests.compiling import slow
from tests.oracles import dense, error

Y0 = lr.LowRank.from_dense(np.array([[0.6, 0.0], [-0.48, 0.64]]), 2)


def scaling(t, y, rate):
    return rate * y


@pytest.mark.optimised
def test_save_times_change_no_adaptive_step():
    controller, ts = PIDController(1e-7, 1e-9), np.linspace(0, 3, 700)
    plain, saving = (
        lr.solve(
            *(scaling, lr.BUG(), 0, 3, 3, Y0, -1.0),
            saveat=saveat,
            stepsize_controller=controller,
            max_steps=60,
        )
        for saveat in (SaveAt(t1=True), SaveAt(ts=ts))
    )
    for name in "num_accepted_steps", "num_rejected_steps":
        assert saving.stats[name] == plain.stats[name] > 0
    assert error(saving.ys[-1], plain.ys[-1]) < 1e-14
    np.testing.assert_allclose(lr.norm(saving.ys), np.exp(-ts), 2e-6)


def test_a_field_that_oscillates_in_step_with_the_first_step():
    """Each stage of the whole step, and of its halves, would see the same value."""
    field = lambda t, y, _: 3 * jnp.cos(16 * jnp.pi * t) * y
    controller = PIDController(1e-7, 0.0)
    sol = lr.solve(field, lr.BUG(), 0, 0.5, 0.5, Y0, stepsize_controller=controller)
    assert error(sol.ys[-1], Y0) < 1e-5


@pytest.mark.parametrize(
    "kind", [lr.BUG, lr.AugmentedBUG, slow(lr.MidpointBUG), slow(lr.ParallelBUG)]
)
def test_a_small_part_that_a_long_step_would_carry_out_of_the_bases(kind):
    """A narrow bump drifts over a constant that is 25 times its norm."""
    n = 64
    x, ones = np.arange(n) / n, np.ones(n)
    wave = lambda centre: np.exp(-(((x - centre) / 0.04) ** 2))
    both = lambda centre: np.stack([ones, wave(centre) - wave(centre).mean()], 1)
    drift = lr.fourier(-2j * np.pi * np.fft.fftfreq(n, 1 / n), real=True)
    sol = lr.solve(
        lr.Semilinear((drift, drift)),
        kind(lr.Exponential()),
        *(0, 0.5, 0.5, lr.LowRank.from_factors(both(0.25), both(0.25))),
        stepsize_controller=PIDController(2e-6, 0.0),
    )
    assert error(sol.ys[-1], both(0.75) @ both(0.75).T) < 8e-3


def test_gradient_in_a_jump_backward_in_time():
    def size(jump):
        field = lambda t, y, _: jnp.where(t > jump, 2.0, -0.5) * y
        pid = PIDController(1e-9, 0.0, jump_ts=jnp.stack([jump, 0.9]))
        options = {"stepsize_controller": pid, "max_steps": 200}
        sol = lr.solve(
            field, lr.BUG(), 1, 0, None, Y0, saveat=SaveAt(ts=[0.1]), **options
        )
        return jnp.log(lr.norm(sol.ys[0]))

    value, slope = jax.value_and_grad(size)(jnp.array(0.4))
    np.testing.assert_allclose([value, slope], [-2 * 0.6 + 0.5 * 0.3, 2.5], 1e-6)


def test_the_earlier_event_and_its_gradient_backward_in_time():
    above = lambda level: lambda t, y, args, **_: lr.norm(y) - level
    conditions = {
        "a": above(1.62),
        "b": lambda t, y, args, **_: t < 0.45,
        "c": above(1.6),
    }
    event = diffrax.Event(conditions, optimistix.Bisection(1e-10, 1e-10, flip=False))

    def stop(rate):
        sol = lr.solve(scaling, lr.BUG(), 1, 0, -0.2, Y0, rate, event=event)
        return sol.ts[0], sol.event_mask

    (time, mask), slope = jax.jit(jax.value_and_grad(stop, has_aux=True))(-1.0)
    np.testing.assert_allclose([time, slope], [1 - np.log(1.6), -np.log(1.6)], 2e-4)
    assert mask == {"a": False, "b": False, "c": True}


@pytest.mark.optimised
def test_an_event_far_from_zero_is_located_to_the_spacing_of_the_times():
    halved = lambda t, y, args, **_: lr.norm(y) - 0.5
    event, t0 = diffrax.Event(halved, optimistix.Newton(1e-12, 1e-12)), 1.7e9
    sol = lr.solve(scaling, lr.BUG(), t0, t0 + 1, 1 / 32, Y0, -1.0, event=event)
    assert abs(sol.ts[0] - t0 - np.log(2)) < 2 * np.spacing(t0)


def test_many_steps_in_float32_get_a_warning():
    y0 = jax.tree.map(lambda x: x.astype(np.float32), Y0)
    summary = lambda dt0: repr(lr.solve(scaling, lr.BUG(), 0, 1, dt0, y0, -1.0))
    assert "use float64" in summary(1e-4) and "use float64" not in summary(1e-2)


def test_a_steady_state_takes_its_norm_from_a_wrapped_controller():
    controller = PIDController(0.0, 1e-3, dtmax=0.05, jump_ts=[1.0])
    event = diffrax.Event(diffrax.steady_state_event())
    sol = lr.solve(
        scaling,
        lr.BUG(),
        0,
        20,
        0.05,
        Y0,
        -1.0,
        stepsize_controller=controller,
        event=event,
    )
    assert 0 <= sol.ts[0] - np.log(1e3) <= 0.05


def test_times_that_cannot_hold_the_steps_fail():
    with jax.enable_x64(False):
        y0 = lr.LowRank.from_dense(np.eye(2), 2)
        with pytest.raises(ValueError, match="`t0` and `t1` must differ in float32"):
            lr.solve(scaling, lr.BUG(), 1e9, 1e9 + 1, 0.1, y0, -1.0)
        controller = PIDController(1e-6, 0.0)
        with pytest.raises(RuntimeError, match="minimum step size"):
            lr.solve(
                *(scaling, lr.BUG(), 2.0**22, 2.0**22 + 64, 4.0, y0, -2.0),
                stepsize_controller=controller,
            )


def test_options_that_would_be_ignored_are_refused():
    class Doubling(diffrax.ConstantStepSize):
        def adapt_step_size(self, t0, t1, *others):
            return (
                True,
                t1,
                3 * t1 - 2 * t0,
                False,
                others[-1],
                diffrax.RESULTS.successful,
            )

    with pytest.raises(TypeError, match="Doubling"):
        lr.solve(scaling, lr.BUG(), 0, 1, 0.1, Y0, 1.0, stepsize_controller=Doubling())
    for solver in diffrax.Euler(), diffrax.Heun():
        with pytest.raises(TypeError, match="HalfSolver"):
            lr.RKBUG(diffrax.HalfSolver(solver))


def test_results_compare_with_those_of_diffrax():
    run = lambda rate: (
        lr.solve(scaling, lr.BUG(), 0, 1, 0.01, Y0, rate, throw=False).result
    )
    results = jax.vmap(run)(jnp.array([1.0, 1e9]))
    assert diffrax.is_successful(results).tolist() == [True, False]
    assert diffrax.is_okay(results).tolist() == [True, False]
    assert (diffrax.RESULTS.successful != results).tolist() == [False, True]
    assert jax.tree.structure(results) == jax.tree.structure(lr.RESULTS.not_finite)


@pytest.mark.slow
def test_few_checkpoints_take_less_memory_for_the_same_gradient(rng):
    y0 = lr.LowRank.from_dense(rng.normal(size=(80, 60)), 2)

    def compiled(checkpoints):
        def size(rate):
            sol = lr.solve(
                *(scaling, lr.BUG(diffrax.Euler()), 0, 1, 1 / 700, y0, rate),
                saveat=SaveAt(ts=[0.5, 1.0]),
                adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints),
            )
            return jnp.sum(jnp.log(lr.norm(sol.ys)))

        return jax.jit(jax.grad(size)).lower(0.7).compile()

    few, default = compiled(1), compiled(None)
    memory = lambda program: program.memory_analysis().temp_size_in_bytes
    assert memory(few) < 0.7 * memory(default)
    np.testing.assert_allclose(few(0.7), 1.5 / 1.001, 1e-10)


@pytest.mark.slow
def test_no_nan_is_made_in_a_healthy_solve():
    y0 = lr.LowRank.from_factors(np.ones(3), np.arange(4.0))
    method = lr.AugmentedBUG(diffrax.Euler(), lr.Truncation(rtol=1e-8, max_rank=2))
    with jax.debug_nans(True), jax.disable_jit():
        sol = lr.solve(scaling, method, 0, 0.5, 0.5, y0, -1.0)
    assert error(sol.ys[-1], dense(y0) / 2) < 1e-14
