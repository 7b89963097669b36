"""`design` when the budget, or the number of designs, calls for the planner."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fem_reserves.arrays import table_from_rows
from fem_reserves.commands.design_advice import Advice, advise
from fem_reserves.commands.design_robust import under_uncertainty
from fem_reserves.commands.design_units import (
    solution_columns,
    stored_shapes,
    unit_grid,
    unit_table,
)
from fem_reserves.commands.running import placement
from fem_reserves.commands.wording import against, assumption, baseline_name, fence_of, state_of
from fem_reserves.design.budget.planner import Plan, Planner
from fem_reserves.design.goals import WHOLE_MODEL
from fem_reserves.design.sweep.engines import stage_two
from fem_reserves.design.verdict import Finalist
from fem_reserves.errors import Interrupted
from fem_reserves.output.phrases import design_name, rounded, with_error
from fem_reserves.output.results import DesignResult
from fem_reserves.output.tables import label
from fem_reserves.scenario.rivals import Rival
from fem_reserves.scenario.scales import warn_of_scales


def planned(planner: Planner, rivals: list[Rival], scheduler: str | None) -> DesignResult:
    """After Ctrl-C, `Interrupted` holds the best so far."""
    space, plan = planner.space, None
    sample = [*space.existing.tolist(), int(space.free[0])]
    warn_of_scales(stage_two(planner.landscape, sample, planner.goal.whole_model), angles=False)
    try:
        plan = planner.plan([rival.cells for rival in rivals], scheduler)
        answer, choice = _answer(planner, plan), under_uncertainty(planner, plan.leaders)
        others = [one for one in plan.leaders if one is not choice.recommended]
        plan = replace(plan, leaders=[choice.recommended, *others])
        advice = advise(planner, choice.recommended, plan.baseline, rivals, choice.advice)
        return _result(planner, plan, advice, [*choice.opening, *answer])
    except KeyboardInterrupt:
        if (plan := plan or planner.so_far()) is None:
            raise
        value = plan.leaders[0].outcomes[planner.goal.name].value
        sentence = (
            f"Interrupted, so this is not final. The best so far is {_choice(plan)}. With it, "
            f"{planner.goal} is about {rounded(value)}."
        )
        advice = Advice(summary={"interrupted": True})
        raise Interrupted(_result(planner, plan, advice, [sentence])) from None


def _choice(plan: Plan) -> str:
    space, cells = plan.space, plan.leaders[0].cells
    if not len(added := np.setdiff1d(cells, space.existing)):
        return "to add nothing"
    budget = f" out of {space.rules.budget:g}" if space.rules.budget is not None else ""
    name = design_name(space.units.numbers(added))
    return f"to add {name}, at a cost of {space.price(cells):g}{budget}"


def _fence(planner: Planner, plan: Plan) -> str:
    landscape = planner.landscape
    reserves = landscape.design_layout([*plan.leaders[0].cells, int(plan.space.free[0])]).reserves
    return fence_of([landscape.fence("prey", reserve) for reserve in reserves])


def _answer(planner: Planner, plan: Plan) -> list[str]:
    goal, (best, *others) = planner.goal, plan.leaders
    value, assumed = best.outcomes[goal.name], assumption(_fence(planner, plan))
    if best.persists is False:
        everything = planner.appraiser.solve(
            planner.proposer.whole(np.ones(len(plan.space.free), bool))
        )
        remedy = "It would do so even if every candidate were bought, so no budget helps."
        if everything.densities[:1].any():
            remedy = "It would persist if every candidate were bought, so a larger budget may do."
        scope = (
            "every design" if plan.exhaustive else f"all {plan.solved:,} designs that were tried"
        )
        fate = f"The prey dies out in the long run, under {scope}, so none is recommended."
        return [fate, remedy, assumed]
    among = f"of {plan.solved:,}" if plan.proven else "found (not proven best)"
    sentences = [
        f"The best choice {among} is {_choice(plan)}. With it, {goal} is "
        f"{with_error(*value)}{state_of(best, goal)}.",
        f"That is {against(value, plan.baseline.outcomes[goal.name], baseline_name(plan.space))}.",
        assumed,
    ]
    if not plan.exhaustive:
        sentences.append(
            f"A search solved {plan.solved:,} designs. Others may be as good: marginal_value shows "
            "which units matter, and which could be swapped."
        )
    elif tied := [one for one in others if best.ties(one, goal)]:
        sentences.append(
            f"At least {len(tied)} more, listed in leaders.csv, differ from it by less than the "
            "numerical error."
        )
    return sentences


def _result(planner: Planner, plan: Plan, advice: Advice, answer: list[str]) -> DesignResult:
    space, goal, landscape = plan.space, planner.goal, planner.landscape
    units, best = space.units, plan.leaders[0]

    def numbers(one: Finalist) -> dict[str, float]:
        value, error = one.outcomes[goal.name]
        finals = {f"final_{k}": one.outcomes[k].value for k in WHOLE_MODEL if k in one.outcomes}
        return {"cost": space.price(one.cells), "value": value, "value_error": error} | finals

    def entry(one: Finalist) -> dict[str, Any]:
        added = units.numbers(np.setdiff1d(one.cells, space.existing))
        found: dict[str, Any] = {"cells": units.numbers(one.cells), "added": added}
        return found | numbers(one) | {"state": one.state, "prey_persists": one.persists}

    others = [one for one in plan.leaders[1:] if one.cells != plan.baseline.cells]
    roles = [*(("leader", one) for one in (best, *others)), (baseline_name(space), plan.baseline)]
    leaders = [
        {"role": role, "cells": label(units.numbers(one.cells))} | numbers(one)
        for role, one in roles
    ]
    designs = [
        {"cells": label(units.numbers(cells)), "cost": space.price(cells), "value": value}
        for cells, value in plan.designs
    ]
    tables = {"designs": table_from_rows(designs), "leaders": table_from_rows(leaders)}
    tables["units"] = unit_table(space, solution_columns(space, best.cells) | advice.columns)
    tied = [
        one
        for one in plan.leaders[1:]
        if math.isfinite(numbers(one)["value"]) and best.ties(one, goal)
    ]
    summary = {
        "findings": [*answer, *advice.sentences],
        "answer": answer,
        "advice": advice.sentences,
        "goal": goal.name,
        "judged_at": goal.time,
        "best": entry(best),
        "pick": None,
        "baseline": entry(plan.baseline),
        "proven": plan.proven,
        "all_tie": best.persists is False,
        "tied": [units.numbers(one.cells) for one in tied],
        "candidates": len(space.usable),
        "designs": plan.solved,
        "exhaustive": plan.exhaustive,
        "fence": _fence(planner, plan),
        "unit_grid": unit_grid(landscape),
        **advice.summary,
        **placement(landscape),
    }
    return DesignResult(
        landscape.scenario, summary, tables | advice.tables, stored_shapes(landscape)
    )
