"""Saving, controllers, events and meters, on an equation that splitting solves exactly."""

import collections
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from diffrax import SaveAt, SubSaveAt

import lowrank_jax as lr
from tests.models import MATRIX, model, state, sylvester, sylvester_flow
from tests.oracles import dense, error

AB = model().operators
Y0 = state(np.random.default_rng(0), MATRIX, 3)
METHOD = lr.ProjectorSplitting()


def solve(t0=0, t1=1, dt0=0.02, method=METHOD, **options):
    return lr.solve(sylvester, method, t0, t1, dt0, Y0, AB, **options)


def assert_on_path(ts, ys, t0=0.0, tolerance=1e-8):
    for t, y in zip(np.asarray(ts), dense(ys), strict=True):
        assert error(y, sylvester_flow(t - t0, Y0, AB)) < tolerance


@pytest.mark.parametrize(
    ("t1", "dt0", "steps"),
    [
        (1, 0.3, 4),
        (1, 0.1, 10),
        (1, np.float32(0.01), 100),
        (0.3, 0.1, 3),
        (1, 7, 1),
        (-1, -0.3, 4),
        (0, 0.1, 0),
    ],
)
def test_number_of_steps_and_exact_end(t1, dt0, steps):
    sol = solve(0, t1, dt0)
    assert sol.result == lr.RESULTS.successful
    assert sol.stats["num_steps"] == steps
    assert sol.ts.tolist() == [t1]
    assert sol.ranks.tolist() == [3]


def test_float32_stays_float32():
    y0 = jax.tree.map(lambda x: x.astype(np.float32), Y0)
    sol = lr.solve(
        sylvester,
        METHOD,
        0,
        1,
        np.float32(0.1),
        y0,
        AB,
        saveat=SaveAt(ts=np.array([0.55, 1])),
    )
    assert sol.ys.dtype == np.float32
    assert sol.stats["num_steps"] == 10
    assert_on_path(sol.ts, sol.ys, tolerance=1e-5)


@pytest.mark.optimised
def test_default_float32_ends_exactly():
    with jax.enable_x64(False):
        y0 = lr.LowRank(*map(np.asarray, (Y0.u, Y0.s, Y0.v)))
        sol = jax.jit(lambda dt: lr.solve(sylvester, METHOD, 0.0, 1.0, dt, y0, AB))(0.1)
        assert (sol.stats["num_steps"], sol.ts[-1], sol.ys.dtype) == (10, 1, np.float32)


@pytest.mark.parametrize(("t0", "t1"), [(0, 1), (1, 0)])
def test_times_between_steps_are_as_accurate_and_change_nothing(t0, t1):
    ts = t0 + (t1 - t0) * np.array([0, 0.013, 0.017, 0.017, 0.5, 0.5, 0.777, 1])
    sol = solve(t0, t1, 0.02 * (t1 - t0), saveat=SaveAt(t0=True, ts=ts, t1=True))
    np.testing.assert_array_equal(sol.ts, [t0, *ts, t1])
    assert_on_path(sol.ts, sol.ys, t0)
    assert sol.stats["num_steps"] == 50
    assert error(sol.ys[-1], solve(t0, t1, 0.02 * (t1 - t0)).ys[-1]) < 1e-14


def test_saving_when_no_time_passes():
    sol = solve(2, 2, saveat=SaveAt(t0=True, ts=np.full(8, 2.0), t1=True))
    assert_on_path(sol.ts, sol.ys, 2, 1e-14)


def test_subs_steps_and_observables():
    subs = {
        "every": SubSaveAt(t0=True, steps=True, fn=lambda t, y, _: lr.norm(y)),
        "third": SubSaveAt(steps=3, t1=True),
        "mixed": SubSaveAt(ts=[0.25, 0.9], fn=lambda t, y, _: (2 * y, y[1, :])),
        "other": SubSaveAt(ts=[0.25, 0.3], t1=True),
    }
    sol = solve(dt0=0.1, saveat=SaveAt(subs=subs))
    np.testing.assert_allclose(sol.ts["every"], np.linspace(0, 1, 11), atol=1e-15)
    norms = [np.linalg.norm(sylvester_flow(t, Y0, AB)) for t in np.linspace(0, 1, 11)]
    np.testing.assert_allclose(sol.ys["every"], norms, 1e-6)
    np.testing.assert_allclose(sol.ts["third"], [0.3, 0.6, 0.9, 1])
    for name in "third", "other":
        assert_on_path(sol.ts[name], sol.ys[name], tolerance=1e-6)
    doubled, rows = sol.ys["mixed"]
    assert_on_path([0.25, 0.9], dense(doubled) / 2, tolerance=1e-6)
    assert error(rows, dense(doubled)[:, 1] / 2) < 1e-14


def test_an_observable_of_a_huge_state_gets_factors():
    n = 100_000
    d, x = (
        lr.stencil([1, -2, 1], n),
        np.sin(np.pi * 5000 * np.arange(1, n + 1) / (n + 1)),
    )
    saveat = SaveAt(ts=[0.05, 0.1], fn=lambda t, y, _: (lr.norm(y), y.u.shape[1]))
    y0 = lr.LowRank.from_factors(x, x, rank=4)
    run = jax.jit(
        lambda y0: (
            lr.solve(
                lambda t, y, _: d @ y + y @ d.T, METHOD, 0, 0.1, 0.05, y0, saveat=saveat
            ).ys
        )
    )
    program = run.lower(y0).compile()
    assert program.memory_analysis().temp_size_in_bytes < 40 * n * 4 * 8
    rate = -8 * np.sin(np.pi * 2500 / (n + 1)) ** 2
    norms, widths = program(y0)
    np.testing.assert_allclose(
        norms, x @ x * np.exp(rate * np.array([0.05, 0.1])), 1e-10
    )
    assert widths.tolist() == [4, 4]


def test_step_to():
    grid = np.array([0, 0.01, 0.04, 0.06])
    sol = solve(
        0,
        0.06,
        None,
        stepsize_controller=diffrax.StepTo(grid),
        saveat=SaveAt(steps=True),
    )
    np.testing.assert_array_equal(sol.ts, grid[1:])
    assert_on_path(sol.ts, sol.ys)


@pytest.mark.parametrize("t1", [1.0, -1.0])
def test_adaptive_steps_follow_the_tolerance(t1):
    method, ts, counts = (
        lr.MidpointBUG(diffrax.Heun()),
        t1 * np.array([0, 0.3, 0.3, 1]),
        [],
    )
    for rtol in 1e-5, 1e-8:
        controller = diffrax.PIDController(rtol=jnp.asarray(rtol), atol=0.0)
        sol = solve(
            0, t1, t1, method, stepsize_controller=controller, saveat=SaveAt(ts=ts)
        )
        counts.append(int(sol.stats["num_accepted_steps"]))
        np.testing.assert_array_equal(sol.ts, ts)
        assert_on_path(ts, sol.ys, tolerance=counts[-1] * rtol)
        assert sol.stats["num_rejected_steps"] > 0
    assert 6 < counts[1] / counts[0] < 14


def test_adaptive_steps_recover_from_overflow_and_honour_step_ts():
    controller = diffrax.PIDController(rtol=1e-6, atol=1e-9, step_ts=jnp.array([30.0]))
    y0 = lr.LowRank(np.eye(4, 1), [[1e30]], np.eye(3, 1))
    cubic = lambda t, y, _: -1e-60 * (y @ y.T @ y)
    sol = lr.solve(
        cubic,
        lr.BUG(),
        0,
        1e3,
        1e3,
        y0,
        stepsize_controller=controller,
        saveat=SaveAt(steps=True),
        max_steps=300,
    )
    assert 30.0 in sol.ts.tolist()
    last = sol.stats["num_accepted_steps"] - 1
    np.testing.assert_allclose(np.abs(sol.ys.s[last, 0, 0]), 1e30 / np.sqrt(2001), 1e-4)


def grown(t, y, args, **kwargs):
    return lr.norm(y) - 1.3


def test_an_event_stops_at_the_next_step():
    sol = solve(
        0, np.inf, event=diffrax.Event(grown), saveat=SaveAt(ts=[0.1, 50], t1=True)
    )
    assert sol.result == lr.RESULTS.event_occurred
    assert sol.event_mask
    t = float(sol.ts[1])
    before, after = (np.linalg.norm(sylvester_flow(s, Y0, AB)) for s in (t - 0.02, t))
    assert before < 1.3 <= after
    assert sol.ts[2] == np.inf
    assert_on_path(sol.ts[:2], sol.ys[:2])


def test_a_root_finder_locates_the_event():
    never = lambda t, y, args, **kwargs: t > 100
    event = diffrax.Event([never, grown], optimistix.Newton(1e-12, 1e-12))
    sol = solve(0, 9, event=event, saveat=SaveAt(ts=np.arange(1, 400) / 50, t1=True))
    assert [bool(x) for x in sol.event_mask] == [False, True]
    last = int(np.sum(np.isfinite(sol.ts))) - 1
    assert sol.ts[last - 1] < sol.ts[last] == sol.stats["final_time"]
    assert abs(np.linalg.norm(sylvester_flow(float(sol.ts[last]), Y0, AB)) - 1.3) < 1e-8


def test_steady_state_event_measures_y():
    event = diffrax.steady_state_event(rtol=0.0, atol=1e-3, norm=lr.norm)
    sol = lr.solve(
        lambda t, y, _: -y, METHOD, 0, 20, 0.01, Y0, event=diffrax.Event(event)
    )
    assert 0 <= sol.ts[0] - np.log(np.linalg.norm(Y0.s) / 1e-3) < 0.01


def test_progress_meter(capsys):
    jax.block_until_ready(solve(dt0=0.25, progress_meter=diffrax.TextProgressMeter()))
    jax.effects_barrier()
    assert capsys.readouterr().out.split() == [
        "0.00%",
        "25.00%",
        "50.00%",
        "75.00%",
        "100.00%",
    ]


def test_new_values_do_not_recompile_and_steps_do_not_grow_the_program(compilations):
    field = lambda t, y, rate: rate * y
    lr.solve(field, lr.BUG(), 0, 1, 0.1, Y0, 0.5)
    compilations.clear()
    sol = lr.solve(field, lr.BUG(), 0.0, 2.0, 0.01, Y0, -0.25)
    assert not compilations
    assert error(sol.ys[-1], np.exp(-0.5) * dense(Y0)) < 1e-12
    lines = lambda dt: str(
        jax.make_jaxpr(lambda: lr.solve(field, lr.BUG(), 0, 1, dt, Y0, 1.0))()
    ).count("\n")
    assert lines(0.1) == lines(1e-5)


def products_in_a_step(program):
    """How many matrix products of each shape a compiled solve makes in each step."""
    # The QR's repairs are in branches and inner loops, and r×r×r products are fused.
    lines = [x for x in program.as_text().splitlines() if x.count("while/body") == 1]
    lines = [x for x in lines if "/cond/" not in x]
    shapes = [x for line in lines for x in re.findall(r"\[([\d,]*)\]\S* dot\(", line)]
    return collections.Counter(shapes)


@pytest.mark.optimised
def test_projections_are_made_once_for_each_step():
    """Each mode makes 15 long products. Four have an r×r result: the QR's Gram matrix,
    and the new basis against the old one, D U and W U."""
    n, d = 512, lr.stencil([1, -2, 1], 512)
    w, y0 = np.linspace(0, 1, n), state(np.random.default_rng(0), (n, n), 3)
    field = lambda t, y, _: d @ y + y @ d.T - w[:, None] * y * w[None, :]
    run = jax.jit(lambda y: lr.solve(field, lr.BUG(), 0, 1, 0.1, y).ys)
    assert products_in_a_step(run.lower(y0).compile()) == {
        "3,3": 2 * 4,
        "3,512": 2 * 11,
    }


@pytest.mark.optimised
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.usefixtures("usual_promotion")
def test_the_long_axis_is_projected_only_on_its_enlarged_basis(rng, axis):
    """A further operator on it costs a product in each stage, and one projection."""
    shape = (512, 40)[:: 1 - 2 * axis]
    y0, vs = state(rng, shape, 3), rng.normal(size=(2, 40))
    ws = rng.normal(size=(2, 512))

    def products(count):
        term = lambda y, w, v: w[:, None] * y * v if axis == 0 else v[:, None] * y * w
        field = lambda t, y, _: sum(term(y, ws[k], vs[k]) for k in range(count))
        run = jax.jit(lambda y: lr.solve(field, lr.AugmentedBUG(), 0, 1, 0.1, y).ys)
        return products_in_a_step(run.lower(y0).compile())

    assert products(2) - products(1) == {"6,6": 1, "3,512": 4}


def test_summary():
    text = repr(solve())
    for part in "successful", "steps   50", "1×14×11", "rank    3", "dense":
        assert part in text
    assert "<td" in solve()._repr_html_()
