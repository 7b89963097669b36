"""From a design space to a confirmed plan.

1. Explore the designs on shared meshes, which gives a `Shortlist`. If they are few enough, all are
   screened on a coarse mesh, and those that could win are refined. Otherwise they are searched.
2. Confirm the leaders and the baseline, each by a march on its own mesh.
3. If those marches show that the direct solve misled, fall back on marching, and confirm again.
   Leaders that tie for the best are solved again on finer meshes.
4. Correct the constraints for the error of the shared mesh, until they hold on the design's own.
5. Order the leaders by their confirmed values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from fem_reserves.design.budget.shortlist import SearchedList
from fem_reserves.design.enumeration import affordable, too_many
from fem_reserves.design.plan import Explored, Finalist, Measured, Plan
from fem_reserves.design.planner import Planner
from fem_reserves.design.screening.shortlist import ScreenedList
from fem_reserves.design.selection import sample_of
from fem_reserves.design.space import spendable
from fem_reserves.design.valuation import ModelValuation
from fem_reserves.model.outcomes import AREA
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import ComputationError, InputError
from fem_reserves.runtime.feedback import Severity, note

_ENUMERATED_WORK = 60_000_000
"""Designs times triangles, up to which every design is solved."""
_WORK_PER_SECOND = 100_000
_FALL_BACKS = 4
_CORRECTIONS = 3
"""How often, at most, the constraints are corrected for the search's mesh."""
_CLOSE, _SAFETY = 2e-3, 3e-4
"""A relative correction that is too small to search again for, and what is added to be safe."""


class Shortlist(Protocol):
    """Designs that were explored on shared meshes."""

    def leaders(self) -> list[Array]:
        """The units of the designs that are worth confirming, from the best down."""

    def explored(self) -> Explored: ...

    def fall_back(self, plan: Plan) -> bool:
        """If the confirmed plan shows that the direct solve ended in other states than a march
        does, explore again by marching. If the shared mesh misled, take more leaders. Returns
        whether it did either."""


def find_plan(
    planner: Planner, starts: Sequence[Array] = (), likely: Callable[[Plan], None] | None = None
) -> Plan:
    """The best design in the planner's space.

    `starts` are designs from elsewhere, which a search may build on. On a small map, `likely`
    hears the plan before other budgets are searched, since there those seldom improve on it.
    """
    if planner.space.covering and (short := planner.covers.short) is not None:
        return _only(planner, planner.space.free[short])
    shortlist = explored(planner, starts)
    if not isinstance(shortlist, SearchedList):
        return conclude(planner, shortlist)
    if planner.goal.at_least:
        _corrected(planner, shortlist, strictly=False)
    if planner.space.rules.add and not planner.space.rules.seeks_least_cost:
        if likely and shortlist.is_nearly_final:
            likely(_ordered(planner, _confirmed(planner, shortlist)))
        shortlist.try_other_budgets()
    plan = _checked(planner, shortlist)
    if planner.goal.at_least:
        plan = _corrected(planner, shortlist, strictly=True)
    shortlist.search.warn()
    return _ordered(planner, plan)


def _only(planner: Planner, units: Array) -> Plan:
    """For a design that was found without the model."""
    space = planner.space
    cells = planner.scheduled(np.union1d(units, space.locked))
    best, baseline = planner.confirmation.all([cells, space.existing], "Solving that design")
    values = np.array([best.outcomes[planner.goal.name].value])
    return Plan(space, planner.goal, [best], baseline, Explored([cells], values, 1))


def explored(planner: Planner, starts: Sequence[Array] = ()) -> Shortlist:
    """The first step."""
    _require_a_way_to_join(planner)
    rows = _enumerated(planner)
    if rows is not None and planner.is_screened:
        return _screened(planner, planner.space.completed(planner.space.free[rows]))
    return SearchedList.begin(planner, starts, rows)


def conclude(planner: Planner, shortlist: Shortlist) -> Plan:
    """The plan from designs that the caller has explored, for a goal without constraints."""
    return _ordered(planner, _checked(planner, shortlist))


def plan_so_far(planner: Planner, confirm: bool) -> Plan | None:
    """After an interruption, the best that the search has solved, if there is any."""
    if planner.search is None or not planner.search.solved:
        return None
    space, goal = planner.space, planner.goal
    shortlist = SearchedList(planner, planner.search, planner.effort, most_leaders=1)
    if confirm:
        return _ordered(planner, _confirmed(planner, shortlist))
    (cells,), (best,) = shortlist.leaders(), planner.search.leaders(1)
    leader, baseline = (
        Finalist(tuple(units.tolist()), {goal.name: Measured(value, np.nan)})
        for units, value in ((cells, best.value), (space.existing, np.nan))
    )
    return Plan(space, goal, [leader], baseline, shortlist.explored(), confirmed=False)


def _require_a_way_to_join(planner: Planner) -> None:
    space, market = planner.space, planner.proposer.market
    if not market.contiguous:
        return
    if not space.rules.add and len(space.locked) and space.pieces(space.locked[None])[0] > 1:
        note(
            "The units of design.locked_in are not connected to one another. design.contiguous "
            "then only makes each other unit join one of them.",
            Severity.INPUT,
            code="locked-units-apart",
        )
    within = market.anchored & (market.cost <= spendable(market.budget))
    if space.has_baseline and not within.any():
        cause = (
            f"is within {space.rules.money_key}"
            if market.anchored.any()
            else "is free to be chosen"
        )
        raise InputError(
            f"design.contiguous cannot be met: no unit that touches what exists {cause}. Turn "
            "it off, or relax the budget and the locks."
        )


def _enumerated(planner: Planner) -> Array | None:
    """Every feasible design, as a row of places among the free options. None if they are to be
    searched instead."""
    space, options = planner.space, planner.landscape.scenario.search
    if space.is_fixed:
        return np.empty((1, 0), dtype=np.int64)
    if options.method == "local":
        return None
    most = limits.SIMULATED_DESIGNS if space.options.are_units else limits.SCHEDULES
    if options.method == "auto":
        work = min(_ENUMERATED_WORK, _WORK_PER_SECOND * (options.time_limit or np.inf))
        most = int(work) // planner.solver.work // (1 if planner.is_screened else 10)
    rows = affordable(planner.proposer, most)
    if rows is None and options.method == "exhaustive":
        raise too_many(space, f"over {most:,} designs", most)
    if rows is not None and not len(rows) and not (space.covering and space.rules.spends):
        raise space.infeasible("There is")
    return rows


def _screened(planner: Planner, designs: Array) -> ScreenedList:
    options = planner.landscape.scenario.search
    if options.method == "exhaustive" and options.time_limit:
        note(
            'search.method = "exhaustive" does not use search.time_limit.',
            Severity.INPUT,
            code="unused-keys",
            subject="search.time_limit",
        )
    valuation = ModelValuation.of(
        planner.landscape, np.unique(designs), planner.goal, planner.executor, sample_of(designs)
    )
    shortlist = ScreenedList(planner, valuation, designs)
    if (failed := np.isnan(shortlist.values)).any():
        note(
            f"The runs of {failed.sum():,} of the {len(failed):,} designs fail on the way, so "
            f"those are not ranked. {planner.why_it_fails(designs[failed.argmax()])}",
            code="failed-designs",
        )
    return shortlist


def _confirmed(planner: Planner, shortlist: Shortlist) -> Plan:
    designs = [*shortlist.leaders(), planner.space.existing]
    *leaders, baseline = planner.confirmation.all(designs, "Confirming the leaders")
    return Plan(planner.space, planner.goal, leaders, baseline, shortlist.explored())


def _checked(planner: Planner, shortlist: Shortlist) -> Plan:
    plan = _confirmed(planner, shortlist)
    for _ in range(_FALL_BACKS if plan.best.nodes and plan.explored.exhaustive else 1):
        if not shortlist.fall_back(plan):
            break
        plan = _confirmed(planner, shortlist)
    first = _ordered(planner, plan)
    if planner.confirmation.look_closer([first.best, *first.tied]):
        return _confirmed(planner, shortlist)
    return plan


def _corrected(planner: Planner, shortlist: SearchedList, strictly: bool) -> Plan:
    """The constraints must hold on the designs' own meshes, so the search's are moved by the
    difference. It stops when they are close or, `strictly`, as soon as its best keeps them. The
    plan has the leaders of every step."""
    leaders, steps = (
        list[Finalist](),
        _CORRECTIONS * (1 + (strictly and planner.proposer.seeks_least_cost)),
    )
    for step in range(steps + 1):
        plan, objective = _confirmed(planner, shortlist), shortlist.search.objective
        leaders += plan.leaders
        own, wanted = np.array(plan.constrained(plan.best)), np.array(plan.least)
        measures = shortlist.search.leaders(1)[0].measures
        coarse = objective.scores(measures)[1:]
        least = wanted * (1 + _SAFETY * 3**step) + coarse - own
        close = np.allclose(least, objective.least, rtol=_CLOSE, atol=0)
        kept = not plan.shortfall(plan.best)
        hopeless = objective.shortfall(measures) and not kept
        if step == steps or (kept if strictly else close) or (hopeless and close):
            break
        if not np.isfinite(least).all():
            break
        shortlist.require(tuple(least.tolist()))
    return replace(plan, leaders=leaders)


def _ordered(planner: Planner, plan: Plan) -> Plan:
    """Those that keep the constraints come first. Of equals, the one with the fewest units wins.
    A budget need not be spent, so there the baseline competes too."""
    goal, entrants = plan.goal, list(plan.leaders)
    if plan.space.rules.spends and not plan.space.unmet(plan.baseline.cells):
        entrants.append(plan.baseline)

    def order(one: Finalist) -> tuple[float, ...]:
        tie_break = one.outcomes[goal.total if goal.name == AREA else goal.name]
        values = np.array([plan.value(one).value, tie_break.value])
        toll = float(f"{plan.space.toll(one.cells):.10g}")
        first = toll * plan.space.rules.seeks_least_cost
        values[0] -= toll - first
        if goal.is_outcome:
            values = (values / (planner.negligible or 1.0)).round()
        return plan.shortfall(one), first, *np.nan_to_num(-values, nan=np.inf), len(one.cells)

    leaders = sorted({one.cells: one for one in entrants}.values(), key=order)
    if np.isnan(plan.value(leaders[0]).value):
        cause = planner.why_it_fails(leaders[0].cells)
        raise ComputationError(f"The best design's run fails on the way. {cause}")
    return replace(plan, leaders=leaders)
