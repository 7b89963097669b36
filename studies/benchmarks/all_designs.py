"""The long-run value of every design on the default landscape, with the contenders refined.

`against_release.py` runs this with each package in turn, so it knows the internal names of both.
It writes the seconds of the screening alone and the best value to a JSON file.
"""

import argparse
import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from timing import timed

import fem_reserves
from fem_reserves.design.goals import Goal
from fem_reserves.design.outcomes import sample_of
from fem_reserves.design.ranking import rank_designs
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.scenario.landscape import Landscape

FLOOR = 1e-7


def screened_now(landscape: Landscape, usable: Any, sample: Any, cells: Any) -> Any:
    from fem_reserves.design.screening.screen import screen
    from fem_reserves.design.valuation import Valuation

    valuation = Valuation(landscape, usable, sample=sample, floor=FLOOR)
    return screen(valuation, cells, Goal.of(landscape.scenario), Checkpoints())


def screened_by_release(landscape: Landscape, usable: Any, sample: Any, cells: Any) -> Any:
    from fem_reserves.design.screening.funnel import Funnel
    from fem_reserves.design.screening.ladder import Ladder

    ladder = Ladder.of(landscape, usable, Goal.of(landscape.scenario)).calibrated([*sample], None)
    funnel = Funnel(ladder, cells, Checkpoints(), None, FLOOR)
    funnel.screen(None)
    return funnel


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--sample", action="store_true", help="only a few designs, to compile")
    options = parser.parse_args()
    landscape = Landscape(fem_reserves.load_scenario())
    ranking = rank_designs(landscape)
    sample = sample_of(ranking)
    old = find_spec("fem_reserves.design.screening.funnel")

    def best_value(cells: Any) -> float:
        screen = screened_by_release if old else screened_now
        screened = screen(landscape, ranking.space.usable, sample, cells)
        screened.find_best("prey_total")
        return float(screened.values()["prey_total"][screened.best("prey_total")[0]])

    seconds, value = timed(lambda: best_value(sample))  # Which also loads the compiled code.
    if not options.sample:
        seconds, value = timed(lambda: best_value(ranking.designs["cells"]))
    options.out.write_text(json.dumps({"seconds": seconds, "value": value}))
