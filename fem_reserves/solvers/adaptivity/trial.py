"""One solve on one mesh, as the choice of a mesh sees it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

from fem_reserves.model.description import Model
from fem_reserves.model.viability import local_equilibrium
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.measures import recovered_parts

Found = TypeVar("Found")
_LAG = 0.2
"""Where there are two stable states, the finer mesh's totals may lag the coarser's by this part. If
a threshold lay just beyond both, the finer would linger beside it much longer."""


@dataclass(frozen=True, eq=False)
class Trial(Generic[Found]):
    """`measures` has a row of `Names.measures` for each time that is reported, and `drifts` their
    errors from the time steps. `state` belongs to the last row, unless that is `averaged` over
    time.

    `path` has a row for each step: the time, and each species' total. It is empty if the way to the
    state does not matter. `bends` are those of `Bends`. `work` is that of `work_of`.
    """

    problem: Problem
    found: Found
    discrete: DiscreteProblem
    state: Array
    measures: Array
    drifts: Array
    path: Array
    bends: Array
    work: float
    failed: bool = False
    averaged: bool = False

    @cached_property
    def densities(self) -> Array:
        """The largest of each species, at the start or the end."""
        return self.discrete.largest(np.maximum(self.state, self.discrete.initial))

    @cached_property
    def peaks(self) -> Array:
        """The largest total of each species that is reported."""
        discrete = self.discrete
        rows = np.vstack([self.measures, discrete.measure(discrete.initial)])
        return np.asarray(discrete.names.totals_of(rows).max(axis=0))

    def by_triangle(self) -> Array:
        """Each triangle's part in the last measures, as (measures, triangles)."""
        discrete, nodes = self.discrete, self.discrete.nodes
        areas, w = discrete.mesh_data.areas, self.state[nodes.dofs]
        # With a map of preference p, it is w/p that is linear.
        corners, p = (
            discrete.at_corners(self.state / discrete.preference),
            discrete.mesh_data.preference,
        )
        amounts = corners.mean(axis=2) * areas * (discrete.own(p) if p.size else 1.0)
        catches = discrete.reaction.catches(w, nodes.coefficients)[:, nodes.cells].mean(axis=2)
        parts = np.zeros((len(discrete.names.measures), len(areas)))
        parts[: 2 * len(w) : 2], parts[1 : 2 * len(w) : 2] = (
            amounts * side for side in (nodes.reserved, ~nodes.reserved)
        )
        parts[len(parts) - 1 - len(catches) : -1] = catches * areas
        if not np.isnan(discrete.level):
            recovered = recovered_parts(nodes, w[0, nodes.cells], discrete.level)
            parts[-1] = recovered * areas * ~nodes.reserved
        return parts

    def when_full(self) -> Array:
        """The measures if each species filled all the ground that could hold it."""
        discrete, nodes = self.discrete, self.discrete.nodes
        plenty = np.outer(self.densities, np.ones(len(nodes.mass)))
        for s, alone in enumerate(np.eye(discrete.count)[..., None]):
            ends = local_equilibrium(discrete.reaction, nodes.coefficients, 1e3 * alone * plenty)
            # One that its terms never bring down has no capacity.
            plenty[s] = np.maximum(plenty[s], ends[s] * ~np.isclose(ends[s], 1e3 * plenty[s]))
        return discrete.measure(discrete.from_corners(plenty[:, nodes.cells]))


class Method(Protocol[Found]):
    """A way to solve a problem on one mesh after another. A front that is still held gets
    `widening` times the room."""

    widening: float

    def coarse(self, problem: Problem, before: Trial[Found] | None) -> Trial[Found]:
        """It may start from the trial on the mesh `before`."""

    def fine(self, problem: Problem, coarse: Trial[Found]) -> tuple[Trial[Found], Trial[Found]]:
        """On the coarse mesh with each triangle cut into four. Returns both, the coarse first."""

    def doubts(self, coarse: Trial[Found], fine: Trial[Found]) -> dict[str, float]:
        """The verdicts that the two leave open, each with the part of a full habitat that is at
        stake."""


def work_of(model: Model, unknowns: int, factorisations: float, steps: float = 0) -> float:
    """In about a microsecond each, as measured. An unknown costs more in a larger matrix, among
    more species, and with a current, which links it to three times as many others."""
    each = (unknowns / 1e5) ** 0.3 * (3 if model.drifts else 1)
    return float(unknowns * each * ((1 + len(model.species)) / 2 * factorisations + steps / 2))


def lags(coarse: Array, fine: Array) -> bool:
    """Whether a finer mesh is much slower on its path to where a coarser one ends."""
    if not (len(coarse) and len(fine)):
        return False
    own, ends = fine.T[1:], coarse[-1, 1:, None]
    other = np.array([np.interp(fine[:, 0], coarse[:, 0], x) for x in coarse.T[1:]])
    larger = np.maximum(own, other)
    sizes = np.maximum(larger, 0.1 * np.maximum.accumulate(larger, axis=1))
    return bool((abs(own - ends) - abs(other - ends) > _LAG * sizes).any())
