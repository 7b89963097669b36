"""The order in space where a current outweighs diffusion across every triangle.

A stream of speed V gains larvae at the rate s(y), and they die at the rate m. Without diffusion it
settles at w = s (1 − exp(−m x/V))/m. A Gaussian patch in an eddy that turns as a solid body stays
Gaussian, and its variance grows by 2 D t.
"""

import logging
from typing import Any

import numpy as np

import fem_reserves

D = 1e-4
SQUARE = {"landscape": {"blocks": 1, "block_size": 1.0, "open_boundary": "all"}, "design.cells": []}


def posed(size: float, larva: dict[str, Any], **keys: Any) -> fem_reserves.Scenario:
    return fem_reserves.load_scenario(
        None, SQUARE | {"mesh.size": size, "species": {"larva": larva}} | keys
    )


def stream(size: float) -> fem_reserves.Scenario:
    """V = 1, and m = 2."""
    terms = {"spawning": "1 + sin(3 * y)", "deaths": "-m * larva"}
    larva = {"initial": 0, "diffusivity": 1e-8, "current": {"east": 1}, "terms": terms}
    return posed(size, larva, parameters={"m": 2})


def errors(fields: Any, exact: Any) -> dict[str, float]:
    """Relative to the exact field, with the nodes weighted by their areas."""
    found, right = fields["larva"][-1][fields.cells], exact(*fields.points.T)[fields.cells]
    areas = abs(np.linalg.det(np.diff(fields.points[fields.cells], axis=1)))
    return {
        "L1": (areas @ abs(found - right)).sum() / (areas @ right).sum(),
        "L2": np.sqrt((areas @ (found - right) ** 2).sum() / (areas @ right**2).sum()),
        "least": fields["larva"].min(),
    }


def in_the_stream(size: float) -> dict[str, float]:
    """Also the adjoint's derivatives of the total, by V and by m."""
    result = fem_reserves.sensitivity(stream(size))
    table, spawned = result.sensitivity, 1 + (1 - np.cos(3)) / 3
    exact = {
        "by speed": ("species.larva.current.east", (3 / np.e**2 - 1) / 4),
        "by mortality": ("parameters.m", -1 / np.e**2 / 2),
    }
    fields = fem_reserves.steady_state(stream(size)).fields
    found = errors(fields, lambda x, y: (1 + np.sin(3 * y)) * (1 - np.exp(-2 * x)) / 2)
    for name, (key, slope) in exact.items():
        row = (table["parameter"] == key) & (table["outcome"] == "larva_total")
        found[name] = abs(table["derivative"][row][0] / (spawned * slope) - 1)
    return found


def in_the_eddy(size: float) -> dict[str, float]:
    """After a quarter of a turn."""
    current = {"east": {"formula": "pi * (0.5 - y)"}, "north": {"formula": "pi * (x - 0.5)"}}
    patch = {"formula": "exp(-((x - 0.65)^2 + (y - 0.5)^2) / 0.02)"}
    larva = {"initial": patch, "diffusivity": D, "current": current}
    time = {"end": 0.5, "save_every": 0.5, "tolerance": 1e-5}
    fields, spread = fem_reserves.simulate(posed(size, larva, time=time)).fields, 0.02 + 2 * D
    return errors(
        fields, lambda x, y: 0.02 / spread * np.exp(-((x - 0.5) ** 2 + (y - 0.65) ** 2) / spread)
    )


if __name__ == "__main__":
    logging.disable()
    for case in (in_the_stream, in_the_eddy):
        for size in (0.08, 0.04, 0.02, 0.01):
            print(case.__name__, size, {name: f"{x:.3g}" for name, x in case(size).items()})
