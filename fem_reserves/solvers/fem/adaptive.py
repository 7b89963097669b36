"""The adaptive stepper: BDF2, with a mass budget and an estimate of its global error."""

from typing import Any

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fem import bdf2
from fem_reserves.solvers.fem.control import control_of
from fem_reserves.solvers.fem.elements import Elements
from fem_reserves.solvers.fem.global_error import GlobalError
from fem_reserves.solvers.fem.step_limit import StepLimit
from fem_reserves.solvers.fem.stepper import Stepper
from fem_reserves.solvers.marching import Saved
from fem_reserves.solvers.mass_balance import CROSSINGS
from fem_reserves.solvers.solution import Frame, Statistics, Stopped


class Adaptive(Stepper):
    """`times` are those of all its steps. With the problem's `schedule` it takes those instead."""

    def __init__(self, elements: Elements) -> None:
        time = elements.recorder.problem.time
        super().__init__(elements, time.step)
        model, self._fixed = self.model, self.problem.schedule is not None
        positive = elements.positive and self.problem.forcing is None
        self._control = control_of(
            model, time.tolerance, self.w, positive, self.problem.awaits_reserves
        )
        first = np.inf if self._fixed else min(time.save_every, time.end) * time.tolerance / 10
        z = model.no_directions()
        self._now, self._work = bdf2.start(model.nodes, self._control, self.w, z, first)
        self._limit = StepLimit(model, time.tolerance)
        self._errors = GlobalError(self.recorder, self._control)
        self.times = [0.0]

    def _longest(self, limit: float) -> float:
        step = min(self._now.proposal[0], self.problem.time.step or np.inf)
        trend, ahead = self._work.trends[self._control.of], min(step, limit - self.time)
        longest, factorisations = self._limit.longest(self._now, self.steps, ahead, trend)
        self.factorisations += factorisations
        return float(min(step, longest))

    def _crawling(self) -> bool:
        """Whether the last thousand steps would need repeating 100,000 times to reach the end.
        The approach to a blow-up looks like that too, and is let be."""
        times = self.times
        if len(times) <= 1000 or self.model.ceiling < np.inf:
            return False
        return self.problem.time.end - times[-1] > 1e5 * (times[-1] - times[-1000])

    def advance(self, limit: float) -> None:
        now, work, control, fixed = self._now, self._work, self._control, self._fixed
        elements, nodes, longest = self.elements, self.model.nodes, np.inf
        if (schedule := self.problem.schedule) is not None:
            limit = min(
                limit, schedule[np.searchsorted(schedule, self.time * (1 + 1e-12), "right")]
            )
        else:
            longest = self._longest(limit)
        stage = elements.system.stage
        step = bdf2.begin(nodes, stage, control, now, work, longest, float(limit), fixed)
        if bdf2.has_stalled(self.time, step) or self._crawling():
            raise self.recorder.snapshot(self.time, self.w).not_finite() or Stopped(
                f"The time step fell to {step.time - self.time:.2g} at t = {self.time:.4g}. Check "
                "that the rates are in the scenario's units; or raise taxis_epsilon or "
                "time.tolerance."
            )
        elements.force(step.time)
        done, lagged = bdf2.solve_stage(elements.system, work, control.positive)
        self.factorisations += abs(done)
        plain = now.levels[0] + step.carried * (now.levels[0] - now.levels[1])
        scale = now.log_scale.copy()
        if not bdf2.finish(nodes, control, now, work, step, done > 0, fixed):
            self.rejected += 1
            return
        self.times.append(step.time)
        self.record(step.time, now.levels[0].copy(), self._flows(step, lagged, plain))
        if not fixed:
            self._errors.record(elements, now, work, step, np.exp(now.log_scale - scale))

    def _flows(self, step: bdf2.Step, lagged: bool, plain: Array) -> Array:
        """The budget, by the same formula as the densities. Against the `plain` history, a trend
        makes that formula exact for exponentials. The terms share what it adds, by their sizes."""
        work, rates = self._work, self.elements.flows(self._work.w, lagged)
        flows = self.flows[0] + step.carried * (self.flows[0] - self.flows[-1]) + step.span * rates
        if work.trends.any() and self.problem.model.term_signs:
            trend = work.trends[self._control.of]
            extra = step.span * (self.elements.system.stage.known - trend * work.w) - plain
            gains = self.recorder.stocks((extra * (trend != 0))[self.recorder.dofs])
            sizes = abs(rates[:, :, : -len(CROSSINGS)])
            sizes[:, :, 0] += ~sizes.any(axis=2)
            shares = sizes / sizes.sum(axis=2, keepdims=True)
            signs = [*self.problem.model.term_signs.values()]
            flows[:, :, : -len(CROSSINGS)] += gains[..., None] * shares * signs
        return flows

    def frame(self) -> Frame:
        frame, scale = super().frame(), np.exp(-self._now.log_scale)[:, None]
        return frame._replace(
            values=scale * frame.values,
            stocks=scale * frame.stocks,
            yields=scale[self.model.reaction.harvests.species, 0] * frame.yields,
            peak=scale[0, 0] * frame.peak,
            recovered_area_error=self._errors.area_error(self.w),
        )

    def statistics(self) -> Statistics:
        errors, own = self._errors, super().statistics()
        recoveries = dict(zip(self.problem.names.species, errors.recoveries.tolist(), strict=True))
        return own | {"time_error": errors.time_error, "recovered_from": recoveries}

    def _kept(self) -> dict[str, tuple[Any, str]]:
        """The owner and the name of what a checkpoint has under each key, beside the history."""
        errors = {name: (self._errors, name) for name in GlobalError.SAVED}
        limit = {name: (self._limit, name) for name in StepLimit.SAVED}
        return errors | limit | {"blur": (self._errors, "recent")}

    def saved(self) -> Saved:
        now, order = self._now, self.recorder.stored_order
        own = {key: getattr(*place) for key, place in self._kept().items()}
        own |= {"w": now.levels, "times": self.times, "proposal": now.proposal[0]}
        own |= {"directions": now.directions, "peak": now.peak, "peaks": now.peaks}
        own |= {"owed": now.log_scale, "trends": self._work.trends}
        return super().saved() | own | {key: own[key][..., order] for key in _BY_UNKNOWN}

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        now, place = self._now, np.argsort(self.recorder.stored_order)
        saved = self.saved() | saved
        saved |= {key: saved[key][..., place] for key in _BY_UNKNOWN}
        for key, (owner, name) in self._kept().items():
            setattr(owner, name, saved[key])
        self.times[:], known = list(map(float, saved["times"])), min(len(saved["times"]), 3)
        now.levels[:known], now.times[:known] = saved["w"][:known], self.times[:-4:-1]
        now.directions[:], now.proposal[0] = saved["directions"], saved["proposal"]
        now.peak[:], now.peaks[:], now.log_scale[:] = saved["peak"], saved["peaks"], saved["owed"]
        self._work.trends[:] = saved["trends"]


_BY_UNKNOWN = ("w", "drift", "examined")
