"""Running the pipeline for `design`: the early answer, the advice, and a run that is cut short."""

from dataclasses import replace

from fem_reserves.commands.design.advice import advise
from fem_reserves.commands.design.answer import answer, any_unit, fence_in, unfinished_answer
from fem_reserves.commands.design.result import (
    Section,
    design_result,
    explored_section,
    plan_section,
)
from fem_reserves.commands.design.targets import targets_section
from fem_reserves.commands.design.uncertainty import under_uncertainty
from fem_reserves.design.budget.search import OutOfTime
from fem_reserves.design.equations import without_history
from fem_reserves.design.foresight import NO_FORESIGHT, without_foresight
from fem_reserves.design.pipeline import find_plan, plan_so_far
from fem_reserves.design.plan import Plan
from fem_reserves.design.planner import Planner
from fem_reserves.output.results import DesignResult
from fem_reserves.runtime.errors import ComputationError, Interrupted
from fem_reserves.runtime.feedback import announce, tell_answer
from fem_reserves.scenario.rivals import Rival
from fem_reserves.scenario.schema import Scenario
from fem_reserves.solvers.scales import warn_of_scales

_REVISED = "The searches at other budgets led to a better design, which replaces the one above."


def planned(planner: Planner, rivals: list[Rival], last: Section) -> DesignResult:
    """`last` is the result's last section. After Ctrl-C, `Interrupted` holds the best so far."""
    landscape, space, scenario = planner.landscape, planner.space, planner.landscape.scenario
    warn_of_mesh(planner, [*space.existing.tolist(), any_unit(space)], angles=False)
    plan, told = None, list[str]()

    def tell(likely: Plan) -> None:
        if not likely.dies_out:
            told.extend(answer(planner, likely)[:-1])  # The count of designs may yet rise.
            tell_answer(told)

    def result(plan: Plan, advice: Section) -> DesignResult:
        section = plan_section(landscape, plan, fence_in(landscape, plan), advice)
        count, exhaustive = plan.explored.count, plan.explored.exhaustive
        sections = [section, explored_section(landscape, plan), last]
        if space.covering:
            sections.append(targets_section(space, planner.covers, plan.best.cells))
        return design_result(landscape, space, count, exhaustive, *sections)

    def unfinished(plan: Plan, cause: str) -> DesignResult:
        sentences = unfinished_answer(planner, plan, cause)
        return result(plan, Section(sentences, summary={"interrupted": True}))

    waits = scenario.search.time_limit or chooses_robustly(scenario)
    try:
        try:
            if space.covering and planner.cover.stopped:
                raise KeyboardInterrupt
            unaware = without_foresight(planner)
            starts = [*(rival.cells for rival in rivals), *unaware]
            plan = find_plan(planner, starts, None if waits else tell)
            for one in planner.confirmation.all(unaware, "Confirming the plan without foresight"):
                plan = replace(plan, compared={NO_FORESIGHT: one})
            sentences = answer(planner, plan)
            if told and sentences[0] not in told:
                tell_answer([_REVISED])
            return result(*advised(planner, plan, sentences, rivals))
        except OutOfTime:
            if (plan := plan or plan_so_far(planner, confirm=True)) is None:
                raise space.infeasible("Within search.time_limit, the search found") from None
            return unfinished(plan, "The search stopped at search.time_limit")
    except KeyboardInterrupt:
        if (plan := plan or _after_interrupt(planner)) is None:
            raise
        raise Interrupted(unfinished(plan, "Interrupted")) from None


def warn_of_mesh(planner: Planner, cells: list[int], angles: bool) -> None:
    """If the scenario's mesh is too coarse for a design such as this one."""
    landscape, alone = planner.landscape, planner.goal.focal_alone
    adapts = not alone and landscape.scenario.mesh.tolerance is not None
    warn_of_scales(without_history(landscape, cells, alone), angles=angles, measured=adapts)


def chooses_robustly(scenario: Scenario) -> bool:
    """If so, the best design at the scenario's own values may not be the one recommended."""
    return bool(scenario.is_uncertain and scenario.design.robust)


def advised(
    planner: Planner, plan: Plan, sentences: list[str], rivals: list[Rival]
) -> tuple[Plan, Section]:
    """The plan with the recommended design first, and the advice on it. The `sentences` of the
    answer are told before the advice is worked out."""
    if not plan.is_feasible:
        return plan, Section(sentences)
    recommended, advice = under_uncertainty(planner, plan)
    others = [one for one in plan.leaders if one.cells != recommended.cells]
    plan = replace(plan, leaders=[recommended, *others])
    advice.answer += sentences
    tell_answer(advice.answer)
    advise(planner, plan, rivals, advice)
    return plan, advice


def _after_interrupt(planner: Planner) -> Plan | None:
    if (plan := plan_so_far(planner, confirm=False)) is None:
        return None
    announce("Confirming the best design so far. Press Ctrl-C again to skip that.")
    try:
        return plan_so_far(planner, confirm=True)
    except (KeyboardInterrupt, ComputationError):
        return plan
