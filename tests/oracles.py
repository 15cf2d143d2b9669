"""Random inputs and independent references, in NumPy and SciPy alone."""

import numpy as np
import scipy.integrate


def normal(rng, *shape, dtype=float):
    x = rng.normal(size=shape)
    if np.dtype(dtype).kind == "c":
        x = x + 1j * rng.normal(size=shape)
    return x.astype(dtype)


def orthonormal(rng, n, r, dtype=float):
    return np.linalg.qr(normal(rng, n, r, dtype=dtype))[0]


def dense(y):
    return np.asarray(y.to_dense() if hasattr(y, "to_dense") else y)


def error(got, expected):
    """The relative Frobenius error."""
    got, expected = dense(got), dense(expected)
    assert got.shape == expected.shape
    relative = np.linalg.norm(got - expected) / np.linalg.norm(expected)
    # Python's `max` would pass over a NaN among several errors.
    assert not np.isnan(relative)
    return relative


def integrate(field, t0, t1, a0, args=None, tolerance=1e-13):
    """The dense solution of `field`, which must work on NumPy arrays."""
    flat = lambda t, y: np.asarray(field(t, y.reshape(a0.shape), args)).ravel()
    scale = tolerance * max(np.abs(a0).max(), 1e-3)
    solution = scipy.integrate.solve_ivp(
        flat, (t0, t1), a0.ravel(), "DOP853", rtol=tolerance, atol=scale
    )
    assert solution.success
    return solution.y[:, -1].reshape(a0.shape)


def central_difference(f, x, step=1e-5):
    """The gradient of `f` at a real scalar or array, to order 4."""
    x = np.asarray(x, float)
    slopes = []
    for e in step * np.eye(x.size).reshape(-1, *x.shape):
        near, far = (
            np.asarray(f(x + k * e)) - np.asarray(f(x - k * e)) for k in (1, 2)
        )
        slopes.append((8 * near - far) / (12 * step))
    # `assert_allclose` takes NaN to equal NaN.
    assert np.isfinite(slopes).all()
    return np.reshape(slopes, x.shape + slopes[0].shape)


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]
