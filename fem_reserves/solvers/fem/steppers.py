"""What the two steppers of the finite-element system share, and the semi-implicit one."""

from typing import Any

import numpy as np

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.solvers.budget import FLOWS
from fem_reserves.solvers.fem.system import Solved, Stage, System
from fem_reserves.solvers.solution import Frame, Stopped, blow_up

DEFAULT_STEP = 0.05


class Stepper:
    """`w` and `flows` in the state hold the latest levels first."""

    def __init__(self, system: System, longest: float | None) -> None:
        self.system, self.operators = system, system.operators
        self.problem = self.operators.problem
        if longest:
            count = self.problem.time.end / longest
            limits.require(count, limits.STEPS, "steps", "Raise time.step.")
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
        operators = self.operators
        # At the start linear elements show the data as given, which may jump at an open edge.
        given = time == 0 and self.problem.degree == 1
        return operators.frame(time, operators.nodal_initial if given else w[operators.dofs], flows)

    def statistics(self) -> dict[str, Any]:
        counts = {key: self.state[key] for key in ("steps", "rejected", "factorisations")}
        return counts | {"unknowns": self.operators.size, "min_density": self.state["least"]}


class SemiImplicit(Stepper):
    """Backward Euler with lagged mobilities and per-capita rates: linear, first order, and free
    of chatter at any step. It stops if a P1 density turns negative.

    On flat initial blocks a lagged mobility is w/ε, which would move animals far faster than k.
    So with taxis the first step, and only that, is iterated to convergence.
    """

    def __init__(self, system: System) -> None:
        self._step = system.operators.problem.time.step or DEFAULT_STEP
        super().__init__(system, self._step)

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
