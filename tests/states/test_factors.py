import jax
import numpy as np
import pytest

from lowrank_jax._fields.tangent import tangent_of_outer
from lowrank_jax._formats.tucker.factors import Factors
from tests.oracles import error, normal, orthonormal

CASES = [((9, 7), (3, 3)), ((7, 6, 5), (3, 2, 4))]


def factors(rng, shape, ranks):
    bases = [orthonormal(rng, n, r, complex).T for n, r in zip(shape, ranks)]
    return Factors(normal(rng, *ranks, dtype=complex), tuple(bases))


def full(core, bases):
    for basis in bases:
        core = np.tensordot(core, basis, (0, 0))
    return core


@pytest.mark.parametrize(("shape", "ranks"), CASES)
def test_distance_keeps_its_digits(rng, shape, ranks):
    y, far = factors(rng, shape, ranks), factors(rng, shape, ranks)
    bases = [np.linalg.qr((a + 1e-10 * b).T)[0].T for a, b in zip(y.bases, far.bases)]
    near = Factors(full(full(*y[:2]), [b.conj().T for b in bases]), tuple(bases))
    for other, tolerance in (far, 1e-14), (near, 1e-4):
        expected = np.linalg.norm(full(*y[:2]) - full(*other[:2]))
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
    got = jax.jit(lambda *x: tangent_of_outer(*x).to_dense())(vectors, y)
    assert error(got.ravel(), expected) < 1e-12
