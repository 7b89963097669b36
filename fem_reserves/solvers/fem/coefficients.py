"""A model on a mesh: all that the designs on that mesh share."""

from collections import namedtuple
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.description import Field, Model, Smooth, evaluate, is_map
from fem_reserves.model.fence import Fence
from fem_reserves.model.outcomes import Names
from fem_reserves.model.reaction import Harvests, Reaction
from fem_reserves.model.viability import Viability
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import Averager, Means, current_at, side_means
from fem_reserves.solvers.bounds import bounds
from fem_reserves.solvers.fem.corners import Corners, by_corner, in_rows, window_reactions
from fem_reserves.solvers.fem.geometry import Geometry, geometry_of
from fem_reserves.solvers.windows import Windows, ground_of

BY_TRIANGLE = (*Means._fields, *Corners._fields, "conductivity", "outflow")
"""The coefficients that vary over the mesh."""
_TRANSPORT = tuple(name for name in BY_TRIANGLE if not name.endswith(("initial", "reaction")))
_FIELDS = (*Geometry._fields, *BY_TRIANGLE, "harvests", "pairs", "degrees")
_Fields: Any = cast(Any, namedtuple)("_Fields", _FIELDS)  # mypy follows only a literal list.


class MeshCoefficients(_Fields):
    """The fields of `Geometry`, `Means` and `Corners` in one flat tuple, which kernels can read.

    Each of `BY_TRIANGLE` is (2, rows, triangles): its values if the triangle is left outside, and
    if it is reserved. `outflow` has those of `outflow_speeds`. Each row of `pairs` is a species
    with taxis, and the one that it responds to.

    `conductivity` is each species' D p, and `degrees` are those of the `Reaction`. Neither has rows
    if all preferences are even within triangles, or change only gently on a user's own mesh."""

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

    def scaled(self, name: str, factors: Array) -> Self:
        """With the `reaction` or the `initial` densities multiplied, at the corners too. `factors`
        are by row, or by side of the fence and row."""
        own, corners, factors = (
            getattr(self, name),
            getattr(self, f"corner_{name}"),
            factors[..., None],
        )
        corners = corners * factors.repeat(3, axis=-2) if corners.size else corners
        return self._replace(**{name: own * factors, f"corner_{name}": corners})

    def own_corners(self, name: str, inside: Array) -> Array:
        """The `reaction`, `initial` or `preference` as (rows, triangles, 3), for each triangle's
        own side of the fence."""
        both = getattr(self, f"corner_{name}"), getattr(self, name)
        return by_corner(*(np.where(inside, x[1], x[0]) for x in both))

    def perturbed(self, changed: Self, inside: Array, side: int) -> Self:
        """With the transport of another model, such as one in which a key is changed, on the
        triangles outside the reserves (side 0) or `inside`. If nothing changes there, the result
        is this very object."""
        triangles, changes = inside == bool(side), {}
        for name in _TRANSPORT:
            values, other = getattr(self, name), getattr(changed, name)[side]
            if len(other) > values.shape[1] and name in ("preference", "current", "outflow"):
                values = np.full((2, *other.shape), float(name == "preference"))  # It is new.
            if len(other) != values.shape[1]:
                continue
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
            kind.sides[side].boundary_loss * mesh.stretch(mesh.rim), _LETHAL / lengths
        )
        if len(means.current):
            near = means.current[2 * s : 2 * s + 2, triangle]
            current = current_at(kind.sides[side], (start + end) / 2, near)
            speed += np.maximum((current * mesh.normals(mesh.rim).T).sum(axis=0), 0)
        speeds[s, k, triangle] = part * speed
    return speeds.reshape(-1, len(mesh.areas))


class Averaged:
    """A problem on a mesh, on both sides of the fence. Another `model`, with other values of the
    keys, is averaged about the same points as the problem's own. Models that are given one
    `Averager` of the mesh share the means of their common maps."""

    def __init__(
        self, mesh: Mesh, problem: Problem, model: Model | None = None, over: Averager | None = None
    ) -> None:
        self._mesh, self._model, resolution = mesh, model or problem.model, problem.resolution
        self.reaction = reaction = Reaction.of(model := self._model)
        self._over = over = over or Averager(mesh.corners, problem.rough, resolution.automatic)
        self._sides = [side_means(model, reaction, k, over) for k in (0, 1)]
        self._windows: list[Windows | None] = [None, None]
        if ground := ground_of(mesh, problem):
            found = [
                ground.windows(model, reaction, *x, resolution.mixing)
                for x in enumerate(self._sides)
            ]
            if some := found[0] or found[1]:
                self._windows = [own or Windows(*(x[:0] for x in some)) for own in found]

    def coefficients(self) -> MeshCoefficients:
        mesh, model, over, sides = self._mesh, self._model, self._over, self._sides
        corners = [
            Corners.of(mesh, model, self.reaction, k, sides[k], self._windows[k], over.exact)
            for k in (0, 1)
        ]
        stacked = [
            np.array(both) for parts in (sides, corners) for both in zip(*parts, strict=True)
        ]
        conductivity, degrees = np.zeros((2, 0, len(mesh.areas))), self.reaction.degrees
        if any(self._is_uneven(one.preference) for kind in model.species for one in kind.sides):
            conductivity = np.array(
                [[over.conductivity(x.sides[k]) for x in model.species] for k in (0, 1)]
            )
        geometry = geometry_of(mesh, len(model.species), model.drifts)
        return MeshCoefficients(
            *map(np.ascontiguousarray, (*geometry, *stacked)),
            conductivity=conductivity,
            outflow=np.array([outflow_speeds(model, mesh, *side) for side in enumerate(sides)]),
            harvests=self.reaction.harvests,
            pairs=np.array(model.taxis_pairs, dtype=np.int64).reshape(-1, 2),
            degrees=degrees if conductivity.size else degrees[:0],
        )

    def _is_uneven(self, preference: Field) -> bool:
        if isinstance(preference, Smooth):
            return self._over.exact or bool(bounds(preference, self._over.corners).doubt.any())
        return is_map(preference)

    def with_terms(self, mesh_data: MeshCoefficients, model: Model) -> MeshCoefficients:
        """With the terms of a model that differs in nothing else, over the same windows."""
        reaction, rows, corners = Reaction.of(model), [], []
        for side, (means, windows) in enumerate(zip(self._sides, self._windows, strict=True)):
            rows.append(self._over.reactions(model, reaction, side, means.preference))
            if windows:
                own = means._replace(reaction=rows[-1])
                corners.append(in_rows(window_reactions(model, reaction, side, own, windows)[0]))
        at_corners = np.array(corners) if corners else mesh_data.corner_reaction
        return mesh_data._replace(reaction=np.array(rows), corner_reaction=at_corners)


def mesh_coefficients(
    mesh: Mesh, problem: Problem, model: Model | None = None, over: Averager | None = None
) -> tuple[MeshCoefficients, Kinetics]:
    """The arguments are those of `Averaged`."""
    averaged, model = Averaged(mesh, problem, model, over), model or problem.model
    mesh_data, reaction = averaged.coefficients(), averaged.reaction
    places = mesh_data.corner_reaction if mesh_data.corner_reaction.size else mesh_data.reaction
    kinetics = Kinetics(
        reaction,
        Viability.of(
            reaction, places.reshape(2, reaction.structure.rows, -1) if places.size else places
        ),
        model.recovery_level,
        model.names,
        np.array([kind.needs_focal for kind in model.species]),
    )
    return mesh_data, kinetics
