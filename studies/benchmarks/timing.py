"""What the benchmarks share."""

import logging
import time
from collections.abc import Callable
from typing import Any

import fem_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.problem import Problem

logging.getLogger("fem_reserves").addHandler(logging.NullHandler())


def posed(keys: dict[str, Any]) -> Problem:
    """The default problem with these keys changed."""
    landscape = Landscape(fem_reserves.load_scenario(None, keys))
    return landscape.problem(chosen_layout(landscape)[0])


def timed(
    work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """The least of some times, and the result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    return min(seconds), result
