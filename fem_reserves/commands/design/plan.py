"""`design` by the planner: its answer in sentences, and its result."""

import math
from dataclasses import replace

import numpy as np

from fem_reserves.commands.design.advice import Advice, advise, under_uncertainty
from fem_reserves.commands.design.tables import (
    solution_columns,
    stored_shapes,
    unit_grid,
    unit_table,
)
from fem_reserves.commands.running import placement
from fem_reserves.commands.wording import against, assumption, baseline_name, fence_of, state_of
from fem_reserves.design.budget.planner import Plan, Planner
from fem_reserves.design.budget.search import OutOfTime
from fem_reserves.design.enumeration import infeasible
from fem_reserves.design.goals import whole_model_goals
from fem_reserves.design.space import DesignSpace
from fem_reserves.design.sweep.spillover import stage_two
from fem_reserves.design.verdict import Finalist
from fem_reserves.output.phrases import (
    column_name,
    design_name,
    rounded,
    with_error,
)
from fem_reserves.output.results import DesignResult
from fem_reserves.output.summaries import DesignEntry, DesignSummary, with_outcomes
from fem_reserves.output.tables import label
from fem_reserves.runtime.arrays import table_from_rows
from fem_reserves.runtime.errors import ComputationError, Interrupted
from fem_reserves.runtime.feedback import announce, note, tell_answer
from fem_reserves.scenario.rivals import Rival
from fem_reserves.solvers.scales import warn_of_scales

_LEFT_OUT = (
    "The thesis's scores, its spillover and its sweep over γ belong to its own model, and are left "
    "out."
)
_REVISED = "The searches at other budgets led to a better design, which replaces the one above."


def planned(planner: Planner, rivals: list[Rival]) -> DesignResult:
    """After Ctrl-C, `Interrupted` holds the best so far."""
    space, plan = planner.space, None
    sample = [*space.existing.tolist(), _any_unit(space)]
    problem, goal = stage_two(planner.landscape, sample, planner.goal.whole_model), planner.goal
    adapts = goal.whole_model and planner.landscape.scenario.mesh.tolerance is not None
    warn_of_scales(problem, angles=False, adapts=adapts)
    scenario, told = planner.landscape.scenario, list[str]()

    def tell(likely: Plan) -> None:
        if not _dies_out(planner, likely):
            told.extend(_answer(planner, likely)[:-1])  # The count of designs may yet rise.
            tell_answer(told)

    waits = scenario.search.time_limit or (scenario.is_uncertain and scenario.design.robust)
    try:
        try:
            plan = planner.plan([rival.cells for rival in rivals], None if waits else tell)
            if told and _answer(planner, plan)[0] not in told:
                tell_answer([_REVISED])
            return _advised(planner, plan, rivals)
        except OutOfTime:
            if (plan := plan or planner.so_far(confirm=True)) is None:
                raise infeasible(space, "Within search.time_limit, the search found") from None
            return _unfinished(planner, plan, "The search stopped at search.time_limit")
    except KeyboardInterrupt:
        if (plan := plan or _after_interrupt(planner)) is None:
            raise
        raise Interrupted(_unfinished(planner, plan, "Interrupted")) from None


def _advised(planner: Planner, plan: Plan, rivals: list[Rival]) -> DesignResult:
    answer = _answer(planner, plan)
    if planner.shortfall(plan.leaders[0], plan.baseline):
        return _result(planner, plan, Advice(), answer)
    choice = under_uncertainty(planner, plan.leaders)
    others = [one for one in plan.leaders if one is not choice.recommended]
    plan = replace(plan, leaders=[choice.recommended, *others])
    tell_answer(answer := [*choice.opening, *answer])
    advice = advise(planner, choice.recommended, plan.baseline, rivals, choice.advice)
    return _result(planner, plan, advice, answer)


def _after_interrupt(planner: Planner) -> Plan | None:
    if (plan := planner.so_far(confirm=False)) is None:
        return None
    announce("Confirming the best design so far. Press Ctrl-C again to skip that.")
    try:
        return planner.so_far(confirm=True)
    except (KeyboardInterrupt, ComputationError):
        return plan


def _unfinished(planner: Planner, plan: Plan, cause: str) -> DesignResult:
    goal, best = planner.goal, plan.leaders[0]
    value, error = best.outcomes[goal.name]
    answer = [f"{cause}, so this is not final. The best so far is {_choice(plan)}."]
    if math.isnan(error):
        answer[0] += f" With it, {goal} is about {rounded(value)}. That is not confirmed."
    else:
        answer[0] += f" With it, {goal} is {with_error(value, error)}, confirmed on its own mesh."
        answer += [_gain(planner, plan), *_constraints(planner, plan)]
    answer.append("With the same --out, the same command goes on from here.")
    return _result(planner, plan, Advice(summary={"interrupted": True}), answer)


def _gain(planner: Planner, plan: Plan) -> str:
    own, other = (one.outcomes[planner.goal.name] for one in (plan.leaders[0], plan.baseline))
    return f"That is {against(own, other, baseline_name(plan.space), planner.goal.is_outcome)}."


def _constraints(planner: Planner, plan: Plan) -> list[str]:
    """How the first of the leaders stands to each of `design.at_least`."""
    sentences, names = [], planner.landscape.scenario.names
    for name, part in planner.goal.at_least:
        own, other = (one.outcomes[name] for one in (plan.leaders[0], plan.baseline))
        now, what = baseline_name(plan.space), column_name(name, names)
        if not other.value > other.error:
            note(f"design.at_least.{name} asks for nothing, since that is next to 0 with {now}.")
            continue
        sentences.append(
            f"The {what} is {with_error(*own)}, or {own.value / other.value:.1%} of that with "
            f"{now}. design.at_least asks for {rounded(100 * part)}%."
        )
    return sentences


def _barred(planner: Planner, plan: Plan) -> list[str]:
    """If adding nothing is best only because of the constraints, the design that comes nearest."""
    if plan.leaders[0].cells != plan.baseline.cells or (cells := planner.nearest_gain()) is None:
        return []
    nearest = replace(plan, leaders=planner.confirmed([cells], "Confirming the nearest"))
    opening = (
        f"No addition was found that keeps design.at_least. The nearest is {_choice(nearest)}."
    )
    return [" ".join([opening, *_constraints(planner, nearest)])]


def _any_unit(space: DesignSpace) -> int:
    """A unit that a design could hold."""
    return int((space.free if len(space.free) else space.locked)[0])


def _choice(plan: Plan) -> str:
    space, cells = plan.space, plan.leaders[0].cells
    if not len(added := np.setdiff1d(cells, space.existing)):
        return "to add nothing"
    budget = f" out of {rounded(space.rules.budget, 12)}" if space.rules.budget is not None else ""
    name = design_name(space.units.numbers(added))
    fence = f", {rounded(space.fence_price(added))} of it for fence" * bool(space.rules.fence_cost)
    cost = f"at a cost of {rounded(space.price(cells), 6)}{budget}{fence}"
    return f"{'to add ' * bool(space.rules.add)}{name}, {cost}"


def _fence(planner: Planner, plan: Plan) -> str:
    landscape = planner.landscape
    reserves = landscape.design_layout([*plan.leaders[0].cells, _any_unit(plan.space)]).reserves
    return fence_of([landscape.fence(plan.space.focal, reserve) for reserve in reserves])


def _dies_out(planner: Planner, plan: Plan) -> bool:
    """Whether there is nothing to choose, since the species that the goal counts is lost."""
    return plan.leaders[0].persists is False and planner.goal.counts_focal


def _answer(planner: Planner, plan: Plan) -> list[str]:
    goal, best = planner.goal, plan.leaders[0]
    value = best.outcomes[goal.name]
    assumed = assumption(_fence(planner, plan), planner.landscape.scenario.names.focal)
    scope = "every design" if plan.exhaustive else f"all {plan.solved:,} designs that were tried"
    if planner.shortfall(best, plan.baseline):
        tried = "" if plan.exhaustive else f" of the {plan.solved:,} that were tried"
        return [
            f"No design{tried} keeps design.at_least, so none is recommended. The nearest is "
            f"{_choice(plan)}.",
            *_constraints(planner, plan),
            f"With it, {goal} is {with_error(*value)}.",
            "Lower design.at_least, or allow other designs.",
            assumed,
        ]
    if _dies_out(planner, plan):
        everything = planner.evaluator.solve(
            planner.proposer.whole(np.ones(len(plan.space.free), bool))
        )
        remedy = "It would do so even if every candidate were bought, so no budget helps."
        if everything.densities[:1].any():
            remedy = "It would persist if every candidate were bought, so a larger budget may do."
        fate = f"The {plan.space.focal} dies out in the long run, under {scope}"
        return [f"{fate}, so none is recommended.", remedy, assumed]
    among = f"of {plan.solved:,}" if plan.proven else "found (not proven best)"
    sentences = [
        f"The best choice {among} is {_choice(plan)}. With it, {goal} is "
        f"{with_error(*value)}{state_of(best, goal)}.",
        _gain(planner, plan),
        *(_barred(planner, plan) or _constraints(planner, plan)),
        *[f"The {plan.space.focal} dies out in the long run with it."] * (best.persists is False),
        assumed,
    ]
    if not plan.exhaustive:
        sentences.append(
            f"A search solved {plan.solved:,} designs. Others may be as good: marginal_value shows "
            "which units matter, and which could be swapped."
        )
    elif tied := _tied(planner, plan):
        sentences.append(
            f"At least {len(tied)} more, listed in leaders.csv, differ from it by less than the "
            "numerical error."
        )
    return sentences


def _tied(planner: Planner, plan: Plan) -> list[Finalist]:
    (best, *others), goal = plan.leaders, planner.goal
    kept = [one for one in others if not planner.shortfall(one, plan.baseline)]
    return [x for x in kept if math.isfinite(x.outcomes[goal.name].value) and best.ties(x, goal)]


def _result(planner: Planner, plan: Plan, advice: Advice, answer: list[str]) -> DesignResult:
    space, goal, landscape = plan.space, planner.goal, planner.landscape
    units, best, scenario = space.units, plan.leaders[0], landscape.scenario

    def numbers(one: Finalist) -> dict[str, float]:
        value, error = one.outcomes[goal.name]
        goals = {k: one.outcomes[k].value for k in whole_model_goals(scenario) if k in one.outcomes}
        finals = {f"final_{k}": x for k, x in (goals | one.finals).items()}
        costs = {"cost": space.price(one.cells)}
        if space.rules.fence_cost:
            costs["fence_cost"] = space.fence_price(np.setdiff1d(one.cells, space.existing))
        return costs | {"value": value, "value_error": error} | finals

    def entry(one: Finalist) -> DesignEntry:
        added = units.numbers(np.setdiff1d(one.cells, space.existing))
        found: DesignEntry = {"cells": units.numbers(one.cells), "added": added, "state": one.state}
        return with_outcomes(found, {**numbers(one), f"{space.focal}_persists": one.persists})

    others = [one for one in plan.leaders[1:] if one.cells != plan.baseline.cells]
    confirmed = bool(plan.baseline.finals)
    roles = [
        ("falls short" if confirmed and planner.shortfall(one, plan.baseline) else "leader", one)
        for one in (best, *others)
    ]
    roles.append((baseline_name(space), plan.baseline))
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
    summary: DesignSummary = {
        "findings": [*answer, *advice.sentences, *[_LEFT_OUT] * (not scenario.is_thesis)],
        "answer": answer,
        "advice": advice.sentences,
        "goal": goal.name,
        "judged_at": goal.time,
        "best": entry(best),
        "nodes": best.nodes,
        "mesh_error": best.mesh_error,
        "pick": None,
        "baseline": entry(plan.baseline),
        "proven": plan.proven,
        "all_tie": _dies_out(planner, plan),
        "tied": [units.numbers(one.cells) for one in _tied(planner, plan)],
        "candidates": len(space.usable),
        "designs": plan.solved,
        "exhaustive": plan.exhaustive,
        "fence": _fence(planner, plan),
        "unit_grid": unit_grid(landscape),
        **advice.summary,
        **placement(landscape),
    }
    if goal.at_least and confirmed:
        summary["feasible"] = not planner.shortfall(best, plan.baseline)
    return DesignResult(scenario, summary, tables | advice.tables, stored_shapes(landscape))
