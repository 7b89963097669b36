"""Short ways to pose, solve and run things. In keywords, `__` stands for a dot."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import shapely

import fem_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.methods import SOLVERS

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
SQUARE = [27, 28, 35, 36]
COARSE = {"mesh__size": 0.06, "grid__cells": 25, "time__end": 2, "time__save_every": 1}
TINY = {
    "landscape__blocks": 4,
    "landscape__block_size": 0.24,
    "design__size": 2,
    "mesh__size": 0.08,
}
"""Eight candidates and 28 designs."""
NO_REACTIONS = {
    "prey__growth": "none",
    "prey__reserve__growth": "none",
    "prey__predation": 0,
    "predator__conversion": 0,
    "predator__mortality": 0,
}
WELL_MIXED = {
    "landscape": {"blocks": 1, "block_size": 1.0},
    "mesh__size": 0.5,
    "design__cells": [],
    "prey__taxis": 0,
    "prey__diffusivity": 1.0,
    "predator__taxis": 0,
    "predator__diffusivity": 1.0,
}
HOPF = {"prey__rate": 1.023, "prey__predation": 0.7385, "prey__initial": 0.2075}
HOPF |= {"predator__conversion": 3, "predator__mortality": 0.6226, "predator__initial": 1.108}
"""Just off an unstable focus."""
SMALL = TINY | {"sweep": {"gammas": [], "leaders": 2}, "design__horizon": 1}
THREE = {"landscape": {"blocks": 3, "block_size": 1 / 3}, "mesh__size": 0.12, "design__size": 1}
THREE |= {
    "sweep": {"gammas": [], "leaders": 2},
    "design__horizon": 1,
    "design__candidate_density": 0,
}
COMMAND = [sys.executable, "-m", "fem_reserves"]


def dotted(keys):
    return {key.replace("__", "."): value for key, value in keys.items()}


def scenario(source=None, **keys):
    return fem_reserves.load_scenario(source, dotted(keys))


def landscape(source=None, **keys):
    return Landscape(scenario(source, **keys))


def problem(source=None, **keys):
    posed = landscape(source, **keys)
    return posed.problem(chosen_layout(posed)[0])


def solve(method="fem", **keys):
    """A short, coarse run of the 2 × 2 reserve, unless the keys say otherwise."""
    drawn = any(key in keys for key in ("design__discs", "design__polygons", "design__reserves"))
    design = {} if drawn else {"design__cells": SQUARE}
    return SOLVERS[method](problem(**COARSE | design | keys))


def with_notes(work):
    with collected_notes() as notes:
        return work(), "\n".join(one.text for one in notes)


def with_codes(work):
    with collected_notes() as notes:
        return work(), {one.code for one in notes}


def notes_by_code(result):
    return dict(zip(result.summary["codes"], result.notes, strict=True))


def flags(**keys):
    return [f"--set={key}={json.dumps(value)}" for key, value in dotted(keys).items()]


def stop_when(arguments, ready, signal):
    """Start a command, signal it once `ready()`, and return its status and standard error."""
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stderr=subprocess.PIPE, text=True
    ) as run:
        while not ready():
            assert run.poll() is None, run.stderr.read()
            time.sleep(0.02)
        run.send_signal(signal)
        errors = run.communicate()[1]
    return run.returncode, errors


def write_geojson(path, shapes, properties=None, crs=None):
    features = [
        {"type": "Feature", "properties": values, "geometry": shapely.geometry.mapping(shape)}
        for shape, values in zip(shapes, properties or [{}] * len(shapes), strict=True)
    ]
    stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path.write_text(json.dumps({"type": "FeatureCollection", **stated, "features": features}))
    return path


def fault(name):
    return ROOT / "tests/faults" / name / "scenario.toml"


def write_raster(path, bands, west=499e3, crs="EPSG:32755", size=2e3, north=5321e3, **more):
    rasterio = pytest.importorskip("rasterio")
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:]))
    profile = {"count": len(bands), "dtype": bands.dtype, "crs": crs} | more
    transform = rasterio.Affine(size, 0, west, 0, -size, north)
    with rasterio.open(
        path, "w", "GTiff", *bands.shape[:0:-1], transform=transform, **profile
    ) as out:
        out.write(bands)
        out.descriptions = ["forest", "grass", "marsh"][: len(bands)]
    return path


def ranked(base=SMALL, **keys):
    return fem_reserves.find_designs(scenario(**base | keys), simulate=True)


def alone(cells, base=SMALL, **keys):
    posed = scenario(**base | keys, design__cells=list(map(int, cells)))
    return fem_reserves.steady_state(posed).summary["final"]


def total(name, **keys):
    model = DiscreteProblem.of(problem(fault(name), **keys))
    return model.measure(model.initial)[:2].sum()
