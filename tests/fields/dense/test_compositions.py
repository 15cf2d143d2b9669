"""Random compositions of array operations give the dense value and derivative."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.fields.dense.harness import check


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


def _coefficient(rng, u, values):
    """Known while tracing, or not."""
    values = jnp.asarray(values)
    return (
        values + (0 * u.sum().real).astype(values.dtype) if rng.integers(2) else values
    )


def _along(u, axis, values):
    return np.reshape(values, [-1 if i == axis else 1 for i in range(u.ndim)])


def _spoilt(rng, u, axis, k):
    """`u` outside line k of an axis, and huge, infinite or NaN on it."""
    on_line = _along(u, axis, np.arange(u.shape[axis]) == k)
    bad = lambda value: _coefficient(rng, u, np.where(on_line, value, 1.0))
    return [
        lambda: u / bad(0.0),
        lambda: u * bad(1e30),
        lambda: u * jnp.sqrt(bad(-1.0)),
        lambda: u + jnp.log(bad(0.0)),
        lambda: (u / bad(0.0)) * (1 + u / 8),
        lambda: jnp.sin(u) / bad(0.0),
        lambda: u / (bad(0.0) * (1 + abs(u))),
    ][rng.integers(7)]()


def _discarded(rng, u, v, axis):
    n, other = u.shape[axis], (axis + 1) % u.ndim
    k = int(rng.integers(1, n - 1))
    w, index = _spoilt(rng, u, axis, k), np.arange(n)
    line = _coefficient(rng, u, _along(u, axis, index)) == k
    side = _coefficient(rng, u, _vector(rng, u, other)) > 0
    part = lambda x, item: x[_at(axis, item)]
    pieces = [part(w, np.s_[:k]), part(v, np.s_[k : k + 1]), part(w, np.s_[k + 1 :])]
    return [
        lambda: jnp.where(line, v, w),
        lambda: jnp.where(~line & side, w, v),
        lambda: jnp.where(line | side, 1.0, w),
        lambda: w.at[_at(axis, k)].set(0.5),
        lambda: w.at[_at(axis, _coefficient(rng, u, k))].set(part(v, 0)),
        lambda: jnp.concatenate(pieces, axis),
        lambda: jnp.take(w, _coefficient(rng, u, np.where(index == k, 0, index)), axis),
        lambda: lax.cond(_coefficient(rng, u, 1) > 2, lambda: w, lambda: v),
        lambda: jnp.where(jnp.isfinite(w) & (abs(w) < 1e15), w, v),
    ][rng.integers(9)]()


def _rescaled(rng, u, v, axis):
    """Scales from 1e-30 to 1e30 that cancel."""
    scale, other = 10.0 ** rng.integers(15, 31), (axis + 1) % u.ndim
    large, small = (
        _coefficient(rng, u, s * (1 + abs(_vector(rng, u, i)) / 4))
        for s, i in [(scale, axis), (1 / scale, other)]
    )
    return [
        lambda: u * large * small,
        lambda: (large * small) ** 2 * u,
        lambda: (u * large * small) * (v * small * large),
        lambda: u * jnp.exp(jnp.log(large) + jnp.log(small)),
        lambda: u / (1 + jnp.exp(40 * (large / scale * 9 - small * scale * 7))),
    ][rng.integers(5)]()


def _filled(rng, u, v, axis):
    """A large fill that a reduction ignores."""
    fill = _coefficient(rng, u, -rng.choice([1e9, 1e30, np.inf]))
    inside = np.ones([1] * u.ndim, bool)
    for i, n in enumerate(u.shape):
        inside = inside & (_coefficient(rng, u, _along(u, i, np.arange(n))) > 1)
    return (
        u
        - [
            lambda: jnp.where(inside, v.real, fill),
            lambda: jnp.pad(v.real, 1, constant_values=fill),
            lambda: v.real.at[_at(axis, 0)].set(fill),
        ][rng.integers(3)]().max()
    )


def _integers(rng, u, v, axis):
    dtype = rng.choice(["int8", "uint8", "int16", "int32", "uint32"])
    limits = np.iinfo(dtype)
    most = limits.max if rng.integers(2) else 9
    draw = lambda i: _along(u, i, rng.integers(most, size=u.shape[i])).astype(dtype)
    i, j = (_coefficient(rng, u, draw(k % u.ndim)) for k in (axis, axis + 1))
    whole = [i + j, i - j, i * j, (i - j) ** 2][rng.integers(4)]
    whole = [
        whole,
        jnp.roll(whole, 1, axis),
        whole - whole.sum(axis, dtype, keepdims=True),
    ][rng.integers(3)]
    return u * [whole % 3, whole < 5, whole / float(most)][rng.integers(3)]


HAZARDS = [_discarded, _discarded, _discarded, _rescaled, _filled, _integers]


def composition(seed, kinds):
    """A function that applies one random operation from each list of `kinds`."""

    def fn(y):
        rng, values = np.random.default_rng(seed), [y]
        for operations in kinds:
            operation = operations[rng.integers(len(operations))]
            other, axis = values[rng.integers(len(values))], int(rng.integers(y.ndim))
            values.append(operation(rng, values[-1], other, axis))
        return values[-1]

    return fn


def _shape(seed):
    return (8, 6, 7) if seed % 3 == 0 else (12, 10)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_composition(seed):
    fn = composition(seed, [OPERATIONS] * 5)
    check(fn, _shape(seed), complex if seed % 2 else float, derivative=True)


@pytest.mark.parametrize("seed", range(40))
def test_a_random_composition_with_extreme_values(seed):
    fn = composition(seed, [OPERATIONS, HAZARDS, OPERATIONS])
    dtype = [np.float32, np.float32, np.complex64, float][seed % 4]
    check(fn, _shape(seed), dtype, jit=seed % 20 > 0)
