"""What `design` found under the thesis's model, in sentences: the best design, how sure that is,
and how well the scores predict it."""

import math
from itertools import groupby

import numpy as np

from fem_reserves.commands.design.thesis_tables import screening_of
from fem_reserves.commands.design.units import by_id
from fem_reserves.commands.wording import against, assumption, baseline_name, state_of
from fem_reserves.design.plan import Finalist
from fem_reserves.output.phrases import design_name, money, percent, rounded, with_error
from fem_reserves.output.summaries import ScreeningRecord
from fem_reserves.runtime.arrays import Array, Table, rows_of
from fem_reserves.runtime.feedback import counted
from fem_reserves.scenario.schema import Scenario
from fem_reserves.thesis.assessment import Assessment
from fem_reserves.thesis.crossover import Crossover
from fem_reserves.thesis.ranking import Ranking


def _named(found: Assessment, finalist: Finalist) -> str:
    space = found.ranking.space
    return design_name(space.units.numbers(np.setdiff1d(finalist.cells, space.existing)))


def answer(found: Assessment, fence: str) -> list[str]:
    ranking, best, goal = found.ranking, found.plan.best, found.plan.goal
    rules, count = ranking.space.rules, len(ranking.designs["cells"])
    value = found.plan.value(best)
    baseline = against(value, found.plan.value(found.plan.baseline), baseline_name(ranking.space))
    sentences, assumed = _fate(found), assumption(fence, "prey")
    if goal.name == "recovered_area" and not np.nanmax(found.comparable) and not sentences:
        sentences.append(
            f"No design recovers any ground {goal.when}, so the larger prey total decides."
        )
    if found.all_tie and count > 1:
        if best.persists is False and goal.time is None:
            return [*sentences, "So the designs tie, and none is recommended.", assumed]
        return [
            *sentences,
            f"All {count:,} designs tie: they differ by less than the numerical error, so none is "
            f"recommended over another. With {_named(found, best)}, say, {goal} is "
            f"{with_error(*value)}.",
            f"That is {baseline}.",
            assumed,
        ]
    among = f"of {count:,}" if found.plan.explored.proven else "found (not proven best)"
    chosen = f"The best design {among} is {_named(found, best)}"
    if rules.add:
        cost = money(ranking.space.price(best.cells))
        chosen = f"The best choice {among} is to add {_named(found, best)}, at a cost of {cost}"
    pick = against(
        value, found.plan.value(found.pick), f"the thesis's pick, {_named(found, found.pick)}"
    )
    return [
        *sentences,
        f"{chosen}. With it, {goal} is {with_error(*value)}{state_of(best, goal)}.",
        f"That is {baseline}, and "
        + ("it is also the thesis's pick." if found.pick.cells == best.cells else f"{pick}."),
        assumed,
        *_margin(found),
        *(_with_predators(found) if goal.focal_alone else _other_goals(found)),
    ]


def _fate(found: Assessment) -> list[str]:
    if found.plan.best.persists is not False:
        return []
    everywhere = found.plan.goal.time is None
    scope = "under every design that was tried" if everywhere else "even under the best design"
    return [
        f"The prey dies out in the long run, {scope}. Larger reserves or tighter fences may hold "
        "it; `steady` shows how far each reserve is from that."
    ]


def _margin(found: Assessment) -> list[str]:
    leaders, tied = found.plan.leaders, found.plan.tied
    if tied:
        names = [_named(found, one) for one in tied[:4]]
        if len(tied) > 4:
            names.append("…")
        everyone = len(tied) == len(leaders) - 1 < len(found.comparable) - 1
        more = "; more designs may tie (raise sweep.leaders)" if everyone else ""
        return [
            f"It ties with {'; '.join(names)}. They differ by less than the numerical error, so "
            f"their order is not established{more}."
        ]
    if len(leaders) == 1:
        return []
    first, second = (found.plan.value(one) for one in leaders[:2])
    if first.ties(second):
        return ["The next has the same recovered area, so the larger prey total decides."]
    return [
        f"It leads the next, {_named(found, leaders[1])}, by "
        f"{rounded(first.value - second.value, 2)}, which is more than the numerical error."
    ]


def _other_goals(found: Assessment) -> list[str]:
    sentences = []
    for goal, one, proven, ties in found.champions[1:]:
        theirs, ours = one.outcomes[goal.name], found.plan.best.outcomes[goal.name]
        if not theirs.value > ours.value or theirs.ties(ours):
            sentences.append(f"No design was found that clearly beats it by {goal}.")
            continue
        price = float(found.ranking.designs["value"][found.ranking.row_of(one.cells)])
        sentences.append(
            f"By {goal}, {_named(found, one)} would be best"
            f"{f' (tied with at least {ties} more)' if ties else ''}"
            f"{'' if proven or ties else ' of those refined'}, with {with_error(*theirs)} against "
            f"{with_error(*ours)}; but {found.plan.goal} would be {rounded(price)}."
        )
    return sentences


def _with_predators(found: Assessment) -> list[str]:
    def hunted(finalist: Finalist) -> float:
        return finalist.details["prey_outside_with_predators"]

    known = [one for one in found.plan.leaders if math.isfinite(hunted(one))]
    if not known:
        return []
    top = max(known, key=hunted)
    first = "it stays first among the leaders"
    if top is not found.plan.best:
        first = f"{_named(found, top)} would lead them, with {rounded(hunted(top))}"
    return [
        f"With predators it has {rounded(hunted(found.plan.best))} of prey outside at that time, "
        f"against {rounded(hunted(found.plan.baseline))} for the baseline; {first}. More spillover "
        'can feed only more predators: design.goal = "prey_total" ranks by the long run.'
    ]


def of_scores(scenario: Scenario, ranking: Ranking, tables: dict[str, Table]) -> list[str]:
    rules, front, space = scenario.design, tables["pareto"], ranking.space
    scope = "Scored"
    if not ranking.exhaustive:
        scope = "Not proven best: a local search scored"
    elif ranking.whole is not None:
        scope = "Scored a stratified sample of"
    size = f"of {counted(rules.size, 'unit')}"
    if rules.add:
        size = f"that add {counted(space.picks, 'unit')}"
    sentences = [
        f"{scope} {len(ranking.designs['cells']):,} designs {size} from "
        f"{len(space.usable) - len(space.existing)} candidates. The Pareto front has "
        f"{counted(len(front['ties']), 'point')}, "
        f"of which a weighted sum misses {(~front['supported']).sum()}."
    ]
    for cells, group in groupby(
        rows_of(by_id(tables["optima"], space.units)), lambda row: row["cells"]
    ):
        first, *rest = group
        alphas = ", ".join(f"{row['alpha']:g}" for row in (first, *rest))
        parts = "one reserve" if first["pieces"] == 1 else f"{first['pieces']} reserves"
        if space.joined.any():
            parts += " (counting all that exists as one)"
        sentences.append(
            f"For α = {alphas} the score is {rules.sense}d by {design_name(cells)}: {parts}, with "
            f"shape {first['shape']:g} and position {rounded(first['position'])}."
        )
    if "shortfall" in tables:
        gaps = tables["shortfall"]["relative_shortfall"]
        sentences.append(
            f"The sample's best falls short of the true optimum by {percent(gaps.min())} to "
            f"{percent(gaps.max())}, depending on α."
        )
    if "connectedness" in tables:
        shares = (
            f"{r['connected']:.0%} at α = {r['alpha']:g}" for r in rows_of(tables["connectedness"])
        )
        sentences.append(
            f"Over {scenario.landscape.count} landscapes the optimum is connected in "
            f"{', '.join(shares)}."
        )
    return sentences


def of_outcomes(found: Assessment, tables: dict[str, Table], errors: dict[str, float]) -> list[str]:
    """How the values were found, how well the scores foretell them, and how the fence matters.
    `errors` are those of the spillover's sweep."""
    sentences, goal = [], found.plan.goal
    known = [
        f"{row['value']:+.2f} for {row['score']}"
        for row in rows_of(tables["correlations"])
        if np.isfinite(row["value"]) and not row["score"].startswith("objective")
    ]
    if known:
        sentences.append(f"The rank correlation with {goal} is {', '.join(known)}.")
    if not found.all_tie:
        better = (tables["optima"]["value_rank"] - 1) / np.isfinite(found.comparable).sum()
        regret = np.nan_to_num(tables["optima"]["value_regret"], nan=1)
        sentences.append(
            f"By {goal}, {_span(better)} of the designs clearly beat the optima of the score, "
            f"which forgo {_span(regret)} of the best."
        )
    if screening := screening_of(found):
        sentences.append(_screening(screening))
    else:
        sentences.append(
            f"On the designs that were rerun, the sweep is within "
            f"{percent(errors['prey_outside'])} of a full run in the prey outside and "
            f"{errors['recovered_area']:.1g} in the recovered area."
        )
    return sentences + ([_crossover(found, found.crossover)] if found.crossover else [])


def _span(parts: Array) -> str:
    return " to ".join(dict.fromkeys((percent(parts.min()), percent(parts.max()))))


def _screening(screening: ScreeningRecord) -> str:
    how = (
        "solved directly, which ended where a march did on a sample" if screening["direct"] else ""
    )
    *coarse, (size, count, _) = zip(
        screening["mesh_sizes"], screening["designs"], screening["errors"], strict=True
    )
    stages = [
        f"{designs:,} on a mesh of size {rounded(size, 3)}, which was off by up to {error:.2g}"
        for size, designs, error in coarse
    ]
    stages.append(f"{count:,} on the scenario's, of size {rounded(size, 3)}")
    return f"Designs were {how or 'marched'}: {'; '.join(stages)}. Marches confirmed the leaders."


def _crossover(found: Assessment, crossover: Crossover) -> str:
    gammas, leads = crossover.table["gamma"], crossover.leads
    span = f"from {gammas[0]:g} to {gammas[-1]:g}"
    one, several = "one large reserve", "several small ones"
    if found.ranking.space.joined.any():
        one, several = "enlarging what exists", "founding new reserves"
    if crossover.best:
        outcome = f"starts to beat {several} at γ = {crossover.best:.3g}"
    else:
        verbs = {1: "beats", -1: "loses to", 0: "ties with"}
        runs = [
            (verbs[sign], [f"{gamma:g}" for gamma, _ in group])
            for sign, group in groupby(zip(gammas, leads, strict=True), lambda pair: pair[1])
        ]
        outcome = "; ".join(
            f"{verb} {'the other' if k else several} at γ = {', '.join(values)}"
            for k, (verb, values) in enumerate(runs)
        )
        outcome = outcome if len(runs) > 1 else f"{runs[0][0]} {several} at every γ {span}"
    return (
        f"Comparing the best of each kind among {crossover.designs:,} designs by "
        f"{found.plan.goal}, {one} {outcome}."
    )
