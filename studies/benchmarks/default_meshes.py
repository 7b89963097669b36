"""The gallery and the README's study with no mesh key, beside release 0.3.0, as a Markdown table.

Each command runs in a process of its own, with its figures and files. The least processor time of
the turns counts, so the first may fill the cache of compiled code.
"""

import argparse
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from released import ROOT, command, released

RELEASE = "0.3.0"
CHANGING = ("seasonal-fishery", "shifting-climate")
"""That release cannot run these."""


def commands() -> dict[str, list[str]]:
    """By the name of the scenario."""
    gallery = (ROOT / "docs/gallery.md").read_text("utf-8")
    lines = re.findall(r"^fem-reserves (.+) --out \S+$", gallery, re.MULTILINE)
    found = map(shlex.split, [*lines, "study meshes/island-plan.toml"])
    return {Path(x[1]).stem: x for x in found if Path(x[1]).stem not in CHANGING}


def seconds(words: list[str], scratch: Path, package: Path) -> float:
    shutil.rmtree(scratch / "out", ignore_errors=True)
    name, scenario, *rest = words
    words = [name, scratch / scenario, *rest, "--out", scratch / "out"]
    return command(words, package).processor_seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=commands(), default=commands())
    parser.add_argument("--keep", type=Path, help="a folder in which the compiled release stays")
    parser.add_argument("--turns", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        old = released(options.keep or scratch, RELEASE)
        plan = shutil.copytree(ROOT / "meshes", scratch / "meshes") / "island-plan.toml"
        plan.write_text(re.sub("cost_unit.*", "", plan.read_text("utf-8")), "utf-8")  # A new key
        print(f"| Scenario | {RELEASE} (s) | Now (s) | Ratio |\n|---|---|---|---|")
        for name in options.only:
            words = commands()[name]
            turns = [
                [seconds(words, scratch, x) for x in (old, ROOT)] for _ in range(options.turns)
            ]
            before, now = map(min, zip(*turns, strict=True))
            print(f"| {name} | {before:.1f} | {now:.1f} | {now / before:.2f} |", flush=True)
