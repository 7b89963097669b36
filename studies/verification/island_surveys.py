"""Writes meshes/island-surveys.csv, the invented counts of the tutorial on fitting."""

from pathlib import Path

import numpy as np
import shapely
from invented_surveys import counted, densities

import fem_reserves
from fem_reserves.geometry.layout import lattice_in
from fem_reserves.output.tables import write_csv
from fem_reserves.readers.projection import LON_LAT, convert
from fem_reserves.scenario.landscape import Landscape

MESHES = Path(__file__).parents[2] / "meshes"
TRUTH = {"parameters": {"r": 0.4, "K": 14, "hunted": 0.7}, "species.deer.diffusivity": 0.15}
GRID = {"surveys": None, "uncertain": None, "time.save_every": 1, "grid.cells": 200}

scenario = fem_reserves.load_scenario(MESHES / "island-fit.toml", TRUTH | GRID)
landscape, rng = Landscape(scenario), np.random.default_rng(0)
layout = landscape.given_layout()
inland = lattice_in(layout.habitat.buffer(-1))
parks = shapely.contains_xy(layout.protected, *inland.T)
sites = np.vstack([rng.permutation(inland[own])[:15] for own in (parks, ~parks)])
times, found = densities(scenario, sites)
table = counted(times[:-1], 0.5 * found[:-1], rng, np.array([0.25, 0.1, 0.2]))
lon, lat = convert(sites, landscape.basemap.projection.local, LON_LAT).round(4)[table["site"]].T
columns = {
    "site": np.char.add("T", (table["site"] + 1).astype(str)),
    "lon": lon,
    "lat": lat,
    "date": np.char.add(table["year"].astype(str), "-01-01"),
    "year": table["year"],
    "area_km2": np.full(len(lon), 0.5),
    "deer": table["seen"],
}
write_csv(columns, MESHES / "island-surveys.csv")
