"""Runs the commands of docs/gallery.md, and copies the picture of each into docs/pictures."""

import re
import shlex
import shutil
import tempfile
from pathlib import Path

from fem_reserves.cli import main

ROOT = Path(__file__).resolve().parents[1]
FIGURES = {
    "island-fit": "series",
    "allee-fishery": "bifurcation",
    "seasonal-fishery": "seasons",
    "shifting-climate": "range",
}

if __name__ == "__main__":
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    for line in re.findall(r"^fem-reserves (.+) --out ", page, re.MULTILINE):
        command, scenario, *options = shlex.split(line)
        with tempfile.TemporaryDirectory() as folder:
            main([command, str(ROOT / scenario), *options, "--out", folder])
            picture = ROOT / f"docs/pictures/gallery-{(name := Path(scenario).stem)}.png"
            shutil.copyfile(Path(folder, f"{FIGURES.get(name, 'fields')}.png"), picture)
