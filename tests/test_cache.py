"""The cache never runs the machine code of other sources. Tests use a tiny copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

KERNEL = """
from fem_reserves.runtime.compiled import kernel
from fem_reserves.helper import factor
@kernel
def scaled(x):
    return factor() * x
"""
HELPER = "from fem_reserves.runtime.compiled import inner\n@inner\ndef factor():\n    return {}\n"
REPORT = """
from fem_reserves.kernels import scaled
print(scaled({}), bool(scaled.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    own, folder = ROOT / "fem_reserves", tmp_path / "fem_reserves"
    for name in ("model", "runtime"):
        shutil.copytree(own / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "__init__.py").touch()
    (folder / "kernels.py").write_text(KERNEL)
    (folder / "helper.py").write_text(HELPER.format(2))
    return folder


def run(package, code, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_")} | variables
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).strip()


def test_an_edit_in_another_file(package):
    assert run(package, REPORT.format(1)) == "2 False"
    (package / "unrelated.py").write_text("a = 1")
    assert run(package, REPORT.format(1)) == "2 True"
    (package / "helper.py").write_text(HELPER.format(3))
    assert run(package, REPORT.format(1)) == "3 False"
    assert len(list(package.rglob("*.nb?"))) == 2


def test_the_folder(package, tmp_path):
    code = "from fem_reserves.runtime.compiled import cache_folder; print(cache_folder())"
    chosen = Path(run(package, code, NUMBA_CACHE_DIR=str(tmp_path / "cache")))
    assert chosen.is_dir() and tmp_path / "cache" in chosen.parents
    blocked = package / "__pycache__"
    blocked.touch()
    (package / "runtime" / "__pycache__").touch()
    if sys.platform == "linux":
        found = run(package, code + REPORT.format(1), XDG_CACHE_HOME=str(blocked))
        assert found == "None\n2 False"


def test_numba_can_be_switched_off(tmp_path):
    """For a debugger. Only the linear solver and the sweep need its vectors."""
    code = "from fem_reserves.solvers.fem.fluxes import linearise; print(type(linearise).__name__)"
    assert run(ROOT / "fem_reserves", code, NUMBA_DISABLE_JIT="1") == "function"
