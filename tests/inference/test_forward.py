"""The densities at the records, and their derivatives."""

import pickle
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from invented_surveys import FISHERY
from support import COARSE, SQUARE, dotted

import fem_reserves
from fem_reserves.design.accuracy import target_of
from fem_reserves.geometry.raster import Raster
from fem_reserves.inference.forward import STRAYS, Forward, Posed
from fem_reserves.output.tables import write_csv
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.surveys import read_surveys

SITES = np.array([[0.1, 0.9], [0.45, 0.55], [0.9, 0.1]])


def forward(keys, species, times):
    """Each site has a record at each time, and then one of the long run. It also returns what poses
    the problem at some parts of the keys' ranges."""
    time, site = np.indices((len(times), len(SITES))).reshape(2, -1)
    table = {"x": SITES[site, 0], "y": SITES[site, 1], "t": np.array(times)[time]}
    write_csv(table | {"d": np.ones(len(site))}, Path("timed.csv"))
    write_csv({"x": SITES[:, 0], "y": SITES[:, 1], "d": np.ones(len(SITES))}, Path("settled.csv"))
    survey = {"species": species, "density": "d"}
    surveys = [survey | {"file": "timed.csv", "time": "t"}, survey | {"file": "settled.csv"}]
    posed = Landscape(fem_reserves.load_scenario(None, keys | {"surveys": surveys}))
    records = read_surveys(posed.scenario, posed.basemap)
    layout = posed.given_layout()
    return Forward(posed.problem(layout), records), partial(Posed.at, posed, layout)


def alone(posed):
    """Without derivatives."""
    return Posed(posed.problems[:1], posed.steps[:0])


def differences(function, parts, step):
    return np.array(
        [function(parts + h) - function(parts - h) for h in step * np.eye(len(parts))]
    ) / (2 * step)


def test_recovery_after_a_closure_follows_the_logistic_curve():
    ranges = {"r": (0.5, 1.5), "K": (1000, 5000), "F": (0, 0.4)}
    keys = {"species.fish.diffusivity": 0, "time.from_steady": True, "time.tolerance": 1e-4}
    keys["uncertain"] = {f"parameters.{k}": {"low": a, "high": b} for k, (a, b) in ranges.items()}
    posed, at = forward(
        FISHERY | keys | {"mesh.size": 0.25}, "fish", [2000, 2001.3, 2002, 2002.7, 2009]
    )
    records, (low, high) = posed.records, np.transpose([*ranges.values()])

    def exact(parts):
        r, K, F = low + parts * (high - low)
        closed = np.maximum(records.time - 2002, 0) * 1.0
        closed[records.points[:, 0] > 0.8] = 0
        return np.log(K / (1 + F / (r - F) * np.exp(-r * closed)) + STRAYS)

    parts = np.array([0.3, 0.6, 0.8])
    found = pickle.loads(pickle.dumps(posed)).solve(at(parts))
    assert found[0] == pytest.approx(exact(parts), abs=5e-4)
    assert found[1:] == pytest.approx(differences(exact, parts, 1e-5), abs=2e-3)


def test_a_thin_layer_at_a_reserves_edge_is_resolved():
    """Settlers arrive evenly, and die at the rate 1 in the left half and 4 in the right."""
    width, keys = 0.03, {"mesh": {"size": 0.25, "tolerance": 0.001}}
    keys["species.fish"] = {
        "initial": 1,
        "diffusivity": 1,
        "terms": {"net": "1 - fish"},
        "harvest": 3,
    }
    keys["uncertain"] = {"species.fish.diffusivity": {"low": width**2, "high": 1}}
    keys["design.polygons"] = [[[0, 0], [0.5, 0], [0.5, 1], [0, 1]]]
    keys |= {"landscape": {"blocks": 4, "block_size": 0.25}, "time": {"end": 10, "save_every": 10}}
    posed, at = forward(keys, "fish", [10])
    parts = at(np.zeros(1))
    exact = 1 - np.exp(-0.05 / width) / 2

    def miss(one):
        return abs(np.exp(one.solve(parts)[0, [1, 4]]) / exact - 1).max()

    adapted = posed.adapted(parts, target_of(fem_reserves.load_scenario(None, keys)))
    assert miss(posed) > 0.1 and miss(posed.finer(parts)) < miss(posed) / 3
    assert miss(Forward(adapted.problem, posed.records)) < 0.01
    assert adapted.accuracy.error < 0.001


def test_derivatives_with_taxis_a_current_and_a_fence_are_those_of_the_solution():
    ranges = {
        "prey.fence.gamma_out": (1, 9),
        "prey.taxis": (0, 0.02),
        "predator.initial": (0.02, 0.1),
        "prey.current.east": (0, 0.02),
        "predator.mortality": (0.04, 0.06),
    }
    keys = {"design.cells": SQUARE, "mesh.size": 0.15, "time.tolerance": 1e-5}
    # Sharp taxis is unstable on flat ground, where no difference is small enough to compare with.
    keys |= {"prey.taxis_epsilon": 0.01, "predator.taxis_epsilon": 0.01}
    keys["uncertain"] = {key: {"low": a, "high": b} for key, (a, b) in ranges.items()}
    (posed, at), parts = forward(dotted(COARSE) | keys, "prey", [0, 0.5]), np.full(5, 0.5)
    slopes = differences(lambda own: posed.solve(alone(at(own)))[0], parts, 1e-5)
    assert abs(slopes).max(axis=1).min() > 1e-3
    assert posed.solve(at(parts))[1:] == pytest.approx(slopes, abs=1e-4)


def test_a_map_is_averaged_again_only_for_a_key_that_changes_it(monkeypatch):
    """Animals that do not move settle at K: its scale times 2 on the left, and 3 on the right."""
    np.savetxt("k.csv", [[2, 3], [2, 3]], delimiter=",")
    keys = {"landscape": {"blocks": 2, "block_size": 0.5}, "mesh.size": 0.1, "design.cells": []}
    keys["parameters"] = {"K": {"file": "k.csv"}, "D": 0}
    keys["species.fish"] = {"initial": "k.csv", "diffusivity": 0}
    keys["species.fish.terms"] = {"growth": "fish * (1 - fish / K)"}
    ranges = ("parameters.K.scale", "parameters.D")
    keys["uncertain"] = dict.fromkeys(ranges, {"low": 1, "high": 3})  # noqa: RUF024
    (posed, at), means, averaged = forward(keys, "fish", [1]), Raster.means, []
    varied = at(np.full(2, 0.5))
    varied = varied._replace(problems=[replace(one, rough=True) for one in varied.problems])
    monkeypatch.setattr(Raster, "means", lambda *given: averaged.append(1) or means(*given))
    found = posed.solve(varied)[:, [3, 5]]
    assert found == pytest.approx(np.array([np.log([4, 6]), [1, 1], [0, 0]]), abs=1e-3)
    assert len(averaged) == 3  # The initial density, and 1/K at two scales
