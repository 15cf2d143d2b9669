"""Standard problems, each with settings that suit it and a dense reference."""

from ._given_matrix import given_matrix
from ._imaginary_time import imaginary_time
from ._problem import Problem
from ._schrodinger import schrodinger

__all__ = ["Problem", "given_matrix", "imaginary_time", "schrodinger"]
