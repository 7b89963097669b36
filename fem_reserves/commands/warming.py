"""Tiny runs that leave compiled code in Numba's cache, while the first process compiles the rest.

They use the thesis's model, since the kernels are the same for every model.
"""

from collections.abc import Callable

import numpy as np

from fem_reserves.design.budget.planner import needs_planner
from fem_reserves.design.goals import Goal
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.valuation import Accuracy, Valuation
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import load_scenario
from fem_reserves.solvers.methods import SOLVERS

_DESIGN = np.array([[0]])


def tasks_for(landscape: Landscape) -> list[Callable[[], None]]:
    """Those that a study will need, and in its order, but for the march, with which it starts."""
    scenario = landscape.scenario
    goal = Goal.of(scenario)
    scored = not needs_planner(DesignSpace.of(landscape), scenario)
    screened = goal.time is None and (scored or scenario.search.method != "local")
    return [elements, *[screening] * screened, *[spillover] * scored, grid]


def _tiny() -> Landscape:
    keys = {"landscape.blocks": 2, "landscape.block_size": 0.5, "design.size": 1, "mesh.size": 0.25}
    keys |= {"grid.cells": 16, "time.end": 0.5, "time.save_every": 0.5, "design.horizon": 0.01}
    return Landscape(load_scenario(None, keys))


def _solve(method: str) -> None:
    landscape = _tiny()
    SOLVERS[method](landscape.problem(landscape.design_layout([0])))


def elements() -> None:
    _solve("fem")


def grid() -> None:
    _solve("grid")


def spillover() -> None:
    assert Valuation(_tiny(), _DESIGN[0], sample=_DESIGN).lanes is not None


def screening() -> None:
    landscape = _tiny()
    valuation = Valuation(landscape, _DESIGN[0])
    valuation.evaluator(Goal.of(landscape.scenario), Accuracy.COARSE).compile(_DESIGN)
