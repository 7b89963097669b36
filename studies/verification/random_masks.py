"""Random masks and label rasters, fitted and meshed, and checked against their pixels.

`python random_masks.py [COUNT] [FIRST SEED]` prints a row for each, and exits with 1 on any fault.
"""

import logging
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

import fem_reserves
from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.geometry.mesh import Mesh, components, edges_of
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.scenario.landscape import Landscape

MASKS = ("fragments", "speckle", "percolation", "rivers", "smooth")
UNITS = ("parcels", "classes", "wider", "hexagons", "reserves")
LIMITS = {"habitat": 0.003, "units": 0.03, "reserves": 0.01, "misplaced": 0.1}
LIMITS |= {"joined": 0, "split": 0, "flaws": 0}
LEAST_ANGLE, SHORTEST_SIDE = 1.0, 0.01
"""A triangle with less, in degrees or in pixels, counts as degenerate."""


class Case(NamedTuple):
    """`labels` are the planning units, from 1 up. `origin` is the raster's top left corner."""

    name: str
    mask: np.ndarray
    labels: np.ndarray | None
    pixel: float
    origin: tuple[float, float]
    scenario: fem_reserves.Scenario


def noise(random: np.random.Generator, width: int, length: float) -> np.ndarray:
    field = ndimage.gaussian_filter(random.normal(size=(width, width)), length)
    return np.asarray((field - field.mean()) / field.std())


def random_mask(random: np.random.Generator, kind: str, width: int) -> np.ndarray:
    broad, grain = noise(random, width, 8), noise(random, width, 0.6)
    if kind == "fragments":
        return broad + random.uniform(0.3, 1) * grain > -0.4
    if kind == "speckle":
        return (broad > -0.5) ^ (random.random(broad.shape) < random.choice([0.002, 0.02, 0.1]))
    if kind == "percolation":
        return random.random(broad.shape) < random.uniform(0.55, 0.75)
    mask = broad > -1
    if kind == "rivers":  # One pixel wide, so that their pixels often touch only at corners.
        steps = np.arange(width)
        for _ in range(3):
            course = random.integers(width) + np.cumsum(random.choice([-1, 0, 1, 1, 1], width))
            mask[steps, course % width] = False
            mask = mask.T
    return mask


def random_labels(random: np.random.Generator, kind: str, width: int) -> np.ndarray:
    """Parcels around random sites, or the interleaved classes of a land-cover map."""
    if kind == "classes":
        cover = noise(random, width, 5) + random.uniform(0, 0.4) * noise(random, width, 0.6)
        return 1 + np.digitize(cover, [-0.8, 0, 0.8])
    sites = random.uniform(0, width, (random.integers(4, 16), 2))
    return 1 + KDTree(sites).query(np.indices((width, width)).T)[1]


def written(path: Path, values: np.ndarray, pixel: float, origin: tuple[float, float]) -> Path:
    place = rasterio.Affine(pixel, 0, origin[0], 0, -pixel, origin[1])
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], 1, dtype="int32", nodata=0, transform=place
    ) as out:
        out.write(values.astype("int32"), 1)
    return path


def random_case(seed: int, folder: Path, width: int | None = None) -> Case:
    """Each 25 seeds have every kind of mask with every kind of unit."""
    random, kind, units = np.random.default_rng(seed), MASKS[seed % 5], UNITS[seed // 5 % 5]
    width = width or int(random.choice([100, 200, 400] if seed % 5 > 2 else [40, 70, 100]))
    pixel = float(random.choice([0.03, 0.2, 1, 30]))
    origin = (294205.0, 6283715.6) if random.random() < 0.5 else (0.0, width * pixel)
    mask, labels = random_mask(random, kind, width), random_labels(random, units, width)
    design: dict[str, Any] = {"units": "hexagon", "unit_size": width * pixel / 4.3}
    if units in UNITS[:3]:
        values = labels if units == "wider" else labels * mask
        design = {"units_file": written(folder / f"units-{seed}.tif", values, pixel, origin)}
        design["id_field"] = "value"
    elif units == "reserves":
        centres = origin + pixel * width * random.random((3, 2)) * (1, -1)
        parks = shapely.union_all(shapely.buffer(shapely.points(centres), pixel * width / 5))
        (path := folder / f"parks-{seed}.geojson").write_text(shapely.to_geojson(parks))
        design = design | {"reserves": path, "add": 1} if seed % 2 else {"reserves": path}
    habitat = written(folder / f"mask-{seed}.tif", mask, pixel, origin)
    keys = {"landscape": {"habitat": habitat, "crs": "planar"}, "design": design}
    keys |= {"prey": {"initial": 0.2, "diffusivity": (10 * pixel) ** 2}, "predator.present": False}
    if size := random.choice([0, 3, 6, 8, 12, 16, 25, 40]):
        keys["mesh"] = {"size": size * pixel}
    name = f"{kind}, {units}, {width} pixels wide, mesh size {size or 'not set'}"
    scenario = fem_reserves.load_scenario(None, keys)
    return Case(name, mask, labels if units in UNITS[:3] else None, pixel, origin, scenario)


def flaws(mesh: Mesh, habitat: Any) -> int:
    """Sides of over two triangles, and repeated nodes. A hanging node would lengthen the rim."""
    repeated = len(mesh.points) - len(np.unique(mesh.points @ (1, 1j)))
    hanging = abs(mesh.lengths(mesh.rim).sum() / habitat.length - 1) > 1e-6
    return int((np.bincount(edges_of(mesh.triangles)[1].ravel()) > 2).sum() + repeated + hanging)


def measured(case: Case) -> dict[str, float]:
    """How the mesh that follows every unit differs from the pixels.

    `habitat`, `reserves` and `units` are relative errors of area, the last summed over the units.
    `misplaced` is the share of the pixels whose centres are not in their own unit. `joined` and
    `split` count the pieces of habitat whose connections have changed."""
    with collected_notes():
        landscape = Landscape(case.scenario)
        if case.scenario.design.reserves and not case.scenario.design.add:
            layout = landscape.given_layout()
            mesh, habitat = landscape.problem(layout).mesh, layout.habitat
        else:
            usable = np.flatnonzero(landscape.units.areas)
            common = CommonMesh.of(landscape, usable, landscape.basemap.resolution)
            mesh, habitat = common.mesh, landscape.habitat
    mask = case.mask
    rows, columns = np.nonzero(mask)
    centres = shapely.points(case.origin + case.pixel * (np.c_[columns, rows] + 0.5) * (1, -1))
    pixel, triangle = shapely.STRtree(shapely.polygons(mesh.corners)).query(centres, "intersects")
    pixel, first = np.unique(pixel, return_index=True)
    triangle = triangle[first]
    # Pixels that share a side are connected. A small piece may lie where a larger one is drawn.
    given = ndimage.label(mask)[0][mask]
    large = np.bincount(given)[given[pixel]] > (4 * landscape.basemap.snap / case.pixel) ** 2
    meshed = components(len(mesh.areas), *mesh.shared // 3)[triangle]
    pairs, counts = np.unique(np.c_[given[pixel], meshed][large], axis=0, return_counts=True)
    pairs = pairs[counts > 0.1 * np.bincount(given)[pairs[:, 0]]]
    found = {
        "vertices": shapely.get_num_coordinates(landscape.basemap.raw),
        "nodes": len(mesh.points),
        "habitat": abs(mesh.areas.sum() / case.pixel**2 / mask.sum() - 1),
        "joined": len(pairs) - len(np.unique(pairs[:, 1])),
        "split": len(pairs) - len(np.unique(pairs[:, 0])),
        "flaws": flaws(mesh, habitat),
        "angle": mesh.angles().min(),
        "side": mesh.lengths(np.arange(mesh.triangles.size)).min() / case.pixel,
    }
    if path := case.scenario.design.reserves:
        reserved = (shapely.from_geojson(path.read_text()) & landscape.basemap.raw).area
        found["reserves"] = abs(mesh.areas[mesh.inside].sum() / reserved - 1)
    if case.labels is not None:
        label, count = np.append(0, landscape.units.ids[usable])[common.unit], case.labels.max() + 1
        areas = np.bincount(label, mesh.areas, count) / case.pixel**2
        found["units"] = abs(areas - np.bincount(case.labels[mask], None, count)).sum() / mask.sum()
        found["misplaced"] = 1 - (label[triangle] == case.labels[mask][pixel]).sum() / mask.sum()
    return found


def faults(found: dict[str, float]) -> list[str]:
    degenerate = found["angle"] < LEAST_ANGLE or found["side"] < SHORTEST_SIDE
    return [key for key in LIMITS if found.get(key, 0) > LIMITS[key]] + ["degenerate"] * bool(
        degenerate
    )


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(100, 0)[len(sys.argv) - 1 :]]
    failed = 0
    logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            case, start = random_case(seed, Path(folder)), time.process_time()
            found = measured(case)
            failed += bool(faults(found))
            figures = ", ".join(f"{key} {value:.3g}" for key, value in found.items())
            print(f"{seed} ({case.name}): {figures}; {time.process_time() - start:.1f} s", end=" ")
            print(*(f"FAULT: {key}" for key in faults(found)), flush=True)
    print(f"{failed} of {count} have a fault.")
    sys.exit(failed > 0)
