"""A new user's first commands, beside those of release 0.3.0.

A cold command starts with empty caches of compiled code and of fonts. `--plan FILE` adds the quick
study of a scenario of your own.
"""

import argparse
import compileall
import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from released import ROOT, python, released


def waits(arguments: list[Any], package: Path, cache: Path) -> tuple[float, float]:
    """The seconds until the first finding is printed, and until the end."""
    places = {"NUMBA_CACHE_DIR": str(cache / "numba"), "MPLCONFIGDIR": str(cache / "fonts")}
    with tempfile.TemporaryDirectory() as out:
        used = python(["-u", "-m", "fem_reserves", *arguments, "--out", out], package, **places)
        first = json.loads(Path(out, "summary.json").read_bytes())["findings"][0]
    return next(when for when, line in used.lines if first[:40] in line), used.seconds


def row(name: str, old: float, new: float) -> None:
    print(f"| {name} | {old:.1f} | {new:.1f} | {new / old:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plan", type=Path)
    parser.add_argument("--no-studies", action="store_true", help="only the short commands")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        packages = {"old": released(folder, "0.3.0"), "new": ROOT}
        for package in packages.values():  # As installing does
            compileall.compile_dir(package / "fem_reserves", quiet=1)

        def both(arguments: list[Any], cache: str) -> list[tuple[float, float]]:
            return [waits(arguments, path, folder / key / cache) for key, path in packages.items()]

        print("| Command | 0.3.0 (s) | Now (s) | Ratio |")
        row("`steady`, cold", *(end for _, end in both(["steady"], "short")))
        old, new = np.min([both(["simulate"], "short") for _ in range(6)], axis=0)
        row("`simulate`, warm, to its answer", old[0], new[0])
        row("`simulate`, warm, to its end", old[1], new[1])
        plan = shutil.copytree(ROOT / "meshes", folder / "meshes") / "island-plan.toml"
        plan.write_text(re.sub("cost_unit.*", "", plan.read_text("utf-8")), "utf-8")  # A new key
        studies = {"The README's study": [plan]}
        if options.plan:
            studies["The plan's quick study"] = [options.plan.resolve(), "--quick"]
        for k, (title, words) in enumerate({} if options.no_studies else studies.items()):
            old, new = both(["study", *words], str(k))
            row(f"{title}, cold, to its answer", old[0], new[0])
            row(f"{title}, cold, to its end", old[1], new[1])
