"""A model on a mesh: all that the designs on that mesh share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.description import Model, evaluate
from fem_reserves.model.fence import Fence
from fem_reserves.model.outcomes import Names
from fem_reserves.model.reaction import Harvests, Reaction
from fem_reserves.model.viability import Viability
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.averaging import Means, current_at, side_means
from fem_reserves.solvers.fem.geometry import geometry_of


class MeshCoefficients(NamedTuple):
    """A leading axis of 2 is for a triangle left outside, or reserved. Species come next."""

    facing: Array  # the side that each side faces, or -1
    twin: Array  # the same, but -1 across a periodic boundary
    corners: Array  # all corners, with their vertices in elimination order
    front_start: Array  # where each front starts among them
    children: Array  # of each front
    areas: Array
    lengths: Array  # of each side
    weight: Array  # `weight`, `moment` and `gradient` are those of `side_geometry`
    moment: Array
    gradient: Array
    diffusivity: Array  # (2, species, triangles)
    epsilon: Array
    initial: Array
    chi: Array  # (2, pairs, triangles) the speed of taxis
    reaction: Array  # (2, rows, triangles) the coefficients of the reactions
    preference: Array  # (2, species, triangles), or no rows if no species has one
    current: Array  # (2, 2 × species, triangles) east and north; no rows without currents
    outflow: Array  # (2, 3 × species, triangles) from `outflow_speeds`
    harvests: Harvests
    pairs: Array  # (pairs, 2) a species with taxis, and the one that it responds to


class Kinetics(NamedTuple):
    """What goes with the coefficients, and is not for compiled code. `level` is the density of the
    focal species that counts as recovered, or NaN."""

    reaction: Reaction
    viability: Viability
    level: float
    names: Names
    invades_alone: bool


class Laws(NamedTuple):
    """The fields of `Fence`, each as (species, reserves)."""

    gamma_out: Array
    gamma_in: Array
    survival: Array
    open: Array


def laws_of(fences: Sequence[Sequence[Fence]]) -> Laws:
    """From each species' fence around each reserve."""
    columns = ([[getattr(law, key) for law in own] for own in fences] for key in Laws._fields)
    return Laws(*(np.array(column, dtype=float) for column in columns))


_LETHAL = 1e6
"""γ times a side's length, where γ is infinite. The density there is then as good as 0."""
_ALONG = (np.arange(8) + 0.5) / 8


def outflow_speeds(model: Model, mesh: Mesh, side: int, means: Means) -> Array:
    """D γ + max(V·n, 0) through each side of each triangle, times the part of it that is open
    boundary. The three sides of each species come in turn; there are no rows if all is wall."""
    if model.openness == 0:
        return np.zeros((0, len(mesh.areas)))
    start, end = mesh.ends(mesh.rim)
    triangle, k = np.divmod(mesh.rim, 3)
    lengths = mesh.lengths(mesh.rim)
    part = np.mean([evaluate(model.openness, start + x * (end - start)) for x in _ALONG], axis=0)
    speeds = np.zeros((len(model.species), 3, len(mesh.areas)))
    for s, kind in enumerate(model.species):
        speed = means.diffusivity[s, triangle] * np.minimum(
            kind.sides[side].boundary_loss, _LETHAL / lengths
        )
        if len(means.current):
            near = means.current[2 * s : 2 * s + 2, triangle]
            current = current_at(kind.sides[side], (start + end) / 2, near)
            speed += np.maximum((current * mesh.normals(mesh.rim).T).sum(axis=0), 0)
        speeds[s, k, triangle] = part * speed
    return speeds.reshape(-1, len(mesh.areas))


def mesh_coefficients(mesh: Mesh, model: Model, rough: bool) -> tuple[MeshCoefficients, Kinetics]:
    reaction, corners = Reaction.of(model), mesh.corners
    sides = [side_means(model, reaction, side, corners, rough) for side in (0, 1)]
    means = Means(*map(np.array, zip(*sides, strict=True)))
    mesh_data = MeshCoefficients(
        **geometry_of(mesh, len(model.species), model.drifts)._asdict(),
        **means._asdict(),
        outflow=np.array([outflow_speeds(model, mesh, k, side) for k, side in enumerate(sides)]),
        harvests=reaction.harvests,
        pairs=np.array(model.taxis_pairs, dtype=np.int64).reshape(-1, 2),
    )
    kinetics = Kinetics(
        reaction,
        Viability.of(reaction, means.reaction),
        model.recovery_level,
        model.names,
        model.invades_alone,
    )
    arrays = (x if isinstance(x, Harvests) else np.ascontiguousarray(x) for x in mesh_data)
    return MeshCoefficients._make(arrays), kinetics
