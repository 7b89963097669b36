"""The recommendation, in sentences: the best design, what it gains, and how sure that is."""

import math

import numpy as np

from fem_reserves.commands.wording import against, assumption, baseline_name, state_of
from fem_reserves.design.verdict import Finalist, Verdict
from fem_reserves.output.phrases import design_name, rounded, with_error


def _named(verdict: Verdict, finalist: Finalist) -> str:
    space = verdict.ranking.space
    return design_name(space.units.numbers(np.setdiff1d(finalist.cells, space.existing)))


def answer(verdict: Verdict, fence: str) -> list[str]:
    ranking, best, goal = verdict.ranking, verdict.best, verdict.goal
    rules, count = ranking.space.rules, len(ranking.designs["cells"])
    value = verdict.value(best)
    baseline = against(value, verdict.value(verdict.baseline), baseline_name(ranking.space))
    sentences, assumed = _fate(verdict), assumption(fence)
    if goal.name == "recovered_area" and not np.nanmax(verdict.comparable) and not sentences:
        sentences.append(
            f"No design recovers any ground {goal.when}, so the larger prey total decides."
        )
    if verdict.all_tie and count > 1:
        if best.persists is False and goal.time is None:
            return [*sentences, "So the designs tie, and none is recommended.", assumed]
        return [
            *sentences,
            f"All {count:,} designs tie: they differ by less than the numerical error, so none is "
            f"recommended over another. With {_named(verdict, best)}, say, {goal} is "
            f"{with_error(*value)}.",
            f"That is {baseline}.",
            assumed,
        ]
    among = (
        f"of {count:,}"
        if ranking.complete and verdict.champions[0].proven
        else "found (not proven best)"
    )
    chosen = f"The best design {among} is {_named(verdict, best)}"
    if rules.add:
        cost = ranking.space.price(best.cells)
        chosen = f"The best choice {among} is to add {_named(verdict, best)}, at a cost of {cost:g}"
    pick = against(
        value, verdict.value(verdict.pick), f"the thesis's pick, {_named(verdict, verdict.pick)}"
    )
    return [
        *sentences,
        f"{chosen}. With it, {goal} is {with_error(*value)}{state_of(best, goal)}.",
        f"That is {baseline}, and "
        + ("it is also the thesis's pick." if verdict.pick.cells == best.cells else f"{pick}."),
        assumed,
        *_margin(verdict),
        *(_other_goals(verdict) if goal.whole_model else _with_predators(verdict)),
    ]


def _fate(verdict: Verdict) -> list[str]:
    if verdict.best.persists is not False:
        return []
    everywhere = verdict.goal.whole_model and verdict.goal.time is None
    scope = "under every design that was tried" if everywhere else "even under the best design"
    return [
        f"The prey dies out in the long run, {scope}. Larger reserves or tighter fences may hold "
        "it; `steady` shows how far each reserve is from that."
    ]


def _margin(verdict: Verdict) -> list[str]:
    leaders, tied = verdict.leaders, verdict.tied
    if tied:
        everyone = len(tied) == len(leaders) - 1 < len(verdict.comparable) - 1
        names = "; ".join(_named(verdict, one) for one in tied[:4]) + "; …" * (len(tied) > 4)
        return [
            f"It ties with {names}. They differ by less than the numerical error, so their order "
            f"is not established{'; more designs may tie (raise sweep.leaders)' * everyone}."
        ]
    if len(leaders) == 1:
        return []
    first, second = (verdict.value(one) for one in leaders[:2])
    if first.ties(second):
        return ["The next has the same recovered area, so the larger prey total decides."]
    return [
        f"It leads the next, {_named(verdict, leaders[1])}, by "
        f"{rounded(first.value - second.value, 2)}, which is more than the numerical error."
    ]


def _other_goals(verdict: Verdict) -> list[str]:
    sentences = []
    for goal, one, proven, ties in verdict.champions[1:]:
        theirs, ours = one.outcomes[goal.name], verdict.best.outcomes[goal.name]
        if not theirs.value > ours.value or theirs.ties(ours):
            sentences.append(f"No design was found that clearly beats it by {goal}.")
            continue
        price = float(verdict.ranking.designs["value"][one.row])
        sentences.append(
            f"By {goal}, {_named(verdict, one)} would be best"
            f"{f' (tied with at least {ties} more)' if ties else ''}"
            f"{'' if proven or ties else ' of those refined'}, with {with_error(*theirs)} against "
            f"{with_error(*ours)}; but {verdict.goal} would be {rounded(price)}."
        )
    return sentences


def _with_predators(verdict: Verdict) -> list[str]:
    def hunted(finalist: Finalist) -> float:
        return float(finalist.spillover.both[0]) if finalist.spillover else math.nan

    known = [one for one in verdict.leaders if math.isfinite(hunted(one))]
    if not known:
        return []
    top = max(known, key=hunted)
    first = "it stays first among the leaders"
    if top is not verdict.best:
        first = f"{_named(verdict, top)} would lead them, with {rounded(hunted(top))}"
    return [
        f"With predators it has {rounded(hunted(verdict.best))} of prey outside at that time, "
        f"against {rounded(hunted(verdict.baseline))} for the baseline; {first}. More spillover "
        'can feed only more predators: design.goal = "prey_total" ranks by the long run.'
    ]
