"""What moves would gain in a steady state."""

from typing import NamedTuple, Self

import numpy as np

from fem_reserves.design.budget.patches import Moves, PatchProblem
from fem_reserves.design.budget.scores import Estimates, Scores, by_displacement
from fem_reserves.design.solver import DesignSolver, State
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.setup import efforts
from fem_reserves.solvers.longrun.adjoint import adjoints


class SteadyGuide(NamedTuple):
    """What estimates about a state share. Each score's `adjoint` is at the corners, like the
    densities. `regions` has the triangles' now, and with every unit changed. `prices` are
    `Scores.of_effort`."""

    state: State
    scores: Scores
    adjoint: Array
    emptied: Array
    regions: Array
    prices: Array

    @classmethod
    def at(cls, solver: DesignSolver, state: State) -> Self:
        equations = solver.equations
        discrete = equations.discrete(np.flatnonzero(state.chosen))
        w = discrete.from_corners(state.densities)
        scores = Scores.about(solver, discrete.measure(w))
        adjoint = adjoints(discrete, w, scores.slopes(discrete, w))
        present = np.diff(solver.cutter.members.indptr) > 0
        regions = np.array([discrete.region, equations.region(~state.chosen & present)])
        _, emptied = equations.emptied(state.chosen, state.densities)
        at_corners = np.array(list(map(discrete.at_corners, adjoint)))
        prices = scores.of_effort(discrete, w, adjoint, 1.0)
        return cls(state, scores, at_corners, emptied, regions, prices)

    def estimate(self, solver: DesignSolver, moves: Moves) -> Estimates:
        patches, equations = solver.cutter.cut(moves), solver.equations
        among, before = patches.triangle, self.regions[0, patches.triangle]
        after = np.where(patches.changed, self.regions[1, among], before)
        flipped, old = (before > 0) != (after > 0), self.state.densities[:, among]
        guess = equations.restocked(old, after > 0, flipped | self.emptied[:, among], among)
        whole, adjoint = equations.mesh_data, self.adjoint[:, :, among][:, :, patches.rim]
        mesh_data = whole.restricted(among, solver.cutter.geometry(whole, patches))
        mesh_data = mesh_data.with_efforts(efforts(whole, self.regions[0]))
        closed = 1.0 * (after > 0) - (before > 0)
        gains = by_displacement(whole, self.regions[0], self.prices, patches, closed)
        for sign, region, densities in ((-1, before, old), (1, after, guess)):
            discrete = DiscreteProblem(mesh_data, equations.kinetics, equations.laws, region)
            own, w = PatchProblem(discrete, patches), discrete.from_corners(densities)
            w[own.pinned] = old[:, patches.rim]
            if sign > 0:
                own.settle(w)
            gains += sign * (own.summed(self.scores.at_nodes(discrete, w)) + own.beyond(w, adjoint))
        held, capacity = (
            np.bincount(patches.patch, focal * mesh_data.areas * (closed > 0))
            for focal in (discrete.at_corners(w)[0].mean(axis=1), equations.stocks[1, 0, among])
        )
        return Estimates(gains, np.where(capacity > 0, held / (capacity + 1e-300), 1.0))
