"""What `study --quick` changes in a scenario."""

from fem_reserves.commands.design.thesis import is_assessed
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime.feedback import without_notes
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import load_scenario

CAVEAT = "This is a quick look, with a shorter search on a coarser mesh."
_MOST_DESIGNS, _MOST_SPILLOVERS = 100_000, 5_000


@without_notes()  # They would describe a finer mesh than the study uses.
def coarsened(landscape: Landscape) -> Landscape:
    scenario = landscape.scenario
    overrides: dict[str, object] = {
        "grid.cells": max(2, scenario.grid.cells // 2),
        "sweep.leaders": min(3, scenario.sweep.leaders),
    }
    if scenario.mesh.file is None:
        coarse = landscape.basemap.resolution.scaled(2)
        for key in () if coarse.automatic else ("size", "fence_size", "corner_size"):
            overrides[f"mesh.{key}"] = getattr(coarse, key)
        overrides["sweep.mesh_size"] = max(1.5 * coarse.size, scenario.sweep.mesh_size or 0)
    searched = {"search.restarts": min(8, scenario.search.restarts)}
    if scenario.design.spends:
        return Landscape(load_scenario(scenario, overrides | searched))
    space = DesignSpace.of(landscape)
    if scenario.search.method == "auto" and space.count > _MOST_DESIGNS:
        overrides |= searched | {"search.method": "local"}
    if is_assessed(space, scenario):
        overrides["sweep.gamma_designs"] = min(16, scenario.sweep.gamma_designs or 16)
        if scenario.design.add and space.count > _MOST_SPILLOVERS:
            overrides["sweep.spillover"] = scenario.sweep.spillover or "leaders"
    return Landscape(load_scenario(scenario, overrides))
