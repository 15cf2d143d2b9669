"""`stored` changes no number, so only the compiled program shows whether it works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lowrank_jax as lr
from lowrank_jax._linalg.stored import stored
from tests.compiling import OPTIMISED, llvm_ir
from tests.fields.values import equations, state
from tests.oracles import normal

pytestmark = pytest.mark.optimised

N, STAGES, WEIGHTS = 512, 4, [0.3, 0.5, 0.7]
X = np.ones(N)
MODES = {
    "value": lambda f: f,
    "tangent": lambda f: lambda x: jax.jvp(f, (X,), (x,))[1],
    "cotangent": lambda f: lambda x: jax.vjp(f, X)[1](x),
    "batch": lambda f: lambda x: jax.vmap(f)(jnp.stack([x, -x])),
}


def chain(keep):
    """Stencils in a row, so that each stage has three readers in the next."""

    def run(x):
        for _ in range(STAGES):
            x = keep(lr.stencil(WEIGHTS, N) @ x)
        return x

    return run


def multiplications(fn):
    program = jax.jit(fn).lower(X).compile(OPTIMISED)
    return program.as_text().count(" multiply(")


@pytest.mark.parametrize("mode", MODES)
def test_each_stage_is_computed_once(mode):
    once = STAGES * len(WEIGHTS)
    assert multiplications(MODES[mode](chain(stored))) == once
    # If XLA stops repeating the stages, this chain no longer tests anything.
    assert multiplications(MODES[mode](chain(lambda x: x))) > once


def test_the_division_is_gone_from_the_machine_code(tmp_path):
    code = llvm_ir(chain(stored), X, tmp_path, OPTIMISED)
    assert "fmul" in code and "fdiv" not in code


def test_every_nested_stage_of_a_step_is_stored(rng):
    d, y = lr.stencil(WEIGHTS, 40), state(rng, (40, 40))[0]
    step = lambda _: lr.BUG().step(lambda t, y, _: d @ y + y @ d, 0, 1, y)
    kept = [x for x in equations(step, y) if x.primitive.name == "lowrank_jax_stored"]
    # RK4 has four stages in each of the two modes.
    assert [x.outvars[0].aval.shape for x in kept].count((2, 40)) == 2 * 4


@pytest.mark.parametrize("dtype", [float, complex])
def test_stored_changes_no_value_or_derivative(rng, dtype):
    x = normal(rng, 2, 5, dtype=dtype) * np.logspace(-150, 150, 5)
    slopes = jax.vmap(jax.grad(lambda x: jnp.sum(stored(x) ** 2).real))
    np.testing.assert_array_equal(jax.jit(stored, compiler_options=OPTIMISED)(x), x)
    np.testing.assert_array_equal(jax.jit(slopes, compiler_options=OPTIMISED)(x), 2 * x)
