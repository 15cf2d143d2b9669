"""The picture that `--plot` draws. matplotlib is imported only here, when asked for."""

import os

from .. import plot
from .._solve.solution import Solution
from .._writing import replacing
from ..problems import Problem


def check(target: str | bool) -> None:
    """Raise unless a picture can go to `target`: a path, or `True` for a window."""
    try:
        from matplotlib import backend_bases, pyplot
    except ImportError as error:
        raise ValueError("--plot needs matplotlib: pip install matplotlib") from error
    if isinstance(target, str):
        formats = backend_bases.FigureCanvasBase.get_supported_filetypes()
        if _format(target) not in formats:
            wanted = "a path with an ending such as .png, .pdf or .svg"
            raise ValueError(f"--plot needs {wanted}, got {target!r}")
    elif pyplot.get_backend().lower() == "agg":
        raise ValueError("there is no display for a window: use --plot picture.png")


def draw(solution: Solution, problem: Problem, target: str | bool) -> None:
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(10, 4), layout="constrained")
    try:
        left, right = figure.subplots(1, 2)
        figure.suptitle(problem.name)
        if (observable := problem.observable) is None:
            plot.image(solution.ys[-1], ax=left).set_title(f"t = {solution.ts[-1]:.4g}")
            plot.singular_values(solution, ax=right)
        else:
            values = observable.measure(solution.ys)
            extent = -0.5, values.shape[1] - 0.5, problem.t0, problem.t1
            plot.image(values.T, extent=extent, ax=left)
            left.set(title=observable.name, xlabel="site", ylabel="t")
            plot.singular_values(solution, mode=values.shape[1] // 2 - 1, ax=right)
        if isinstance(target, str):
            with replacing(target) as file:
                figure.savefig(file, format=_format(target), dpi=120)
        else:
            pyplot.show()
    finally:
        pyplot.close(figure)


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()
