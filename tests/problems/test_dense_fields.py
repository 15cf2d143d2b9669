"""The problems that are written in plain `jax.numpy`, against what theory says of them."""

import diffrax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import lowrank_jax as lr
from lowrank_jax import problems
from lowrank_jax.problems._line_source import flux_matrices
from tests.oracles import dense, error


def best_error(a, rank):
    values = scipy.linalg.svdvals(a)
    return np.linalg.norm(values[rank:]) / np.linalg.norm(values)


@pytest.mark.parametrize(
    "problem",
    [problems.line_source, problems.landau_damping_3d, problems.spins_with_decay],
)
def test_every_operation_is_separable(problem):
    p = problem()
    assert lr.explain(p.field, p.y0, p.args).in_blocks == ()


def test_the_fastest_moment_moves_at_the_last_gauss_point():
    a, b = flux_matrices(7)
    fastest = np.polynomial.legendre.leggauss(8)[0][-1]
    for angle in 0, 0.4, np.pi / 2:
        speeds = np.linalg.eigvalsh(np.cos(angle) * a + np.sin(angle) * b)
        np.testing.assert_allclose(speeds[[0, -1]], [-fastest, fastest], 1e-13)


def test_the_line_source_stays_radial_and_keeps_its_mass():
    problem = problems.line_source(31, 20, degree=7, width=0.15)
    y, exact = problem.solve().ys[-1], problem.reference()
    assert error(y, exact) < 5 * best_error(exact, 20)
    flux = np.asarray(y[:, 0]).reshape(31, 31)
    np.testing.assert_allclose(flux.sum() * (3 / 31) ** 2, 1, 1e-3)
    # These cells are all five from the centre. Upwinding is not quite isotropic.
    ring = flux[[18, 11, 15, 10, 19], [19, 18, 20, 15, 12]]
    np.testing.assert_allclose(ring, flux[20, 15], 0.05)


@pytest.mark.slow
def test_landau_damping_in_six_dimensions_has_the_rate_of_linear_theory():
    problem, ts = problems.landau_damping_3d((4, 32), 8), np.arange(401) / 20
    energy = lambda t, f, args: problem.field.electric_energy(f)
    logs = np.log(problem.solve(saveat=diffrax.SaveAt(ts=ts, fn=energy)).ys) / 2
    peaks = scipy.signal.find_peaks(logs)[0][1:]
    np.testing.assert_allclose(np.polyfit(ts[peaks], logs[peaks], 1)[0], -0.15336, 0.01)
    np.testing.assert_allclose(np.pi / np.diff(ts[peaks]).mean(), 1.41566, 0.01)


@pytest.mark.slow
def test_eight_spins_come_near_the_best_error():
    problem = problems.spins_with_decay()
    exact, y = problem.reference(), problem.solve().ys[-1]
    np.testing.assert_allclose(np.trace(exact), 1, 1e-10)
    assert error(y, exact) < 2 * best_error(exact, 16) < 0.02
    np.testing.assert_allclose(dense(y), dense(y).conj().T, atol=1e-3)
