"""The time loop and its derivative on a format that has no core and no bases."""

import jax
import jax.numpy as jnp
import numpy as np
from diffrax import ConstantStepSize

from lowrank_jax._derivatives.records import TapedProgram
from lowrank_jax._derivatives.solve_rule import _run
from lowrank_jax._formats.base import AbstractFactors
from lowrank_jax._integrators.step import Report
from lowrank_jax._solve.clock import make_clock
from lowrank_jax._solve.outcome import Start
from lowrank_jax._solve.program import Output
from lowrank_jax._tracing.staging import TracedFunction


class Polar(AbstractFactors):
    """A vector as its length and its direction."""

    length: jax.Array
    direction: jax.Array
    ranks = None
    widths = (1,)
    shape = property(lambda self: self.direction.shape)
    dtype = property(lambda self: self.length.dtype)

    def norm(self):
        return self.length

    def subspaces(self):
        return {"direction": self.direction}

    def aligned_with(self, other):
        return self

    # Constant steps need no more than that.
    as_sum = distance = resized = completed = leading = least_share = None
    projected_on = plus = tangent_part = normal_size = None


def test_a_solve_and_its_gradient(rng):
    a, x = jnp.asarray(rng.normal(size=(3, 3))), jnp.array([0.6, 0.0, 0.8])
    clock, steps, _ = make_clock(0.0, 1.0, 0.25, ConstantStepSize(), [None], False)
    report, t, no = Report().astype(float), clock.t0, jnp.zeros((), bool)

    def size(p):
        def euler(spaces, y, t0, t1, keep_all):
            v = y.length * spaces["direction"]
            v += (t1 - t0) * p * a @ v
            return Polar(jnp.linalg.norm(v), v / jnp.linalg.norm(v)), report

        y = Polar(jnp.ones(()), x)
        program = TapedProgram(
            step=TracedFunction(euler, y.subspaces(), y, t, t, no),
            outputs=(Output(None, 0, 0, 0),),
            rank_loss=TracedFunction(lambda *_: jnp.zeros(2), t, t, y, y, jnp.int32(0)),
            progress=TracedFunction(lambda *_: None, None, t),
            control=None,
            event=None,
            back_up=False,
            uniform_steps=False,
            is_discrete=False,
            bound=steps,
        )
        start = Start(y, report, *[None] * 4)
        return _run((program, clock, start), moving=None).out.y.norm()

    power = lambda p: jnp.linalg.matrix_power(jnp.eye(3) + p * a / 4, 4)
    expected = jax.value_and_grad(lambda p: jnp.linalg.norm(power(p) @ x))(0.7)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(size))(0.7), expected, 1e-13)
