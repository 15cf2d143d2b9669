import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lowrank_jax as lr
from tests.oracles import error, normal, orthonormal


def fit(*args):
    return lr.fit(*args, progress=False)


def bowl(x):
    return (x - 3) ** 2


def rosenbrock(p):
    return (1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2


def test_history_is_that_of_gradient_descent(capsys):
    result = lr.fit(bowl, 1.0, optax.sgd(0.25), 5)
    np.testing.assert_allclose(result.losses, 4 / 4.0 ** np.arange(6))
    assert result.params == 3 - 2 / 32 and result.loss == result.losses[-1]
    assert result.successful and "5/5" in capsys.readouterr().err
    assert "4 to 0.003906, at step 5" in repr(result) and "2.9375" in repr(result)
    assert "<table>" in result._repr_html_()


def test_no_steps():
    result = fit(bowl, 1.0, optax.sgd(0.25), 0)
    assert result.params == 1 and result.losses.tolist() == [4]


def test_best_parameters_are_kept_when_the_loss_rises():
    result = fit(bowl, 1.0, optax.sgd(1.5), 3)
    assert result.params == 1 and result.losses.tolist() == [4, 16, 64, 256]


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_lbfgs_converges_and_stops(dtype, tolerance):
    result = fit(rosenbrock, np.array([-1.2, 1], dtype), optax.lbfgs(), 500)
    assert result.params.dtype == dtype and error(result.params, np.ones(2)) < tolerance
    assert result.successful and len(result.losses) < 80
    np.testing.assert_allclose(result.losses[0], 24.2, rtol=1e-6)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_loss_is_traced_and_compiled_once(optimizer, caplog):
    traces = []

    def loss(x):
        traces.append(x)
        return bowl(x)

    with jax.log_compiles():
        fit(loss, 1.0, optimizer, 5)
    compiled = [m for m in caplog.messages if m.startswith("Compiling")]
    count = lambda name: sum(f"jit({name})" in m for m in compiled)
    searches = hasattr(optimizer.init(jnp.ones(()))[-1], "grad")
    assert (len(traces), count("update"), count("measure")) == (1, 1, not searches)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(10)),
        optax.chain(optax.lbfgs(), optax.scale(0.5)),
        optax.chain(optax.add_decayed_weights(0.1), optax.lbfgs()),
    ],
)
def test_losses_belong_to_their_parameters_in_any_chain(optimizer):
    result = fit(bowl, 1.0, optimizer, 4)
    assert result.losses[0] == 4 and result.loss < 0.5
    np.testing.assert_allclose(result.loss, bowl(result.params), atol=1e-15)


class Model(eqx.Module):
    weight: jax.Array
    shift: complex
    activation: object
    power: int


@pytest.mark.parametrize("optimizer", [optax.sgd(0.2), optax.lbfgs()])
def test_module_with_complex_and_fixed_leaves(optimizer):
    def loss(m):
        square = lambda z: jnp.sum((z * z.conj()).real)
        return square(m.activation(m.weight) - 1j) + square(m.shift - m.power + 1j)

    start = Model(jnp.ones(2, complex), 0j, lambda x: -x, 2)
    got = fit(loss, start, optimizer, 60).params
    assert got.activation is start.activation and type(got.power) is int
    np.testing.assert_allclose([*got.weight, got.shift], [-1j, -1j, 2 - 1j], atol=1e-9)


def test_state_is_fitted_at_its_rank(rng):
    a = normal(rng, 6, 5)
    start = lr.LowRank(orthonormal(rng, 6, 2), np.eye(2), orthonormal(rng, 5, 2))
    got = fit(lambda y: lr.norm(y - a) ** 2, start, optax.lbfgs(), 200).params
    u, s, vh = np.linalg.svd(a)
    assert error(got, u[:, :2] * s[:2] @ vh[:2]) < 1e-6
    assert error(got.u.T @ got.u, np.eye(2)) < 1e-14


def test_loss_that_is_not_finite():
    with pytest.warns(RuntimeWarning, match=r"step 2: the loss \(nan\).*best"):
        result = fit(jnp.log, 2.0, optax.sgd(2.0), 10)
    assert result.params == 1 and result.loss == 0 and len(result.losses) == 3
    assert not result.successful and "FAILED" in repr(result)


@pytest.mark.parametrize("optimizer", [optax.sgd(1.0), optax.lbfgs()])
def test_gradient_that_is_not_finite_at_the_start(optimizer):
    with pytest.warns(RuntimeWarning, match="step 0: the gradient is not finite"):
        result = fit(jnp.sqrt, 0.0, optimizer, 10)
    assert result.params == 0 and not result.successful


def test_line_search_backs_away_from_nan_but_reports_a_wall():
    until = lambda edge: lambda x: jnp.where(x <= edge, 9 * (x - 1.5) ** 2, jnp.nan)
    result = fit(until(1.6), 1.0, optax.lbfgs(), 30)
    assert result.successful and abs(result.params - 1.5) < 1e-12
    with pytest.warns(RuntimeWarning, match="not finite wherever the line search"):
        result = fit(until(1.25), 1.0, optax.lbfgs(), 30)
    assert not result.successful and abs(result.params - 1.25) < 1e-4


def test_solve_that_raises():
    y0 = lr.LowRank(np.eye(3, 1), [[1.0]], np.eye(2, 1))

    def loss(a):
        field = lambda t, y, a: jnp.where(a > 1, jnp.nan, a) * y
        return -jnp.log(lr.norm(lr.solve(field, lr.BUG(), 0, 1, 0.05, y0, a).ys[-1]))

    with pytest.warns(RuntimeWarning, match="step 3.*no longer finite"):
        result = fit(loss, 0.0, optax.sgd(0.4), 10)
    np.testing.assert_allclose(result.losses, [0, -0.4, -0.8], atol=1e-6)
    np.testing.assert_allclose(result.params, 0.8, atol=1e-6)


def test_interrupt(monkeypatch):
    def update(bar, count):
        bar.n += count
        if bar.n == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", update)
    with pytest.warns(RuntimeWarning, match="INTERRUPTED"):
        result = fit(bowl, 1.0, optax.sgd(0.25), 10)
    assert result.params == 2.5 and not result.successful


def test_bad_input():
    sgd = optax.sgd(0.1)
    for args, cause in [
        ((1.0, bowl, sgd, 1), "`loss` must be a function"),
        ((bowl, 1, sgd, 1), "write 1.0"),
        ((bowl, 1.0, optax.adam, 1), "`optimizer`"),
        ((bowl, 1.0, sgd, -1), "`steps`"),
        ((bowl, np.ones(2), sgd, 1), r"real scalar, got f64\[2\]"),
        ((bowl, 1j, sgd, 1), "real scalar"),
        ((lambda x: x.reshape(3), 1.0, sgd, 1), "reshape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            fit(*args)
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: fit(bowl, x, sgd, 1).params)(1.0)


START = {"w": np.array([[3.0, -1.0, 2.0], [0.5, 1.5, -2.0]]), "b": np.array([1.0, 2.0])}


def quartic(p):
    return jnp.sum((p["w"] @ jnp.arange(3.0) - p["b"]) ** 2) + jnp.sum(p["w"] ** 4) / 9


def stateless(fn):
    update = lambda updates, state, params=None: (jax.tree.map(fn, updates), state)
    return optax.GradientTransformation(lambda params: (), update)


def by_hand(optimizer, extras, steps):
    """The losses of optax's own loop, which passes the extra arguments named."""
    p, losses = jax.tree.map(jnp.asarray, START), []
    state = optimizer.init(p)

    @jax.jit
    def step(p, state):
        value, grad = jax.value_and_grad(quartic)(p)
        known = {"value": value, "grad": grad, "value_fn": quartic, "obj_fn": quartic}
        known["grad_fn"] = lambda p, _: jax.grad(quartic)(p)
        change, state = optimizer.update(
            grad, state, p, **{k: known[k] for k in extras}
        )
        return optax.apply_updates(p, change), state, value

    for _ in range(steps + 1):
        p, state, value = step(p, state)
        losses.append(value)
    return losses


SEARCH = "value", "grad", "value_fn"
SGD = optax.sgd(0.01)
CONVENTIONS = {
    "clipped search": (optax.chain(optax.lbfgs(), stateless(jnp.tanh)), SEARCH),
    "named chain": (
        optax.named_chain(("z", optax.lbfgs()), ("a", optax.scale(0.5))),
        SEARCH,
    ),
    "accumulated": (optax.MultiSteps(optax.contrib.momo(), 2), ["value"]),
    "hessian": (optax.contrib.sophia(0.1), ["obj_fn"]),
    "sharpness": (optax.contrib.sam(SGD, SGD, opaque_mode=True), ["grad_fn"]),
    "random": (optax.noisy_sgd(0.01, key=jax.random.key(0)), []),
}


@pytest.mark.parametrize("name", CONVENTIONS)
def test_fit_follows_the_loop_of_optax(name):
    optimizer, extras = CONVENTIONS[name]
    with jax.numpy_dtype_promotion("standard"):
        expected = by_hand(optimizer, extras, 4)
    result = fit(quartic, START, optimizer, 4)
    np.testing.assert_allclose(result.losses, expected, rtol=1e-10)
    np.testing.assert_allclose(result.loss, quartic(result.params), rtol=1e-13)


def test_lookahead_with_plain_or_paired_parameters():
    # Two steps take the distance 2 to 1/2, and the slow parameters follow half way.
    optimizer = optax.lookahead(optax.sgd(0.25), 2, 0.5)
    pair = optax.LookaheadParams.init_synced(1.0)
    for loss, start in (bowl, 1.0), (lambda p: bowl(p.fast), pair):
        result = fit(loss, start, optimizer, 3)
        np.testing.assert_allclose(result.losses, np.array([2, 1, 1.25, 0.625]) ** 2)
        assert loss(result.params) == result.loss


def test_private_descent_clips_the_whole_gradient():
    optimizer = optax.contrib.dpsgd(1.0, 1.0, 0.0, key=jax.random.key(0))
    result = fit(lambda x: jnp.sum(x**2), np.array([3.0, 4.0]), optimizer, 2)
    np.testing.assert_allclose(result.params, [1.8, 2.4])


def test_masked_parameters_are_refused():
    with pytest.raises(ValueError, match="`params`.*masked"):
        fit(jnp.sum, np.ma.masked_equal([1.0, 2.0], 1), SGD, 1)
