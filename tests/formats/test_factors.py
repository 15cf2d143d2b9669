import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lowrank_jax._fields.expression import Expression
from lowrank_jax._formats.tucker.factors import Factors
from tests.oracles import error, normal, orthonormal

CASES = [((9, 7), (3, 3)), ((7, 6, 5), (3, 2, 4))]


def on_device(core, bases):
    return Factors(jnp.asarray(core), tuple(map(jnp.asarray, bases)))


def factors(rng, shape, ranks):
    bases = [orthonormal(rng, n, r, complex).T for n, r in zip(shape, ranks)]
    return on_device(normal(rng, *ranks, dtype=complex), bases)


def full(core, bases):
    for basis in bases:
        core = np.tensordot(core, basis, (0, 0))
    return core


@pytest.mark.parametrize(("shape", "ranks"), CASES)
def test_distance_keeps_its_digits(rng, shape, ranks):
    y, far = factors(rng, shape, ranks), factors(rng, shape, ranks)
    bases = [np.linalg.qr((a + 1e-10 * b).T)[0].T for a, b in zip(y.bases, far.bases)]
    near = on_device(
        full(full(y.core, y.bases), [b.conj().T for b in bases]), tuple(bases)
    )
    for other, tolerance in (far, 1e-14), (near, 1e-4):
        expected = np.linalg.norm(full(y.core, y.bases) - full(other.core, other.bases))
        np.testing.assert_allclose(
            jax.jit(Factors.distance)(y, other), expected, tolerance
        )


@pytest.mark.parametrize(("shape", "ranks"), CASES)
def test_the_tangent_part_of_an_outer_product(rng, shape, ranks):
    y = factors(rng, shape, ranks)
    vectors = [normal(rng, 1, n, dtype=complex) for n in shape]
    # The tangent space is the range of the Jacobian of the map from factors to Y.
    columns = [full(e.reshape(ranks), y.bases) for e in np.eye(y.core.size)]
    for mode, basis in enumerate(y.bases):
        for e in np.eye(basis.size):
            moved = *y.bases[:mode], e.reshape(basis.shape), *y.bases[mode + 1 :]
            columns.append(full(y.core, moved))
    jacobian = np.reshape(columns, (len(columns), -1)).T
    target = full(np.ones([1] * len(shape)), vectors).ravel()
    expected = jacobian @ np.linalg.lstsq(jacobian, target, 1e-10)[0]
    outer = on_device(np.ones([1] * len(shape)), vectors)
    got = jax.jit(lambda x: Expression.of(y.tangent_part(x.as_sum())).to_dense())(outer)
    assert error(got.ravel(), expected) < 1e-12
