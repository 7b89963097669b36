"""The current at evenly spread points of the habitat, for the arrows on a map."""

import numpy as np

from fem_reserves.geometry.layout import extent_of, lattice_in
from fem_reserves.model.description import evaluate
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem

_ARROWS, _MOST_ACROSS = 100, 24


def arrows_of(problem: Problem) -> dict[str, Array]:
    """`arrows` is (species, points, 2), and `arrow_spacing` is the usual distance between points.
    There is one in each square of a lattice, so that a strip of coast has some too."""
    if not problem.model.drifts:
        return {}
    habitat = problem.layout.habitat
    spacing = max(np.sqrt(habitat.area / _ARROWS), extent_of(habitat) / _MOST_ACROSS)
    points = lattice_in(habitat)
    squares, within = np.divmod((points - habitat.bounds[:2]) / spacing, 1)
    central = np.argsort(np.linalg.norm(within - 0.5, axis=1), kind="stable")
    points = points[central[np.unique(squares[central], axis=0, return_index=True)[1]]]
    sides = [
        [[evaluate(part, points) for part in side.current] for side in kind.sides]
        for kind in problem.species
    ]
    outside, reserve = np.transpose(sides, (1, 0, 3, 2))
    arrows = np.where(problem.layout.region(points)[:, None] > 0, reserve, outside)
    return {"arrows": arrows, "arrow_points": points, "arrow_spacing": np.array(spacing)}
