"""Tiny runs that fill the cache of compiled code, while the first process compiles the rest."""

from collections.abc import Callable

import numpy as np

from fem_reserves.commands.cold_start import annealing, tiny_landscape
from fem_reserves.design.budget.planner import needs_planner
from fem_reserves.design.goals import Goal
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.valuation import Accuracy, Valuation
from fem_reserves.output.figures import catalogue
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.methods import SOLVERS

_DESIGN = np.array([[0]])
_FEW_UNITS = 64
"""With more to choose from, the designs are seldom few enough to be screened."""


def tasks_for(landscape: Landscape) -> list[Callable[[], None]]:
    """Those that a study's design will need, and in its order, but for the march, with which it
    starts. The rest would only take a core from the search for the answer."""
    scenario = landscape.scenario
    goal = Goal.of(scenario)
    space = DesignSpace.of(landscape)
    scored = not needs_planner(space, scenario)
    few = len(space.free) <= _FEW_UNITS and scenario.search.method != "local"
    screened = goal.time is None and (scored or few)
    return [elements, *[screening] * screened, *[spillover] * scored]


def later_tasks(landscape: Landscape) -> list[Callable[[], None]]:
    """Those for the curve of spending, the check against the grid, and the figures."""
    return [*[annealing] * bool(landscape.scenario.design.add), grid, catalogue.load]


def _solve(method: str) -> None:
    landscape = tiny_landscape()
    SOLVERS[method](landscape.problem(landscape.design_layout([0])))


def elements() -> None:
    _solve("fem")


def grid() -> None:
    _solve("grid")


def spillover() -> None:
    assert Valuation(tiny_landscape(), _DESIGN[0], sample=_DESIGN).lanes is not None


def screening() -> None:
    landscape = tiny_landscape()
    valuation = Valuation(landscape, _DESIGN[0])
    valuation.evaluator(Goal.of(landscape.scenario), Accuracy.COARSE).compile(_DESIGN)
