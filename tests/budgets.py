"""Small problems with a budget to spend."""

import numpy as np
from support import landscape

from fem_reserves.design.goals import Goal
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor

COST = [[1.0, 1.5, 0.8], [2.0, 1.2, 1.1], [0.9, 2.5, 50.0]]
NINE = {
    "landscape": {"blocks": 3, "block_size": 0.14, "width": 0.42},
    "mesh__size": 0.07,
    "prey__initial": 0.06,
    "predator__initial": 0.06,
    "design": {"add": "budget", "budget": 2.35, "cost": COST, "locked_in": [8]},
    "sweep": {"leaders": 2, "mesh_size": 0.07},
}
MANY = NINE | {"landscape": {"blocks": 6, "block_size": 0.1, "width": 0.6}, "mesh__size": 0.05}
MANY |= {"design": {"add": "budget", "budget": 6}, "search": {"method": "local", "restarts": 4}}
MANY["design"]["cost"] = np.random.default_rng(1).uniform(0.6, 1.6, (6, 6)).tolist()


def planner(keys, **more):
    posed = landscape(**keys | more)
    return Planner(posed, DesignSpace.of(posed), Goal.of(posed.scenario), Executor(), Checkpoints())
