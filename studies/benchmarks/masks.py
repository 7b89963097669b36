"""Reading, fitting and meshing a habitat traced from a raster, as its vertices grow.

Each map has about four times the vertices of the last. Times are the processor's, in seconds, and
in brackets is the ratio to the row above. `--no-mesh` leaves out the slowest step.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import shapely
from timing import timed

import fem_reserves
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.scenario.landscape import Landscape

sys.path.append(str(Path(__file__).parents[1] / "verification"))
from random_masks import noise, random_labels, written


def fragmented(folder: Path, width: int, hexagons: bool) -> fem_reserves.Scenario:
    """Patches with frayed edges, and a mesh size of 40 pixels."""
    random, origin = np.random.default_rng(0), (294205.0, 6283715.6)
    mask = noise(random, width, 8) + 0.5 * noise(random, width, 0.6) > -0.4
    labels = written(folder / "u.tif", random_labels(random, "parcels", width) * mask, 0.2, origin)
    design = {"units": "hexagon"} if hexagons else {"units_file": labels, "id_field": "value"}
    land = {"habitat": written(folder / "h.tif", mask, 0.2, origin), "crs": "planar"}
    keys = {"landscape": land, "design": design, "mesh.size": 8, "predator.present": False}
    return fem_reserves.load_scenario(None, keys | {"prey.initial": 0.2})


def measure(scenario: fem_reserves.Scenario, mesh: bool) -> np.ndarray:
    """The habitat's vertices, and the time of each step."""
    clock = time.process_time
    opening, landscape = timed(lambda: Landscape(scenario), clock=clock)
    reading, _ = timed(lambda: landscape.planning, clock=clock)
    fitting, units = timed(lambda: landscape.units, clock=clock)
    found = [shapely.get_num_coordinates(landscape.basemap.raw), opening + reading, fitting]
    if mesh:
        usable, resolution = np.flatnonzero(units.areas), landscape.basemap.resolution
        found.append(timed(lambda: CommonMesh.of(landscape, usable, resolution), clock=clock)[0])
    return np.array(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[200, 400, 800])
    parser.add_argument("--hexagons", action="store_true", help="in place of a raster of labels")
    parser.add_argument("--no-mesh", dest="mesh", action="store_false")
    options, above = parser.parse_args(), None
    print("| Pixels across | Vertices | Read | Fit |" + " Mesh |" * options.mesh)
    with tempfile.TemporaryDirectory() as folder:
        measure(fragmented(Path(folder), 40, options.hexagons), options.mesh)  # For the imports.
        for width in options.widths:
            row = measure(fragmented(Path(folder), width, options.hexagons), options.mesh)
            cells = [f"{row[0]:,.0f}", *(f"{seconds:.2f}" for seconds in row[1:])]
            if above is not None:
                cells = [f"{x} (×{ratio:.1f})" for x, ratio in zip(cells, row / above, strict=True)]
            print(f"| {width} | {' | '.join(cells)} |", flush=True)
            above = row
