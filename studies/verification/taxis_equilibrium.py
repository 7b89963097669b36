"""In a frozen linear gradient g, a species settles to exp(χ x g/((g + ε) D)).

Freezing needs a diffusivity of 0, which no scenario allows, so this poses the problem directly.
"""

import numpy as np
import shapely
from checks import Check, show

from fem_reserves.geometry.layout import Layout
from fem_reserves.geometry.meshing import Resolution
from fem_reserves.model.species import Predator, Prey, Smooth, Species
from fem_reserves.scenario.problem import Problem
from fem_reserves.scenario.schema import TimeSection
from fem_reserves.solvers.fem.solve import solve_fem

SPEED, SIZE, GRADIENT, EPSILON = 0.06, 0.05, 0.1, 0.01


def settled(mover: int, peclet: float) -> list[Check]:
    D = SPEED * SIZE / (2 * peclet)
    kinds = (Prey, Predator)
    sides = [kind(Smooth(lambda p: 0.1 + GRADIENT * p[:, 0]), 0.0) for kind in kinds]
    sides[mover] = kinds[mover](1.0, D, SPEED, EPSILON)
    species = tuple(
        Species(kind.__name__.lower(), s, s) for kind, s in zip(kinds, sides, strict=True)
    )
    time = TimeSection(end=1e5, save_every=1e5)
    solution = solve_fem(Problem(Layout(shapely.box(0, 0, 1, 1)), species, Resolution(SIZE), time))
    x, density = solution.fields.points[:, 0], solution.fields.values[-1, mover]
    # The prey flees to x = 0, and the predator chases to x = 1.
    exact = np.exp(-SPEED * GRADIENT / (GRADIENT + EPSILON) / D * (1 - x if mover else x))
    name = f"Taxis of the {species[mover].name}, Péclet number {peclet:g}"
    return [
        Check(
            f"{name}: largest error in the profile",
            abs(density / density.max() - exact).max(),
            0,
            1e-4,
        ),
        Check(f"{name}: most negative density", min(solution.statistics["min_density"], 0), 0, 0),
    ]


def measure() -> list[Check]:
    return [check for mover in (0, 1) for peclet in (0.2, 20) for check in settled(mover, peclet)]


if __name__ == "__main__":
    show(measure())
