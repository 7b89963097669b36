"""How much of a design's gain is a fence's doing.

A fence that animals cross more easily one way than the other pumps them, and can hold them on one
side above the density that the land would feed. The model allows that, and real animals may not.
"""

from typing import NamedTuple

import numpy as np

from fem_reserves.design.solver import DesignSolver, State
from fem_reserves.model.viability import local_equilibrium

_MUCH = 0.25


class Pumping(NamedTuple):
    """`excess` is the part of the gain in the focal species' total that is density above the
    capacity, and `unfenced` the part that is left if its fences are open. `capacity` is what the
    whole habitat would feed, each place as a reserve or not, whichever feeds more."""

    excess: float
    unfenced: float
    total: float
    capacity: float


def pumping(solver: DesignSolver, best: State, baseline: State) -> Pumping | None:
    """None unless both parts say that much of the gain is the fence's."""
    if not (best.measures.size and baseline.measures.size):
        return None
    equations = solver.equations
    mesh_data, alone = equations.mesh_data, np.zeros_like(equations.stocks[1])
    alone[0] = equations.stocks[1, 0]
    sides = [local_equilibrium(equations.kinetics.reaction, x, alone) for x in mesh_data.reaction]
    capacity = np.max([own[0] for own in (*sides, alone)], axis=0)

    def total(state: State) -> float:
        return float(state.measures[:2].sum())

    def excess(state: State) -> float:
        over = np.maximum(solver.densities(state)[0].mean(axis=1) - capacity, 0)
        return float(over @ mesh_data.areas)

    gain = total(best) - total(baseline)
    if not gain > max(equations.negligible, 1e-4 * total(best)):
        return None
    if not (part := (excess(best) - excess(baseline)) / gain) > _MUCH:
        return None
    free = solver.on(solver.equations.unfenced())
    own, other = (total(free.solve(state.chosen)) for state in (best, baseline))
    if not (left := (own - other) / gain) < 1 - _MUCH:
        return None
    return Pumping(part, left, total(best), float(capacity @ mesh_data.areas))
