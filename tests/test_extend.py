"""Methods written outside the package, as the manual has them."""

import ast
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax.extend import Linearity, Report
from tests.models import MATRIX, TENSOR, linear, model, on_arrays, state
from tests.oracles import central_difference, dense, error, fitted_order, integrate
from tests.test_docs import ROOT, blocks

INTEGRATOR, _, SUBSTEP = blocks(ROOT / "docs" / "extend.md")
MANUAL = {}
exec(INTEGRATOR + SUBSTEP.partition("\nprint")[0], MANUAL)
TrapezoidalBUG, Heun = MANUAL["TrapezoidalBUG"], MANUAL["Heun"]


def end(integrator, y0, field=linear, args=None, dt0=0.1, **options):
    return lr.solve(field, integrator, 0.0, 0.4, dt0, y0, args, **options).ys[-1]


def decay(t, y, args):
    return -y


@pytest.mark.parametrize(("shape", "dtype"), [(MATRIX, complex), (TENSOR, float)])
def test_the_manuals_method_is_of_order_2(rng, shape, dtype):
    assert len(INTEGRATOR.splitlines()) < 30
    m, steps = model(shape, dtype), [0.1, 0.05, 0.025]
    y0 = state(rng, shape, 11 if shape == MATRIX else shape, dtype)
    exact = integrate(on_arrays(linear, m), 0, 0.4, dense(y0))
    errors = [
        error(end(TrapezoidalBUG(Heun()), y0, linear, m, h), exact) for h in steps
    ]
    assert abs(fitted_order(steps, errors) - 2) < 0.1


def test_a_step_of_the_manuals_method_against_numpy(rng):
    m, y0, h = model(dtype=complex), state(rng, MATRIX, 2, complex), 0.4
    f, a, adj = on_arrays(linear, m), dense(y0), lambda x: x.conj().T
    orth = lambda *blocks: np.linalg.qr(np.hstack(blocks))[0]

    def heun(left, right):
        """From `a`, with the field projected on both sides."""
        euler = lambda t, y: y + h * left @ f(t, y) @ right
        return (a + euler(h, euler(0.0, a))) / 2

    u, v = np.asarray(y0.u), np.asarray(y0.v)
    k, l_ = heun(np.eye(len(u)), v @ adj(v)), heun(u @ adj(u), np.eye(len(v)))
    u, v = orth(u, k @ v), orth(v, adj(l_) @ u)
    slope = f(h, heun(u @ adj(u), v @ adj(v)))
    u, v = orth(u, slope @ v), orth(v, adj(slope) @ u)
    left, values, right = np.linalg.svd(heun(u @ adj(u), v @ adj(v)))
    got = TrapezoidalBUG(Heun()).step(linear, 0.0, h, y0, m)
    assert error(got, left[:, :2] * values[:2] @ right[:2]) < 1e-11


def test_the_manuals_method_has_batched_gradients(rng):
    m, y0 = model(), state(rng, MATRIX, 3)
    loss = lambda p: lr.norm(end(TrapezoidalBUG(), y0, linear, m._replace(p=p)))
    ps = np.stack([m.p, 0.5 * m.p])
    expected = [central_difference(loss, p) for p in ps]
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(ps), expected, 1e-6, 1e-9)


class Halving(lr.BUG):
    def step(self, field, t0, t1, y, args=None):
        return 0.5 * super().step(field, t0, t1, y, args)


class OnlyStep(lr.extend.AbstractIntegrator):
    order = 1

    def step(self, field, t0, t1, y, args=None):
        return lr.LowRank.from_dense(y + (t1 - t0) * field(t0, y, args), y.rank)


def test_an_overridden_step_is_run(rng):
    y0 = state(rng, MATRIX, 3)
    assert error(end(Halving(), y0, lambda t, y, _: 0 * y), dense(y0) / 16) < 1e-14
    assert error(end(OnlyStep(), y0, decay), 0.9**4 * dense(y0)) < 1e-14
    tracked = lr.track(jnp.stack([y0.to_dense()] * 3), 3, Halving())
    assert error(tracked.ys[-1], dense(y0) / 4) < 1e-13


def test_an_overridden_step_is_differentiated(rng):
    y0 = state(rng, MATRIX, 3)
    size = lambda p: lr.norm(end(OnlyStep(), y0, lambda t, y, p: p * y, p))
    np.testing.assert_allclose(jax.grad(size)(2.0), 0.4 * 1.2**3 * lr.norm(y0), 1e-10)


def test_an_overridden_step_with_adaptive_rank_is_refused(rng):
    class Mine(lr.AugmentedBUG):
        def step(self, field, t0, t1, y, args=None):
            return y

    with pytest.raises(TypeError, match="Override `advance`"):
        end(Mine(truncation=lr.Truncation(max_rank=4)), state(rng, MATRIX, 3), decay)


def test_parallel_bugs_retries_do_not_skip_an_override(rng):
    class Doubling(lr.ParallelBUG):
        def augmented_step(self, step, y):
            return y.replace(core=2 * y.core), Report()

    y0, method = state(rng, MATRIX, 3), Doubling(truncation=lr.Truncation(max_rank=4))
    assert error(end(method, y0, decay), 16 * dense(y0)) < 1e-14


def test_overrides_of_fields_and_diffrax_solvers_are_not_skipped(rng):
    class Twice(lr.Semilinear):
        def __call__(self, t, y, args=None):
            return 2 * super().__call__(t, y, args)

    class Started(diffrax.Heun):
        def init(self, *arguments):
            raise LookupError("reached")

    y0, field = state(rng, MATRIX, 3), Twice((-np.eye(MATRIX[0]), None))
    assert error(end(lr.BUG(lr.Krylov()), y0, field), np.exp(-0.8) * dense(y0)) < 1e-13
    got = end(lr.BUG(lr.Exponential()), y0, field)
    assert error(got, np.exp(-0.8) * dense(y0)) < 1e-13
    with pytest.raises(LookupError, match="reached"):
        end(lr.BUG(Started()), y0, decay)


class Failing(lr.extend.AbstractSubstep):
    def flow(self, problem, t0, t1, x):
        return x, lr.RESULTS.substep_failed


class Careless(lr.extend.AbstractIntegrator):
    substep: Failing = Failing()
    order = 1

    def advance(self, step, y):
        return step.galerkin(y)[0], Report()


@pytest.mark.parametrize(
    ("method", "result"),
    [(lr.BUG(Failing()), "substep_failed"), (Careless(), "not_finite")],
)
def test_a_failed_substep_fails_the_solve(rng, method, result):
    sol = lr.solve(decay, method, 0, 1, 0.5, state(rng, MATRIX, 3), throw=False)
    assert sol.result == getattr(lr.RESULTS, result)


@pytest.mark.parametrize(
    ("advance", "kind", "message"),
    [
        (lambda step, y: y, TypeError, "`y, Report..`, got Factors"),
        (lambda step, y: (y.resized((4, 4)), Report()), ValueError, r"ranks \(3, 3\)"),
    ],
)
def test_a_wrong_return_is_named(rng, advance, kind, message):
    members = {"order": 1, "advance": staticmethod(advance)}
    method = type(lr.BUG)("Mine", (lr.extend.AbstractIntegrator,), members)
    with pytest.raises(kind, match=message):
        end(method(), state(rng, MATRIX, 3), decay)


@pytest.mark.parametrize(
    ("rest", "time", "kind"),
    [
        (lambda t, y, _: 1.0, False, Linearity.CONSTANT),
        (lambda t, y, _: jnp.cos(t), True, Linearity.CONSTANT),
        (lambda t, y, _: y.mean() + y, False, Linearity.AFFINE),
        (lambda t, y, _: t * y + 1, True, Linearity.AFFINE),
        (lambda t, y, _: y @ y.T @ y, False, Linearity.NONLINEAR),
        (lambda t, y, _: lr.norm(y) * y, False, Linearity.NONLINEAR),
    ],
)
def test_a_substep_is_told_what_its_equation_depends_on(rng, rest, time, kind):
    seen = set()

    class Watching(lr.extend.AbstractSubstep):
        def flow(self, problem, t0, t1, x):
            seen.add((problem.depends, problem.rest().depends))
            return x, lr.RESULTS.successful

    field, y0 = lr.Semilinear(model().operators, rest), state(rng, MATRIX, 3)
    jax.eval_shape(lambda: lr.BUG(Watching()).step(field, 0, 1, y0))
    assert seen == {((time, max(kind, Linearity.AFFINE)), (time, kind))}


def test_comparison_is_written_on_the_public_interface():
    tree = ast.parse(Path(lr.comparison.__file__).read_text("utf-8"))
    nodes = list(ast.walk(tree))
    relative = [x for x in nodes if isinstance(x, ast.ImportFrom) and x.level]
    assert {x.module or x.names[0].name for x in relative} == {"extend"}
    assert not [x for x in nodes if isinstance(x, ast.Attribute) and x.attr[0] == "_"]


class Plain(lr.extend.AbstractIntegrator):
    substep: object = lr.RK4()
    order = 1

    def advance(self, step, y):
        return step.galerkin(lr.extend.update_bases(step, y).y)


@pytest.mark.slow
def test_a_step_that_leaves_its_bases_is_rejected():
    """One step to the end, and its two parts, all lose Y in the same way."""
    x = np.linspace(-6, 6, 64)
    g = np.exp(-(x**2)) + 0j
    sol = lr.solve(
        lambda t, y, _: -1j * (x[:, None] * y + y * x[None, :]),
        *(Plain(lr.Krylov()), 0.0, 15.0, 15.0, lr.LowRank.from_factors(g, g)),
        stepsize_controller=diffrax.PIDController(1e-4, 0.0),
    )
    exact = np.exp(-15j * x) * g
    assert error(sol.ys[-1], np.outer(exact, exact)) < 0.1


def test_bases_that_are_not_orthonormal_fail_the_step(rng):
    class Stretched(Plain):
        def advance(self, step, y):
            return y.replace(bases=(1.01 * y.bases[0], y.bases[1])), Report()

    with pytest.raises(ValueError, match="not orthonormal.*span"):
        Stretched().step(decay, 0.0, 0.1, state(rng, MATRIX, 3))
