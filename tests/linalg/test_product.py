import jax
import numpy as np
import pytest

from lowrank_jax._linalg import arrays
from tests.oracles import error, normal

# One for each form that a CPU chooses: fused, direct, swapped, transposed and by slabs.
FORMS = [
    ("ij,jk->ik", (3, 4), (4, 5)),
    ("ij,jk->ik", (7, 9), (9, 80)),
    ("ij,kj->ik", (7, 80), (9, 80)),
    ("ji,jk->ik", (9, 80), (9, 7)),
    ("ji,jk->ki", (80, 7), (80, 9)),
    ("ij,j->i", (40, 90), (90,)),
    ("ijk,jl->ilk", (7, 9, 11), (9, 8)),
    ("ijk,jl->ilk", (30, 9, 3), (9, 8)),
    ("ijk,kl->ijl", (7, 9, 11), (11, 8)),
    ("bij,jbk->kbi", (3, 9, 11), (11, 3, 8)),
]


def einsum(form):
    a, b, out = (list(map(ord, x)) for x in form.replace("->", ",").split(","))
    return lambda x, z: arrays.einsum(x, a, z, b, out)


# Complex products of this size go as real ones.
LARGE = [
    ("ij,jk->ik", (12, 9), (9, 700)),
    ("ij,kj->ki", (12, 700), (9, 700)),
    ("ijk,jl->ilk", (30, 9, 40), (9, 8)),
    ("bij,jbk->kbi", (3, 9, 11), (11, 3, 300)),
]
MIXED = [(float, float), (complex, float), (float, complex)]


@pytest.mark.parametrize(
    ("form", "left", "right", "dtypes"),
    [(*x, dtypes) for x in FORMS for dtypes in MIXED]
    + [(*x, (complex, complex)) for x in LARGE],
)
def test_products_and_their_transposes(rng, form, left, right, dtypes):
    a, b = normal(rng, *left, dtype=dtypes[0]), normal(rng, *right, dtype=dtypes[1])
    expected = np.einsum(form, a, b)
    weights = normal(rng, *expected.shape, dtype=expected.dtype)

    @jax.jit
    def both(a, b):
        value, pull = jax.vjp(einsum(form), a, b)
        return value, pull(weights)

    got, (d_a, d_b) = both(a, b)
    of_a, of_b, out = form.replace("->", ",").split(",")
    like = lambda x, full: full if np.iscomplexobj(x) else full.real
    assert error(got, expected) < 1e-14
    assert error(d_a, like(a, np.einsum(f"{out},{of_b}->{of_a}", weights, b))) < 1e-14
    assert error(d_b, like(b, np.einsum(f"{out},{of_a}->{of_b}", weights, a))) < 1e-14


@pytest.mark.parametrize(
    ("axes", "form"),
    [((0, None), "bij,jk->bik"), ((None, 2), "ij,jkb->bik"), ((1, 0), "ibj,bjk->bik")],
)
def test_a_batch_on_any_axis(rng, axes, form):
    sizes = {"b": 5, "i": 7, "j": 9, "k": 30}
    a, b = (normal(rng, *map(sizes.get, x)) for x in form[:-5].split(","))
    got = jax.jit(jax.vmap(arrays.matmul, axes))(a, b)
    assert error(got, np.einsum(form, a, b)) < 1e-14


@pytest.mark.optimised
@pytest.mark.parametrize("value", [0.0, 1e-200, 1e200])
def test_the_norm_of_a_constant_array_at_any_scale(value):
    norm = jax.jit(lambda x: arrays.frobenius(jax.numpy.full((4, 9), x)))
    np.testing.assert_allclose(norm(value), 6 * value, 1e-15)
