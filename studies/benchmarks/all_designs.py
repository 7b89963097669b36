"""The long-run value of every design on the default landscape, with the contenders refined.

`against_release.py` runs this with release 0.3.0 too, so it knows the internal names of both.
It writes the seconds of the screening alone and the best value to a JSON file.
"""

import argparse
import json
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import fem_reserves
from fem_reserves.design.goals import Goal
from fem_reserves.design.selection import spread_rows
from fem_reserves.scenario.landscape import Landscape

NEGLIGIBLE = 1e-7


def screened_now(landscape: Landscape, usable: Any, sample: Any, cells: Any) -> Any:
    from fem_reserves.design.screening.screen import Screened
    from fem_reserves.design.valuation import ModelValuation
    from fem_reserves.runtime.checkpoints import Checkpoints
    from fem_reserves.runtime.executor import Executor

    goal = Goal.of(landscape.scenario)
    valuation = ModelValuation.of(landscape, usable, goal, Executor(), sample)
    return Screened(landscape, valuation, cells, Checkpoints(), NEGLIGIBLE)


def screened_by_release(landscape: Landscape, usable: Any, sample: Any, cells: Any) -> Any:
    from fem_reserves.checkpoints import Checkpoints

    from fem_reserves.design.screening.screen import screen
    from fem_reserves.design.valuation import Valuation

    valuation = Valuation(landscape, usable, sample=sample, floor=NEGLIGIBLE)
    return screen(valuation, cells, Goal.of(landscape.scenario), Checkpoints())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--sample", action="store_true", help="only a few designs, to compile")
    options = parser.parse_args()
    landscape = Landscape(fem_reserves.load_scenario())
    designs = fem_reserves.find_designs(landscape.scenario, simulate=False).designs["cells"]
    sample = designs[spread_rows(len(designs), 24)]
    screen = screened_now if find_spec("fem_reserves.thesis") else screened_by_release

    def best_value(cells: Any) -> float:
        screened = screen(landscape, np.unique(designs).astype(np.int64), sample, cells)
        screened.find_best("prey_total")
        return float(screened.values()["prey_total"][screened.best("prey_total")[0]])

    # These are enough to need all the compiled code.
    value = best_value(designs[:: len(designs) // 2_000])
    start = time.perf_counter()
    if not options.sample:
        value = best_value(designs)
    options.out.write_text(json.dumps({"seconds": time.perf_counter() - start, "value": value}))
