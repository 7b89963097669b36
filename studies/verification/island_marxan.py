"""Writes meshes/island-marxan: a Marxan project of invented habitats on the island's parcels."""

from pathlib import Path

import numpy as np
import shapely

import fem_reserves
from fem_reserves.scenario.landscape import Landscape

MESHES = Path(__file__).parents[2] / "meshes"
HABITATS = {
    "heath": (-12, 6, 13),
    "forest": (8, -4, 9),
    "bog": (0, 10, 4),
    "dunes": (18, 3, 4),
    "saltmarsh": (-8, -13, 3),
}
"""The x and y of each one's middle, and its radius, in km."""
SETTINGS = """BLM 0.01
INPUTDIR input
PUNAME pu.dat
SPECNAME spec.dat
PUVSPRNAME puvspr.dat
BOUNDNAME bound.dat
"""


def tables() -> dict[str, list[str]]:
    landscape = Landscape(fem_reserves.load_scenario(MESHES / "island-plan.toml"))
    units, parks = landscape.planning.units, landscape.parcels.reserved
    ids, shapes = units.ids, units.shapes
    status = 2 * (shapely.area(shapes & parks) > units.areas / 2)
    found = {"pu": ["id,cost,status"], "spec": ["id,name,prop"], "puvspr": ["species,pu,amount"]}
    for unit, feature, lock in zip(ids, units.features, status, strict=True):
        own = feature.attributes
        found["pu"].append(f"{unit},{own['cost']},{3 if own['use'] == 'town' else lock}")
    found["spec"] += [f"{k},{name},0.3" for k, name in enumerate(HABITATS, 1)]
    ground = [shapely.Point(x, y).buffer(radius) for x, y, radius in HABITATS.values()]
    amounts = shapely.area(shapely.intersection(shapes[:, None], ground)).round(2)
    found["puvspr"] += [f"{k + 1},{ids[u]},{amounts[u, k]}" for u, k in np.argwhere(amounts)]
    shared = np.triu(units.contact.toarray()) * units.side
    lengths = (shared + np.diag(shapely.length(shapes) - (shared + shared.T).sum(axis=1))).round(2)
    pairs = [f"{ids[a]},{ids[b]},{lengths[a, b]}" for a, b in np.argwhere(lengths > 0)]
    return found | {"bound": ["id1,id2,boundary", *pairs]}


if __name__ == "__main__":
    (folder := MESHES / "island-marxan" / "input").mkdir(parents=True, exist_ok=True)
    (folder.parent / "input.dat").write_text(SETTINGS)
    for name, lines in tables().items():
        (folder / f"{name}.dat").write_text("\n".join(lines) + "\n")
