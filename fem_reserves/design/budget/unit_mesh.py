"""The mesh that follows every planning unit, on which a search solves its designs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_reserves.design.budget.patches import Cutter
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.goals import Goal
from fem_reserves.design.marching import Marcher
from fem_reserves.design.objective import Objective
from fem_reserves.design.solver import DesignSolver, DirectSolve
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.adaptivity.grading import Grading
from fem_reserves.solvers.fem.kinetics import mesh_coefficients
from fem_reserves.solvers.longrun.solve import LOOSE

_TRIANGLES_PER_UNIT, _FEWEST_TRIANGLES = 4, 1_500
_FINENESS, _FOR_SITES = 0.8, 40_000
"""That of `Grading.about`, and the most nodes that it may add."""


@dataclass(frozen=True, eq=False)
class UnitMesh:
    """It follows the units that have ground."""

    common: CommonMesh
    cutter: Cutter

    @classmethod
    def of(cls, landscape: Landscape, resolution: Resolution) -> Self:
        usable = np.flatnonzero(landscape.units.areas > 0)
        common = CommonMesh.of(landscape, usable, resolution)
        if landscape.scenario.releases and (finer := _about_sites(landscape, common.mesh)):
            common = CommonMesh.of(landscape, usable, replace(resolution, adapted=finer))
        unit = np.append(-1, usable)[common.unit]
        return cls(common, Cutter.of(common.mesh, unit, landscape.options, layers=2))

    def solver(self, landscape: Landscape, goal: Goal) -> DesignSolver:
        marcher = Marcher.of(landscape, self.common, goal, LOOSE / 4)
        kinetics, direct = marcher.equations.kinetics, None if marcher.is_needed else DirectSolve()
        objective = Objective(goal, kinetics.names, kinetics.level)
        return DesignSolver(marcher, objective, self.cutter, direct)


def _about_sites(landscape: Landscape, mesh: Mesh) -> Mesh | None:
    """Animals that are spread over too wide a triangle could fall under their threshold. If they
    have none, any mesh will do."""
    problem, release = landscape.design_problem([]), landscape.sites.release
    viability = mesh_coefficients(mesh, problem)[1].viability
    if not viability.is_bistable.any():
        return None
    grading = replace(Grading.on(problem, mesh), densities=viability.foothold)
    if (finer := grading.about(release, _FINENESS, len(mesh.points) + _FOR_SITES)) is None:
        raise InputError(
            f"release.radius = {release.radius:g} is too small to resolve at "
            f"{len(release.points):,} sites, on the one mesh that `design` searches with. Raise "
            "it, or list fewer in release.sites: `release` finds the likeliest."
        )
    return finer.base


def search_resolution(landscape: Landscape) -> Resolution:
    """Coarser than the scenario's, if the units are few."""
    own = landscape.basemap.resolution
    triangles = max(_TRIANGLES_PER_UNIT * len(landscape.units), _FEWEST_TRIANGLES)
    size = max(own.size, float(np.sqrt(2.3 * landscape.habitat.area / triangles)))
    size = landscape.scenario.sweep.mesh_size or size
    return own if own.given else Resolution(size, graded=False, automatic=own.automatic)
