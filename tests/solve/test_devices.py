"""Every way of spreading a solve equals the solve on one device."""

import functools
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import lowrank_jax as lr
from tests.compiling import slow
from tests.fields.values import equations
from tests.models import MATRIX, TENSOR, linear, model, state
from tests.oracles import dense, error, normal

MESH = Mesh(jax.devices(), ("x",))
TRUNCATION = lr.Truncation(rtol=1e-6, max_rank=6)


def padded(shape, rank, dtype=float):
    y = state(np.random.default_rng(0), shape, 1, dtype)
    return type(y).from_dense(dense(y), rank)


def value_and_gradient(integrator, y0, m):
    def loss(p):
        end = lr.solve(linear, integrator, 0, 0.3, 0.05, y0, m._replace(p=p)).ys[-1]
        return lr.norm(end - 0.1), end

    return jax.jit(jax.grad(loss, has_aux=True))(m.p)


@pytest.mark.parametrize(
    ("build", "y0"),
    [
        (lr.BUG, padded(MATRIX, 3, complex)),
        pytest.param(
            functools.partial(lr.AugmentedBUG, truncation=TRUNCATION),
            padded(TENSOR, (2, 3, 2)),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["bug", "augmented-tucker"],
)
@pytest.mark.slow
def test_parallel_modes_and_their_gradients(build, y0):
    m = model(y0.shape, y0.dtype)
    expected = value_and_gradient(build(), y0, m)
    for parallel in "vmap", "devices":
        got = value_and_gradient(build(parallel=parallel), y0, m)
        assert error(got[1], expected[1]) < 1e-10
        assert error(got[0], expected[0]) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("build", [lr.MidpointBUG, lr.ParallelBUG])
def test_parallel_modes_of_the_other_integrators(rng, build):
    y0, m = state(rng, (9, 5), 3), model((9, 5))
    ends = [
        lr.solve(linear, build(parallel=p), 0, 0.3, 0.1, y0, m).ys[-1]
        for p in (None, "vmap", "devices")
    ]
    assert max(error(end, ends[0]) for end in ends[1:]) < 1e-10


@pytest.mark.parametrize(
    "build", [lr.BUG, lr.AugmentedBUG, lr.MidpointBUG, lr.ParallelBUG]
)
def test_the_modes_do_run_side_by_side(rng, build):
    """The results are the same either way, so only the program shows it."""
    y0 = state(rng, (9, 5), 2)

    def traced(parallel):
        step = lambda y: build(parallel=parallel).step(lambda t, y, _: -y, 0, 1, y)
        found = equations(step, y0)
        shapes = {getattr(x.aval, "shape", ()) for e in found for x in e.outvars}
        return (2, 2, 9) in shapes, "shard_map" in {e.primitive.name for e in found}

    assert traced(None) == (False, False)
    assert traced("vmap") == (True, False)
    assert traced("devices")[1]


def test_too_few_devices(rng):
    y0 = state(rng, (3,) * 5, 2)
    with pytest.raises(ValueError, match="5 modes, but JAX has 4"):
        lr.solve(lambda t, y, _: y, lr.BUG(parallel="devices"), 0, 1, 0.5, y0)


def test_devices_that_are_taken_already(rng):
    y0, integrator = state(rng, MATRIX, 2), lr.BUG(parallel="devices")
    run = lambda a: lr.solve(lambda t, y, a: a * y, integrator, 0, 1, 0.5, y0, a).ys
    with pytest.raises(ValueError, match="`parallel=.*inside"):
        jax.pmap(run)(np.ones(4))


def test_an_explicit_mesh_is_refused(rng):
    y0 = state(rng, (8, 8), 2)
    mesh = Mesh(jax.devices(), ("x",), axis_types=(jax.sharding.AxisType.Explicit,))
    y0 = lr.LowRank(jax.device_put(y0.u, NamedSharding(mesh, P("x"))), y0.s, y0.v)
    with pytest.raises(ValueError, match="`y0`.*make_mesh"):
        lr.solve(lambda t, y, _: y, lr.BUG(), 0, 1, 0.5, y0)


@pytest.fixture(scope="module")
def ensemble():
    """Members differ in parameter, start and end time."""
    y0, m = padded(MATRIX, 3), model()

    def loss(x):
        sol = lr.solve(
            linear,
            lr.BUG(diffrax.Heun()),
            0,
            x[2],
            0.05,
            x[1] * y0,
            m._replace(p=x[0] * m.p),
            max_steps=20,
        )
        return lr.norm(sol.ys[-1] - 0.1)

    members = np.column_stack(
        [[1, 0.5, 2, 1.5], [1, 2, 3, 4], [0.32, 0.11, 0.58, 0.27]]
    )
    one = jax.jit(jax.value_and_grad(loss))
    return (
        jax.value_and_grad(loss),
        members,
        jax.tree.map(lambda *x: np.stack(x), *map(one, members)),
    )


SPREADS = {
    "vmap": lambda f: jax.jit(jax.vmap(f)),
    "pmap": jax.pmap,
    "shard_map": lambda f: jax.jit(
        jax.shard_map(jax.vmap(f), mesh=MESH, in_specs=P("x"), out_specs=P("x"))
    ),
    "two-devices": lambda f: jax.jit(
        jax.vmap(f), in_shardings=NamedSharding(Mesh(jax.devices()[:2], ("x",)), P("x"))
    ),
}


@pytest.mark.parametrize(
    "spread", ["vmap", slow("pmap"), "shard_map", slow("two-devices")]
)
def test_ensembles(ensemble, spread):
    fn, members, expected = ensemble
    for got, wanted in zip(SPREADS[spread](fn)(members), expected):
        assert error(got, wanted) < 1e-10


def test_a_failed_member_leaves_a_shared_gradient_alone():
    y0 = padded(MATRIX, 3)

    def total(shared):
        run = lambda a: lr.solve(
            lambda t, y, a: a * y, lr.BUG(), 0, 1, 0.01, y0, shared * a, throw=False
        )
        sol = jax.vmap(run)(jnp.array([1.0, 1e9, -2.0]))
        return jnp.sum(
            jnp.where(sol.result == lr.RESULTS.successful, lr.norm(sol.ys)[:, 0], 0)
        )

    expected = np.linalg.norm(y0.s) * (np.exp(0.5) - 2 * np.exp(-1))
    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.5), expected, 1e-8)


def test_a_large_batch_of_factorisations_does_not_deadlock():
    y0, rates = state(np.random.default_rng(0), (128, 128), 8), jnp.linspace(0, 1, 256)
    run = lambda a: lr.solve(lambda t, y, a: a * y, lr.BUG(), 0, 1, 0.02, y0, a).ys.s
    program = jax.jit(jax.vmap(run)).lower(rates)
    # A deadlock needs as many calls at once as there are threads, and each simulated
    # device adds a thread. So look for its cause, a batched call of LAPACK.
    calls = [x for x in program.as_text().splitlines() if "@lapack_" in x]
    assert calls and not [x for x in calls if "tensor<256x" in x]
    norms = np.linalg.norm(program.compile()(rates)[:, 0], axis=(1, 2))
    np.testing.assert_allclose(norms, np.linalg.norm(y0.s) * np.exp(rates), 1e-8)


def row_sharded(n, devices, gradient=False):
    x = np.linspace(-1, 1, n)
    d = lr.stencil([1, -2.2, 1.2], n), lr.stencil([1, -2, 1], n, "periodic")
    y0 = lr.LowRank.from_factors(np.cos(40 * x), 1 + np.sin(25 * x), rank=3)
    field = lambda t, y, a: (
        d[0] @ y + y @ d[1].T - a[0] * (a[1][:, None] * y * a[1][None, :])
    )

    def run(p, y0, x):
        end = lr.solve(field, lr.BUG(), 0, 0.3, 0.1, y0, (p, x)).ys[-1]
        return lr.norm(end), end

    mesh = Mesh(jax.devices()[:devices], ("x",))
    place = lambda a: jax.device_put(
        a, NamedSharding(mesh, P("x") if len(a) == n else P())
    )
    inputs = 0.7, jax.tree.map(place, y0), place(x)
    return jax.jit(jax.grad(run, has_aux=True) if gradient else run).lower(
        *inputs
    ).compile(), inputs


def traffic(program):
    """The size of each collective's result."""
    names = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    results = re.findall(rf"= (.*?) (?:{names})(?:-start)?\(", program.as_text())
    return sorted(
        np.prod([int(k) for k in s.split(",") if k])
        for r in results
        for s in re.findall(r"\[([\d,]*)\]", r)
    )


@pytest.mark.slow
def test_rows_sharded_over_devices():
    (one, inputs), (four, spread) = (
        row_sharded(4096, devices, True) for devices in (1, 4)
    )
    for got, expected in zip(four(*spread), one(*inputs)):
        probe = lambda y: (
            y @ np.cos(np.arange(4096.0)) if isinstance(y, lr.LowRank) else y
        )
        assert error(probe(got), probe(expected)) < 1e-10
    assert traffic(four) == traffic(row_sharded(8192, 4, True)[0]) != []


@pytest.mark.slow
def test_traffic_does_not_grow_and_memory_falls():
    cases = (2048, 4), (16384, 4), (16384, 2), (16384, 1)
    small, *large = (row_sharded(n, devices)[0] for n, devices in cases)
    assert traffic(small) == traffic(large[0]) != []
    four, two, one = (x.memory_analysis().temp_size_in_bytes for x in large)
    # Sharding adds buffers for the stencils' edges. One unsharded vector would give 0.52.
    assert four / two < 0.505
    assert two < 0.75 * one


@pytest.mark.parametrize(
    "integrator",
    [
        lr.BUG(parallel="vmap"),
        lr.BUG(lr.Krylov()),
        lr.ProjectorSplitting(),
        lr.AugmentedBUG(truncation=TRUNCATION),
        slow(lr.MidpointBUG()),
        slow(lr.ParallelBUG(truncation=TRUNCATION)),
        slow(lr.RKBUG(diffrax.Heun())),
    ],
    ids=lambda x: type(x).__name__,
)
def test_lowers_for_cuda_at_full_precision_without_the_host(rng, integrator):
    y0, a = state(rng, (64, 48), 3, np.float32), normal(rng, 64, 64, dtype=np.float32)
    field = lambda t, y, p: p * (a @ y)
    loss = lambda p: lr.norm(
        lr.solve(field, integrator, 0, 1, 0.1, y0, p, throw=False).ys[-1]
    )
    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(
        np.float32(1)
    ).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("integrator", "shape"),
    [
        (lr.BUG(), (400, 20)),
        (lr.AugmentedBUG(diffrax.Tsit5()), (400, 300)),
        slow(lr.ProjectorSplitting(order=2), (400, 300)),
        slow(lr.BUG(parallel="vmap"), (300, 40, 20)),
        slow(lr.MidpointBUG(), (400, 300)),
        slow(lr.ParallelBUG(), (400, 300)),
        slow(lr.RKBUG(), (400, 300)),
    ],
)
def test_a_step_for_cuda_never_waits_for_the_host(rng, integrator, shape):
    field = lambda t, y, p: p * jnp.roll(y, 1, 0) - y * y
    step = jax.jit(lambda y, p: integrator.step(field, 0.0, 0.1, y, p))
    traced = step.trace(state(rng, shape, 3), 0.5)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"stablehlo\.(case|if)\b|callback|lapack", text)
    # Each loop only compares its counter with a constant.
    counted = r"cond \{\s+(%\w+) = stablehlo.constant .*\s+%\w+ = stablehlo.compare +LT, %\w+, \1,"
    assert len(re.findall(counted, text)) == text.count("stablehlo.while") > 0


@pytest.mark.parametrize("n", [slow(40), 300], ids=["householder", "products"])
def test_float32_stays_orthonormal_over_10000_steps(rng, n):
    y0, d = (
        state(rng, (n, n), 6, np.float32, decay=0.05),
        lr.stencil([-1, 0, 1], n, "periodic"),
    )
    w = np.linspace(-1, 1, n, dtype=np.float32)
    field = lambda t, y, _: w[:, None] * (y @ d.T) - (d @ y) * w[None, :]
    end = lr.solve(field, lr.BUG(), 0, 10, 1e-3, y0).ys[-1]
    for q in end.u, end.v:
        assert q.dtype == np.float32
        assert np.abs(q.T @ q - np.eye(6, dtype=np.float32)).max() < 1e-5
