"""The four figures of Ceruti and Lubich, §6, with checks of what they should show.

python benchmarks/paper.py [folder] [--only 6.1 6.2 6.3] [--ranks 1 2 3 ...]
"""

import argparse
import pathlib

import diffrax
import numpy as np
import scipy.linalg
from harness import require, table
from matplotlib.figure import Figure

import lowrank_jax as lr

METHODS = {
    "BUG": lr.BUG,
    "Lie–Trotter splitting": lr.ProjectorSplitting,
    "augmented BUG": lr.AugmentedBUG,
}
# Larger errors, and solves that fail, are drawn at this level.
FAILED = 100
# The relative errors of §6.3 for METHODS, from a plain NumPy implementation.
NUMPY_ERRORS = {
    2: (8.4e-2, 8.3e-2, 8.2e-2),
    5: (1.7e-3, 1.5e-3, 1.5e-3),
    10: (5.6e-6, 2.4e-6, 2.3e-6),
    15: (3.0e-6, 4.2e-9, 6.0e-9),
}


def errors(problem, integrator, steps, exact):
    """The absolute error for each step size; inf where the solve fails."""

    def error(step):
        solution = problem.solve(integrator, dt0=step, throw=False)
        if solution.result != lr.RESULTS.successful:
            return np.inf
        # SciPy's norm of a vector does not overflow on a solution that has blown up.
        return scipy.linalg.norm(np.ravel(solution.ys[-1].to_dense() - exact))

    return np.array([error(step) for step in steps])


def singular_values(a):
    return scipy.linalg.svdvals(a.reshape(len(a), -1))


def panels(count, width):
    figure = Figure(figsize=(width, 3.6), layout="constrained")
    return figure, figure.subplots(1, count)


def print_errors(title, steps, curves):
    rows = [[name, *(f"{e:.1e}" for e in curve)] for name, curve in curves.items()]
    table(title, ["", *(f"h = {h:g}" for h in steps)], rows)


def robustness(path):
    ranks, steps = (8, 16, 32, 56), (0.1, 0.025, 0.01, 0.0025, 0.001)
    problems = {f"rank {r}": lr.problems.given_matrix(rank=r) for r in ranks}
    exact = problems["rank 8"].reference()
    methods = {"RK4 on the factors": lr.comparison.FactorODE(), "BUG": lr.BUG()}
    figure, axes = panels(2, 8.5)
    results = []
    for ax, (name, method) in zip(axes, methods.items()):
        curves = {k: errors(p, method, steps, exact) for k, p in problems.items()}
        print_errors(f"§6.1, {name}: absolute error", steps, curves)
        shown = {label: np.minimum(curve, FAILED) for label, curve in curves.items()}
        lr.plot.convergence(steps, shown, ax=ax).set(title=name, ylim=(1e-15, 1e4))
        ax.axhspan(FAILED / 30, 1e4, color="0.9")
        ax.text(0.01, 1e3, "blown up", ha="center")
        results.append(np.array(list(curves.values())))
    axes[1].get_legend().remove()
    figure.savefig(path)

    factors, bug = results
    best = np.array([np.linalg.norm(singular_values(exact)[r:]) for r in ranks])
    require(np.all(bug < 2 * best[:, None] + 1e-12), "BUG is not near the best error")
    require(np.all(factors[-1] > 1e3 * bug[-1]), "RK4 on the factors does not fail")


def error_behaviour(path, d):
    ranks, steps = (4, 8, 12), (0.1, 0.02, 0.005, 0.001, 0.0002)
    problems = {f"rank {r}": lr.problems.imaginary_time(100, r, d=d) for r in ranks}
    exact = problems["rank 4"].reference()
    values = singular_values(exact)
    figure, (first, *axes) = panels(3, 10.5)
    first.semilogy(np.arange(1, 13), values[:12], "o")
    first.set(title="reference at t = 0.1", xlabel="index", ylabel="singular value")
    first.set_xticks(range(2, 13, 2))
    axes[1].sharey(axes[0])
    for ax, (name, substep) in zip(
        axes, {"RK2": diffrax.Heun(), "RK4": lr.RK4()}.items()
    ):
        curves = {
            k: errors(p, lr.BUG(substep), steps, exact) for k, p in problems.items()
        }
        print_errors(f"§6.2, d = {d}, {name} substeps: absolute error", steps, curves)
        lr.plot.convergence(steps, curves, ax=ax).set(title=f"{name} substeps")
        finest = np.array([curve[-1] for curve in curves.values()])
        best = np.array([np.linalg.norm(values[r:]) for r in ranks])
        print("\nBest at these ranks:", ", ".join(f"{e:.1e}" for e in best))
        require(np.all(np.diff(finest) < 0), "the error does not fall with the rank")
        require(np.all(finest < 10 * best), "small steps miss the best error")
    figure.savefig(path)


def measure(method, rank, exact):
    """The relative error of §6.3, and the relative change of the norm."""
    problem = lr.problems.schrodinger(rank=rank)
    y = problem.solve(method(lr.Krylov())).ys[-1]
    error = np.linalg.norm(np.asarray(y.to_dense()) - exact) / np.linalg.norm(exact)
    return error, float(lr.norm(y) / lr.norm(problem.y0)) - 1


def comparison(path, ranks):
    exact = lr.problems.schrodinger().reference()

    results = np.array(
        [[measure(m, r, exact) for m in METHODS.values()] for r in ranks]
    )
    found, changes = results[..., 0], results[..., 1]
    rows = [
        [r, *(f"{x:.1e}" for x in (*e, *c))] for r, e, c in zip(ranks, found, changes)
    ]
    header = ["rank", *METHODS, *(f"norm, {name}" for name in METHODS)]
    table("§6.3: relative error, and relative change of norm", header, rows)

    figure, ax = panels(1, 6)
    for name, curve, marker in zip(METHODS, found.T, "osx"):
        ax.semilogy(ranks, curve, marker=marker, fillstyle="none", label=name)
    ax.set(xlabel="rank", ylabel="relative error at t = 5", xticks=ranks)
    ax.legend()
    figure.savefig(path)

    for rank, row in zip(ranks, found):
        limit = 3 * np.array(NUMPY_ERRORS.get(rank, np.inf))
        require(np.all(row < limit), f"rank {rank} is over 3 times NumPy's error")
    require(np.abs(changes[:, 1]).max() < 1e-11, "splitting does not keep the norm")


def main():
    sections = ["6.1", "6.2", "6.3"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", default="figures", type=pathlib.Path)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument(
        "--ranks", nargs="+", type=int, default=[2, 5, 10, 15, 20], help="for §6.3"
    )
    options = parser.parse_args()
    folder = options.folder
    folder.mkdir(parents=True, exist_ok=True)
    if "6.1" in options.only:
        robustness(folder / "paper-robustness.png")
    if "6.2" in options.only:
        error_behaviour(folder / "paper-matrix.png", d=2)
        error_behaviour(folder / "paper-tensor.png", d=3)
    if "6.3" in options.only:
        comparison(folder / "paper-schrodinger.png", sorted(options.ranks))


if __name__ == "__main__":
    main()
