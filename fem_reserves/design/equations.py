"""The discrete equations of every design, on one mesh that all designs share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.edge_layers import with_layers
from fem_reserves.design.goals import NEGLIGIBLE
from fem_reserves.geometry.mesh import components
from fem_reserves.model.outcomes import Names
from fem_reserves.model.release import Release
from fem_reserves.model.viability import local_equilibrium
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.options import Options
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.coefficients import Laws, MeshCoefficients, laws_of
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.kinetics import Kinetics, mesh_coefficients

_EXTINCT = 1e-3
"""A species has died out where it has less than this part of its stock."""


def without_history(landscape: Landscape, cells: Sequence[int], focal_alone: bool) -> Problem:
    """A design's problem from t = 0 to `design.horizon`, with every reserve open from the start."""
    problem = landscape.design_problem(cells)
    problem = replace(problem, layout=replace(problem.layout, since=(), grounds=()))
    horizon = landscape.scenario.design.horizon
    problem = problem.retimed(start=0.0, from_steady=False, end=horizon, save_every=horizon)
    return problem.focal_alone() if focal_alone else problem


@dataclass(frozen=True, eq=False)
class SharedEquations:
    """The coefficients on both sides of the fence, so that a design only has to say which
    triangles are reserved. It holds no file, so it can be sent to a cluster.

    `usable` are the units that the mesh follows. `unit` and `existing` are those of `CommonMesh`.
    A design is given as some of the `options`. If those have sites, it has so many `animals` to
    `release`.
    """

    mesh_data: MeshCoefficients
    kinetics: Kinetics
    laws: Laws
    usable: Array
    unit: Array
    existing: Array
    options: Options
    release: Release | None
    animals: float

    @classmethod
    def of(cls, landscape: Landscape, common: CommonMesh, focal_alone: bool) -> Self:
        problem = without_history(landscape, common.usable[:1].tolist(), focal_alone)
        mesh_data, kinetics = mesh_coefficients(common.mesh, problem)
        fences = [
            [landscape.fence(species.name, reserve) for reserve in common.reserves]
            for species in problem.species
        ]
        laws, kinetics = laws_of(fences), kinetics.with_fences(fences)
        if problem.resolution.automatic and not any(law.changes for own in fences for law in own):
            laws = with_layers(laws, common, mesh_data, kinetics.reaction)
        animals = landscape.scenario.release.animals or 0.0
        choices = landscape.options, landscape.sites.release if animals else None, animals
        return cls(mesh_data, kinetics, laws, common.usable, common.unit, common.existing, *choices)

    @property
    def names(self) -> Names:
        return self.kinetics.names

    @property
    def triangles(self) -> int:
        return len(self.unit)

    @property
    def negligible(self) -> float:
        """An amount of the focal species that is too small to mean anything."""
        initial = float((self.mesh_data.initial[:, 0] @ self.mesh_data.areas).max())
        return NEGLIGIBLE * (initial or self._added.sum())

    @property
    def _added(self) -> Array:
        """How many of each species the events and the release add, if each happens once."""
        timeline, found = self.kinetics.timeline, np.zeros(len(self.names.species))
        for pulse in timeline.course.pulses if timeline else ():
            found[pulse.species] += pulse.added
        found[self.release.species if self.release else 0] += self.animals
        return found

    def leakier(self, ratio: float) -> Self:
        """With every gamma of the focal species' fences multiplied."""
        laws, scale = self.laws, np.ones((len(self.laws.open), 1))
        scale[0] = ratio
        laws = laws._replace(gamma_out=scale * laws.gamma_out, gamma_in=scale * laws.gamma_in)
        return replace(self, laws=laws)

    def unfenced(self) -> Self:
        """With every fence open to the focal species."""
        opened = self.laws.open.copy()
        opened[0] = 1
        return replace(self, laws=self.laws._replace(open=opened))

    def places(self, cells: Array) -> Array:
        """The numbers that these units have in `unit`."""
        return 1 + np.searchsorted(self.usable, cells)

    def regions(self, designs: Array) -> Array:
        """For each row of units, the reserve that each triangle is in, or 0."""
        chosen = np.zeros((len(designs), len(self.usable) + 1), dtype=bool)
        np.put_along_axis(chosen, self.places(designs), True, axis=1)
        return np.ascontiguousarray(np.where(chosen[:, self.unit], self.unit, self.existing))

    def region(self, chosen: Array) -> Array:
        """The same for one design, given as marks on the options."""
        return self.regions(self.options.units_of(np.flatnonzero(chosen))[None])[0]

    def stages(self, cells: Array) -> Array:
        """The stage at which a design buys each triangle, or −1."""
        (units, stages), found = self.options.bought(cells), np.full(len(self.usable) + 1, -1)
        found[self.places(units)] = stages
        return found[self.unit]

    def kinetics_of(self, cells: Array) -> Kinetics:
        """With a design's releases."""
        if self.release is None:
            return self.kinetics
        sites = self.options.sites_of(cells).tolist()
        return self.kinetics.adding(self.release.pulses(sites, self.animals))

    def discrete(self, cells: Array) -> DiscreteProblem:
        """With every reserve open."""
        region = self.regions(self.options.units_of(cells)[None])[0]
        return DiscreteProblem(self.mesh_data, self.kinetics_of(cells), self.laws, region)

    @cached_property
    def _founded(self) -> tuple[Array, Array]:
        """Densities that a few animals might have, on each side of the fence; and where the
        reactions alone lead from those."""
        initial, kinetics = self.mesh_data.initial, self.kinetics
        usual = 0.1 * initial.max(axis=(0, 2))
        usual = np.where((usual == 0) & (self._added > 0), kinetics.viability.foothold, usual)
        start = np.where(initial > 0, initial, usual[:, None])
        sides = zip(self.mesh_data.reaction, start, strict=True)
        return start, np.array([local_equilibrium(kinetics.reaction, *side) for side in sides])

    @property
    def carrying(self) -> Array:
        """The densities that each triangle would come to by itself, in the shape of `stocks`."""
        return self._founded[1]

    @cached_property
    def stocks(self) -> Array:
        """Densities from which to seek a steady state, as (outside or inside, species, triangles).

        Outside they are the initial densities. In a reserve, a species that lasts has the density
        to which its reactions alone would lead. So has a life stage that starts empty, on both
        sides.
        """
        initial, (start, ends) = self.mesh_data.initial, self._founded
        taken = (ends > _EXTINCT * start) & (np.array([False, True])[:, None, None] | (start == 0))
        return np.where(taken, ends, initial)

    @property
    def capacity(self) -> Array:
        """How much of the focal species each triangle could hold as a reserve, or 0 if it is one
        already."""
        return self.stocks[1, 0] * self.mesh_data.areas * (self.existing == 0)

    def stocked(self, inside: Array, among: Array | slice = slice(None)) -> Array:
        """The stocks of the triangles `among`, each for the side of the fence that it is on."""
        return np.where(inside, self.stocks[1][:, among], self.stocks[0][:, among])

    def restocked(self, before: Array, inside: Array, renewed: Array, among: Array) -> Array:
        """The densities `before`, with stocks for each species and triangle that is `renewed`."""
        return np.where(renewed[..., None], self.stocked(inside, among)[..., None], before)

    def emptied(self, chosen: Array, densities: Array) -> tuple[Array, Array]:
        """Each triangle's connected region, and where a species has died out in the whole of one.
        After a change it may live there, but a solve that starts with none would find none."""
        inside, facing = self.region(chosen) > 0, self.mesh_data.facing
        (sides,) = np.nonzero(facing >= 0)
        first, second = sides // 3, facing[sides] // 3
        same = inside[first] == inside[second]
        part = components(len(inside), first[same], second[same])
        alive = densities[..., 0] > _EXTINCT * self.stocked(inside)
        return part, np.array([np.bincount(part, own)[part] == 0 for own in alive])
