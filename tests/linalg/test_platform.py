import jax
import jax.numpy as jnp
import numpy as np

from lowrank_jax._linalg.control import update_on_device
from lowrank_jax._linalg.platform import by_platform


def test_each_platform_gets_its_form_alone():
    either = jax.jit(jax.vmap(lambda x: by_platform(x, cpu=jnp.sin, other=jnp.tanh)))
    x = np.arange(3.0)
    np.testing.assert_allclose(either(x), np.sin(x), rtol=1e-15)
    text = jax.export.export(either, platforms=["cuda"])(x).mlir_module()
    assert "tanh" in text and "sine" not in text and "stablehlo.case" not in text


def test_a_form_may_hold_an_operation_that_jax_expands_late():
    square = lambda x: jnp.einsum("ij,jk->ik", x, x)
    either = lambda x: by_platform(x, cpu=square, other=square)
    x = jnp.arange(4.0).reshape(2, 2)
    for run in either, jax.jit(either):
        np.testing.assert_array_equal(run(x), x @ x)


def test_an_update_has_two_derivatives_in_its_value_and_none_in_its_closure():
    def updated(x, c):
        return update_on_device(x > 0, lambda x: c * x**3, x)

    x = np.array([-1.0, 2.0])
    each = lambda fn: jax.jit(jax.vmap(fn, (0, None)))(x, 5.0).tolist()
    assert each(updated) == [-1, 40]
    assert each(jax.grad(updated)) == [1, 60]
    assert each(jax.grad(jax.grad(updated))) == [0, 60]
    assert each(jax.grad(updated, 1)) == [0, 0]
