"""The mesh that follows every planning unit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.design.budget.patches import Cutter
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.scenario.setting import Setting

_TRIANGLES_PER_UNIT, _FEWEST_TRIANGLES = 4, 1_500


@dataclass(frozen=True, eq=False)
class UnitMesh:
    """`usable` are the units that have ground."""

    usable: Array
    common: CommonMesh
    cutter: Cutter
    size: float

    @classmethod
    def of(cls, setting: Setting, resolution: Resolution) -> Self:
        usable = np.flatnonzero(setting.units.areas > 0)
        common = CommonMesh.of(setting, usable, resolution)
        unit = np.append(-1, usable)[common.unit]
        cutter = Cutter.of(common.mesh, unit, len(setting.units), layers=2)
        return cls(usable, common, cutter, resolution.size)


def search_resolution(setting: Setting) -> Resolution:
    """Coarser than the scenario's, if the units are few."""
    own = setting.ground.resolution
    triangles = max(_TRIANGLES_PER_UNIT * len(setting.units), _FEWEST_TRIANGLES)
    size = max(own.size, float(np.sqrt(2.3 * setting.habitat.area / triangles)))
    return own if own.given else Resolution(setting.scenario.sweep.mesh_size or size, graded=False)
