"""Running the command line, of this checkout or of an earlier release, in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
RELEASES = {"0.3.0": "9c3adff"}


class Usage(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float
    lines: list[tuple[float, str]]
    """What it printed, and after how many seconds."""


def released(folder: Path, release: str) -> Path:
    """A release's package, from git's history. One that is already in the folder is kept, and so
    is its compiled code."""
    package = folder.resolve() / release
    if not package.exists():
        words = ["git", "archive", RELEASES[release], "fem_reserves"]
        unfinished = package.with_name(f"{release}-unfinished")
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(words, cwd=ROOT))) as files:
            files.extractall(unfinished, filter="data")
        unfinished.rename(package)
    return package


def command(arguments: list[Any], package: Path = ROOT, **environment: str) -> Usage:
    words = ["-m", "fem_reserves", *arguments, "--quiet", "--force"]
    return python(words, package, **environment)


def python(arguments: list[Any], package: Path = ROOT, **environment: str) -> Usage:
    """The memory is the peak of the largest process, if it starts others."""
    words = [sys.executable, *map(str, arguments)]
    variables = os.environ | environment | {"PYTHONPATH": str(package)}
    start, pipes = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    process = subprocess.Popen(words, cwd=package, env=variables, encoding="utf-8", **pipes)
    lines = [(time.perf_counter() - start, line) for line in process.stdout]
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if status:
        raise RuntimeError(f"{' '.join(words)} failed:\n{''.join(line for _, line in lines)}")
    return Usage(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, lines)


def compiled_files(cache: Path) -> set[tuple[Path, int]]:
    """Numba's machine code under a folder, with the time at which each file was written."""
    return {(path, path.stat().st_mtime_ns) for path in cache.rglob("*.nbc")}
