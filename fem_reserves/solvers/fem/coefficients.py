"""A model on a mesh: all that the designs on that mesh share."""

from collections import namedtuple
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.description import Model, evaluate
from fem_reserves.model.fence import Fence
from fem_reserves.model.outcomes import Names
from fem_reserves.model.reaction import Harvests, Reaction
from fem_reserves.model.viability import Viability
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.averaging import Means, current_at, side_means
from fem_reserves.solvers.fem.geometry import Geometry, geometry_of

BY_TRIANGLE = (*Means._fields, "outflow")
"""The coefficients that vary over the mesh."""
_TRANSPORT = tuple(name for name in BY_TRIANGLE if name not in ("initial", "reaction"))
_FIELDS = (*Geometry._fields, *BY_TRIANGLE, "harvests", "pairs")
_Fields: Any = cast(Any, namedtuple)("_Fields", _FIELDS)  # mypy follows only a literal list.


class MeshCoefficients(_Fields):
    """The fields of `Geometry` and of `Means` in one flat tuple, which kernels can read.

    Each of `BY_TRIANGLE` is (2, rows, triangles): its values if the triangle is left outside, and
    if it is reserved. `outflow` has those of `outflow_speeds`. Each row of `pairs` is a species
    with taxis, and the one that it responds to."""

    __slots__ = ()
    harvests: Harvests

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Array: ...
        def _replace(self, **changes: Any) -> Self: ...

    def restricted(self, triangles: Array, geometry: Geometry) -> Self:
        """On some of the triangles, which may repeat, and which `geometry` joins into a mesh.
        Displaced effort depends on the whole landscape, so it is left to the caller."""
        return self._replace(
            **geometry._asdict(),
            **{name: np.take(getattr(self, name), triangles, axis=2) for name in BY_TRIANGLE},
            harvests=self.harvests._replace(displaced=np.zeros_like(self.harvests.displaced)),
        )

    def perturbed(self, mesh: Mesh, model: Model, means: Means, side: int) -> Self:
        """With the transport of another model, such as one in which a key is changed, on the
        triangles outside the mesh's reserves (side 0) or inside. `means` are that model's
        `own_means`. If nothing changes there, the result is this very object."""
        triangles, changes = mesh.inside == bool(side), {}
        others = means._asdict() | {"outflow": outflow_speeds(model, mesh, side, means)}
        for name in _TRANSPORT:
            values, other = getattr(self, name), others[name]
            if len(other) > values.shape[1]:  # The change brings the first current or preference.
                values = np.full((2, *other.shape), 1.0 if name == "preference" else 0.0)
            if not np.array_equal(values[side][:, triangles], other[:, triangles]):
                changes[name] = values.copy()
                changes[name][side][:, triangles] = other[:, triangles]
        return self._replace(**changes) if changes else self


class Kinetics(NamedTuple):
    """What goes with the coefficients, and is not for compiled code. `level` is the density of the
    focal species that counts as recovered, or NaN. `needs_focal` has that of each `Species`."""

    reaction: Reaction
    viability: Viability
    level: float
    names: Names
    needs_focal: Array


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
    geometry = geometry_of(mesh, len(model.species), model.drifts)
    mesh_data = MeshCoefficients(
        **{name: np.ascontiguousarray(x) for name, x in geometry._asdict().items()},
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
        np.array([kind.needs_focal for kind in model.species]),
    )
    return mesh_data, kinetics
