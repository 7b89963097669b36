"""A model on a mesh: all that the designs on that mesh share."""

from collections import namedtuple
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.description import Model, Smooth, Traits, evaluate, is_map
from fem_reserves.model.fence import Fence
from fem_reserves.model.reaction import Harvests, Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.averaging import Averager, Means, current_at, side_means
from fem_reserves.solvers.bounds import bounds
from fem_reserves.solvers.changing.factoring import Factoring
from fem_reserves.solvers.changing.schedule import schedule_of
from fem_reserves.solvers.fem.corners import Corners, by_corner, in_rows, window_reactions
from fem_reserves.solvers.fem.geometry import Geometry, geometry_of
from fem_reserves.solvers.windows import MOMENTS, Ground, Windows, ground_of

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

    def with_efforts(self, factors: Array) -> Self:
        """With each harvest outside the reserves multiplied."""
        if (factors == 1).all():
            return self
        by_row = np.ones(self.reaction.shape[:2])
        by_row[0, self.harvests.rows] = factors
        return self.scaled("reaction", by_row)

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
    loss, onward = outflow_parts(model, mesh, side, means.diffusivity, means.current)
    return np.asarray(loss + np.maximum(onward, 0))


def outflow_parts(model: Model, mesh: Mesh, side: int, diffusivity: Array, current: Array) -> Array:
    """D γ and V·n apart, from the `Means` of D and V."""
    if model.openness == 0:
        return np.zeros((2, 0, len(mesh.areas)))
    start, end = mesh.ends(mesh.rim)
    triangle, k = np.divmod(mesh.rim, 3)
    lengths = mesh.lengths(mesh.rim)
    part = np.mean([evaluate(model.openness, start + x * (end - start)) for x in _ALONG], axis=0)
    speeds = np.zeros((2, len(model.species), 3, len(mesh.areas)))
    for s, kind in enumerate(model.species):
        gamma = np.minimum(
            kind.sides[side].boundary_loss * mesh.stretch(mesh.rim), _LETHAL / lengths
        )
        speeds[0, s, k, triangle] = part * diffusivity[s, triangle] * gamma
        if len(current):
            near = current[2 * s : 2 * s + 2, triangle]
            own = current_at(kind.sides[side], (start + end) / 2, near)
            speeds[1, s, k, triangle] = part * (own * mesh.normals(mesh.rim).T).sum(axis=0)
    return speeds.reshape(2, -1, len(mesh.areas))


class Averaged:
    """A problem on a mesh, on both sides of the fence. Another `model`, with other values of the
    keys, is averaged about the same points as the problem's own. Models that are given one
    `Averager` of the mesh share the means of their common maps."""

    def __init__(
        self, mesh: Mesh, problem: Problem, model: Model | None = None, over: Averager | None = None
    ) -> None:
        self._mesh, self._model, resolution = mesh, model or problem.model, problem.resolution
        self.reaction = reaction = Reaction.of(model := self._model)
        kind = Averager if model.course is None else Factoring
        self._over = over = over or kind(mesh.corners, problem.rough, resolution.automatic)
        self._sides = [side_means(model, reaction, k, over) for k in (0, 1)]
        self._windows: list[Windows | None] = [None, None]
        if ground := ground_of(mesh, problem):
            found = [self._narrowest(ground, problem, side) for side in (0, 1)]
            if some := found[0] or found[1]:
                self._windows = [own or Windows(*(x[:0] for x in some)) for own in found]
        self._within = [kind(own.shapes, True) if own else None for own in self._windows]

    def _narrowest(self, ground: Ground, problem: Problem, side: int) -> Windows | None:
        """A changing model keeps the windows of the moment at which animals mix least."""
        model, mixing = self._model, problem.resolution.mixing
        found = [ground.windows(model, self.reaction, side, self._sides[side], mixing)]
        for time in schedule_of(problem.model).moments[1:MOMENTS] if problem.model.course else ():
            means = side_means(now := model.at(time), self.reaction, side, self._over)
            found.append(ground.windows(now, self.reaction, side, means, mixing))
        return max(filter(None, found), key=lambda x: float(f"{x.apart.sum():.3g}"), default=None)

    def at(self, model: Model) -> "Averaged":
        """For the same model at another time."""
        other = copy(self)
        other._model = model
        other._sides = [side_means(model, self.reaction, k, self._over) for k in (0, 1)]
        return other

    def coefficients(self) -> MeshCoefficients:
        mesh, model, over, sides = self._mesh, self._model, self._over, self._sides
        corners = [
            Corners.of(
                mesh,
                model,
                self.reaction,
                k,
                sides[k],
                self._windows[k],
                self._within[k],
                over.exact,
            )
            for k in (0, 1)
        ]
        stacked = [
            np.array(both) for parts in (sides, corners) for both in zip(*parts, strict=True)
        ]
        conductivity, degrees = np.zeros((2, 0, len(mesh.areas))), self.reaction.degrees
        if any(self._is_uneven(one) for kind in model.species for one in kind.sides):
            conductivity = np.array(
                [[over.conductivity(x.sides[k]) for x in model.species] for k in (0, 1)]
            )
        geometry = geometry_of(mesh, len(model.species), model.drifts)
        return MeshCoefficients(
            *geometry,
            *map(np.ascontiguousarray, stacked),
            conductivity=conductivity,
            outflow=np.array([outflow_speeds(model, mesh, *side) for side in enumerate(sides)]),
            harvests=self.reaction.harvests,
            pairs=np.array(model.taxis_pairs, dtype=np.int64).reshape(-1, 2),
            degrees=degrees if conductivity.size else degrees[:0],
        )

    def _is_uneven(self, traits: Traits) -> bool:
        if "preference" in traits.changes:
            return callable(traits.preference)
        if isinstance(preference := traits.preference, Smooth):
            return self._over.exact or bool(bounds(preference, self._over.corners).doubt.any())
        return is_map(preference)

    def with_terms(
        self, mesh_data: MeshCoefficients, model: Model, reaction: Reaction
    ) -> MeshCoefficients:
        """With the terms of a model that differs in nothing else, over the same windows."""
        rows, corners = [], []
        for side, (windows, within) in enumerate(zip(self._windows, self._within, strict=True)):
            preference = mesh_data.preference[side]
            rows.append(self._over.reactions(model, reaction, side, preference))
            if windows and within:
                means = self._sides[side]._replace(reaction=rows[-1], preference=preference)
                found = window_reactions(model, reaction, side, means, windows, within)
                corners.append(in_rows(found[0]))
        at_corners = np.array(corners) if corners else mesh_data.corner_reaction
        return mesh_data._replace(reaction=np.array(rows), corner_reaction=at_corners)
