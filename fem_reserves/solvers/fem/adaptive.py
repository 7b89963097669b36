"""The adaptive stepper."""

from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.solvers.budget import FLOWS
from fem_reserves.solvers.fem import growth
from fem_reserves.solvers.fem.accuracy import Accuracy
from fem_reserves.solvers.fem.control import Control
from fem_reserves.solvers.fem.rarity import lifts
from fem_reserves.solvers.fem.steppers import Stepper
from fem_reserves.solvers.fem.system import Solved, Stage, System
from fem_reserves.solvers.solution import SPECIES, Frame, Stopped

_MOST_DECLINE, _MOST_GROWTH = 25.0, 1.0
"""The logarithm of a rare population may change by this much in a step."""
_ROUNDING = 1e-15
_LEAST_ROOM = 0.05
"""With less room than this for the last change, backward Euler is better than a shorter step."""
_LONGEST_RATIO = 5
"""Of one step to the last, as after a short one up to a save. Past it BDF2 would be unstable."""


class Adaptive(Stepper):
    """Variable-step BDF2: second order and L-stable. Steps are chosen so that the local error is
    within tolerance and the history is not negative; then neither is the P1 solution."""

    def __init__(self, system: System) -> None:
        time = system.operators.problem.time
        super().__init__(system, time.step)
        w, first = self.state["w"][0], min(time.save_every, time.end) * time.tolerance / 10
        self._control = Control(self.operators)
        self._accuracy = Accuracy(self.operators, self._control, w)
        self._monotone = system.positive and self.problem.forcing is None
        self.state |= self._accuracy.start | growth.unexamined(w)
        self.state |= {
            "proposal": first if self.problem.schedule is None else np.inf,
            "peak": self._control.sizes(w),
            "owed": np.zeros(len(self.operators.dofs)),
        }

    def _trend(self) -> Array:
        """Each unknown's, from `rarity`."""
        state, parts = self.state, self._control.populations
        if not state["steps"] or not self._monotone:
            return np.zeros(self.operators.size)
        step = state["time"] - state["times"][-2]
        return parts.trends(state["w"], step, state["peaks"], state["peak"][:, 1])[parts.of]

    def _momentum(self, levels: Array) -> tuple[Array, float]:
        """The last change, and the largest multiple of it that uses up only half of a density.

        BDF2 carries on about a third of the change, so only a density that fell by more than a
        third of what is left can run out. One at the rounding level of its species' largest
        carries no momentum.
        """
        if len(levels) == 1:
            return 0 * levels[0], 0.0
        change = levels[0] - levels[1]
        if not self._monotone:
            return change, np.inf
        steep = np.flatnonzero(3 * change < -levels[0])
        largest = np.maximum.reduceat(levels[1], self.operators.starts)
        species = np.searchsorted(self.operators.starts, steep, side="right") - 1
        faint = levels[1, steep] < _ROUNDING * largest[species]
        change[steep[faint]] = 0
        steep = steep[~faint]
        return change, float((-0.5 * levels[0, steep] / change[steep]).min(initial=np.inf))

    def _choose(self, limit: float, room: float, trend: Array) -> float:
        """The time that the next step should reach."""
        state, schedule = self.state, self.problem.schedule
        now, step = state["time"], state["proposal"]
        if schedule is not None:
            limit = min(limit, schedule[np.searchsorted(schedule, now * (1 + 1e-12), side="right")])
        else:
            step = min(step, self.problem.time.step or np.inf)
            step = min(step, growth.longest_step(self.system, state, min(step, limit - now), trend))
            step /= max(1, -step * trend.min() / _MOST_DECLINE, step * trend.max() / _MOST_GROWTH)
            # The ratio of steps at which BDF2 carries on just `room` of the last change.
            if _LEAST_ROOM < room < 1:
                step = min(step, (now - state["times"][-2]) * (room + np.sqrt(room**2 + room)))
        # Equal steps up to the limit, so that none is a sliver; rounding must not add one.
        count = np.ceil((limit - now) / step * (1 - 1e-9))
        return float(limit if count <= 1 else now + (limit - now) / count)

    def _crawling(self) -> bool:
        """Whether the last thousand steps would need repeating 100,000 times to reach the end.
        The approach to a blow-up looks like that too, and is let be."""
        times = self.state["times"]
        if len(times) <= 1000 or self._ceiling < np.inf:
            return False
        return bool(self.problem.time.end - times[-1] > 1e5 * (times[-1] - times[-1000]))

    def _reject(self, proposal: float) -> None:
        self.state |= {"proposal": proposal, "rejected": self.state["rejected"] + 1}
        self._count()

    def advance(self, limit: float) -> None:
        state, scheduled, control = self.state, self.problem.schedule is not None, self._control
        now, past = state["time"], state["times"][:-4:-1]
        trend = self._trend()
        factors = np.exp(trend * (now - past[:, None]))  # These carry each level to the present.
        levels = state["w"] * factors
        change, room = self._momentum(levels)
        time = self._choose(limit, room, trend)
        step = time - now
        if step <= 1e-13 * now or step < 1e-100 or self._crawling():
            raise Stopped(
                f"The time step fell to {step:.2g} at t = {now:.4g}. Check that the rates are in "
                "the scenario's units; or raise taxis_epsilon or time.tolerance."
            )
        ratio = step / (now - past[1]) if len(past) > 1 else 0.0
        # Twice the room would use up the whole of a density.
        if ratio**2 / (1 + 2 * ratio) > 1.9 * room or ratio > _LONGEST_RATIO:
            ratio = 0.0  # Backward Euler
        carried, span = ratio**2 / (1 + 2 * ratio), step * (1 + ratio) / (1 + 2 * ratio)
        known, onward = 3 if ratio else 2, np.exp(trend * step)
        predicted = onward * _extrapolate(past[:known], levels[:known], time)
        guess = _extrapolate(past[:2], levels[:2], time)
        guess = onward * (np.where(guess > 0, guess, levels[0]) if self.system.positive else guess)
        errors = state["drift"] * factors[:2]
        stage = Stage(
            time=time,
            span=span,
            history=onward * (levels[0] + carried * change),
            trend=trend,
            companion=onward * (errors[0] + carried * (errors[0] - errors[1])),
        )
        with np.errstate(all="ignore"):
            scales = control.scales(guess, state["peak"])
            allowed = control.newton(guess, scales)
            solved = self.system.solve(stage, guess, state["directions"], allowed)
        if solved is None:
            return self._reject(step / 4)
        reach, surprise = time - past[:known][-1], solved.w - predicted
        estimate = span / (span + reach) * surprise
        error = 0.0 if scheduled else control.error(estimate, solved.w, scales)
        factor = 0.9 * max(error, 1e-9) ** (-1 / len(past[:known]))
        if error > 1:
            return self._reject(step * max(factor, 0.1))
        state["proposal"] = 4 * state["proposal"] if scheduled else step * min(factor, 2.0)
        state["times"] = np.append(state["times"], time)
        sizes = control.sizes(solved.w)
        state["peak"] = np.maximum(state["peak"], sizes)
        state["peaks"] = np.maximum(state["peaks"], control.populations.totals(solved.w))
        self._accept(time, solved, self._flows(stage, solved, carried))
        if not scheduled:
            drift = solved.companion + span / reach * surprise
            self._accuracy.record(state, drift, estimate, scales)
        if (
            self._monotone
            and (lift := lifts(sizes[:, 1], state["peak"][:, 1], state["owed"])).any()
        ):
            scale = np.exp(lift)[control.populations.species[control.populations.of]]
            state |= {"w": scale * state["w"], "drift": scale * state["drift"]}
            state["owed"] = state["owed"] + lift

    def frame(self) -> Frame:
        frame, scale = super().frame(), np.exp(-self.state["owed"])[:, None]
        return frame._replace(
            values=scale * frame.values,
            stocks=scale * frame.stocks,
            prey_outside_max=scale[0, 0] * frame.prey_outside_max,
            recovered_area_error=self._accuracy.area_error(self.state),
        )

    def statistics(self) -> dict[str, Any]:
        recoveries = dict(zip(SPECIES, self.state["recoveries"].tolist(), strict=False))
        own = {"time_error": self.state["time_error"], "recovered_from": recoveries}
        return super().statistics() | own

    def _flows(self, stage: Stage, solved: Solved, carried: float) -> Array:
        """The budget, by the same formula. What a trend adds to it is growth, or death."""
        earlier, (latest, *_) = self.state["flows"], self.state["w"]
        flows = earlier[0] + carried * (earlier[0] - earlier[-1]) + stage.span * solved.flows
        if np.any(stage.trend):
            plain = latest + carried * (latest - self.state["w"][1])
            extra = stage.history - plain - stage.span * stage.trend * solved.w
            gains = self.operators.stocks((extra * (stage.trend != 0))[self.operators.dofs])
            flows[0, :, FLOWS.index("growth")] += gains[0]
            flows[1:, :, FLOWS.index("death")] -= gains[1:]
        return flows


def _extrapolate(times: Array, levels: Array, time: float) -> Array:
    """The polynomial through the levels, in Newton's form, which keeps a constant exactly."""
    value, product = levels[0], 1.0
    for order in range(1, len(times)):
        levels = (levels[:-1] - levels[1:]) / (times[:-order] - times[order:])[:, None]
        product *= time - times[order - 1]
        value = value + product * levels[0]
    return value
