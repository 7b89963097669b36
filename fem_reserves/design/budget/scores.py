"""The **scores** of a design, which are the goal and then each outcome of `design.at_least`, as
sums over the nodes of a mesh. That is how their gains are estimated."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from fem_reserves.design.budget.patches import Patches
from fem_reserves.design.objective import TIE_BREAK
from fem_reserves.design.solver import DesignSolver
from fem_reserves.model.harvest import effort_factor
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.coefficients import MeshCoefficients
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.setup import efforts

_SMOOTHING = 0.1
"""For estimates, ground recovers gradually over this fraction of the threshold."""


class Estimates(NamedTuple):
    """For each move: its gain in each score, as (scores, moves), and the focal species in what it
    reserves, as a part of the capacity."""

    gains: Array
    stocked: Array

    @property
    def gain(self) -> Array:
        """In the goal."""
        return self.gains[0]


class Scores(NamedTuple):
    """`weights` are each score's derivatives by the measures. Ground recovers at the `level`."""

    weights: Array
    level: float

    @classmethod
    def about(cls, solver: DesignSolver, measures: Array) -> Self:
        """A formula may have no slope at 0, so an amount that is missing is taken as a trace."""
        objective = solver.objective
        about = np.maximum(np.nan_to_num(measures), solver.equations.negligible or 1e-12)
        steps = 1e-4 * np.maximum(about, 1e-3 * about.max())
        lower = np.minimum(steps, about / 2)
        with np.errstate(all="ignore"):
            slopes = [
                (objective.scores(about + up) - objective.scores(about - down)) / (up + down).sum()
                for up, down in zip(np.diag(steps), np.diag(lower), strict=True)
            ]
        weights = np.nan_to_num(np.transpose(slopes), posinf=0.0, neginf=0.0)
        if objective.goal.name == AREA:
            weights[0, :2] = TIE_BREAK / objective.level
        return cls(weights, objective.level)

    def _of_an_animal(self, discrete: DiscreteProblem) -> Array:
        """As (scores, species, nodes), but for the recovered area."""
        nodes, harvests = discrete.nodes, discrete.nodes.harvests
        worth = self.weights[:, 2 * np.arange(discrete.count)[:, None] + ~nodes.inside]
        for k, (s, row) in enumerate(zip(harvests.species, harvests.rows, strict=True)):
            worth[:, s] -= self.of_yield(k, len(harvests.rows))[:, None] * nodes.coefficients[row]
        return np.asarray(worth)

    def of_yield(self, harvest: int, count: int) -> Array:
        return self.weights[:, harvest - 1 - count]

    def _recovered(self, discrete: DiscreteProblem, w: Array) -> Array:
        focal = w[discrete.nodes.dofs[0]]
        return np.asarray(expit((focal / self.level - 1) * 4 / _SMOOTHING) * ~discrete.nodes.inside)

    def at_nodes(self, discrete: DiscreteProblem, w: Array) -> Array:
        """What each contributes, as (scores, nodes)."""
        found = (self._of_an_animal(discrete) * w[discrete.nodes.dofs]).sum(axis=1)
        if self.weights[:, -1].any():
            found += self.weights[:, -1:] * self._recovered(discrete, w)
        return np.asarray(found * discrete.nodes.mass)

    def slopes(self, discrete: DiscreteProblem, w: Array) -> Array:
        """Their derivatives by a state, as (scores, unknowns)."""
        worth, nodes = self._of_an_animal(discrete), discrete.nodes
        if self.weights[:, -1].any():
            part = self._recovered(discrete, w)
            worth[:, 0] += self.weights[:, -1:] * part * (1 - part) * 4 / _SMOOTHING / self.level
        return np.array([np.bincount(nodes.dofs.ravel(), x.ravel()) for x in worth * nodes.mass])

    def of_effort(
        self, discrete: DiscreteProblem, w: Array, adjoint: Array, counts: float
    ) -> Array:
        """What each harvest's catch outside the reserves is worth, as (harvests, scores). An
        animal that is caught is lost to the landscape, and gained by a yield that `counts` so
        much."""
        nodes, harvests = discrete.nodes, discrete.nodes.harvests
        found = np.zeros((len(harvests.rows), len(self.weights)))
        for k, (s, row) in enumerate(zip(harvests.species, harvests.rows, strict=True)):
            catch = -nodes.coefficients[row] * w[nodes.dofs[s]] * nodes.mass * ~nodes.inside
            gained = counts * self.of_yield(k, len(found))[:, None]
            found[k] = (gained - adjoint[:, nodes.dofs[s]]) @ catch
        return found


def by_displacement(
    mesh_data: MeshCoefficients, region: Array, prices: Array, patches: Patches, closed: Array
) -> Array:
    """What each move gains by the effort that it displaces onto all the open ground. `prices` are
    `Scores.of_effort`. `closed` is 1 on the patches' triangles that become reserves, and −1 on
    those that cease to be."""
    gains, inside = np.zeros((prices.shape[1], patches.patch[-1] + 1)), region > 0
    present = efforts(mesh_data, region)
    for k, (_, row, displaced) in enumerate(zip(*mesh_data.harvests, strict=True)):
        if not displaced:
            continue
        outside, reserve = mesh_data.reaction[:, row] * mesh_data.areas
        shut_out, left_open = (outside - reserve) @ inside, outside @ ~inside
        more, less = (
            np.bincount(patches.patch, x[patches.triangle] * closed)
            for x in (outside - reserve, outside)
        )
        factors = [
            effort_factor(displaced, shut_out + a, left_open - b)
            for a, b in zip(more, less, strict=True)
        ]
        gains += np.outer(prices[k], np.divide(factors, present[k] or np.inf) - 1)
    return gains
