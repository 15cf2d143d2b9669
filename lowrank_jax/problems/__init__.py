"""Standard problems, each with settings that suit it and a dense reference."""

from ._allen_cahn import allen_cahn
from ._burgers import burgers
from ._given_matrix import given_matrix
from ._imaginary_time import imaginary_time
from ._lyapunov import lyapunov
from ._nonlinear_schrodinger import nonlinear_schrodinger
from ._problem import Problem
from ._riccati import riccati
from ._schrodinger import schrodinger
from ._vlasov import VlasovPoisson, landau_damping, two_stream

__all__ = [
    "Problem",
    "VlasovPoisson",
    "allen_cahn",
    "burgers",
    "given_matrix",
    "imaginary_time",
    "landau_damping",
    "lyapunov",
    "nonlinear_schrodinger",
    "riccati",
    "schrodinger",
    "two_stream",
]
