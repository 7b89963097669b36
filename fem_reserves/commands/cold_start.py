"""On a first run, the second process compiles the solver while the first compiles the set-up.

Each finds the other's machine code in the cache on disk.
"""

import numpy as np

from fem_reserves.design.budget.proposals import Proposer, Recipe
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.background import BackgroundTask
from fem_reserves.runtime.compiled import is_cached
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import load_scenario
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.eigenvalues import ritz_values
from fem_reserves.solvers.longrun.direct import stable_state
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.sparse.fronts import eliminate
from fem_reserves.solvers.sparse.lu import Pattern, SparseLU


def tiny_landscape() -> Landscape:
    """The thesis's model, since the kernels are the same for every model."""
    keys = {"landscape.blocks": 2, "landscape.block_size": 0.5, "design.size": 1, "mesh.size": 0.25}
    keys |= {"grid.cells": 16, "time.end": 0.5, "time.save_every": 0.5, "design.horizon": 0.01}
    return Landscape(load_scenario(None, keys))


def load() -> None:
    """As a task, this has the second process import the solver while the first does."""


def start_if_cold(searches: bool) -> None:
    if not is_cached(eliminate):
        BackgroundTask(solver, searches)


def annealing() -> None:
    space = DesignSpace.of(tiny_landscape())
    proposer, nothing = Proposer.of(space, np.zeros(space.options.size)), np.zeros(len(space.free))
    proposer.propose(Recipe(nothing + 1, 0.0, nothing > 0, (0,)))


def solver(searches: bool) -> None:
    """In the order of need. A search for a budget anneals before it marches."""
    diagonal = SparseLU(Pattern(2, []), np.eye(2))
    diagonal.solve_checked(np.ones(2), np.ones(2))
    if searches:
        annealing()
    landscape = tiny_landscape()  # By now the first process has compiled the set-up.
    discrete = DiscreteProblem.of(landscape.problem(landscape.design_layout([0])))
    ritz_values(discrete, discrete.initial, 1.0, 2, np.ones(discrete.size, dtype=bool))
    stable_state(discrete, discrete.initial, 1.0, 1.0, 1.0)
    March(discrete, 0.01).reach(0.1)
