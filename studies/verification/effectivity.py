"""The estimated mesh error beside the true one, on varied problems.

The truth is a closed form, or else comes from refining the last mesh uniformly twice, and
extrapolating. `--only NAME` picks problems.
"""

import argparse
import json
import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import fem_reserves
from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.design.accuracy import target_of
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.solvers.adaptivity.steady import adapted_long_run
from fem_reserves.solvers.longrun.solve import MeshedProblem, refined

MESHES = Path(__file__).resolve().parents[2] / "meshes"
SQUARE = {"landscape": {"blocks": 1, "block_size": 1.0}, "design.cells": [], "mesh.size": 0.08}
HALF = {"design.polygons": [[[0, 0], [0.5, 0], [0.5, 1], [0, 1]]]}
DISC, WEDGE = {"design.discs": [[0.5, 0.45, 0.2]]}, [[[0.2, 0.2], [0.8, 0.3], [0.4, 0.7]]]
BLOCK = {"design.cells": [27, 28, 35, 36], "mesh.size": 0.06}
OPEN = {"landscape.open_boundary": "all"}


def one(term: str, diffusivity: float, **keys: Any) -> dict[str, Any]:
    own = {"initial": 0.5, "diffusivity": diffusivity, "terms": {"own": term}} | keys
    return SQUARE | {"species": {"w": own}}


def problems(folder: Path) -> dict[str, tuple[Any, dict[str, Any], float | None]]:
    corners = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [0, 0]]
    (folder / "L.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [corners]}))
    ell = {"landscape": {"habitat": folder / "L.geojson", "crs": "planar"}, "mesh.size": 0.2}
    torsion, logistic = one("1", 1, boundary_loss=np.inf), "w * (1 - w)"
    source = {"parameters": {"s": 0, "reserve": {"s": 1}}}
    one_way, both = {"gamma_out": 1000, "gamma_in": 0}, {"gamma_out": 3, "gamma_in": 1}
    fished = one(logistic, 0.005, harvest=0.8)
    richer = {"parameters.K": {"formula": "1 + 0.8 * sin(6 * x) * cos(4 * y)"}}
    east = {"east": 0.05, "north": {"formula": "0.02 * sin(3 * x)"}}
    stages = {
        "w": {"initial": 0.5, "diffusivity": 0.002, "harvest": 0.2},
        "young": {"initial": 0.5, "diffusivity": 0.02, "terms": {"own": "2 * w - 2 * young"}},
    }
    stages["w"]["terms"] = {"own": "young * (1 - w) - 0.3 * w"}
    found = {
        "torsion of a square": (None, torsion | OPEN, 0.0351442537),
        "torsion of an L": (None, torsion | ell | OPEN, 0.2140758036),
        "a layer behind a fence": (
            None,
            one("s - w", 1e-6, fence=one_way) | HALF | source | {"design.goal": "w_reserve"},
            0.4995,
        ),
        "a layer of spillover": (
            None,
            one("s - w", 1e-4)
            | HALF
            | source
            | {"design.goal": "w_outside", "mesh.tolerance": 0.02},
            0.005,
        ),
        "a lethal edge": (None, one(logistic, 0.02, boundary_loss=np.inf) | OPEN, None),
        "a leaky coast": (None, one(logistic, 0.002, boundary_loss=20) | OPEN, None),
        "a fished disc": (None, fished | DISC, None),
        "its yield": (None, fished | DISC | {"design.goal": "w_yield"}, None),
        "a formula": (None, fished | DISC | {"design.goal": "w_total * w_yield"}, None),
        "a fenced disc": (None, one(logistic, 0.01, harvest=1.5, fence=both) | DISC, None),
        "a wedge": (None, one(logistic, 0.003, harvest=2) | {"design.polygons": WEDGE}, None),
        "displaced effort": (
            None,
            one(logistic, 0.004, harvest=0.6, harvest_displaced=1) | HALF,
            None,
        ),
        "a varying capacity": (
            None,
            one("w * (1 - w / K)", 0.003) | richer | {"mesh.tolerance": 2e-4},
            None,
        ),
        "a current": (None, one(logistic, 0.005, harvest=1.2, current=east) | DISC | OPEN, None),
        "a preference": (
            None,
            one(logistic, 0.01, harvest=0.9, preference={"formula": "1 + 3 * x"}) | DISC,
            None,
        ),
        "two stages": (None, SQUARE | DISC | {"species": stages, "mesh.tolerance": 2e-4}, None),
        "the thesis's prey": (
            None,
            BLOCK | {"predator.present": False, "mesh.tolerance": 2e-4},
            None,
        ),
        "the thesis's model": (None, BLOCK | {"mesh.tolerance": 3e-4}, None),
        "its predators": (None, BLOCK | {"design.goal": "predator_total"}, None),
        "a periodic landscape": (
            None,
            BLOCK
            | {"landscape.boundary": "periodic", "design.cells": [0, 9], "mesh.tolerance": 3e-4},
            None,
        ),
        "hares and lynx": (MESHES / "hare-and-lynx.toml", {"mesh.size": 0.1}, None),
        "the island": (MESHES / "island-plan.toml", {"mesh.size": 2.5}, None),
        "its fishery": (
            MESHES / "allee-fishery.toml",
            {"mesh.size": 4, "mesh.tolerance": 1e-4},
            None,
        ),
    }
    return found


def measured(source: Any, keys: dict[str, Any], exact: float | None) -> tuple[int, float, float]:
    scenario = fem_reserves.load_scenario(source, {"mesh.tolerance": 1e-3} | keys)
    landscape, target = Landscape(scenario), target_of(scenario)
    found = adapted_long_run(landscape.problem(chosen_layout(landscape)[0]), target)
    posed, settled = found.found.posed, found.found.settled
    values = [target.value(settled.means)]
    size = target.size(settled.means)
    if exact is None:
        finer = posed
        for _ in range(2):
            finer = MeshedProblem(refined(finer.problem))
            values.append(target.value(finer.discrete.measure(finer.continued(posed, settled))))
        exact = values[2] + (values[2] - values[1]) / 3
    return *found.passes[-1][:2], abs(values[0] - exact) / size


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*")
    only = parser.parse_args().only
    logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
    print("| Problem | Nodes | Estimate | True error | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        for title, case in problems(Path(name)).items():
            if title in (only or [title]):
                nodes, estimate, error = measured(*case)
                row = f"{nodes:,} | {estimate:.2g} | {error:.2g} | {estimate / error:.2f}"
                print(f"| {title} | {row} |", flush=True)
