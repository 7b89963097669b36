"""A new user's first commands, against those of release 0.1.0.

A study starts with empty caches of compiled code and of fonts. `simulate` then finds them full.
"""

import tempfile
from pathlib import Path

from released import ROOT, Usage, command, released


def used(arguments: list[str], package: Path, cache: Path) -> Usage:
    places = {"NUMBA_CACHE_DIR": str(cache / "numba"), "MPLCONFIGDIR": str(cache / "fonts")}
    return command([*arguments, "--out", cache / arguments[0]], package, **places)


def row(name: str, old: float, new: float) -> None:
    print(f"| {name} | {old:.1f} | {new:.1f} | {new / old:.2f} |", flush=True)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    packages = {"old": released(folder, "0.1.0"), "new": ROOT}
    print("| Command | 0.1.0 (s) | Now (s) | Ratio |")
    for words in (["study", "--quick"], ["study"]):
        times = [used(words, path, folder / key / words[-1]) for key, path in packages.items()]
        row(" ".join(words), *(one.seconds for one in times))
    turns = [
        [used(["simulate"], path, folder / key / "study").seconds for key, path in packages.items()]
        for _ in range(5)
    ]
    row("simulate, warm", *map(min, zip(*turns, strict=True)))
