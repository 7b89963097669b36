"""Reading, fitting and meshing: time and memory as the map grows, each in a process of its own.

The mesh follows every planning unit. `--data FOLDER` adds the public plans in its sub-folders.
"""

import argparse
import multiprocessing
import resource
import tempfile
from pathlib import Path

import numpy as np
import shapely
from landscapes import parcels, public
from timing import timed

import fem_reserves
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.scenario.landscape import Landscape


def measure(job: tuple[str, fem_reserves.Scenario]) -> str:
    name, scenario = job
    opening, landscape = timed(lambda: Landscape(scenario))
    reading, _ = timed(lambda: landscape.planning.terms(None))
    fitting, _ = timed(lambda: landscape.terms)
    usable, resolution = np.flatnonzero(landscape.units.areas), landscape.basemap.resolution
    meshing, common = timed(lambda: CommonMesh.of(landscape, usable, resolution))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    vertices = shapely.get_num_coordinates(landscape.basemap.raw)
    return (
        f"| {name} | {len(landscape.units):,} | {vertices:,} "
        f"| {opening + reading:.1f} | {fitting:.1f} | {meshing:.1f} | {memory:.0f} "
        f"| {common.mesh.angles().min():.1f}° |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    plans = public(parser.parse_args().data)
    jobs = [(name, fem_reserves.load_scenario(path)) for name, path in plans.items()]
    print("| Map | Units | Coast's vertices | Read | Fit | Mesh | Peak MB | Least angle |")
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        sizes = ((2_000, 10_000), (2_000, 100_000), (20_000, 100_000))
        jobs += [("generated", parcels(Path(folder), *size)) for size in sizes]
        for row in pool.imap(measure, jobs):
            print(row, flush=True)
