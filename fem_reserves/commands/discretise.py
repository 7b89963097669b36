"""The semi-discrete equations of a scenario, for other people's methods."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.commands.layouts import chosen_layout
from fem_reserves.design.accuracy import target_of
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source, load_scenario
from fem_reserves.solvers.adaptivity.transient import suited
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fem.solve import discretised, steady_start
from fem_reserves.solvers.scales import warn_of_scales


class Discretisation:
    """The system M w′ = f(t, w) that `simulate` integrates, where w holds the densities.

    `mass` is M, and `initial` is w at `time.start`. `basis` is a scikit-fem basis whose mesh is cut
    along the edges of the reserves, so that a density can jump there. `w[dofs["hare"]]` has one
    species' coefficients in that basis. Where a species meets no fence, or at a periodic boundary,
    several of those are one unknown. One thread at a time may use the methods.
    """

    def __init__(self, recorder: Recorder, start: float) -> None:
        self._operator, initial = discretised(recorder)
        self._names, self._start = recorder.problem.names, start
        self.mass: csr_array = self._operator.mass.copy()
        self.initial: Array = initial
        self.basis: Any = recorder.space.basis
        self.dofs: dict[str, Array] = dict(zip(self._names.species, recorder.dofs, strict=True))

    def _checked(self, w: Any) -> Array:
        """Compiled code would read past the end of a short one."""
        w, size = np.asarray(w), self._operator.discrete.size
        if w.shape != (size,) or w.dtype.kind not in "fiu":
            raise InputError(f"w must be {size:,} real numbers, not {w.dtype} of shape {w.shape}.")
        return np.array(w, dtype=float)

    def rate(self, t: float, w: Array) -> Array:
        """f(t, w)."""
        return self._operator.rate(t - self._start, self._checked(w))

    def jacobian(self, t: float, w: Array) -> csr_array:
        """The derivative of f by w."""
        return self._operator.jacobian(t - self._start, self._checked(w))

    def outcomes(self, w: Array) -> dict[str, float]:
        """Each species' totals and yield, and the recovered area, named as `steady` names them."""
        return self._names.named(self._operator.measure(self._checked(w)))


def discretise(scenario: Source = None) -> Discretisation:
    """The finite-element equations of the design that `simulate` would solve."""
    with collected_notes():
        landscape = Landscape(load_scenario(scenario))
        problem = landscape.problem(chosen_layout(landscape)[0])
        if problem.model.course:
            raise InputError(
                "`discretise` takes no events, and no coefficient that changes in time. Remove "
                "them, and add them to f in your own method."
            )
        if later := problem.eras()[1:]:
            raise InputError(
                f"A reserve opens at t = {later[0].begin:.10g}, which changes the unknowns. "
                "Discretise each stretch of time by itself, with time.start and time.end."
            )
        target = target_of(landscape.scenario)
        warn_of_scales(problem, measured=target is not None)
        problem = suited(problem, target).retimed(stepper="adaptive")
        (era,), densities = problem.eras(), steady_start(problem, Checkpoints())
        return Discretisation(Recorder(era.problem, densities=densities), problem.time.start)
