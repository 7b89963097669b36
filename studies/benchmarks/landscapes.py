"""Planning problems for the benchmarks: generated ones, and the public ones in a folder."""

import json
from pathlib import Path

import numpy as np
import shapely

import fem_reserves
from fem_reserves import Scenario


def parcels(folder: Path, count: int, vertices: int, seed: int = 0) -> Scenario:
    """Voronoi parcels of about 16 km² on a ragged island. A twentieth of them are parks."""
    random, radius = np.random.default_rng(seed), np.sqrt(16 * count / np.pi)
    spectrum = np.zeros(vertices // 2 + 1, complex)
    waves = np.arange(2, vertices // 8)
    spectrum[waves] = np.exp(2j * np.pi * random.random(len(waves))) / waves**1.3
    coast = radius * (1 + 0.06 * vertices * np.fft.irfft(spectrum, vertices))
    coast = coast * np.exp(2j * np.pi * np.arange(vertices) / vertices)
    island = shapely.Polygon(np.column_stack([coast.real, coast.imag]))
    k = np.arange(int(1.7 * count))
    sites = radius * np.sqrt((k + 0.5) / count) * np.exp(2.399963j * k)
    sites = np.column_stack([sites.real, sites.imag]) + random.normal(0, 0.5, (len(k), 2))
    sites = sites[shapely.contains_xy(island, *sites.T)]
    cells = shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=island, ordered=True)
    cells = shapely.get_parts(cells)
    shapely.prepare(island)
    coastal = ~shapely.contains(island, cells)
    cells[coastal] = shapely.intersection(cells[coastal], island)

    def smooth(length: float) -> np.ndarray:
        phases = sites @ random.normal(0, 1 / length, (2, 30)) + random.uniform(0, 7, 30)
        return np.cos(phases).sum(axis=1) / np.sqrt(15)

    cost, wild = np.exp(0.6 * smooth(25) + 0.3 * random.normal(size=len(cells))), smooth(15)
    features = [
        {"type": "Feature", "geometry": cell.__geo_interface__}
        | {"properties": {"cost": price, "park": bool(park)}}
        for cell, price, park in zip(cells, cost, wild > np.quantile(wild, 0.95), strict=True)
    ]
    path = folder / f"parcels-{count}-{vertices}-{seed}.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    fence = {"gamma_out": 0.3}
    design = {"units_file": path, "cost_field": "cost", "locked_in": {"park": True}, "add": 3}
    keys = {"landscape": {"habitat": path, "crs": "planar"}, "design": design, "mesh.size": 5.0}
    keys["prey"] = {"initial": 0.05, "diffusivity": 8, "taxis": 2, "fence": fence}
    keys["predator"] = {"initial": 0.06, "diffusivity": 25, "taxis": 0.5, "fence": fence}
    return fem_reserves.load_scenario(None, keys)


def public(folder: Path | None) -> dict[str, Path]:
    """Each sub-folder's plan.toml."""
    return (
        {plan.parent.name: plan for plan in sorted(folder.resolve().glob("*/plan.toml"))}
        if folder
        else {}
    )
