"""The options of the command line. All are checked before anything is solved."""

import argparse
import functools
import math
import os
from typing import NoReturn

import lowrank_jax as lr

from .._writing import checked_target

PROBLEMS = {
    name.replace("_", "-"): getattr(lr.problems, name)
    for name in lr.problems.__all__
    if name.islower()
}
PROBLEMS["imaginary-time-3d"] = functools.partial(lr.problems.imaginary_time, d=3)

# Each is given the substep that suits the problem.
INTEGRATORS = {
    "bug": lr.BUG,
    "splitting": lr.ProjectorSplitting,
    "strang": functools.partial(lr.ProjectorSplitting, order=2),
    "two-site": lr.TwoSiteSplitting,
    "augmented": lr.AugmentedBUG,
    "parallel": lr.ParallelBUG,
    "midpoint": lr.MidpointBUG,
    "high-order": lr.HighOrderBUG,
    "rkbug": lambda substep: lr.RKBUG(),
    "factor-ode": lambda substep: lr.comparison.FactorODE(),
    "old-basis": lr.comparison.OldBasisBUG,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m lowrank_jax",
        description="Solve a standard problem in low-rank form, and compare the result "
        "with a dense solution. Each problem has its own defaults.",
    )
    add = parser.add_argument
    text = f"{', '.join(sorted(PROBLEMS))} (default: %(default)s)"
    add("problem", nargs="?", choices=PROBLEMS, metavar="problem", help=text)
    parser.set_defaults(problem="imaginary-time")
    text = "points on each axis, or the spins or sites of a chain; MxN for plasmas, bgk, burgers"
    add("--size", type=_size, metavar="N", help=text)
    add("--rank", type=_whole, metavar="R", help="the rank, for every axis")
    add("--step", type=_positive, metavar="H", help="the time step")
    add("--end", type=_positive, metavar="T", help="the final time")
    text = ", ".join(INTEGRATORS)
    add("--integrator", choices=INTEGRATORS, metavar="NAME", help=text)
    text = "choose the integrator, the steps and the rank for this relative error"
    add("--tolerance", type=_positive, metavar="RTOL", help=text)
    add("--float32", action="store_true", help="single precision instead of double")
    text = "whether to run the dense solve (default: unless it is too large)"
    add("--reference", action=argparse.BooleanOptionalAction, help=text)
    add("--save", type=_writable, metavar="PATH", help="write the solution, as .npz")
    text = "draw the solution and its singular values, in a file or else a window"
    add("--plot", nargs="?", const=True, type=_writable, metavar="PATH", help=text)
    text = "whether to keep compiled programs in ~/.cache/lowrank-jax (default: yes)"
    add("--cache", action=argparse.BooleanOptionalAction, default=True, help=text)
    add("--version", action="version", version=f"lowrank-jax {lr.__version__}")
    return parser


def _whole(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _size(text: str) -> int | tuple[int, ...]:
    parts = text.split("x")
    if len(parts) > 2 or not all(p.isdecimal() and int(p) >= 2 for p in parts):
        wanted = "N or MxN, with integers of at least 2"
        raise argparse.ArgumentTypeError(f"expected {wanted}, got {text!r}")
    return int(text) if len(parts) == 1 else tuple(map(int, parts))


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
    return value


def _writable(path: str) -> str:
    if path.endswith(os.sep):
        raise argparse.ArgumentTypeError(f"{path!r} is not a regular file")
    try:
        checked_target(path)
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from error
    return path
