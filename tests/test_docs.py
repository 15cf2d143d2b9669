"""The examples run as a reader would run them: in a new process, with JAX's defaults.

Only XLA's flags are inherited, and `--optimised` sets none.
"""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compiling import slow

ROOT = Path(__file__).parent.parent


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


MANUAL = [page for page in sorted(ROOT.glob("docs/*.md")) if blocks(page)]
PAGES = [ROOT / "README.md", *map(slow, MANUAL)]


def python(*arguments, cwd):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    assert blocks(page)
    python("-c", "\n".join(blocks(page)), cwd=tmp_path)


@pytest.mark.slow
def test_two_processes(tmp_path):
    output = python(ROOT / "examples" / "two_processes.py", cwd=tmp_path)
    assert "process 0 of 2" in output
    assert "process 1 of 2" in output


def test_import_has_no_side_effects(tmp_path):
    """A backend that started at import would forbid setting the number of devices."""
    code = """
import sys, jax
before = dict(jax.config.values)
import lowrank_jax
assert "matplotlib" not in sys.modules
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)
print(len(jax.devices("cpu")))
"""
    assert python("-c", code, cwd=tmp_path).strip() == "3"
