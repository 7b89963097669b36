"""Whether the defaults are right, and their error bars hold, on seeded random problems.

The problems are in tests/random_cases.py, and their truths come from closed forms and from
tests/line_solver.py. A problem counts by its worst outcome, and one that fails counts as missed.
"""

import argparse
import hashlib
import json
import logging
import math
import multiprocessing
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

TESTS = Path(__file__).resolve().parents[2] / "tests"
sys.path.insert(0, str(TESTS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from line_solver import Truth  # noqa: E402
from random_cases import KINDS, Case, Score, case_of, judged, kind_of, scored  # noqa: E402

logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
HEADINGS = "seed kind    command   √(D/r)/L    error  over bar    nodes  seconds  worst outcome"


def cached_truth(seed: int, case: Case, cache: Path) -> Truth:
    """An edit to the problems or to their solver starts a new folder."""
    sources = b"".join((TESTS / f"{x}.py").read_bytes() for x in ("line_solver", "random_cases"))
    path = cache / hashlib.sha256(sources).hexdigest()[:12] / f"{seed}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(case.truth()))
        draft.replace(path)
    return Truth(*json.loads(path.read_text()))


def run(seed: int, cache: Path) -> tuple[str, Score]:
    """A problem's line, and its score."""
    case = case_of(seed)
    truth, start = cached_truth(seed, case, cache), time.process_time()
    try:
        with tempfile.TemporaryDirectory() as folder:
            score = scored(case, truth, Path(folder))
        remark = max(score.errors, key=score.errors.__getitem__)
    except Exception as error:  # One failure must not end the study.
        score = judged({"final": {}}, truth, time.process_time() - start)
        remark = f"FAILED with {type(error).__name__}: {str(error)[:200]}"
    if score.wrong:
        remark += f"; WRONG VERDICT on {', '.join(score.wrong)}"
    line = (
        f"{seed:4} {kind_of(seed):7} {'steady' if case.is_steady else 'simulate':8} "
        f"{case.ratio:9.4f} {max(score.errors.values()):8.3%} {max(score.misses.values()):9.2f} "
        f"{score.nodes:8,} {score.seconds:8.1f}  {remark}"
    )
    return line, score


def figures(scores: list[Score]) -> list[str]:
    errors = [max(one.errors.values()) for one in scores]
    misses = [max(one.misses.values()) for one in scores]
    bars = [miss for one in scores for miss in one.misses.values()]
    return [
        f"{len(scores)} problems, in {math.fsum(one.seconds for one in scores):,.0f} s.",
        f"Within 1%: {sum(x <= 0.01 for x in errors) / len(scores):.1%} (at least 95%).",
        f"Every bar holds: {sum(x <= 1 for x in misses) / len(scores):.1%} (at least 95%), "
        f"which is {sum(x <= 1 for x in bars) / len(bars):.1%} of the {len(bars):,} bars.",
        f"A bar is missed by over twice: {sum(x > 2 for x in misses)} (none).",
        f"A wrong verdict is given as sure: {sum(bool(one.wrong) for one in scores)} (none).",
    ]


def seeds_in(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> None:
    kinds, parser = [kind.__name__ for kind in KINDS], argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", nargs="+", type=seeds_in, default=[range(240)], help="as in 7 20-39"
    )
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds, help="only these seeds")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument(
        "--cache", type=Path, default=Path.home() / ".cache" / "fem-reserves-truths"
    )
    given = parser.parse_args()
    seeds = [seed for some in given.seeds for seed in some if kind_of(seed) in given.kinds]
    if not seeds:
        parser.error("none of those seeds is of those kinds")
    print(HEADINGS)
    scores = []
    with multiprocessing.get_context("spawn").Pool(given.processes) as pool:
        for line, score in pool.imap_unordered(partial(run, cache=given.cache), seeds):
            print(line, flush=True)
            scores.append(score)
    print("", *figures(scores), sep="\n")


if __name__ == "__main__":
    main()
