"""Vlasov–Poisson against linear theory and its conservation of mass."""

import diffrax
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.special

import lowrank_jax as lr
from tests.oracles import central_difference

SIZE = 16, 64
TIMES = np.linspace(0, 30, 601)


def energies(problem):
    saveat = diffrax.SaveAt(
        ts=TIMES, fn=lambda t, f, _: problem.field.electric_energy(f)
    )
    return np.asarray(problem.solve(saveat=saveat).ys)


def test_observables_of_the_start():
    problem = lr.problems.landau_damping(SIZE, 5, amplitude=0.3)
    field, f = problem.field, problem.y0
    expected = -0.6 * np.sin(field.x / 2)
    np.testing.assert_allclose(field.electric_field(f), expected, atol=1e-8)
    assert field.electric_energy(f) == pytest.approx(0.36 * np.pi, rel=1e-8)
    assert field.mass(f) == pytest.approx(4 * np.pi, rel=1e-8)


def test_landau_damping_rate_and_frequency():
    energy = energies(lr.problems.landau_damping(SIZE, 5))
    peaks = scipy.signal.find_peaks(energy)[0][1:]
    assert len(peaks) >= 10
    rate = -np.polyfit(TIMES[peaks], np.log(energy[peaks]), 1)[0] / 2
    frequency = np.pi / np.polyfit(np.arange(len(peaks)), TIMES[peaks], 1)[0]
    assert rate == pytest.approx(0.1534, rel=0.01)
    assert frequency == pytest.approx(1.4157, rel=0.01)


def test_two_stream_grows_at_the_rate_of_its_dispersion_relation():
    def dielectric(rate):
        z = (1j * rate / 0.2 - 2.4) / np.sqrt(2)
        return 1 + (1 + 1j * np.sqrt(np.pi) * z * scipy.special.wofz(z)).real / 0.2**2

    energy = energies(lr.problems.two_stream(SIZE, 5, amplitude=1e-7))
    late = TIMES > 24
    rate = np.polyfit(TIMES[late], np.log(energy[late]), 1)[0] / 2
    assert rate == pytest.approx(scipy.optimize.brentq(dielectric, 0.1, 0.4), rel=0.02)


def test_conservative_truncation_keeps_the_mass():
    problem = lr.problems.landau_damping(SIZE, 5, amplitude=0.5)

    def drift(keep):
        truncation = lr.Truncation(rtol=1e-3, max_rank=8, keep=keep)
        f = problem.solve(lr.AugmentedBUG(truncation=truncation), t1=10.0).ys[-1]
        return abs(problem.field.mass(f) / problem.field.mass(problem.y0) - 1)

    assert drift(tuple(map(np.ones, SIZE))) < 1e-12
    assert drift(None) > 1e-7


@pytest.mark.slow
def test_derivative_of_the_electric_energy_in_the_amplitude():
    def energy(amplitude):
        problem = lr.problems.landau_damping(SIZE, 5, amplitude=amplitude)
        return problem.field.electric_energy(problem.solve(t1=2.5).ys[-1])

    def dense_energy(amplitude):
        problem = lr.problems.landau_damping(SIZE, 5, amplitude=amplitude)
        return problem.field.electric_energy(problem.reference(2.5))

    got = jax.grad(energy)(0.01)
    assert got == pytest.approx(central_difference(energy, 0.01), rel=1e-6)
    assert got == pytest.approx(central_difference(dense_energy, 0.01), rel=1e-3)
