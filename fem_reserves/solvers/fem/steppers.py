"""The two ways of stepping the finite-element system in time."""

from typing import Any

import numpy as np

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.solvers.budget import FLOWS
from fem_reserves.solvers.fem.system import Solved, Stage, System
from fem_reserves.solvers.solution import Frame, Stopped, blow_up

DEFAULT_STEP = 0.05
TOTALS_SHARE = 0.05
"""The local error allowed in each total, as a multiple of `time.tolerance`."""
FIELD_SHARE, CHASE_SHARE = 2.0, 20.0
"""The same for each field in L2, without and with taxis. The species chase each other in fast,
small waves, which cost much to resolve and barely move the totals."""
NEWTON_SHARE = 0.1
"""Newton's last change, as a part of the error allowed in the field."""
FLOOR = 1e-4
"""Errors are relative until a quantity falls below this part of its species' peak."""


class _Stepper:
    """`w` and `flows` in the state hold the latest levels first."""

    def __init__(self, system: System) -> None:
        self.system, self.operators = system, system.operators
        self.problem = self.operators.problem
        w, directions = system.start()
        self._ceiling = self.problem.ceiling(w.max())
        self.state: dict[str, Any] = {
            "time": 0.0,
            "times": np.zeros(1),
            "w": w[None],
            "flows": np.zeros((1, *self.operators.unfenced.shape, len(FLOWS))),
            "directions": directions,
            "steps": 0,
            "rejected": 0,
            "factorisations": 0,
            "least": float(w.min()),
        }

    def _accept(self, time: float, solved: Solved, flows: Array) -> None:
        state = self.state
        state |= {
            "time": time,
            "w": np.array([solved.w, *state["w"][:2]]),
            "flows": np.array([flows, state["flows"][0]]),
            "directions": solved.directions,
            "steps": state["steps"] + 1,
            "least": min(state["least"], float(solved.w.min())),
        }
        self._count()
        if solved.w[self.operators.dofs[0]].max() > self._ceiling:
            raise blow_up(time + 1 / self._fastest(solved.w))

    def _count(self) -> None:
        self.state["factorisations"] += self.system.factorisations
        self.system.factorisations = 0

    def _fastest(self, w: Array) -> float:
        """The largest per-capita rate of the prey."""
        return float(np.add(*self.operators.per_capita(w))[0].max())

    def frame(self) -> Frame:
        time, w, flows = self.state["time"], self.state["w"][0], self.state["flows"][0]
        return self.operators.frame(time, w, flows, exact_start=self.problem.degree == 1)

    def statistics(self) -> dict[str, Any]:
        counts = {key: self.state[key] for key in ("steps", "rejected", "factorisations")}
        return counts | {"unknowns": self.operators.size, "min_density": self.state["least"]}


class SemiImplicit(_Stepper):
    """Backward Euler with lagged mobilities and per-capita rates: linear, first order, and free
    of chatter at any step. It stops if a P1 density turns negative.

    On flat initial blocks a lagged mobility is w/ε, which would move animals far faster than k.
    So with taxis the first step, and only that, is iterated to convergence.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._step = self.problem.time.step or DEFAULT_STEP
        limits.require(
            self.problem.time.end / self._step, limits.STEPS, "steps", "Raise time.step."
        )

    def advance(self, limit: float) -> None:
        now, old = self.state["time"], self.state["w"][0]
        count = np.ceil((limit - now) / self._step * (1 - 1e-7))
        step = (limit - now) / count
        time = limit if count == 1 else now + step
        stage, solved = Stage(time, step, old), None
        if self.problem.chases and now == 0:
            allowed = 1e-5 * self.operators.norms(old) + 1e-150
            solved = self.system.solve(stage, old, self.state["directions"], allowed)
        solved = solved or self.system.solve_lagged(stage)
        rate = self._fastest(old)
        if (
            rate * step >= 0.5
            and self._ceiling < np.inf
            and old.max() > 10 * self.problem.threshold
        ):
            raise blow_up(now + 1 / rate)
        least = solved.w.min() if np.isfinite(solved.w).all() else np.nan
        if not least >= (-1e-14 * old.max() if self.system.positive else -np.inf):
            raise Stopped(
                f"The semi-implicit stepper made a density negative ({least:.3g}) at t = "
                f'{time:.4g}. Lower time.step, or use time.stepper = "adaptive", which cannot.'
            )
        self._accept(time, solved, self.state["flows"][0] + step * solved.flows)


class Adaptive(_Stepper):
    """Variable-step BDF2: second order and L-stable. Steps are chosen so that the local error is
    within tolerance and the history is not negative; then neither is the P1 solution."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        w, time = self.state["w"][0], self.problem.time
        if time.step:
            limits.require(time.end / time.step, limits.STEPS, "steps", "Raise time.step.")
        first = min(time.save_every, time.end) * time.tolerance / 10
        self._field_tolerance = time.tolerance * (
            CHASE_SHARE if self.problem.chases else FIELD_SHARE
        )
        self.state |= {"proposal": first, "peak": np.zeros((len(self.operators.dofs), 2))}
        self._rescale(w)

    def _rescale(self, w: Array) -> None:
        sizes = np.column_stack([self.operators.norms(w), self.operators.totals(w).sum(axis=1)])
        self.state["peak"] = np.maximum(self.state["peak"], sizes)

    def _allowed(self, w: Array) -> Array:
        """The error allowed in each species' field. An empty species allows only rounding."""
        peak = self.state["peak"][:, 0]
        scale = self.operators.norms(w) + FLOOR * peak + 1e-13 * peak.max() + 1e-150
        return self._field_tolerance * scale

    def _error(self, estimate: Array, w: Array) -> float:
        ops, peak = self.operators, self.state["peak"][:, 1:]
        scale = abs(ops.totals(w)) + FLOOR * peak + 1e-13 * peak.max() + 1e-150
        totals = abs(ops.totals(estimate)) / (TOTALS_SHARE * self.problem.time.tolerance * scale)
        return float(max((ops.norms(estimate) / self._allowed(w)).max(), totals.max()))

    def _momentum(self) -> tuple[Array, float]:
        """The last change, and the largest multiple of it that uses up only half of a density.

        Densities at the rounding level of the largest carry no momentum.
        """
        levels = self.state["w"]
        if len(levels) == 1:
            return 0 * levels[0], 0.0
        change = levels[0] - levels[1]
        if not self.system.positive or self.problem.forcing is not None:
            return change, np.inf
        steep = np.flatnonzero(3 * change < -levels[0])
        largest = np.maximum.reduceat(levels[1], self.operators.starts)
        species = np.searchsorted(self.operators.starts, steep, side="right") - 1
        faint = levels[1, steep] < 1e-15 * largest[species]
        change[steep[faint]] = 0
        steep = steep[~faint]
        return change, float((-0.5 * levels[0, steep] / change[steep]).min(initial=np.inf))

    def _choose(self, limit: float, room: float) -> float:
        """The time that the next step should reach."""
        state, schedule = self.state, self.problem.schedule
        now, step = state["time"], state["proposal"]
        if schedule is not None:
            limit = min(limit, schedule[np.searchsorted(schedule, now * (1 + 1e-12), side="right")])
        else:
            # A longer step would damp a disturbance that should grow, and no estimate would see it.
            step = min(step, 0.25 / max(self.operators.growth_rate(state["w"][0]), 1e-300))
            step = min(step, self.problem.time.step or np.inf)
            if 0.05 < room < 1:
                step = min(step, (now - state["times"][-2]) * (room + np.sqrt(room**2 + room)))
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
        state, scheduled = self.state, self.problem.schedule is not None
        now, levels, past = state["time"], state["w"], state["times"][:-4:-1]
        change, room = self._momentum()
        if scheduled and not state["steps"] and not state["rejected"]:
            state["proposal"] = np.inf
        time = self._choose(limit, room)
        step = time - now
        if step <= 1e-13 * now or step < 1e-100 or self._crawling():
            raise Stopped(
                f"The time step fell to {step:.2g} at t = {now:.4g}. Check that the rates are in "
                "the scenario's units; or raise taxis_epsilon or time.tolerance."
            )
        ratio = step / (now - past[1]) if len(past) > 1 else 0.0
        if ratio**2 / (1 + 2 * ratio) > 1.9 * room or ratio > 5:
            ratio = 0.0  # Backward Euler
        carried, span = ratio**2 / (1 + 2 * ratio), step * (1 + ratio) / (1 + 2 * ratio)
        known = 3 if ratio else 2
        predicted = _extrapolate(past[:known], levels[:known], time)
        guess = _extrapolate(past[:2], levels[:2], time)
        guess = np.where(guess > 0, guess, levels[0]) if self.system.positive else guess
        stage = Stage(time, span, levels[0] + carried * change)
        with np.errstate(all="ignore"):
            allowed = NEWTON_SHARE * self._allowed(guess)
            solved = self.system.solve(stage, guess, state["directions"], allowed)
        if solved is None:
            return self._reject(step / 4)
        weight = span / (span + time - past[:known][-1])
        error = 0.0 if scheduled else self._error(weight * (solved.w - predicted), solved.w)
        factor = 0.9 * max(error, 1e-9) ** (-1 / len(past[:known]))
        if error > 1:
            return self._reject(step * max(factor, 0.1))
        state["proposal"] = 4 * state["proposal"] if scheduled else step * min(factor, 2.0)
        state["times"] = np.append(state["times"], time)
        self._rescale(solved.w)
        flows = state["flows"]
        self._accept(
            time, solved, flows[0] + carried * (flows[0] - flows[-1]) + span * solved.flows
        )


def _extrapolate(times: Array, levels: Array, time: float) -> Array:
    """The polynomial through the levels, in Newton's form, which keeps a constant exactly."""
    value, product = levels[0], 1.0
    for order in range(1, len(times)):
        levels = (levels[:-1] - levels[1:]) / (times[:-order] - times[order:])[:, None]
        product *= time - times[order - 1]
        value = value + product * levels[0]
    return value
