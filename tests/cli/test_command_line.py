"""`python -m lowrank_jax`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import lowrank_jax as lr
from lowrank_jax._cli import options
from lowrank_jax._cli.run import main
from tests.oracles import error


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    jax.config.update("jax_enable_x64", True)


def printed_error(text):
    return float(re.search(r"error +(\S+), relative", text)[1])


def test_without_arguments(request):
    command = [sys.executable, "-m", "lowrank_jax"]
    done = subprocess.run(command, cwd=request.config.rootpath, capture_output=True)
    assert done.returncode == 0, done.stderr
    out = done.stdout.decode()
    assert 1e-6 < printed_error(out) < 2e-4
    assert "float64" in out and "times less than" in out and "to compile" in out
    assert b"solving" in done.stderr
    assert list(Path(os.environ["XDG_CACHE_HOME"], "lowrank-jax").glob("*_solve*"))


def test_options_reach_the_solve_and_the_files_are_written(capsys, tmp_path):
    line = "given-matrix --size 12 --rank 3 --step 0.1 --end 0.5 --integrator strang"
    assert main([*line.split(), "--save", "run.npz", "--plot", "run.png"]) == 0
    problem = lr.problems.given_matrix(12, 3)
    expected = problem.solve(lr.ProjectorSplitting(order=2), dt0=0.1, t1=0.5).ys[-1]
    assert error(lr.load("run.npz").ys[-1], expected) < 1e-13
    reported = printed_error(capsys.readouterr().out)
    assert reported == pytest.approx(error(expected, problem.reference(0.5)), rel=0.01)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_large_reference_is_skipped(capsys):
    assert main(["--size", "10000", "--rank", "2", "--step", "0.1", "--float32"]) == 0
    out = capsys.readouterr().out
    assert "800 MB is too large" in out and "float32" in out


def test_a_failed_solve_says_so_and_saves_nothing(capsys, tmp_path):
    line = "--size 6 --rank 2 --step 100 --end 1e5 --save run.npz"
    assert main(line.split()) == 1
    out, err = capsys.readouterr()
    assert "smaller step" in err and "Result" not in out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nothing", "invalid choice"),
        ("--integrator euler", "invalid choice"),
        ("--size 1", "--size"),
        ("--size 8x9", "(8, 9)"),
        ("--size 10000000000000", "memory holds"),
        ("--rank 0", "--rank"),
        ("--rank 101", "between 1 and 100"),
        ("--step nan", "--step"),
        ("--step 1e-300", "steps to t = 0.1"),
        ("--end -1", "--end"),
        ("--save missing/run.npz", "no folder"),
        ("--save .", "not a regular file"),
        ("--plot missing/run.png", "no folder"),
        ("--plot run.txt", ".png"),
        ("--plot run.png --save run.png", "same file"),
        ("imaginary-time-3d --size 30000 --rank 1 --reference", "memory holds"),
    ],
)
def test_a_bad_option_gets_one_line_before_any_solve(line, message, capsys):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    out, err = capsys.readouterr()
    assert stop.value.code == 2 and out == ""
    assert message in err and len(err.splitlines()) == 1


def test_every_problem_and_integrator_is_offered():
    offered = {name.replace("-", "_") for name in options.PROBLEMS}
    assert {name for name in lr.problems.__all__ if name.islower()} <= offered
    made = [make(lr.Krylov()) for make in options.INTEGRATORS.values()]
    kinds = {(type(x), x._order) for x in made}
    assert len(kinds) == len(made)
    assert all(isinstance(x.substep, lr.Krylov) for x in made if hasattr(x, "substep"))


def test_a_size_below_the_default_rank_points_to_the_option(capsys):
    with pytest.raises(SystemExit):
        main(["imaginary-time-3d", "--size", "8"])
    assert "pass --rank" in capsys.readouterr().err


def test_the_version_is_that_of_the_citation(capsys, request):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    citation = (request.config.rootpath / "CITATION.cff").read_text()
    version = re.search(r"^version: (.*)", citation, re.M)[1]
    assert capsys.readouterr().out == f"lowrank-jax {version}\n"
