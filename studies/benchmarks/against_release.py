"""This checkout beside release 0.3.0: wall time and peak memory, as a Markdown table.

The two take turns, each in a process of its own, and the least of each one's turns counts. A short
run first fills their caches of compiled code. A turn that compiles all the same is repeated.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from released import ROOT, command, compiled_files, python, released

RELEASE = "0.3.0"
ROWS = {
    "chain": ("`simulate` of the food chain, at a mesh size of 0.02", 1),
    "six": ("The same with six species", 1),
    "allee": ("`design` on the Allee fishery", 3),
    "simulate": ("The default `simulate`", 3),
    "steady": ("The default `steady`", 3),
    "designs": ("The long-run value of all 35,960 designs", 2),
    "plan": ("`design` on the plan", 1),
}
"""Each row's title, and its number of turns."""
SCRIPTS = {
    "chain": ["chains.py"],
    "six": ["chains.py", "--species=6"],
    "designs": ["all_designs.py"],
}
SHORT_SEARCH = ["--set=design.add=budget", "--set=design.budget=6", "--set=search.restarts=2"]


class Turn(NamedTuple):
    """`value` is the total that was found, which shows that both did the same work."""

    seconds: float
    megabytes: float
    value: float


def run(row: str, package: Path, out: Path, plan: Path | None, short: bool) -> Turn:
    if row in SCRIPTS:
        (script, *words), out = SCRIPTS[row], out.with_suffix(".json")
        words += ["--sample"] if short else []
        used = python([Path(__file__).resolve().with_name(script), out, *words], package)
        return Turn(megabytes=used.megabytes, **json.loads(out.read_text()))
    designs = {
        "plan": [*SHORT_SEARCH, "--set=mesh.size=0.12"] if short else [plan],
        "allee": [ROOT / "meshes/allee-fishery.toml"],
    }
    used = command(
        [*(["design", *designs[row]] if row in designs else [row]), "--out", out], package
    )
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    value = summary["best"]["value"] if row in designs else summary["final"]["prey_total"]
    return Turn(used.seconds, used.megabytes, value)


def turn(row: str, package: Path, plan: Path | None, short: bool = False) -> Turn:
    cache = Path(os.environ.get("NUMBA_CACHE_DIR") or package / "fem_reserves")
    for _ in range(3):
        before = compiled_files(cache)
        with tempfile.TemporaryDirectory() as folder:
            found = run(row, package, Path(folder, "out"), plan, short)
        if short or compiled_files(cache) <= before:
            return found
        print(f"{row} compiled something in {package}, so it is repeated.", file=sys.stderr)
    raise RuntimeError(f"{row} compiles every time. Are the sources in {package} being edited?")


def table(rows: list[str], old: Path, plan: Path | None, turns: int | None) -> None:
    print(
        f"| Work | {RELEASE} (s) | Now (s) | Ratio | {RELEASE} (MB) | Now (MB) | Ratio "
        "| Difference in the total |\n|---|---|---|---|---|---|---|---|",
        flush=True,
    )
    for row in rows:
        title, count = ROWS[row]
        for package in (old, ROOT):
            turn(row, package, plan, short=True)
        pairs = [[turn(row, one, plan) for one in (old, ROOT)] for _ in range(turns or count)]
        a, b = (Turn(*map(min, zip(*own, strict=True))) for own in zip(*pairs, strict=True))
        print(
            f"| {title} | {a.seconds:.2f} | {b.seconds:.2f} | {b.seconds / a.seconds:.3f} "
            f"| {a.megabytes:.0f} | {b.megabytes:.0f} | {b.megabytes / a.megabytes:.2f} "
            f"| {b.value / a.value - 1:+.3%} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plan", nargs="?", type=Path, help="a scenario that spends a budget")
    parser.add_argument("--only", nargs="+", choices=ROWS, help="these rows")
    parser.add_argument("--keep", type=Path, help="a folder in which the compiled release stays")
    parser.add_argument("--turns", type=int, help="for each row")
    options = parser.parse_args()
    rows = options.only or [row for row in ROWS if options.plan or row != "plan"]
    if "plan" in rows and not (options.plan and options.plan.is_file()):
        parser.error("the row 'plan' needs the path of a scenario")
    with tempfile.TemporaryDirectory() as scratch:
        old = released(options.keep or Path(scratch), RELEASE)
        table(rows, old, options.plan and options.plan.resolve(), options.turns)
