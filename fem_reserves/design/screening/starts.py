"""Where the direct solve starts when every design of one size is solved in turn.

A triangle has one of three roles in a design: 0 outside, 1 in a chosen unit, and 2 in any other
reserve. Densities are at the corners of triangles, as (species, triangles, 3).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_reserves.design.common_mesh import CommonMesh
from fem_reserves.design.equations import SharedEquations
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fields import Fields, probe
from fem_reserves.solvers.longrun.direct import GENTLER, stable_state

SINGLES_BYTES = 1e8
"""The most memory that the states of the units alone may take."""


@dataclass(frozen=True, eq=False)
class Start:
    """`densities` are the typical ones in each role, and `rate` is that of a typical approach to a
    steady state. The direct solve stops when its relative change is `tolerance`; what is left is
    far smaller. `singles`, if known, are the steady states with no unit and with each one alone."""

    densities: Array
    rate: float
    tolerance: float
    singles: Array | None = None

    @property
    def span(self) -> float:
        """The first pseudo-step."""
        return 0.5 / self.rate

    def guesses(self, places: Array, roles: Array) -> Array:
        """For each design, given the places of its units among the `singles`, and its roles."""
        roles, shape = roles[:, None], self.densities.shape[1:3]
        rows = roles * np.prod(shape) + np.arange(np.prod(shape)).reshape(shape)
        typical = self.densities.reshape(-1, 3).take(rows, axis=0)
        if self.singles is None:
            return typical
        # Units that lie apart hardly affect each other, so the changes that they make add up.
        summed = self.singles[places].sum(axis=1) - (places.shape[1] - 1) * self.singles[0]
        return np.where(roles[..., None] == 1, typical, _unless_depleted(summed, typical))

    def guesses_on(self, equations: SharedEquations, designs: Array) -> Array:
        """The same, given rows of units."""
        found = self.guesses(equations.places(designs), roles_of(equations, designs))
        return np.ascontiguousarray(found)

    def guess_for(
        self, equations: SharedEquations, cells: Array, discrete: DiscreteProblem
    ) -> Array:
        """One design's, as a vector of the unknowns of its `discrete` problem."""
        guess, nodes = np.empty(discrete.size), discrete.nodes
        guess[nodes.dofs[:, nodes.cells]] = self.guesses_on(equations, cells[None])[0]
        return guess

    def solve(
        self, equations: SharedEquations, cells: Array, discrete: DiscreteProblem
    ) -> Array | None:
        """One design's stable steady state, or None if it needs a march."""
        guess = self.guess_for(equations, cells, discrete)
        state = stable_state(discrete, guess, self.span, self.tolerance, self.rate)
        if state is not None:
            return state
        # The guess itself may lack a population, so each species is raised to at least its mean.
        shares, species = discrete.nodes.shares, discrete.nodes.species
        means = np.bincount(species, shares * guess) / np.bincount(species, shares)
        guess = np.maximum(guess, means[species])
        return stable_state(discrete, guess, self.span / GENTLER, self.tolerance, self.rate)

    def superposing(self, singles: Array, unit: Array) -> Self:
        """`unit` has the place of each triangle's unit among the `singles`."""
        outside, chosen, other = self.densities
        alone = singles[unit, :, np.arange(len(unit))].swapaxes(0, 1)
        densities = np.array([outside, _unless_depleted(alone, chosen), other])
        return replace(self, densities=densities, singles=singles)

    def corrected(self, bare: Array) -> Self:
        """For a start that was `moved`, given the steady state with no unit on the new mesh. Most
        of the old mesh's error is common to all designs. It may even have lost the population of
        a small reserve, which every design would then have to find again by a second solve."""
        densities, singles = self.densities.copy(), self.singles
        densities[::2] = _unless_depleted(densities[::2], bare)
        if singles is not None:
            singles = _unless_depleted(singles + (bare - singles[0]), singles)
        return replace(self, densities=densities, singles=singles)


def roles_of(equations: SharedEquations, designs: Array) -> Array:
    regions = equations.regions(designs)
    return (regions > 0).astype(np.int64) + (regions > len(equations.usable))


def _unless_depleted(guess: Array, usual: Array) -> Array:
    """Two units together may hold a population that neither holds alone. A solve that started
    without it, or under its Allee threshold, would never find it."""
    return np.where(guess < usual / 2, usual, guess)


def typical_start(states: Array, roles: Array, rate: float) -> Start:
    """Each triangle's median over the designs in which it had each role. Where it never had one,
    the mean of the triangles that did. Designs without the focal species are left out."""
    alive, densities = states[:, 0].max(axis=(1, 2))[:, None] > 0, []
    for role in range(3):
        others = np.broadcast_to(~((roles == role) & alive)[:, None, :, None], states.shape)
        median = np.ma.median(np.ma.array(states, mask=others), axis=0)
        overall = median.mean(axis=(1, 2), keepdims=True).filled(0.0)
        densities.append(np.where(np.ma.getmaskarray(median), overall, median.data))
    return Start(np.array(densities), rate, tolerance=1e-3)


def moved(start: Start, old: CommonMesh, new: CommonMesh) -> Start:
    """The same on a finer mesh, which deserves more digits."""
    corners = old.mesh.points[old.mesh.triangles].reshape(-1, 2)
    values = start.densities.reshape(1, -1, len(corners))
    cells, anywhere = np.arange(len(corners)).reshape(-1, 3), np.zeros(len(corners) // 3, bool)
    fields = Fields(corners, cells, anywhere, np.zeros((0, 2, 2)), np.zeros(1), values)
    points = 0.99 * new.mesh.points[new.mesh.triangles] + 0.01 * new.mesh.centroids[:, None]
    matrix, _ = probe(fields, points.reshape(-1, 2), np.zeros(points.size // 2, bool))

    def interpolated(own: Array) -> Array:
        found = abs(matrix @ own.reshape(-1, len(corners)).T).T
        return np.ascontiguousarray(found.reshape(*own.shape[:2], -1, 3))

    singles = start.singles
    if singles is not None:
        fits = singles.nbytes * len(new.unit) / len(old.unit) <= SINGLES_BYTES
        singles = interpolated(singles) if fits else None
    return Start(interpolated(start.densities), start.rate, tolerance=1e-5, singles=singles)
