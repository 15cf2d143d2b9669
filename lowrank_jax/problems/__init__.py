"""Standard problems, each with settings that suit it and a dense reference."""

from ._chains import (
    coupled_oscillators,
    ising_quench,
    ornstein_uhlenbeck,
    reaction_chain,
)
from ._collisions import bgk, collisional_two_stream
from ._given_matrix import given_matrix
from ._line_source import line_source
from ._problem import Problem
from ._schrodinger import imaginary_time, nonlinear_schrodinger, schrodinger
from ._semilinear import allen_cahn, burgers, lyapunov, riccati
from ._spins import spins_with_decay
from ._vlasov import VlasovPoisson, landau_damping, landau_damping_3d, two_stream

__all__ = [
    "Problem",
    "VlasovPoisson",
    "allen_cahn",
    "bgk",
    "burgers",
    "collisional_two_stream",
    "coupled_oscillators",
    "given_matrix",
    "imaginary_time",
    "ising_quench",
    "landau_damping",
    "landau_damping_3d",
    "line_source",
    "lyapunov",
    "nonlinear_schrodinger",
    "ornstein_uhlenbeck",
    "reaction_chain",
    "riccati",
    "schrodinger",
    "spins_with_decay",
    "two_stream",
]
