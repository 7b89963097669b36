"""What the two steppers of the finite elements share: their accounts, and their checkpoints."""

import numpy as np

from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem.elements import Elements
from fem_reserves.solvers.marching import Saved
from fem_reserves.solvers.mass_balance import no_flows
from fem_reserves.solvers.solution import Frame, OutputCells, Statistics


class Stepper:
    """`w` has the unknowns at `time`. `flows` has the budget's sums up to then, and up to the step
    before. `least` is the lowest density so far."""

    _COUNTS = ("steps", "rejected", "factorisations")

    def __init__(self, elements: Elements, longest: float | None) -> None:
        self.elements, self.recorder = elements, elements.recorder
        self.problem, self.model = self.recorder.problem, self.recorder.model
        if longest:
            count = self.problem.time.end / longest
            limits.require(count, limits.STEPS, "steps", "Raise time.step.")
        carried = self.recorder.carried
        self.time, self.w = 0.0, elements.start() if carried is None else carried.copy()
        self.flows = no_flows(self.problem.model, self.recorder.compartments)[None]
        self.steps = self.rejected = self.factorisations = 0
        self.least = float(self.w.min())

    def record(self, time: float, w: Array, flows: Array) -> None:
        """After a step."""
        self.time, self.w, self.flows = time, w, np.array([flows, self.flows[0]])
        self.steps, self.least = self.steps + 1, min(self.least, float(w.min()))
        if w.max() > self.model.highest:
            raise self.recorder.snapshot(time, w).blow_up()

    def frame(self) -> Frame:
        recorder = self.recorder
        # At the start linear elements show the data as given, which may jump at an open edge.
        given = self.time == 0 and self.problem.degree == 1 and recorder.carried is None
        values = recorder.nodal_initial if given else self.w[recorder.dofs]
        return recorder.frame(self.time, values, self.flows[0])

    def statistics(self) -> Statistics:
        return Statistics(
            steps=self.steps,
            rejected=self.rejected,
            factorisations=self.factorisations,
            unknowns=self.model.size,
            min_density=self.least,
        )

    def output_cells(self) -> OutputCells:
        return self.recorder.output_cells()

    def saved(self) -> Saved:
        own = {key: getattr(self, key) for key in ("time", "flows", "least", *self._COUNTS)}
        return own | {"w": self.w[None, self.recorder.stored_order]}

    def restore(self, saved: Saved) -> None:
        vars(self).update({key: saved[key] for key in ("time", "flows", "least", *self._COUNTS)})
        self.w[self.recorder.stored_order] = saved["w"][0]
