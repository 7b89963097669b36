"""Derivatives of a steady state's outcomes, all from one factorisation of the adjoint."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fem_reserves.geometry.mesh import following
from fem_reserves.model.description import Model
from fem_reserves.model.fence import exchange
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.coefficients import Averaged, MeshCoefficients, laws_of
from fem_reserves.solvers.fem.measures import recovered_parts
from fem_reserves.solvers.fem.setup import efforts, preferences
from fem_reserves.solvers.longrun.adjoint import adjoints
from fem_reserves.solvers.longrun.solve import MeshedProblem


class Derivatives:
    """Every result has the `outcomes` on its first axis, which are among `Names.outcomes`."""

    def __init__(self, posed: MeshedProblem, state: Array, outcomes: Sequence[str]) -> None:
        self._problem, self._discrete, self._state = posed.lasting, posed.discrete, state
        self._mesh, self._w = posed.problem.mesh, posed.discrete.at_corners(state)
        self._is_area = np.array([name == AREA for name in outcomes])
        discrete, inside = posed.discrete, self._mesh.inside[:, None]
        self._coefficients = self._by_corner(discrete.mesh_data)
        harvests = discrete.reaction.harvests
        self._yields = [list(outcomes).index(name) for name in discrete.names.yields]
        parts = {"total": inside | ~inside, "reserve": inside, "outside": ~inside}
        slopes = np.zeros((len(outcomes), *self._w.shape))
        for slope, outcome in zip(slopes, outcomes, strict=True):
            species, _, part = outcome.rpartition("_")
            if outcome == AREA:
                slope[0] = self._recovery * ~inside
            elif part == "yield":
                k = discrete.names.harvested.index(species)
                slope[harvests.species[k]] = -self._coefficients[harvests.rows[k]] / 3
            elif species in discrete.names.species:
                slope[discrete.names.species.index(species)] = parts[part] / 3
        places = discrete.nodes.dofs[:, discrete.nodes.cells].ravel()
        slopes *= self._mesh.areas[:, None]
        self._adjoints = adjoints(
            discrete, state, np.array([np.bincount(places, x.ravel()) for x in slopes])
        )
        self._at_corners = np.array(list(map(discrete.at_corners, self._adjoints)))

    @cached_property
    def _recovery(self) -> Array:
        """The derivative of each triangle's recovered part by the focal species at its corners."""
        level, focal, apart = self._discrete.level, self._w[0], self._discrete.nodes.apart
        # Corners that stand apart cross the level one by one, so they need a longer step.
        steps = 1e-5 * np.ptp(focal, axis=1) + level * (1e-12 + 0.02 * apart.sum(axis=0))
        high, low = (
            [self._parts(focal + x * steps[:, None] * unit) for unit in np.eye(3)] for x in (1, -1)
        )
        slopes = np.subtract(high, low).T / (2 * steps[:, None])
        return np.where(
            (np.ptp(focal, axis=1) > 1e-9 * level)[:, None] & np.isfinite(slopes), slopes, 0
        )

    def _parts(self, focal: Array, factor: float = 1.0) -> Array:
        """The recovered part of each triangle, with the level multiplied."""
        return recovered_parts(self._discrete.nodes, focal.copy(), factor * self._discrete.level)

    @property
    def area_is_smooth(self) -> bool:
        """Whether the recovered area changes alike as the threshold moves a thousandth up and down.
        On a plateau at the threshold it leaps instead."""
        outside = ~self._mesh.inside
        areas = self._mesh.areas[outside]
        low, own, high = (self._parts(self._w[0], x)[outside] @ areas for x in (0.999, 1, 1.001))
        return bool(abs(low - 2 * own + high) <= 0.3 * (low - high) + 1e-6 * areas.sum())

    def _effect(self, rates: Array) -> Array:
        """How much each outcome rises if these rates are added at the triangles' corners, as
        (outcomes, triangles)."""
        return np.einsum("ostk,stk->ot", self._at_corners, rates) * self._mesh.areas / 3

    @property
    def by_growth(self) -> Array:
        """The derivatives by the focal species' per-capita rate of growth on each triangle."""
        return self._effect(self._w * (np.arange(len(self._w)) == 0)[:, None, None])

    @property
    def by_leak(self) -> Array:
        """The derivatives by the focal species' gamma_out on each segment of the fence, as
        (outcomes, segments)."""
        mesh, (inner, outer), laws = self._mesh, self._mesh.fence, self._discrete.laws
        law, D = mesh.region[inner // 3] - 1, self._discrete.mesh_data.diffusivity[1, 0, inner // 3]
        w, adjoint = self._w[0].ravel(), self._at_corners[:, 0].reshape(len(self._adjoints), -1)
        found = np.zeros((len(adjoint), len(inner)))
        for near, far in ((inner, following(outer)), (following(inner), outer)):
            reserve, outside = exchange(D * w[near], 0.0, laws.survival[0, law])
            found += adjoint[:, near] * reserve + adjoint[:, far] * outside
        return found * mesh.real_lengths(inner) / 2 * (1 - laws.open[0, law])

    def _averaged(self, model: Model) -> MeshCoefficients:
        return Averaged(self._mesh, self._problem, model).coefficients()

    def _by_corner(self, mesh_data: MeshCoefficients) -> Array:
        """The coefficients that `number` averages at the nodes, as (rows, triangles, 3)."""
        discrete, inside = self._discrete, self._mesh.inside
        found = mesh_data.own_corners("reaction", inside).copy()
        factors = efforts(mesh_data, discrete.region)
        found[mesh_data.harvests.rows] *= np.where(inside, 1, factors[:, None])[..., None]
        if len(mesh_data.degrees):
            means = discrete.at_corners(preferences(mesh_data, discrete.nodes))
            ratios = mesh_data.own_corners("preference", inside) / means
            found *= np.exp(np.tensordot(mesh_data.degrees, np.log(ratios), 1))
        return found

    def _rates(self, coefficients: Array) -> Array:
        w = self._w.reshape(len(self._w), -1)
        return (
            self._discrete.reaction.rates(w, coefficients.reshape(len(coefficients), w.shape[1]))
            .at(w)
            .reshape(self._w.shape)
        )

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        """The rates at the corners, and the residual."""
        return self._rates(self._coefficients), self._discrete.residual(self._state)

    def by_triangle(self, model: Model) -> Array:
        """What a slightly different model's reactions gain, as (outcomes, triangles)."""
        return self._by_triangle(self._averaged(model))

    def _by_triangle(self, mesh_data: MeshCoefficients) -> Array:
        coefficients = self._by_corner(mesh_data)
        found = self._effect(self._rates(coefficients) - self._own[0])
        catches = self._discrete.reaction.catches(self._w, coefficients - self._coefficients)
        found[self._yields] += catches.mean(axis=2) * self._mesh.areas
        return found

    def gains(self, model: Model) -> Array:
        """What a slightly different model gains by its coefficients outside the reserves, and by
        those inside and on the fence, as (2, outcomes)."""
        own, mesh_data, inside = self._discrete, self._discrete.mesh_data, self._mesh.inside
        other, found = self._averaged(model), np.zeros((2, len(self._adjoints)))
        laws = laws_of([kind.fences for kind in model.species])
        reactions = self._by_triangle(other)
        for side, mask in enumerate((~inside, inside)):
            found[side] = reactions @ mask
            perturbed = mesh_data.perturbed(other, inside, side)
            fences = laws if side else own.laws
            if perturbed is not mesh_data or not all(map(np.array_equal, fences, own.laws)):
                residual = own.residual_on(perturbed, fences, self._state)
                found[side] -= self._adjoints @ (residual - self._own[1])
        edge = (
            ((self._recovery * self._w[0]).sum(axis=1) * ~inside)
            @ self._mesh.areas
            / (own.level or 1)
        )
        found[0, self._is_area] -= edge * (model.recovery_level - own.level)
        if mesh_data.grades.size and other.grades.size:  # The preference shares out the density.
            nodes = own.nodes._replace(
                preference=preferences(other, own.nodes), grades=other.grades[0]
            )
            change = recovered_parts(nodes, self._w[0].copy(), own.level) - self._parts(self._w[0])
            found[0, self._is_area] += (change * ~inside) @ self._mesh.areas
        return found
