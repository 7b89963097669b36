"""The pipeline's shortlist when every design is screened."""

import numpy as np

from fem_reserves.design.plan import Explored, Plan
from fem_reserves.design.planner import Planner
from fem_reserves.design.screening.screen import SIDE_EFFORT, Screened
from fem_reserves.design.valuation import Valuation
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import Severity, note

_SLOW = 2_000
"""Marching more designs than this deserves a note."""
_MOST_LEADERS = 40
_AGREEMENT = 0.02
"""How near a leader's march must end to its direct solve, beyond its own error."""


class ScreenedList:
    """Screens the `designs`, and refines all that could be the best. `proven` says whether that
    was completed. After a fall back, `screened` is a new object."""

    def __init__(self, planner: Planner, valuation: Valuation, designs: Array) -> None:
        self._planner, self._designs = planner, designs
        self._count = planner.landscape.scenario.sweep.leaders
        self._screen(valuation)

    def _screen(self, valuation: Valuation) -> None:
        planner, direct = self._planner, valuation.is_direct
        if not (direct or valuation.goal.focal_alone) and len(self._designs) > _SLOW:
            note(
                "Every design is marched, which takes twenty times as long as the direct solve or "
                'more. search.method = "local" is quicker, and proves nothing.',
                Severity.RECORD,
                code="slow-enumeration",
            )
        store = planner.store.within(f"{planner.goal.key}-{'direct' if direct else 'marched'}")
        self.screened = Screened(
            planner.landscape, valuation, self._designs, store, planner.negligible
        )
        if not len(self.screened.refined):
            raise planner.all_fail(self._designs[0])
        self.proven = self.screened.find_best(planner.goal.outcome)

    @property
    def values(self) -> Array:
        """The goal's value for each design, without the bias of the mesh that it came from."""
        return self.screened.estimates()[self._planner.goal.outcome]

    @property
    def leaders_are_refined(self) -> bool:
        return not len(self.screened.unrefined_leaders(self._planner.goal.outcome, self._count))

    def leaders(self) -> list[Array]:
        rows = self.screened.find_leaders(self._planner.goal.outcome, self._count, SIDE_EFFORT)
        return list(self._designs[rows])

    def explored(self) -> Explored:
        order = np.argsort(-(values := self.values), kind="stable")
        return Explored(self._designs[order], values[order], len(order), True, self.proven)

    def fall_back(self, plan: Plan) -> bool:
        rows = self.screened.best(plan.goal.outcome, self._count)
        if self.screened.valuation.is_direct and self._ends_elsewhere(plan, rows):
            self._march_all()
            return True
        return self._widen(plan, rows)

    def _ends_elsewhere(self, plan: Plan, rows: Array) -> bool:
        """A leader's own mesh may be much finer than the shared one, so a gap between them must be
        found again by a march on the shared mesh."""
        screened, total = self.screened, plan.goal.total
        marched, errors = np.transpose([one.outcomes[total] for one in plan.leaders])
        direct = screened.estimates()[total][rows]
        apart = ~(abs(direct - marched) <= _AGREEMENT * marched + errors)
        if apart.any() and plan.best.nodes:
            designs = self._designs[rows[apart]]
            marched = screened.valuation.marching().value(designs, screened.top)[total]
            apart = ~(abs(direct[apart] - marched) <= _AGREEMENT * marched + errors[apart])
        return bool(apart.any())

    def _widen(self, plan: Plan, rows: Array) -> bool:
        """Take more leaders if the shared mesh errs so unevenly that others could be the best. They
        are credited with the largest sure rise that a leader has shown, and half the range."""
        if not plan.best.nodes or self._count >= _MOST_LEADERS:
            return False
        values, errors = np.transpose([plan.value(one) for one in plan.leaders])
        rises = values - self.values[rows]
        most, least = np.nanmax(rises - errors), np.nanmin(rises + errors)
        could = self.values + most + max(most - least, 0) / 2 > np.nanmax(values + errors)
        could[rows] = False
        self._count = min(self._count + int(could.sum()), 2 * self._count, _MOST_LEADERS)
        return bool(could.any())

    def _march_all(self) -> None:
        note(
            "A leader's march ended elsewhere than its direct solve: there is more than one "
            "stable state. So every design is marched.",
            Severity.RECORD,
            code="several-stable-states",
        )
        self._screen(self.screened.valuation.marching())
