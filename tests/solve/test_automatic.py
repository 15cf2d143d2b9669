"""`lr.Automatic` meets its tolerance, or fails and names the cause."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.linalg

import lowrank_jax as lr
from lowrank_jax._automatic.ranks import Widths
from lowrank_jax._automatic.start import compressed_start
from lowrank_jax._automatic.stiffness import chosen_method
from lowrank_jax._fields.equation import Equation
from lowrank_jax._solve.choices import METHODS, Choice, Method
from tests.compiling import slow
from tests.integrators.test_high_order import END, reaction_diffusion
from tests.oracles import error, normal
from tests.substeps.stiff_cases import laplacian
from tests.substeps.test_two_axes import FIELDS, start

pytestmark = pytest.mark.usefixtures("usual_promotion")
X, Z = np.linspace(-2, 2, 70), np.linspace(-1, 2, 55)
A0 = np.outer(np.exp(-X * X), np.cos(Z)) + 0j


def turning(t, y, p):
    return -2j * t * p * X[:, None] * y * Z


def exact(t, p=1.0):
    return np.exp(-1j * p * t * t * np.outer(X, Z)) * A0


def check(sol, errors, rtol):
    estimate = sol.stats["error"]
    assert max(errors) < rtol and max(errors) / 3 < estimate <= rtol


@pytest.mark.parametrize("rtol", [1e-3, slow(1e-9)])
def test_each_saved_state_is_within_the_tolerance(rtol, tmp_path):
    times = np.array([0.4, 1.0])
    sol = lr.solve(
        turning,
        lr.Automatic(rtol),
        0.0,
        1.0,
        None,
        A0,
        1.0,
        saveat=diffrax.SaveAt(ts=times),
    )
    check(sol, [error(sol.ys[k], exact(t)) for k, t in enumerate(times)], rtol)
    np.testing.assert_array_equal(sol.ts, times)
    lr.save(tmp_path / "sol.npz", sol)
    assert "lr.HighOrderBUG(diffrax.Tsit5(), lr.Truncation(" in str(sol)
    assert str(lr.load(tmp_path / "sol.npz")) == str(sol)


@pytest.mark.slow
def test_the_rank_grows_and_the_choice_can_be_pasted():
    sol = lr.solve(turning, lr.Automatic(1e-3), 0.0, 1.0, None, A0, 9.0)
    check(sol, [error(sol.ys[-1], exact(1.0, 9.0))], 1e-3)
    assert sol.ranks[-1] > 16
    given = {
        "field": turning,
        "t0": 0.0,
        "t1": 1.0,
        "args": 9.0,
        "y0": lr.LowRank.from_dense(A0, 1),
    }
    again = eval(
        Choice(*sol.stats["choice"]).as_call(), {"lr": lr, "diffrax": diffrax} | given
    )
    assert error(again.ys[-1], exact(1.0, 9.0)) < 1e-3


def test_the_next_width_follows_from_the_loss():
    """A loss of 1e-2 at width 16 would fall to a tenth of 1e-3 at width 32."""
    y0 = lr.LowRank.from_factors(np.ones((1200, 1)), np.ones((900, 1)))
    widths = Widths(y0, Method.EXPLICIT, None)
    assert [widths.after(16, x, 1e-3) for x in (1e-3, 1e-2, 0.5, np.nan)] == [
        24,
        32,
        48,
        48,
    ]
    assert widths.after(16, widths.hopeless(1e-3), 1e-3) == 48
    # A sixth of the longest axis is the limit.
    assert [widths.after(x, 0.5, 1e-3) for x in (52, 200)] == [200, None]


@pytest.mark.parametrize("method", Method)
def test_each_choice_is_written_as_the_method_that_ran(method):
    class Library:
        solve = staticmethod(lambda field, integrator, *_, **options: integrator)
        __getattr__ = lambda self, name: getattr(lr, name)

    names = dict.fromkeys(["field", "t0", "t1", "args"]) | {
        "y0": lr.TensorTrain.from_vectors([np.ones(3)] * 2),
        "lr": Library(),
        "diffrax": diffrax,
    }
    integrator = eval(Choice(method, 8, 0.1, 0, 0.1, 0, np.inf).as_call(), names)
    kind, substep, _ = METHODS[method]
    ran = kind(substep())
    assert type(integrator) is type(ran) and integrator.substep == ran.substep
    assert integrator.order == ran.order


@pytest.mark.parametrize("evaluation", [None, slow("sampled")])
def test_a_field_that_is_normal_to_all_that_it_has_reached(evaluation):
    """Each jump moves an entry one place down the diagonal, which no K-step of it can see."""
    down, right = np.eye(90, k=-1), np.eye(70, k=1)
    passed = jnp.sin if evaluation else lambda y: y
    field = lambda t, y, _: 1.5 * (down @ passed(y) @ right - y)
    a0 = np.outer(np.eye(90)[0], np.eye(70)[0])
    term = diffrax.ODETerm(field)
    want = diffrax.diffeqsolve(term, diffrax.Dopri8(), 0, 1, 0.02, a0).ys[-1]
    sol = lr.solve(field, lr.Automatic(1e-5), 0.0, 1.0, None, a0, evaluation=evaluation)
    check(sol, [error(sol.ys[-1], want)], 1e-5)
    assert Choice(*sol.stats["choice"]).max_rank <= 24


def test_a_rank_that_is_too_small_fails_early():
    call = turning, lr.Automatic(1e-3, max_rank=16), 0.0, 1.0, None, A0, 60.0
    options = {"saveat": diffrax.SaveAt(ts=np.array([0.4, 1.0]))}
    sol = lr.solve(*call, throw=False, **options)
    assert sol.result == lr.RESULTS.rank_too_small and sol.stats["final_time"] < 0.7
    with pytest.raises(RuntimeError, match="Raise `max_rank`.* tried was 16"):
        lr.solve(*call, **options)


@pytest.mark.slow
def test_an_equation_that_amplifies_rounding_fails():
    """The solution is cos t, and all others leave it as exp(60 t)."""
    field = lambda t, y, _: 60 * (y - jnp.cos(t)) - jnp.sin(t)
    sol = lr.solve(
        field, lr.Automatic(1e-6), 0.0, 1.0, None, np.ones((5, 4)), throw=False
    )
    assert sol.result == lr.RESULTS.tolerance_not_met


@pytest.mark.slow
def test_the_method_follows_the_stiffness():
    choice = lambda field, y0, span=1.0: chosen_method(
        Equation.of(field, None), jnp.zeros(()), span, y0, 1e-4
    )
    terms, y0, _ = reaction_diffusion(300)
    assert choice(terms, y0)[0] == Method.EXPONENTIAL
    assert choice(FIELDS["contrast"], start((90, 80)))[0] == Method.IMPLICIT
    upwind = lambda t, y, _: 3000 * np.linspace(1, 2, 305) * (jnp.roll(y, 1, 0) - y)
    method, rate, _ = choice(upwind, y0)
    assert method == Method.SHORT_STEPS and rate == pytest.approx(
        3000 * (14 / 3) ** 0.5, rel=0.2
    )
    relaxing = diffrax.ODETerm(lambda t, y, _: 1e6 * (jnp.tanh(y) - 2 * y))
    pair = diffrax.MultiTerm(diffrax.ODETerm(upwind), relaxing)
    assert choice(pair, y0)[0] == Method.IMPLICIT_EXPLICIT
    gas = lr.problems.bgk()
    assert choice(lambda t, y, _: gas.field(t, y, 1e-5), gas.y0)[0] == Method.IMPLICIT


def test_samples_do_not_hide_the_jacobian():
    """The Jacobian is a centred difference times 1/u, which is nearly skew."""
    field = lambda t, u, _: (
        100 * (jnp.roll(jnp.log(u), 1, 0) - jnp.roll(jnp.log(u), -1, 0))
    )
    u0 = 1 + 0.1 * np.outer(np.cos(np.pi * X), np.sin(Z))
    equation = Equation.of(field, None)._replace(evaluation="sampled", most_width=16)
    y0 = lr.LowRank.from_dense(u0, 2)
    method, rate, _ = chosen_method(equation, jnp.zeros(()), 1.0, y0, 1e-3)
    assert method == Method.SHORT_STEPS and rate == pytest.approx(100 * 2**0.5, rel=0.2)


def test_explain_takes_the_same_dense_start():
    assert len(lr.explain(turning, A0, 1.0).terms) == 1


@pytest.mark.slow
def test_a_stiff_equation_with_weights():
    terms, y0, want = reaction_diffusion(300)
    weights = 1 + np.linspace(0, 1, 300), None
    sol = lr.solve(terms, lr.Automatic(1e-6), 0.0, END, None, y0, weights=weights)
    check(sol, [error(sol.ys[-1], want)], 1e-6)
    assert sol.stats["num_steps"] < 100


@pytest.mark.slow
def test_a_coupled_wave_whose_velocity_starts_at_zero():
    a, b = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n) for n in A0.shape)
    speed, u0 = (
        40 + 10 * np.outer(np.sin(X), np.cos(Z)),
        A0.real * np.sin(np.pi * (Z + 1) / 3),
    )
    field = lambda t, y, _: {"u": y["v"], "v": speed * (a @ y["u"] + y["u"] @ b)}
    y0 = {"u": u0, "v": 0 * u0}
    want = diffrax.diffeqsolve(
        diffrax.ODETerm(field), diffrax.Dopri8(), 0, 1, 0.005, y0
    ).ys
    sol = lr.solve(field, lr.Automatic(1e-6), 0.0, 1.0, None, y0)
    both = lambda ys: np.stack(
        [ys[k][-1].to_dense() if ys is sol.ys else ys[k][-1] for k in "uv"]
    )
    check(sol, [error(both(sol.ys), both(want))], 1e-6)
    # The frequencies are at most 20, though the Jacobian is of size 400.
    assert sol.stats["num_steps"] < 60


@pytest.mark.slow
def test_a_jump_and_an_event():
    field = lambda t, y, _: jnp.where(t < 0.3, -1.0, -3.0) * y
    fallen = lambda t, y, args, **_: lr.norm(y) / np.linalg.norm(A0) - np.exp(-1.5)
    options = {
        "stepsize_controller": diffrax.PIDController(
            1.0, 0.0, jump_ts=jnp.array([0.3])
        ),
        "event": diffrax.Event(fallen, optimistix.Newton(1e-10, 1e-10)),
    }
    sol = lr.solve(field, lr.Automatic(1e-7), 0.0, 5.0, None, A0.real, **options)
    assert sol.result == lr.RESULTS.event_occurred
    assert sol.ts[-1] == pytest.approx(0.7, abs=1e-7)
    # The event pins the state, so only its time shows the error.
    want = np.exp(0.6 - 3 * sol.ts[-1]) * A0.real
    check(sol, [error(sol.ys[-1], want)], 1e-7)


@pytest.mark.slow
def test_passes_that_an_event_ends_at_different_steps():
    """In the batch, the second event comes within the first steps and the third never."""

    def solve(level):
        fallen = diffrax.Event(lambda t, y, args, **_: lr.norm(y) < level)
        call = lambda t, y, _: -y, lr.Automatic(1e-5, max_rank=4), 0.0, 5.0, None
        saveat = diffrax.SaveAt(t1=True, ts=np.linspace(0, 5, 40))
        return lr.solve(*call, A0.real, event=fallen, saveat=saveat)

    sol = jax.vmap(solve)(np.linalg.norm(A0) * np.array([0.3, 0.97, 0.0]))
    assert list(sol.result == lr.RESULTS.event_occurred) == [True, True, False]
    for k, ts in enumerate(np.asarray(sol.ts)):
        rows = np.flatnonzero(np.isfinite(ts))
        errors = [error(sol.ys[k][i], np.exp(-ts[i]) * A0.real) for i in rows]
        assert max(errors) / 3 < sol.stats["error"][k] <= 1e-5 and max(errors) < 1e-5


@pytest.mark.slow
def test_every_one_of_many_saved_states_even_where_the_norm_dips():
    field = lambda t, y, _: 2 * np.pi * jnp.cos(2 * np.pi * t) * A0.real
    ts = np.linspace(0, 3.2, 481)
    saveat, y0 = diffrax.SaveAt(ts=ts), 1e-5 * A0.real
    sol = lr.solve(field, lr.Automatic(1e-3), 0.0, 3.2, None, y0, saveat=saveat)
    want = (np.sin(2 * np.pi * ts) + 1e-5)[:, None, None] * A0.real
    apart = np.linalg.norm(sol.ys.to_dense() - want, axis=(1, 2))
    check(sol, apart / np.linalg.norm(want, axis=(1, 2)), 1e-3)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    method = lr.Automatic(1e-6, max_rank=14)
    entry = lambda p: (
        lr.solve(turning, method, 0.0, 1.0, None, A0, p).ys[-1][20, 40].imag
    )
    ps = np.array([0.3, 1.0])
    want = [(-1j * X[20] * Z[40] * exact(1.0, p)[20, 40]).imag for p in ps]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(entry)))(ps), want, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "method"), [(4, Method.EXPLICIT), (4, Method.TRAIN), (5, Method.ONE_SITE)]
)
def test_tensors(rng, n, method):
    a, b = normal(rng, 2, n, n, dtype=complex) / 3
    vectors = list(normal(rng, 4, n, dtype=complex))
    h = lr.SumOfProducts([(1.0, {k: a, k + 1: b}) for k in range(3)])
    matrix = sum(
        np.kron(np.kron(np.eye(n**k), np.kron(a, b)), np.eye(n ** (2 - k)))
        for k in range(3)
    )
    y0 = lr.TensorTrain.from_vectors(vectors)
    a0 = np.asarray(y0.to_dense())
    want = (scipy.linalg.expm(0.5 * matrix) @ a0.ravel()).reshape(a0.shape)
    field = lambda t, y, _: sum(lr.apply(a, lr.apply(b, y, k + 1), k) for k in range(3))
    field, y0 = (field, a0) if method == Method.EXPLICIT else (lambda t, y, _: h(y), y0)
    sol = lr.solve(field, lr.Automatic(1e-5), 0.0, 0.5, None, y0)
    assert error(sol.ys[-1], want) < 1e-5 and sol.stats["error"] <= 1e-5
    assert Choice(*sol.stats["choice"]).method == method


def heat(t, u, _):
    return laplacian(u.shape[0]) @ u + u @ laplacian(u.shape[1])


def modes(t, weights, shape=(40, 45)):
    """The solution of `heat` that starts with these weights on products of equal sine modes."""

    def mode(k, n):
        angle = k * np.pi / (n + 1)
        return np.sin(angle * np.arange(1, n + 1)) * np.exp(
            -t * (2 * (n + 1) * np.sin(angle / 2)) ** 2
        )

    return sum(w * np.outer(*(mode(k, n) for n in shape)) for k, w in weights.items())


@pytest.mark.slow
def test_a_faint_part_that_outlasts_the_rest():
    weights = {4: 1.0, 1: 1e-8}
    sol = lr.solve(heat, lr.Automatic(1e-4), 0.0, 0.05, None, modes(0, weights))
    assert error(sol.ys[-1], modes(0.05, weights)) < 1e-4


@pytest.mark.slow
def test_dense_output_is_within_the_tolerance():
    weights, options = (
        {1: 1.0, 2: 0.5, 5: 0.3},
        {"saveat": diffrax.SaveAt(dense=True), "max_steps": 400},
    )
    sol = lr.solve(
        heat, lr.Automatic(1e-5), 0.0, 0.1, None, modes(0, weights), **options
    )
    assert all(
        error(sol.evaluate(t), modes(t, weights)) < 1e-5 for t in (0.001, 0.013, 0.08)
    )


@pytest.mark.slow
def test_an_invariant_that_is_slightly_false_fails():
    options = {"invariants": lambda t, y, _: y.sum(), "throw": False}
    sol = lr.solve(
        lambda t, y, _: -0.003 * y,
        lr.Automatic(1e-5),
        0.0,
        1.0,
        None,
        A0.real,
        **options,
    )
    assert sol.result == lr.RESULTS.tolerance_not_met


@pytest.mark.slow
def test_single_precision_beside_times_in_double():
    sol = lr.solve(
        lambda t, y, _: y * (1 - y),
        lr.Automatic(1e-4),
        0.0,
        1.0,
        None,
        np.float32(abs(A0)),
    )
    assert sol.ys.dtype == np.float32
    assert error(sol.ys[-1], 1 / (1 + (1 / abs(A0) - 1) / np.e)) < 1e-4


@pytest.mark.parametrize("shape", [(150, 131), (50, 7, 60)])
def test_a_dense_start_is_compressed_to_its_rank(rng, shape):
    """The singular values halve, so 1e-9 needs more directions than the first sketch has."""
    rows = [normal(rng, 40, n, dtype=complex) for n in shape]
    terms = (functools.reduce(np.multiply.outer, x) for x in zip(*rows))
    a = sum(0.5**k * term for k, term in enumerate(terms))
    for rtol, most, ranks in (
        (1e-9, None, range(28, 34)),
        (1e-9, 9, [9]),
        (None, 12, [12]),
    ):
        y, lost = compressed_start(a, rtol, most)
        assert np.max(y.rank) in ranks
        assert lost == pytest.approx(error(y, a), rel=1e-4)
        assert lost < (1e-9 if most is None else 3 * 0.5**most)


def test_a_start_at_zero_takes_few_steps():
    """With no `atol`, the usual rule would begin near the least float."""
    field = lambda t, y, _: A0 - y
    controller = diffrax.PIDController(1e-4, 0)
    y0 = 0 * lr.LowRank.from_dense(A0, 1)
    sol = lr.solve(field, lr.BUG(), 0.0, 1.0, None, y0, stepsize_controller=controller)
    assert sol.stats["num_steps"] < 30 and error(sol.ys[-1], (1 - 1 / np.e) * A0) < 1e-4


def test_bad_input():
    solve = lambda method, y0=A0, **options: lr.solve(
        turning, method, 0.0, 1.0, None, y0, 1.0, **options
    )
    for wrong in {"rtol": -1}, {"rtol": 0}, {"rtol": 2}, {"atol": "a"}, {"max_rank": 0}:
        with pytest.raises(ValueError, match=next(iter(wrong))):
            lr.Automatic(**wrong)
    with pytest.raises(ValueError, match="`rtol` must be at least 6e-06.*complex64"):
        solve(lr.Automatic(1e-7), A0.astype(np.complex64))
    with pytest.raises(ValueError, match=r"complex128 .* got 1e-16\.$"):
        solve(lr.Automatic(1e-16))
    with pytest.raises(ValueError, match="`max_rank` is required"):
        jax.jit(lambda: solve(lr.Automatic()))()
    with pytest.raises(TypeError, match=r"`invariants` must be .*got one of `\(y\)`"):
        solve(lr.Automatic(1e-3), invariants=lambda y: y.sum().real)
    with pytest.raises(TypeError, match=r"`y0` must hold .* got shape \(3850,\)"):
        solve(lr.Automatic(), A0.ravel())
    with pytest.raises(TypeError, match="`stepsize_controller` must be left out"):
        solve(lr.Automatic(), stepsize_controller=diffrax.StepTo(np.arange(2.0)))
