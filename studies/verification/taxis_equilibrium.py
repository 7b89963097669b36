"""In a frozen linear gradient g, a species settles to exp(χ x g/((g + ε) D)).

The other species is frozen by a diffusivity of 0.
"""

from typing import Any

import numpy as np
from checks import Check, show

import fem_reserves

SPEED, SIZE, GRADIENT, EPSILON = 0.06, 0.05, 0.1, 0.01


def settled(mover: int, peclet: float) -> list[Check]:
    names, speed = ("prey", "predator"), SPEED if mover else -SPEED
    D = SPEED * SIZE / (2 * peclet)
    species: dict[str, Any] = {
        name: {"initial": {"formula": f"0.1 + {GRADIENT} * x"}, "diffusivity": 0} for name in names
    }
    species[names[mover]] = {"initial": 1, "diffusivity": D, "taxis": {names[1 - mover]: speed}}
    species[names[mover]]["taxis_epsilon"] = EPSILON
    keys = {"species": species, "landscape.blocks": 1, "landscape.block_size": 1, "mesh.size": SIZE}
    keys |= {"time": {"end": 1e5, "save_every": 1e5}, "design.cells": []}
    solution = fem_reserves.simulate(fem_reserves.load_scenario(None, keys))
    x, density = solution.fields.points[:, 0], solution.fields.values[-1, mover]
    # The prey flees to x = 0, and the predator chases to x = 1.
    exact = np.exp(-SPEED * GRADIENT / (GRADIENT + EPSILON) / D * (1 - x if mover else x))
    name = f"Taxis of the {names[mover]}, Péclet number {peclet:g}"
    return [
        Check(
            f"{name}: largest error in the profile",
            abs(density / density.max() - exact).max(),
            0,
            1e-4,
        ),
        Check(f"{name}: most negative density", min(solution.summary["min_density"], 0), 0, 0),
    ]


def measure() -> list[Check]:
    return [check for mover in (0, 1) for peclet in (0.2, 20) for check in settled(mover, peclet)]


if __name__ == "__main__":
    show(measure())
