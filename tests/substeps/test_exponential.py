import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import lowrank_jax as lr
from lowrank_jax._substeps.schur import qr_iteration
from tests.oracles import central_difference, error, fitted_order, integrate, normal
from tests.substeps.stiff_cases import Case, dense_laplacian, laplacian, lyapunov

M, N = 21, 8
RNG = np.random.default_rng(3)
# Far from normal, so that a transpose or a dropped Schur coupling shows.
OTHER = 20 * (np.eye(N, k=1) - np.eye(N)) + normal(RNG, N, N)
CONSTANT, RAMP = normal(RNG, 2, M, N)
K_STEP = Case("basis", (M, N), (3, 3))
COMPLEX_K_STEP = Case("basis", (M, N), (3, 3), dtype=complex)


def source(t, y, args):
    return CONSTANT + t * RAMP


def ring(weights):
    reach, eye = len(weights) // 2, np.eye(M)
    return sum(w * np.roll(eye, k - reach, 1) for k, w in enumerate(weights))


def circulant(multiplier):
    return np.fft.ifft(
        multiplier[:, None] * np.fft.fft(np.eye(len(multiplier)), axis=0), axis=0
    )


def operators():
    """Each kind of structure, beside its entries."""
    k, weights = np.fft.fftfreq(M, 1 / M), np.array([300.0, -700, 380])
    spectral, varying = -9 * k**2 + 5j * k, 1 + 0.2 * np.sin(np.arange(M))
    wide = np.array([-30.0, 500, -900, 440, -25])
    diagonal = lr.operator(scipy.sparse.diags_array(varying))
    periodic = lr.stencil(weights, M, "periodic")
    band = lambda w: sum(x * np.eye(M, k=k - len(w) // 2) for k, x in enumerate(w))
    return {
        "tridiagonal": (0.5 * lr.stencil(weights, M).T, 0.5 * band(weights).T),
        "wide": (lr.stencil(wide, M) - diagonal, band(wide) - np.diag(varying)),
        "periodic": (diagonal @ periodic, varying[:, None] * ring(weights)),
        "circulant": (
            lr.fourier(spectral).T + 2.0 * periodic,
            circulant(spectral).real.T + 2 * ring(weights),
        ),
        "diagonal": (-300.0 * diagonal, -300 * np.diag(varying)),
        "function": (
            lr.operator(lambda x: ring(weights) @ x, shape=(M, M)),
            ring(weights),
        ),
        "none": (None, np.zeros((M, M))),
    }


@pytest.mark.parametrize("name", operators())
def test_exact_for_a_source_linear_in_time(name):
    a, entries = operators()[name]
    flow = K_STEP.compiled(lr.Exponential(), lr.Semilinear((a, OTHER), source))
    for h in (0.3, 0.01, -0.001):
        x, fine = flow(h)
        assert fine and x.dtype == float
        exact = K_STEP.exact((entries, OTHER), h, CONSTANT, RAMP)
        assert error(x - K_STEP.x, exact - K_STEP.x) < 1e-10
    assert error(flow(0.0)[0], K_STEP.x) < 1e-15


@pytest.mark.parametrize("kind", ["core", "basis", "backward"])
def test_complex_tucker_subproblems(kind, rng):
    shape = 5, 9, 6
    case = Case(kind, shape, (2, 3, 4), mode=1, dtype=complex)
    a, c = (normal(rng, n, n, dtype=complex) for n in (5, 6))
    constant, weight = normal(rng, *shape, dtype=complex), 0.03 - 0.02j
    middle = (weight * laplacian(9)).conj()
    field = lr.Semilinear((a, middle, c), lambda t, y, args: constant)
    matrices = a, np.conj(weight) * dense_laplacian(9), c
    x, _ = case.compiled(lr.Exponential(), field)(0.3)
    assert error(x, case.exact(matrices, 0.3, constant)) < 1e-11


@pytest.mark.parametrize("kind", ["core", "basis"])
def test_inactive_rows_stay_zero(kind):
    case = Case(kind, (M, N), (4, 4), inactive=2)
    field = lr.Semilinear((laplacian(M), OTHER), source)
    x, _ = case.compiled(lr.Exponential(), field)(0.1)
    exact = case.exact((dense_laplacian(M), OTHER), 0.1, CONSTANT, RAMP)
    assert error(x - case.x, exact - case.x) < 1e-10
    assert not np.any(x[2:])


def test_oscillations_are_followed_or_damped_but_never_grow():
    field = lr.Semilinear((1j * laplacian(M), 1j * laplacian(N)))
    flow, case = COMPLEX_K_STEP.compiled(lr.Exponential(), field), COMPLEX_K_STEP
    matrices = 1j * dense_laplacian(M), 1j * dense_laplacian(N)
    assert error(flow(0.003)[0], case.exact(matrices, 0.003)) < 1e-11
    for h in np.geomspace(1e-3, 1e3, 25):
        assert np.linalg.norm(flow(h)[0]) <= np.linalg.norm(case.x) * (1 + 1e-11)


def test_a_fourier_operator_follows_any_oscillation():
    multiplier = -1e3j * np.fft.fftfreq(M, 1 / M) ** 2
    field = lr.Semilinear((lr.fourier(multiplier), 1j * laplacian(N)))
    x, _ = COMPLEX_K_STEP.compiled(lr.Exponential(), field)(0.1)
    matrices = circulant(multiplier), 1j * dense_laplacian(N)
    assert error(x, COMPLEX_K_STEP.exact(matrices, 0.1)) < 1e-10


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["tridiagonal", "circulant"])
def test_single_precision(name):
    (a, entries), case = operators()[name], Case("basis", (M, N), (3, 3), 0, np.float32)
    x, _ = case.compiled(lr.Exponential(), lr.Semilinear((a, OTHER), source))(0.01)
    assert x.dtype == np.float32
    assert error(x, case.exact((entries, OTHER), 0.01, CONSTANT, RAMP)) < 2e-5


def test_large_general_operators_converge_or_say_so(rng):
    n = 300
    case, potential = Case("basis", (n, 2), (1, 1)), 5 * rng.random(n)
    multiplier = -(np.fft.fftfreq(n, 1 / n) ** 2)
    a = lr.fourier(multiplier) - lr.operator(scipy.sparse.diags_array(potential))
    x, fine = case.compiled(lr.Exponential(), lr.Semilinear((a, None)))(0.1)
    matrices = circulant(multiplier).real - np.diag(potential), np.zeros((2, 2))
    assert fine and error(x, case.exact(matrices, 0.1)) < 1e-9

    opaque = lr.operator(lambda x: laplacian(n) @ x, shape=(n, n))
    flow = case.compiled(lr.Exponential(), lr.Semilinear((opaque, None)))
    x, fine = flow(1e-4)
    matrices = dense_laplacian(n), np.zeros((2, 2))
    assert fine and error(x, case.exact(matrices, 1e-4)) < 1e-9
    assert not flow(1e4)[1]


def test_order_two_for_a_stiff_nonlinear_field():
    """The decay rates run from about 10 to 10⁷."""
    case = K_STEP
    stiff = 0.02 * dense_laplacian(M) - np.diag(np.geomspace(0.1, 1e7, M))
    a = lr.operator(scipy.sparse.csr_array(stiff))
    rest = lambda t, y, args: -5 * y * y * y + jnp.cos(3 * t) * 10 * CONSTANT
    matrix = case.matrix((stiff, OTHER))

    def slope(t, x):
        y = case.embed(x)
        return (
            matrix @ x
            + case.restrict(-5 * y**3 + np.cos(3 * t) * 10 * CONSTANT).ravel()
        )

    start = np.linalg.solve(matrix, -slope(0, 0 * case.x.ravel()))
    exact = scipy.integrate.solve_ivp(
        slope, (0, 1), start, "Radau", rtol=1e-11, atol=1e-13, jac=matrix
    ).y[:, -1]

    @jax.jit
    def step(t, h, x):
        shifted = lambda s, y, args: rest(t + s, y, args)
        field = lr.Semilinear((a, OTHER), shifted)
        return case.flow(lr.Exponential(), field, h, x)[0]

    steps, errors = 1 / np.array([32, 64, 128, 256]), []
    for h in steps:
        x = jnp.asarray(start.reshape(case.x.shape))
        for t in np.arange(0, 1, h):
            x = step(t, h, x)
        errors.append(error(x.ravel(), exact))
    assert fitted_order(steps, errors) > 1.95


@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_derivatives_of_a_substep(boundary):
    """In the step, the operators and the rest; batched, and at a step of zero."""

    def loss(p):
        a = lr.stencil(jnp.stack([40 * p[1], -100.0, 50.0]), M, boundary)
        rest = lambda t, y, args: p[3] * CONSTANT
        field = lr.Semilinear((a, p[2] * OTHER), rest)
        return jnp.sum(K_STEP.flow(lr.Exponential(), field, 0.1 * p[0])[0] ** 3)

    points = np.array([[1.0, 1.1, 0.9, 2.0], [0.0, 1.0, 1.0, 1.0]])
    gradients = jax.jit(jax.vmap(jax.grad(loss)))(points)
    value = jax.jit(loss)
    for point, gradient in zip(points, gradients):
        assert error(gradient, central_difference(value, point, 1e-4)) < 1e-8


def test_second_derivative_in_the_step():
    field = lr.Semilinear((laplacian(M), OTHER))
    flow = lambda h: K_STEP.flow(lr.Exponential(), field, h)[0]
    matrices = dense_laplacian(M), OTHER
    matrix, x = K_STEP.matrix(matrices), K_STEP.exact(matrices, 0.003)
    second = jax.jit(jax.jacfwd(jax.jacfwd(flow)))(0.003)
    assert error(second.ravel(), matrix @ matrix @ x.ravel()) < 1e-9


@pytest.mark.parametrize(("poles", "bound"), [(2, 7e-2), (8, 3e-3), (32, 4e-11)])
def test_documented_error_on_the_negative_axis(poles, bound):
    rates = -np.geomspace(1e-2, 1e5, 200)
    case = Case("basis", (200, 2), (1, 1))
    a = lr.operator(scipy.sparse.diags_array(rates)) + lr.stencil(np.zeros(3), 200)
    field, start = lr.Semilinear((a, None)), np.ones((1, 200))
    x = jax.jit(lambda: case.flow(lr.Exponential(poles), field, 1.0, start)[0])()
    assert bound / 2 < np.abs(x[0] - np.exp(rates)).max() < bound


@pytest.mark.slow
def test_lyapunov_error_does_not_grow_with_the_grid():
    errors = []
    for n in (64, 2048):
        field, y0, exact = lyapunov(n, rank=6)
        y = lr.solve(field, lr.BUG(lr.Exponential()), 0.0, 0.1, 0.01, y0).ys[-1]
        errors.append(float(lr.norm(y - exact(0.1)) / lr.norm(y)))
    assert np.isfinite(errors).all()
    assert max(errors) < min(1e-2, 2 * min(errors))


@pytest.mark.slow
def test_midpoint_bug_keeps_its_order_beyond_the_explicit_limit():
    a, x = dense_laplacian(M), np.arange(1, M + 1) / (M + 1)
    bump = lambda centre: np.exp(-(((x - centre) / 0.15) ** 2)) * np.sin(np.pi * x)
    a0 = np.outer(bump(0.4), bump(0.6)) + 0.5 * np.outer(bump(0.7), bump(0.3))
    rest = lambda t, y, args: 4 * (y - y * y * y)
    field = lr.Semilinear((0.2 * laplacian(M), 0.1 * laplacian(M)), rest)
    dense_field = lambda t, y, args: 0.2 * a @ y + 0.1 * y @ a + rest(t, y, args)
    exact, integrator = (
        integrate(dense_field, 0, 0.4, a0),
        lr.MidpointBUG(lr.Exponential()),
    )
    steps, errors = 0.4 / np.array([16, 32, 64]), []
    for h in steps:
        y = lr.LowRank.from_dense(a0, rank=10)
        for k in range(round(0.4 / h)):
            y = integrator.step(field, k * h, (k + 1) * h, y)
        errors.append(error(y, exact))
    assert fitted_order(steps, errors) > 1.9


@pytest.mark.slow
def test_gradient_of_a_solve_and_its_lowering_for_cuda(rng):
    y0 = lr.LowRank.from_dense(normal(rng, M, N), rank=3)

    def loss(p):
        rest = lambda t, y, args: p[1] * y * y + CONSTANT
        field = lr.Semilinear((p[0] * laplacian(M), OTHER), rest)
        sol = lr.solve(
            field, lr.BUG(lr.Exponential()), 0.0, 0.06, 0.02, y0, throw=False
        )
        return lr.norm(sol.ys[-1])

    point, both = np.array([0.5, 2.0]), jax.jit(jax.value_and_grad(loss))
    expected = central_difference(lambda p: both(p)[0], point, 1e-4)
    assert error(both(point)[1], expected) < 1e-7
    module = jax.export.export(both, platforms=["cuda"])(point).mlir_module()
    assert "gtsv" in module and "lapack" not in module


def test_schur_form_without_lapack(rng):
    padded = np.pad(normal(rng, 3, 3), (0, 3))
    cases = normal(rng, 6, 6), np.eye(6, k=-1), np.roll(np.eye(6), 1, 0), padded
    decompose = jax.jit(qr_iteration)
    for matrix in (*cases, 1e9 * dense_laplacian(6), np.zeros((6, 6))):
        t, q = map(np.asarray, decompose(matrix.astype(complex)))
        scale = max(np.abs(matrix).max(), 1)
        assert np.abs(q @ np.triu(t) @ q.conj().T - matrix).max() < 1e-13 * scale
        assert np.abs(q @ q.conj().T - np.eye(6)).max() < 1e-13


def test_bad_input_is_named():
    y = lr.LowRank.from_dense(CONSTANT + 0j, rank=2)
    integrator = lr.BUG(lr.Exponential())
    with pytest.raises(TypeError, match="`field` has none.*lr.Semilinear"):
        integrator.step(source, 0.0, 0.1, y)
    with pytest.raises(ValueError, match="needs `operators` of shapes"):
        integrator.step(lr.Semilinear((OTHER, OTHER)), 0.0, 0.1, y)
    with pytest.raises(ValueError, match="`poles` must be 2, 4, 6 or a multiple of 8"):
        lr.Exponential(12)


def test_shifted_solves_under_shard_map():
    field = lr.Semilinear((laplacian(M), OTHER))
    flow = jax.vmap(lambda h: K_STEP.flow(lr.Exponential(), field, h)[0])
    mesh, spec = jax.sharding.Mesh(jax.devices()[:2], ("i",)), jax.P("i")
    steps = np.array([0.01, 0.6])
    xs = jax.jit(jax.shard_map(flow, mesh=mesh, in_specs=spec, out_specs=spec))(steps)
    for x, h in zip(np.asarray(xs), steps):
        assert error(x, K_STEP.exact((dense_laplacian(M), OTHER), h)) < 1e-9
