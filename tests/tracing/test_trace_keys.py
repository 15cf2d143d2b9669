"""A solve runs the user's functions as they are now, and compiles only for a change."""

import types

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._tracing.trace_keys import keyed_by_trace

Y0 = lr.LowRank.from_factors([0.6, 0.8], [1.0, 0.0, 0.0])
METHOD = lr.BUG(diffrax.Euler())


def final(field, args=None, **options):
    return lr.solve(field, METHOD, 0, 1, 1, Y0, args, **options).ys[-1]


def cell(source, **names):
    """Run `source` as a notebook would."""
    names |= {"np": np, "jax": jax, "jnp": jnp, "lr": lr, "types": types, "eqx": eqx}
    exec(compile(source, "thesis/math/jax/model.py", "exec"), names)
    return names


@pytest.mark.parametrize(
    ("before", "rate", "change"),
    [
        ("rate = 1.0", "rate", "rate = 2.0"),
        ("def rate(): return k\nk = 1.0", "rate()", "k = 2.0"),
        ("def rate(): return 1.0", "rate()", "def rate(): return 2.0"),
        ("rates = {'a': [1.0]}", "rates['a'][0]", "rates['a'][0] = 2.0"),
        ("c = types.SimpleNamespace(k=1.0)", "c.k", "c.k = 2.0"),
        ("c = types.ModuleType('c'); c.k = 1.0", "c.k", "c.k = 2.0"),
        ("class C: k = 1.0", "C.k", "C.k = 2.0"),
        ("w = np.ones(3)", "w", "w[0] = 2.0"),
        ("w = jnp.ones(3)", "w", "w = 2 * w"),
    ],
)
def test_a_change_is_seen(before, rate, change):
    names = cell(f"{before}\ndef field(t, y, args): return {rate} * y")
    np.testing.assert_allclose(lr.norm(final(names["field"])), 2)
    exec(change, names)
    np.testing.assert_allclose(lr.norm(final(names["field"])), 3)


def test_a_change_is_seen_wherever_a_function_runs():
    k = 1.0
    field = lr.Semilinear((None, None), lambda t, y, _: k * y + k * np.eye(2, 3, 1))
    saveat = diffrax.SaveAt(t1=True, fn=lambda t, y, _: k * lr.norm(y))
    event = diffrax.Event(lambda t, y, args, **_: t >= k)
    still, growth = lambda t, y, _: 0.0 * y, lambda t, y, _: k * y
    for k in 1.0, 2.0:
        assert lr.residual(field, 0, Y0) == pytest.approx(k)
        assert lr.norm(METHOD.step(growth, 0, 1, Y0)) == pytest.approx(1 + k)
        sol = lr.solve(still, METHOD, 0, 9, 0.5, Y0, saveat=saveat, event=event)
        np.testing.assert_allclose([sol.ts[0], sol.ys[0]], k)


def test_an_unchanged_cell_does_not_compile_again(compilations):
    source = """
import typing
class Rates(typing.NamedTuple):
    gain: float
w, d = np.arange(3.0), lr.stencil([1.0, -2.0, 1.0], 3)
shift = jnp.asarray(w)
def field(t, y, rates):
    return rates.gain * (y * w) + y @ d + lr.entrywise(jax.nn.softplus, y) * shift
saveat = diffrax.SaveAt(t1=True, fn=lambda t, y, _: lr.norm(y))
size = float(final(field, Rates(0.5), saveat=saveat))
"""
    first = cell(source, final=final, diffrax=diffrax)["size"]
    assert compilations
    compilations.clear()
    assert cell(source, final=final, diffrax=diffrax)["size"] == first
    assert not compilations


# Each is the identity, with the derivative `k`.
RULES = {
    "jvp": """
rate = jax.custom_jvp(lambda p: p)
rate.defjvp(lambda p, d: (rate(*p), k * d[0]))""",
    "vjp with a whole number among its results": """
both = jax.custom_vjp(lambda p: (p, jnp.int32(1)))
both.defvjp(lambda p: (both(p), None), lambda _, d: (k * d[0],))
rate = lambda p: both(p)[0]""",
    "on a function of JAX's": """
rate = jax.custom_jvp(jnp.positive)
rate.defjvps(lambda d, out, p: k * d)""",
    "equinox, refusing one operand": """
first = eqx.filter_custom_jvp(lambda p, q: p)
@first.def_jvp
def _(primals, tangents):
    assert tangents[1] is None
    return primals[0], k * tangents[0]
rate = lambda p: first(p, jax.lax.stop_gradient(p))""",
    "equinox vjp": """
rate = eqx.filter_custom_vjp(lambda p: p)
rate.def_fwd(lambda _, p: (p, None))
rate.def_bwd(lambda _, d, *__: k * d)""",
    "in a new jit": """
inner = jax.custom_jvp(lambda p: p)
inner.defjvps(lambda d, out, p: k * d)
rate = lambda p: jax.jit(lambda p: inner(p))(p)""",
}


@pytest.mark.parametrize("name", RULES)
def test_a_change_in_a_derivative_rule_is_seen(name):
    names = cell(f"{RULES[name]}\ndef field(t, y, p): return rate(p) * y")
    size = lambda p: lr.norm(METHOD.step(names["field"], 0, 1, Y0, p))
    for names["k"] in 1.0, 2.0:
        assert jax.grad(size)(0.5) == pytest.approx(names["k"])


def key_under_a_derivative(fn):
    keys = []

    def run(p):
        keys.append(keyed_by_trace(lambda fn, p: fn(p), fn, p).rest.key)
        return p

    jax.grad(run)(0.5)
    return keys[0]


def test_a_change_in_the_rule_of_a_third_derivative_is_seen():
    def with_slope(slope):
        fn = jax.custom_jvp(lambda p: level(p))
        fn.defjvps(lambda d, out, p: slope(p) * d)
        level = jnp.sin if slope is last else lambda p: 2 * slope(p)
        return fn

    last = lambda p: k * p
    fn, keys = with_slope(with_slope(with_slope(last))), []
    for k in 1.0, 1.0, 2.0:  # noqa: B007
        keys.append(key_under_a_derivative(fn))
    assert keys[0] == keys[1] != keys[2]


def test_a_solver_inside_a_function_keeps_its_key():
    term = diffrax.ODETerm(lambda t, z, p: -p * z)
    end = lambda p: diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, 1.0, p).ys
    assert key_under_a_derivative(end) == key_under_a_derivative(end)


def test_a_plain_call_ignores_derivative_rules(compilations):
    names = cell(f"{RULES['jvp']}\ndef field(t, y, p): return rate(p) * y")
    for names["k"] in 1.0, 2.0:
        compilations.clear()
        METHOD.step(names["field"], 0, 1, Y0, 0.5)
    assert not compilations


def test_a_callback_is_never_taken_for_another():
    def on_host(k):
        call = lambda t: jax.pure_callback(lambda t: k + 0 * t, t, t)
        return lambda t, y, _: call(t) * y

    for k in 1.0, 2.0:
        assert lr.norm(final(on_host(k))) == pytest.approx(1 + k)


def test_padding_is_filled_by_a_program_that_only_a_padded_start_compiles(compilations):
    e, f = np.eye(7), np.eye(6)
    source = lr.LowRank.from_factors(e[4], f[5])
    field = lambda t, y, _: source
    start = lambda weight: lr.LowRank(e[:, :2], np.diag([1.0, weight]), f[:, :2])
    full, padded = start(0.5), start(0.0)
    solved = lambda y: lr.solve(field, METHOD, 0, 1, 0.5, y).ys

    assert "svd" in str(jax.make_jaxpr(solved)(full))
    assert "svd" not in str(jax.make_jaxpr(lambda: solved(full))())
    solved(full)
    compilations.clear()
    end = solved(padded)
    assert len(compilations) == 1
    expected = padded.to_dense() + source.to_dense()
    np.testing.assert_allclose(end[-1].to_dense(), expected, atol=1e-14)


def test_a_callback_keeps_its_key_until_it_changes():
    def fn(p):
        jax.debug.callback(lambda p: None, p)
        return eqx.error_if(jax.pure_callback(rate, p, p), p < 0, "negative")

    rate, key = (
        lambda p: p,
        lambda: keyed_by_trace(lambda fn: fn(jnp.ones(())), fn).rest.key,
    )
    first = key()
    assert key() == first
    rate = lambda p: 2 * p
    assert key() != first
