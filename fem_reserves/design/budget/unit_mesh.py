"""The mesh that follows every planning unit, on which a search solves its designs."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_reserves.design.budget.patches import Cutter
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.goals import Goal
from fem_reserves.design.marching import Marcher
from fem_reserves.design.objective import Objective
from fem_reserves.design.solver import DesignSolver, DirectSolve
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.longrun.solve import LOOSE

_TRIANGLES_PER_UNIT, _FEWEST_TRIANGLES = 4, 1_500


@dataclass(frozen=True, eq=False)
class UnitMesh:
    """It follows the units that have ground."""

    common: CommonMesh
    cutter: Cutter

    @classmethod
    def of(cls, landscape: Landscape, resolution: Resolution) -> Self:
        usable = np.flatnonzero(landscape.units.areas > 0)
        common = CommonMesh.of(landscape, usable, resolution)
        unit = np.append(-1, usable)[common.unit]
        return cls(common, Cutter.of(common.mesh, unit, len(landscape.units), layers=2))

    def solver(self, landscape: Landscape, goal: Goal) -> DesignSolver:
        marcher = Marcher.of(landscape, self.common, goal, LOOSE / 4)
        kinetics, direct = marcher.equations.kinetics, None if marcher.is_needed else DirectSolve()
        objective = Objective(goal, kinetics.names, kinetics.level)
        return DesignSolver(marcher, objective, self.cutter, direct)


def search_resolution(landscape: Landscape) -> Resolution:
    """Coarser than the scenario's, if the units are few."""
    own = landscape.basemap.resolution
    triangles = max(_TRIANGLES_PER_UNIT * len(landscape.units), _FEWEST_TRIANGLES)
    size = max(own.size, float(np.sqrt(2.3 * landscape.habitat.area / triangles)))
    size = landscape.scenario.sweep.mesh_size or size
    return own if own.given else Resolution(size, graded=False, automatic=own.automatic)
