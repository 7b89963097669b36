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
FULL_DISK = """
from numba.core.caching import IndexDataCacheFile
def fail(*_):
    raise OSError(28, "No space left on device")
IndexDataCacheFile._save_data = fail
"""
REPORT = """
from fem_reserves.kernels import scaled
print(scaled({}), bool(scaled.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    own, folder = ROOT / "fem_reserves", tmp_path / "fem_reserves"
    for name in ("model", "compiler", "runtime"):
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


@pytest.mark.slow
def test_a_failed_write(package):
    assert run(package, REPORT.format(1)) == "2 False"
    (package / "kernels.py").write_text(KERNEL.replace("* x", "* x + 1"))
    assert run(package, FULL_DISK + REPORT.format(1)) == "3 False"
    assert run(package, REPORT.format(1)) == "3 False"
    # A new index now names, for floats, the data file that holds the code for integers.
    next(package.rglob("*.nbi")).unlink()
    assert run(package, FULL_DISK + REPORT.format(0.25)) == "1.5 False"
    assert run(package, REPORT.format(0.25)) == "1.5 False"


def test_the_folder(package, tmp_path):
    code = "from fem_reserves.runtime.compiled import cache_folder; print(cache_folder())"
    chosen = Path(run(package, code, NUMBA_CACHE_DIR=str(tmp_path / "cache")))
    assert chosen.is_dir() and tmp_path / "cache" in chosen.parents
    blocked = package / "__pycache__"
    blocked.touch()
    if sys.platform == "linux":
        found = run(package, code + REPORT.format(1), XDG_CACHE_HOME=str(blocked))
        assert found == "None\n2 False"


CALLER = """
from fem_reserves.runtime.compiled import inner, kernel
from fem_reserves.kernels import scaled
@inner
def twice(x):
    return scaled(scaled(x))
@kernel
def outer(x):
    return twice(x) + 1
"""


def test_a_cached_kernel_finds_the_kernels_that_it_calls(package):
    """Even if those were lost from the cache, or another process gave them other symbols."""
    (package / "caller.py").write_text(CALLER)
    call = "from fem_reserves.caller import outer; print(outer(1.5), bool(outer.stats.cache_hits))"
    assert run(package, call) == "7.0 False"
    for path in package.rglob("kernels.scaled*.nb?"):
        path.unlink()
    assert run(package, f"import numba; numba.njit(lambda: 1)(); {call}") == "7.0 True"
