"""Tiny runs that fill the cache of compiled code, while the first process compiles the rest."""

from collections.abc import Callable

import numpy as np

from fem_reserves.commands.cold_start import annealing, tiny_landscape
from fem_reserves.commands.design.thesis import is_assessed
from fem_reserves.design.goals import Goal
from fem_reserves.design.screening.batch import MANY
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.valuation import ModelValuation
from fem_reserves.output.figures import catalogue
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.methods import SOLVERS
from fem_reserves.thesis.spillover import SpilloverValuation

_DESIGN = np.array([[0]])
_FEW_UNITS = 64
"""With more to choose from, the designs are seldom few enough to be screened."""


def tasks_for(landscape: Landscape) -> list[Callable[[], None]]:
    """Those that a study's design will need, and in its order, but for the march, with which it
    starts. The rest would only take a core from the search for the answer."""
    scenario = landscape.scenario
    goal = Goal.of(scenario)
    space = DesignSpace.of(landscape)
    scored = is_assessed(space, scenario)
    few = len(space.free) <= _FEW_UNITS and scenario.search.method != "local"
    tasks = [elements]
    if goal.time is None and (scored or few) and (space.rules.spends or space.count >= MANY):
        tasks.append(screening)
    if scored:
        tasks.append(spillover)
    return tasks


def later_tasks(landscape: Landscape) -> list[Callable[[], None]]:
    """Those for the curve of spending, the check against the grid, and the figures."""
    checks = [grid, catalogue.load]
    return [annealing, *checks] if landscape.scenario.design.add else checks


def _solve(method: str) -> None:
    landscape = tiny_landscape()
    SOLVERS[method](landscape.problem(landscape.design_layout([0])))


def elements() -> None:
    _solve("fem")


def grid() -> None:
    _solve("grid")


def spillover() -> None:
    assert (
        SpilloverValuation.of(tiny_landscape(), _DESIGN[0], Executor(), _DESIGN).lanes is not None
    )


def screening() -> None:
    landscape = tiny_landscape()
    valuation = ModelValuation.of(landscape, _DESIGN[0], Goal.of(landscape.scenario), Executor())
    valuation.solver(0).compile(_DESIGN)
