"""A changing model on a mesh: all that the designs on that mesh share."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np

from fem_reserves.geometry.mesh import Mesh
from fem_reserves.model.course import Changing, Pulse
from fem_reserves.model.description import Model, Smooth
from fem_reserves.model.fence import Fence
from fem_reserves.model.formula import names_in
from fem_reserves.model.reaction import Reaction
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.kept import Kept
from fem_reserves.scenario.series import Formula
from fem_reserves.solvers.changing.pieces import Interpolant, Piece
from fem_reserves.solvers.changing.pulses import overlaps, with_pulses_as_terms
from fem_reserves.solvers.changing.schedule import Mark, marks_of
from fem_reserves.solvers.fem.coefficients import (
    BY_TRIANGLE,
    Averaged,
    Laws,
    MeshCoefficients,
    outflow_parts,
)

_BYTES = 48e6
"""Of the snapshots that are kept for the next period, or the next design."""
_REACTIONS = ("reaction", "corner_reaction")
_OF_TRANSPORT = tuple(x for x in BY_TRIANGLE if not x.endswith(("initial", "reaction", "apart")))


class Patterns:
    """The rows of a model's coefficients that hold its moving patterns, at some points."""

    def __init__(self, model: Model, reaction: Reaction, points: Array, inside: Array) -> None:
        trees = [reaction.trees(side) for side in (0, 1)]
        self.rows = [
            row
            for row, both in enumerate(zip(*trees, strict=True))
            if any(tree[0] == "name" and tree[1] in model.moving for tree in both)
        ]
        self._size, self._parts = len(points), list[tuple[int, Any, Formula, dict[int, Array]]]()
        for side in (0, 1) if self.rows else ():
            (own,) = np.nonzero(inside == side)
            for k, row in enumerate(self.rows if len(own) else ()):
                if isinstance(field := model.changes[side].get(trees[side][row][1]), Formula):
                    inputs = field.formula.inputs.values()
                    fixed = {id(x): x(points[own]) for x in inputs if callable(x)}
                    self._parts.append((k, own, field, fixed))

    def at(self, time: float) -> Array:
        """As (rows, points). A row is 1 on a side of the fence where its product is absent."""
        found = np.ones((len(self.rows), self._size))
        for k, own, field, fixed in self._parts:
            inputs = {
                name: x.at(time) if isinstance(x, Changing) else x
                for name, x in field.formula.inputs.items()
            }
            formula = replace(field.formula, inputs=inputs)
            found[k, own] = formula.value(lambda x, fixed=fixed: fixed[id(x)])  # type: ignore[misc]
        return found


def signs_of(reaction: Reaction, model: Model) -> list[int]:
    """The rows that hold the sign of a divisor at the start, and so must not change."""
    trees = zip(reaction.trees(0), reaction.trees(1), strict=True)
    species = set(model.names.species)
    return [row for row, both in enumerate(trees) if any(species & names_in(x) for x in both)]


class Timeline:
    """`fences` has each species' around each reserve, in the order of the `Laws`."""

    def __init__(
        self, mesh: Mesh, model: Model, averaged: Averaged, first: MeshCoefficients
    ) -> None:
        assert model.course is not None
        self.mesh, self.model, self.course, self._averaged = mesh, model, model.course, averaged
        self.fences: Sequence[Sequence[Fence]] = ()
        self.at_the_start, self.transports = first, model.transport_changes
        size = partial(_bytes, BY_TRIANGLE if self.transports else _REACTIONS)
        self._snapshots = Kept[MeshCoefficients](_BYTES, size, latest=1)
        self._pulses = Kept[tuple[Reaction, MeshCoefficients]](_BYTES / 4, _pulse_bytes)
        self._covers = Kept[Array](_BYTES / 4, _nbytes, latest=8)

    def serve_one_design(self) -> None:
        """No snapshot is then worth keeping."""
        self._snapshots = Kept[MeshCoefficients](0, lambda _: 1, latest=1)

    def with_fences(self, fences: Sequence[Sequence[Fence]]) -> Self:
        other = copy(self)
        other.fences = fences if any(law.changes for own in fences for law in own) else ()
        other.transports = self.transports or bool(other.fences)
        return other

    def keeping(self, keep: Callable[[Pulse], bool]) -> Self:
        """With only some of the events."""
        return self._with(list(filter(keep, self.course.pulses)))

    def adding(self, pulses: Sequence[Pulse]) -> Self:
        """With further events, which add animals."""
        return self._with([*self.course.pulses, *pulses])

    def _with(self, pulses: Sequence[Pulse]) -> Self:
        other = copy(self)
        other.course = self.course.keeping(pulses)
        return other

    def marks(self, start: float, resumed: bool = False) -> Iterator[Mark]:
        """If `resumed`, the pulses at the start have happened already."""
        marks = marks_of(self.model, start, self.course.pulses)
        return chain([next(marks)._replace(pulses=())], marks) if resumed else marks

    def snapshot(self, time: float) -> MeshCoefficients:
        """The moving patterns are left as they are at the start."""

        def averaged() -> MeshCoefficients:
            model = self.model.at(time, held=self.model.moving)
            if any(side.changes for kind in model.species for side in kind.sides):
                return self._averaged.at(model).coefficients()
            return self._averaged.with_terms(self.at_the_start, model, self._averaged.reaction)

        return self._snapshots.get(time, averaged)

    def transport(self, piece: Piece, snapshots: list[MeshCoefficients]) -> dict[str, Interpolant]:
        """The fields of `MeshCoefficients` that it depends on. The `outflow` has its two parts,
        since the current counts only while it leads out."""
        values = {name: [getattr(one, name) for one in snapshots] for name in _OF_TRANSPORT}
        values["outflow"] = list(map(self._outflow, piece.times, snapshots))
        return {name: Interpolant(piece, own) for name, own in values.items()}

    def _outflow(self, time: float, snapshot: MeshCoefficients) -> Array:
        now, D, current = self._formulas_at(time), snapshot.diffusivity, snapshot.current
        return np.stack(
            [outflow_parts(now, self.mesh, k, D[k], current[k]) for k in (0, 1)], axis=1
        )

    def _formulas_at(self, time: float) -> Model:
        """Only a current that is a formula is read on the outline itself, so no map is needed."""
        currents = (part for x in self.model.species for side in x.sides for part in side.current)
        return self.model.at(time) if any(isinstance(x, Smooth) for x in currents) else self.model

    def laws(self, laws: Laws, time: float) -> Laws:
        """With the values that the changing ones have at a time."""
        if not self.fences:
            return laws
        columns, values = {k: x.copy() for k, x in laws._asdict().items()}, dict[Changing, float]()
        for s, own in enumerate(self.fences):
            for k, law in enumerate(own):
                for name, field in law.changes:
                    if field not in values:
                        values[field] = field.at(time)
                    columns[name][s, k] = values[field]
        return Laws(**columns)

    def of_pulse(self, pulse: Pulse, time: float) -> tuple[Reaction, MeshCoefficients]:
        """The reaction whose rate is what its formula adds, and the coefficients of that."""

        def averaged() -> tuple[Reaction, MeshCoefficients]:
            model = with_pulses_as_terms(self.model.at(time), [pulse], alone=True)
            reaction, own = Reaction.of(model), self.snapshot(time) if liked else self.at_the_start
            degrees = reaction.degrees if own.conductivity.size else reaction.degrees[:0]
            own = own._replace(harvests=reaction.harvests, degrees=degrees)
            return reaction, self._averaged.with_terms(own, model, reaction)

        liked = any("preference" in side.changes for x in self.model.species for side in x.sides)
        read = set().union(*map(names_in, pulse.becomes))
        changes = liked or any(read & own.keys() for own in self.model.changes)
        return self._pulses.get((pulse.key, time if changes else None), averaged)

    def cover(self, pulse: Pulse) -> Array:
        """As (triangles, 3): the integral of each corner's function over the pulse's place."""

        def integrated() -> Array:
            corners, found = self.mesh.corners, np.zeros(self.mesh.triangles.shape)
            met, areas, centres = overlaps(pulse.place, corners)
            offsets = centres - corners[met].mean(axis=1)
            weights = 1 / 3 + np.einsum("tka,ta->tk", self.at_the_start.gradient[met], offsets)
            found[met] = areas[:, None] * np.maximum(weights, 0)
            return found

        return self._covers.get(pulse.key, integrated)


class PartOfTimeline(Timeline):
    """On the `triangles` of another's mesh, which may repeat. `restrict` takes the coefficients
    to those."""

    def __init__(
        self,
        whole: Timeline,
        triangles: Array,
        restrict: Callable[[MeshCoefficients], MeshCoefficients],
    ) -> None:
        vars(self).update(vars(whole))
        self._whole, self._triangles, self._restrict = whole, triangles, restrict
        self.mesh = Mesh(whole.mesh.points, whole.mesh.triangles[triangles], 0 * triangles)
        self.at_the_start = restrict(whole.at_the_start)

    def snapshot(self, time: float) -> MeshCoefficients:
        return self._restrict(self._whole.snapshot(time))

    def _outflow(self, time: float, snapshot: MeshCoefficients) -> Array:
        return self._whole._outflow(time, self._whole.snapshot(time))[..., self._triangles]

    def of_pulse(self, pulse: Pulse, time: float) -> tuple[Reaction, MeshCoefficients]:
        reaction, mesh_data = self._whole.of_pulse(pulse, time)
        return reaction, self._restrict(mesh_data)

    def cover(self, pulse: Pulse) -> Array:
        return self._whole.cover(pulse)[self._triangles]


def _nbytes(values: Array) -> int:
    return int(values.nbytes)


def _bytes(names: Sequence[str], mesh_data: MeshCoefficients) -> int:
    return sum(getattr(mesh_data, name).nbytes for name in names)


def _pulse_bytes(found: tuple[Reaction, MeshCoefficients]) -> int:
    return int(found[1].reaction.nbytes + found[1].corner_reaction.nbytes)
