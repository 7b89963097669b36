"""Running the command line, of this checkout or of release 0.1.0, in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]
RELEASE = "4d04cb7"


class Usage(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float


def released(folder: Path) -> Path:
    """The release's package, from git's history."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "fem_reserves"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "released", filter="data")
    return folder / "released"


def command(arguments: list[Any], package: Path = ROOT, **environment: str) -> Usage:
    words = [sys.executable, "-m", "fem_reserves", *map(str, arguments), "--quiet", "--force"]
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen(
        words, cwd=package, env=os.environ | environment, stdout=quiet, stderr=quiet
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(words)} failed")
    return Usage(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    )


def released_study(folder: Path) -> float:
    """The seconds that the release's default study takes, once its code is compiled."""
    old = released(folder)
    command(["study", "--quick", "--out", folder / "warm"], old)
    seconds = command(["study", "--out", folder / "study"], old).seconds
    print(f"Release 0.1.0's study: {seconds:.0f} s", flush=True)
    return seconds
