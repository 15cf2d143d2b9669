"""In single precision, a bump on a large background gets its gradient or a warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import lowrank_jax as lr
from tests.compiling import slow

pytestmark = pytest.mark.usefixtures("usual_promotion")

X, Z = np.linspace(-3, 3, 16), np.linspace(-3, 3, 14)
BUMP, SOURCE = (np.outer(np.exp(-((X - c) ** 2)), np.exp(-(Z**2))) for c in (0, 1))
SHIFT = np.roll(np.eye(len(X)), 1, 0) - np.eye(len(X))


def exact(p, background, decay):
    """The field is affine, so its flow is one exponential."""
    a = np.block(
        [[p[0] * SHIFT - decay * np.eye(len(X)), p[1] * SOURCE], [np.zeros((14, 30))]]
    )
    return (scipy.linalg.expm(a) @ np.vstack([background + BUMP, np.eye(len(Z))]))[
        10, 6
    ]


def field(t, y, args):
    p, decay = args
    return p[0] * (SHIFT @ y) - decay * y + p[1] * SOURCE


def solved(y, args, **options):
    return lr.solve(field, lr.MidpointBUG(), 0.0, 1.0, 0.05, y, args, **options).ys[-1]


def stepped(y, args):
    step = lambda y, t: (lr.MidpointBUG().step(field, t, t + 0.05, y, args), None)
    return jax.lax.scan(step, y, jnp.arange(20) * 0.05)[0]


def by_adjoint(y, args):
    return solved(y, args, adjoint=lr.LowRankAdjoint())


@pytest.mark.parametrize(
    ("run", "warns"), [(solved, True), slow(stepped, True), slow(by_adjoint, False)]
)
def test_the_gradient_is_right_or_warns(run, warns):
    cases = (0, 0, 0.0), (0.8, 0, 0.5), (0.8, 1, 0.0), (0.8, 300, 0.0), (0.8, 300, 0.5)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda p, y, decay: run(y, (p, decay))[10, 6]))
        for speed, background, decay in cases:
            p = np.array([speed, 0.0])
            y = lr.LowRank.from_dense(background + BUMP, 6)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                ours = np.asarray(gradient(p, y, decay))
                jax.effects_barrier()
            if warns and background > 1:
                assert any("large background" in str(x.message) for x in caught)
                continue
            value = lambda p, given=(background, decay): exact(p, *given)
            slopes = [(value(p + h) - value(p - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
            assert not caught
            np.testing.assert_allclose(ours, slopes, rtol=1e-2, atol=1e-7)
