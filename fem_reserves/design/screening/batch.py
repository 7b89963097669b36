"""Solving many designs of an enumeration at a time, on one shared mesh."""

from dataclasses import dataclass, replace

import numpy as np

from fem_reserves.design.marching import Marcher
from fem_reserves.design.screening import kernels
from fem_reserves.design.screening.starts import Start
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime.arrays import Array

NEARLY_RECOVERED, UNRESERVED = "nearly recovered area", "unreserved area"
MANY = 2_000
"""From so many designs on, a `compiled` solver is worth its compiling."""


@dataclass(frozen=True, eq=False)
class BatchSolver:
    """Solves directly from the `start`, if there is one, and marches where that fails.

    A plateau just under the threshold makes the recovered area jump with the mesh. So on a coarse
    mesh, a second area also counts densities within the fraction `area_margin` of the threshold.
    If `compiled`, one kernel does the direct solves of a whole batch. On a small mesh that is twice
    as fast, but it takes half a minute to compile.
    """

    marcher: Marcher
    area_margin: float = 0.0
    start: Start | None = None
    compiled: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        names = self.marcher.equations.names
        return names.total, names.outside, AREA, NEARLY_RECOVERED, UNRESERVED

    @property
    def _levels(self) -> tuple[float, float]:
        level = self.marcher.equations.kinetics.level
        return level, (1 - self.area_margin) * level

    def __call__(self, designs: Array) -> Array:
        """A row of `columns` for each row of units, with NaN for a failure."""
        equations, measures = self.marcher.equations, self._all_at_once(designs)
        for k in np.flatnonzero(np.isnan(measures[:, 0, 0])):
            measures[k] = self._one_design(designs[k])
        exact, nearly = measures.transpose(1, 2, 0)
        unreserved = ((equations.regions(designs) == 0) * equations.mesh_data.areas).sum(axis=1)
        return np.column_stack([exact[0] + exact[1], exact[1], exact[-1], nearly[-1], unreserved])

    def compile(self, designs: Array) -> None:
        """Have the kernel compiled, without first marching to calibrate a `start`."""
        equations = self.marcher.equations
        guess = np.ones((3, equations.mesh_data.initial.shape[1], equations.triangles, 3))
        start = Start(guess, rate=1.0, tolerance=0.1)
        replace(self, start=start, area_margin=0.1, compiled=True)._all_at_once(designs)

    def _all_at_once(self, designs: Array) -> Array:
        """The measures at both levels, with NaN for a design whose state is in any doubt. The
        kernel's test of stability is rough, so it serves only the coarse meshes."""
        equations, steps = self.marcher.equations, kernels.ARNOLDI_STEPS
        mesh_data, kinetics = equations.mesh_data, equations.kinetics
        measures = np.full((len(designs), 2, len(equations.names.measures)), np.nan)
        if self.start is None or not (
            self.compiled
            and self.area_margin
            and mesh_data.initial.all()
            and mesh_data.corner_initial.all()
        ):
            return measures
        request = kernels.Request(
            guesses=self.start.guesses_on(equations, designs),
            span=self.start.span,
            tolerance=self.start.tolerance,
            levels=self._levels,
            reaction=kinetics.reaction.address,
            viability=kinetics.viability,
        )
        regions = equations.regions(designs)
        hessenbergs = np.zeros((len(designs), steps + 1, steps))
        kernels.solve_all(mesh_data, equations.laws, regions, request, measures, hessenbergs)
        inverses = np.linalg.eigvals(np.nan_to_num(hessenbergs[:, :steps]))
        # The smallest stand for the fast, stiff modes all together.
        size = abs(inverses)
        seen = size > 0.02 * size.max(axis=1, keepdims=True)
        measures[((inverses.real <= 0) & seen).any(axis=1) | ~seen.any(axis=1)] = np.nan
        return measures

    def _one_design(self, cells: Array) -> Array:
        equations = self.marcher.equations
        discrete = equations.discrete(cells)
        state = None if self.start is None else self.start.solve(equations, cells, discrete)
        if state is None:
            state, means, *_ = self.marcher.end(cells, discrete)
        else:
            means = discrete.measure(state)
        exact, nearly = (discrete.measure_at(state, level) for level in self._levels)
        return np.array([means, means + nearly - exact])
