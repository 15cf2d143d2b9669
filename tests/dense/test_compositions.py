"""Random compositions of array operations give the dense value and derivative."""

import jax.numpy as jnp
import numpy as np
import pytest

from tests.dense.harness import check


def _vector(rng, u, axis):
    shape = [n if i == axis else 1 for i, n in enumerate(u.shape)]
    return rng.normal(size=shape)


def _at(axis, item):
    return (slice(None),) * axis + (item,)


def _split_and_roll(rng, u, v, axis):
    n = u.shape[axis]
    k = next(k for k in (2, 3, n) if n % k == 0)
    parts = u.reshape(*u.shape[:axis], k, n // k, *u.shape[axis + 1 :])
    return jnp.roll(parts, 1, axis + int(rng.integers(2))).reshape(u.shape)


def _matrix(rng, u, v, axis):
    a = rng.normal(size=(u.shape[axis],) * 2) / 3
    return jnp.moveaxis(jnp.tensordot(a, u, (1, axis)), 0, axis)


def _spectral(rng, u, v, axis):
    out = jnp.fft.ifft(_vector(rng, u, axis) * jnp.fft.fft(u, axis=axis), axis=axis)
    return out if jnp.iscomplexobj(u) else out.real


def _indices(rng, u, axis):
    return rng.integers(u.shape[axis], size=u.shape[axis])


def _points(rng, u, v, axis):
    points = tuple(rng.integers(n, size=5) for n in u.shape)
    return u.at[points].add(v[points])


def _padded(rng, u, v, axis):
    widths = [(2, 0) if i == axis else (0, 0) for i in range(u.ndim)]
    return jnp.pad(u, widths, rng.choice(["constant", "edge"]))[_at(axis, np.s_[:-2])]


OPERATIONS = [
    lambda rng, u, v, axis: u + rng.normal() * v,
    lambda rng, u, v, axis: u * v.conj(),
    lambda rng, u, v, axis: u * _vector(rng, u, axis) - _vector(rng, u, 0),
    lambda rng, u, v, axis: jnp.roll(u, int(rng.integers(-3, 4)), axis),
    lambda rng, u, v, axis: jnp.flip(u, axis),
    lambda rng, u, v, axis: jnp.gradient(u, axis=axis),
    lambda rng, u, v, axis: jnp.cumsum(u, axis),
    lambda rng, u, v, axis: u * v.mean(axis, keepdims=True),
    lambda rng, u, v, axis: u.at[_at(axis, np.s_[1:-2])].set(v[_at(axis, np.s_[3:])]),
    lambda rng, u, v, axis: u.at[_at(axis, 0)].add(v[_at(axis, -1)]),
    lambda rng, u, v, axis: jnp.take(u, _indices(rng, u, axis), axis),
    lambda rng, u, v, axis: u.at[_at(axis, _indices(rng, u, axis))].add(v),
    lambda rng, u, v, axis: jnp.where(_vector(rng, u, axis) > 0, u, v),
    lambda rng, u, v, axis: jnp.stack([u, v], axis).mean(axis),
    lambda rng, u, v, axis: (u.T * 2).T + v.real,
    lambda rng, u, v, axis: jnp.sin(u / 4),
    _split_and_roll,
    _matrix,
    _spectral,
    _points,
    _padded,
]


@pytest.mark.parametrize("seed", range(24))
def test_a_random_composition(seed):
    def fn(y):
        rng, values = np.random.default_rng(seed), [y]
        for _ in range(5):
            operation = OPERATIONS[rng.integers(len(OPERATIONS))]
            other, axis = values[rng.integers(len(values))], int(rng.integers(y.ndim))
            values.append(operation(rng, values[-1], other, axis))
        return values[-1]

    shape = (8, 6, 7) if seed % 3 == 0 else (12, 10)
    check(fn, shape, complex if seed % 2 else float, derivative=True)
