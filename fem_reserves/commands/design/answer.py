"""A plan's answer, in sentences."""

from dataclasses import replace

import numpy as np

from fem_reserves.commands.design.schedule import schedule_sentences
from fem_reserves.commands.design.targets import over_budget, targets_met
from fem_reserves.commands.mesh_errors import design_caveat
from fem_reserves.commands.wording import against, assumption, baseline_name, fence_of, state_of
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.plan import Plan
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.output.phrases import (
    column_name,
    design_name,
    money,
    priced,
    rounded,
    with_error,
)
from fem_reserves.runtime.feedback import note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.target_keys import Amount


def answer(planner: Planner, plan: Plan) -> list[str]:
    goal, best = plan.goal, plan.best
    value = best.outcomes[goal.name]
    assumed = assumption(fence_in(planner.landscape, plan), planner.landscape.scenario.names.focal)
    count, exhaustive = plan.explored.count, plan.explored.exhaustive
    scope = "every design" if exhaustive else f"all {count:,} designs that were tried"
    if plan.space.unmet(best.cells):
        sentences = over_budget(plan.space, planner.covers, best.cells)
        return [*sentences, f"With it, {goal} is {with_error(*value)}.", assumed]
    if plan.shortfall(best):
        tried = "" if exhaustive else f" of the {count:,} that were tried"
        return [
            f"No design{tried} keeps design.at_least, so none is recommended. The nearest is "
            f"{_choice(plan)}.",
            *_constraints(planner, plan),
            f"With it, {goal} is {with_error(*value)}.",
            "Lower design.at_least, or allow other designs.",
            assumed,
        ]
    if plan.dies_out:
        everything = planner.solver.solve(
            marks(np.union1d(plan.best.cells, plan.space.usable), plan.space.options.size)
        )
        remedy = "It would do so even if every candidate were bought, so no budget helps."
        if everything.measures[:2].any():
            remedy = "It would persist if every candidate were bought, so a larger budget may do."
        fate = f"The {plan.space.focal} dies out in the long run, under {scope}"
        return [f"{fate}, so none is recommended.", remedy, assumed]
    kind = "cheapest" if plan.space.rules.seeks_least_cost else "best"
    among = f"of {count:,}" if plan.explored.proven else "found (not proven best)"
    sentences = [
        *design_caveat(plan, planner.landscape.scenario.mesh.tolerance),
        f"The {kind} choice {among} is {_choice(plan)}. With it, {goal} is "
        f"{with_error(*value)}{state_of(best, goal)}.",
        *schedule_sentences(planner.landscape, plan),
        _gain(plan),
        *targets_met(plan.space, best.cells),
        *(_barred(planner, plan) or _constraints(planner, plan)),
    ]
    if best.state and best.persists is None:
        sentences.append(f"Whether the {plan.space.focal} persists with it is too near to tell.")
    if best.persists is False:
        sentences.append(f"The {plan.space.focal} dies out in the long run with it.")
    sentences.append(assumed)
    if not exhaustive:
        sentences.append(
            f"A search solved {count:,} designs. Others may be as good: marginal_value shows "
            "which units matter, and which could be swapped."
        )
    elif tied := plan.tied:
        sentences.append(
            f"At least {len(tied)} more, listed in leaders.csv, differ from it by less than the "
            "numerical error."
        )
    return sentences


def unfinished_answer(planner: Planner, plan: Plan, cause: str) -> list[str]:
    goal, best = plan.goal, plan.best
    value, error = best.outcomes[goal.name]
    sentences = [f"{cause}, so this is not final. The best so far is {_choice(plan)}."]
    if not plan.confirmed:
        sentences[0] += f" With it, {goal} is about {rounded(value)}. That is not confirmed."
    else:
        sentences[0] += (
            f" With it, {goal} is {with_error(value, error)}, confirmed on its own mesh."
        )
        sentences += [_gain(plan), *_constraints(planner, plan)]
    sentences[1:1] = schedule_sentences(planner.landscape, plan)
    sentences.append("With the same --out, the same command goes on from here.")
    return sentences


def _gain(plan: Plan) -> str:
    own, other = plan.value(plan.best), plan.value(plan.baseline)
    return f"That is {against(own, other, baseline_name(plan.space), plan.goal.is_outcome)}."


def _constraints(planner: Planner, plan: Plan) -> list[str]:
    """How the first of the leaders stands to each of `design.at_least`."""
    sentences, names = [], planner.landscape.scenario.names
    for name, part in plan.goal.at_least:
        own, other = (one.outcomes[name] for one in (plan.best, plan.baseline))
        now, what = baseline_name(plan.space), column_name(name, names)
        if isinstance(part, Amount):
            asked = rounded(part.amount, 12)
            sentences.append(
                f"The {what} is {with_error(*own)}, and design.at_least asks for {asked}."
            )
            if abs(own.value - part.amount) < own.error:
                sentences[-1] += " The difference is within the numerical error."
            continue
        if not other.value > other.error:
            note(
                f"design.at_least.{name} asks for nothing, since that is next to 0 with {now}.",
                code="empty-constraint",
                subject=name,
            )
            continue
        sentences.append(
            f"The {what} is {with_error(*own)}, or {own.value / other.value:.1%} of that with "
            f"{now}. design.at_least asks for {rounded(100 * part)}%."
        )
    return sentences


def _barred(planner: Planner, plan: Plan) -> list[str]:
    """If adding nothing is best only because of the constraints, the design that comes nearest."""
    if plan.best.cells != plan.baseline.cells or (cells := planner.nearest_gain()) is None:
        return []
    nearest = replace(plan, leaders=planner.confirmation.all([cells], "Confirming the nearest"))
    opening = (
        f"No addition was found that keeps design.at_least. The nearest is {_choice(nearest)}."
    )
    return [" ".join([opening, *_constraints(planner, nearest)])]


def any_unit(space: DesignSpace) -> int:
    """A unit that a design could hold."""
    return int((space.free if len(space.free) else space.locked)[0])


def _choice(plan: Plan) -> str:
    space, cells = plan.space, plan.best.cells
    if not len(added := space.added(cells)):
        return "to add no unit" if len(space.options.sites_of(cells)) else "to add nothing"
    budget = f" out of {money(space.rules.money)}" if space.rules.money is not None else ""
    name = design_name(space.units.numbers(added))
    cost = f"at a cost of {priced(space.price(cells), space.rules)}{budget}"
    if space.rules.fence_cost:
        cost += (
            f", {rounded(space.fence_price(np.setdiff1d(cells, space.existing)))} of it for fence"
        )
    return f"to add {name}, {cost}" if space.rules.add else f"{name}, {cost}"


def fence_in(landscape: Landscape, plan: Plan) -> str:
    reserves = landscape.design_layout([*plan.best.cells, any_unit(plan.space)]).reserves
    return fence_of([landscape.fence(plan.space.focal, reserve) for reserve in reserves])
