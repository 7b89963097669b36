"""The mesh that follows every planning unit, on which a search solves its designs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_reserves.design.budget.patches import Cutter
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.evaluator import Evaluator
from fem_reserves.design.goals import Goal
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.longrun.solve import LOOSE

_TRIANGLES_PER_UNIT, _FEWEST_TRIANGLES = 4, 1_500


@dataclass(frozen=True, eq=False)
class UnitMesh:
    """`usable` are the units that have ground."""

    usable: Array
    common: CommonMesh
    cutter: Cutter
    size: float

    @classmethod
    def of(cls, landscape: Landscape, resolution: Resolution) -> Self:
        usable = np.flatnonzero(landscape.units.areas > 0)
        common = CommonMesh.of(landscape, usable, resolution)
        unit = np.append(-1, usable)[common.unit]
        cutter = Cutter.of(common.mesh, unit, len(landscape.units), layers=2)
        return cls(usable, common, cutter, resolution.size)

    def evaluator(self, landscape: Landscape, goal: Goal) -> Evaluator:
        found = Evaluator.of(landscape, self.usable, self.common, goal, self.size, LOOSE / 4)
        return replace(found, direct=not found.must_march, patches=self.cutter)


def search_resolution(landscape: Landscape) -> Resolution:
    """Coarser than the scenario's, if the units are few."""
    own = landscape.basemap.resolution
    triangles = max(_TRIANGLES_PER_UNIT * len(landscape.units), _FEWEST_TRIANGLES)
    size = max(own.size, float(np.sqrt(2.3 * landscape.habitat.area / triangles)))
    return (
        own if own.given else Resolution(landscape.scenario.sweep.mesh_size or size, graded=False)
    )
