"""A run of the finite elements, with its mass budget. It is a `marching.Method`."""

from bisect import bisect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.changing.schedule import Mark
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.operator import Operator
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.mass_balance import CROSSINGS, no_flows
from fem_reserves.solvers.solution import Frame, OutputCells, Statistics
from fem_reserves.solvers.stepping.adaptive import AdaptiveStepper
from fem_reserves.solvers.stepping.control import TOTAL, Control
from fem_reserves.solvers.stepping.global_error import GlobalError
from fem_reserves.solvers.stepping.integrator import Saved
from fem_reserves.solvers.stepping.means import RunningMean
from fem_reserves.solvers.stepping.scheme import Applied
from fem_reserves.solvers.stepping.step_limit import StepLimit

Observer = Callable[[DiscreteProblem, Array, float], None]
_DRIFT_SHARE, _LEAST_SHARE = 1.5, 0.2
"""An outcome's error from the steps is taken as this multiple of its estimate, and this multiple of
the tolerance besides."""


class Run:
    """What both steppers keep. `w` has the unknowns at `time`. `flows` has the budget's sums up to
    then, and up to the step before. `least` is the lowest density so far."""

    _SAVED = ("time", "w", "flows", "least", "steps", "factorisations")

    def __init__(
        self, recorder: Recorder, operator: Operator, w: Array, step: float | None
    ) -> None:
        self.recorder, self.operator, self.problem = recorder, operator, recorder.problem
        if step:
            limits.require(self.problem.time.end / step, limits.STEPS, "steps", "Raise time.step.")
        self.time, self.w, self.least = 0.0, w, float(w.min())
        self.flows = no_flows(self.problem.model, recorder.compartments)[None]
        self.steps = self.factorisations = 0
        compartment = recorder.space.cell_compartment[operator.triangle]
        points = np.arange(len(compartment))
        shape = len(points), recorder.compartments
        self._integral = csr_array((operator.weight, (points, compartment)), shape).T

    def _stocks(self, values: Array) -> Array:
        """The integrals by compartment. The last axis of the values is the operator's points."""
        sums = self._integral @ values.reshape(-1, values.shape[-1]).T
        return np.asarray(sums.T.reshape(*values.shape[:-1], self.recorder.compartments))

    def record(self, time: float, w: Array, applied: Applied) -> None:
        """After a step. The budget follows the same formula as the densities."""
        operator, (latest, before) = self.operator, self.flows[[0, -1]]
        outflow = operator.outflow[:, self.recorder.node]
        rates = self.recorder.flows(
            self._stocks(applied.terms), operator.crossings, outflow, applied.w
        )
        flows = latest + applied.carried * (latest - before) + applied.span * rates
        if applied.extra is not None and (signs := [*self.problem.model.term_signs.values()]):
            sizes = abs(rates[:, :, : -len(CROSSINGS)])  # The terms share it by their sizes.
            sizes[:, :, 0] += ~sizes.any(axis=2)
            shares = sizes / sizes.sum(axis=2, keepdims=True)
            gains = self._stocks(operator.sampled(applied.extra))
            flows[:, :, : -len(CROSSINGS)] += gains[..., None] * shares * signs
        self.time, self.w, self.flows = time, w, np.array([flows, latest])
        self.steps, self.least = self.steps + 1, min(self.least, float(w.min()))

    def meet(self, mark: Mark) -> None:
        w = self._after(mark)
        if mark.pulses:
            self.flows, self.w = self.flows + self.recorder.event_flows(w - self.w), w

    def _after(self, mark: Mark) -> Array:
        changer = self.operator.discrete.changer
        assert changer is not None
        self.operator.enter(mark, self.time)
        return changer.pulsed(mark, self.w) if mark.pulses else self.w

    def frame(self) -> Frame:
        recorder = self.recorder
        # At the start linear elements show the data as given, which may jump at an open edge.
        given = self.time == 0 and self.problem.degree == 1 and recorder.carried is None
        given = given and not self.flows.any()
        values = recorder.nodal_initial if given else self.w[recorder.dofs]
        return recorder.frame(self.time, values, self.flows[0])

    def statistics(self) -> Statistics:
        return Statistics(
            steps=self.steps,
            rejected=0,
            factorisations=self.factorisations,
            unknowns=len(self.w),
            min_density=self.least,
        )

    def output_cells(self) -> OutputCells:
        return self.recorder.output_cells()

    def saved(self) -> Saved:
        return {key: getattr(self, key) for key in self._SAVED}

    def restore(self, saved: Saved) -> None:
        vars(self).update({key: saved[key] for key in self._SAVED})


class AdaptiveRun(Run):
    """It also estimates its global error. `taken` has the time that each step reached, and whether
    it was an IMEX step. With the problem's `schedule` it takes the steps of that instead.
    `path` has a row after each step and event: the time, and each species' total. The observer
    sees the first state, and every later one."""

    def __init__(
        self, recorder: Recorder, operator: Operator, w: Array, observe: Observer | None = None
    ) -> None:
        problem, time = recorder.problem, recorder.problem.time
        super().__init__(recorder, operator, w, time.step)
        control = Control(operator, time.tolerance, w, problem.awaits_reserves)
        first = min(time.save_every, time.end) * time.tolerance / 10
        self.stepper = AdaptiveStepper(operator, w, control, first, recorder.points)
        self._limit = StepLimit(operator.discrete, time.tolerance)
        self._errors = GlobalError(recorder, self.stepper)
        self.taken: list[tuple[float, bool]] = []
        self.path: list[Array] = []
        self.means: tuple[float, RunningMean] | None = None
        """It adds to this from that time on."""
        self._observe = observe or (lambda *_: None)
        self._observe(operator.discrete, w, 0.0)

    def advance(self, limit: float) -> None:
        stepper, schedule, imex = self.stepper, self.problem.schedule, None
        stepper.longest = self.problem.time.step or np.inf
        if schedule is not None:
            limit = min(
                limit, schedule[np.searchsorted(schedule, self.time * (1 + 1e-12), "right")]
            )
            imex = bisect(self.problem.switches, (self.time + limit) / 2) % 2 == 1
        elif not stepper.uses_imex:
            ahead = min(stepper.proposal, stepper.longest, limit - self.time)
            stepper.longest_bdf2, factorisations = self._limit.longest(stepper, self.steps, ahead)
            self.factorisations += factorisations
        if self._crawling():
            raise stepper.stalled(self.time - self.taken[-2][0])
        try:
            stepper.advance(float(limit), imex)
        finally:  # The step that ends in a blow-up is recorded too.
            if stepper.time > self.time:
                if self.means and (self.time + stepper.time) / 2 > self.means[0]:
                    self.means[1].add(stepper)
                self.taken.append((stepper.time, stepper.scheme is stepper.imex))
                self.record(stepper.time, stepper.state, stepper.scheme.applied())
                assert stepper.last.sizes is not None
                self.path.append(np.append(self.time, stepper.last.sizes.species[:, TOTAL]))
                self._observe(self.operator.discrete, self.w, self.time)
                if schedule is None:
                    self._errors.record()

    def _after(self, mark: Mark) -> Array:
        self.stepper.meet(mark)
        if mark.pulses or not self.path:
            sizes = self.stepper.control.sizes(self.stepper.state)
            self.path.append(np.append(self.time, sizes.species[:, TOTAL]))
        return self.stepper.state

    def _crawling(self) -> bool:
        """Whether the last thousand steps would need repeating 100,000 times to reach the end.
        The approach to a blow-up looks like that too, and is let be."""
        if len(self.taken) <= 1000 or self.operator.discrete.ceiling < np.inf:
            return False
        return self.problem.time.end - self.time > 1e5 * (self.time - self.taken[-1000][0])

    def frame(self) -> Frame:
        frame, scale = super().frame(), np.exp(-self.stepper.history.log_scale)[:, None]
        errors, area_error = self._time_errors(), self._errors.area_error(self.w)
        return frame._replace(
            errors=np.append(errors[:-1], np.maximum(errors[-1], area_error / 2)),
            values=scale * frame.values,
            stocks=scale * frame.stocks,
            yields=scale[self.operator.reaction.harvests.species, 0] * frame.yields,
            peak=scale[0, 0] * frame.peak,
            recovered_area_error=area_error,
        )

    def _time_errors(self) -> Array:
        """Of the `Names.measures`."""
        drift, measure = self.stepper.history.drift, self.operator.measure
        assert drift is not None
        own = measure(self.w)
        least = _LEAST_SHARE * self.problem.time.tolerance * abs(own) * (self.time > 0)
        return np.asarray(_DRIFT_SHARE * abs(measure(self.w + drift[0]) - own) + least)

    def statistics(self) -> Statistics:
        errors, stepper = self._errors, self.stepper
        recoveries = dict(zip(self.problem.names.species, errors.recoveries.tolist(), strict=True))
        return super().statistics() | {
            "imex_steps": sum(imex for _, imex in self.taken),
            "rejected": stepper.rejected,
            "factorisations": self.factorisations + stepper.factorisations,
            "time_error": errors.time_error,
            "recovered_from": recoveries,
        }

    def _watchers(self) -> list[tuple[Any, str]]:
        return [(one, key) for one in (self._errors, self._limit) for key in one.SAVED]

    def saved(self) -> Saved:
        own = {key: getattr(owner, key) for owner, key in self._watchers()}
        return (
            super().saved() | self.stepper.saved() | own | {"taken": self.taken, "path": self.path}
        )

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        self.stepper.restore(saved)
        for owner, key in self._watchers():
            setattr(owner, key, saved[key])
        self.path[:] = saved["path"]
        self.taken[:] = [(time, bool(imex)) for time, imex in saved["taken"].tolist()]
