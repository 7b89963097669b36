"""The first screen of a study's report: what a planner needs to know, in plain words."""

import math
from dataclasses import dataclass, field, replace
from itertools import zip_longest

import numpy as np

from fem_reserves.design.goals import Goal
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.output import views
from fem_reserves.output.doubts import changes, goal_unit, sureness
from fem_reserves.output.phrases import (
    column_name,
    design_name,
    joined,
    percent,
    priced,
    rounded,
    with_error,
)
from fem_reserves.output.results import DesignResult, StudyResult
from fem_reserves.output.switches import untried
from fem_reserves.output.views import Standing
from fem_reserves.runtime.feedback import counted
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.target_keys import Amount

_WORDS = 215
"""With the headings and the map's controls, the page then has under 300."""
_NEAREST = "None is recommended. The next page describes the design that comes nearest."


@dataclass
class Briefing:
    """`gain` is the headline of `comparison`. There is no map unless a design is `recommended`.
    What the first page has no room for is in `more`."""

    question: str
    answer: str
    recommended: bool = False
    gain: str = ""
    comparison: str = ""
    sureness: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    more: list[str] = field(default_factory=list)

    def shortened(self) -> "Briefing":
        """The two lists take turns, each from its top. The first change is what was not tried,
        which always stays, and is told last."""
        texts = [self.question, self.answer, self.gain, self.comparison, *self.changes[:1]]
        room, more = _WORDS - len(" ".join(texts).split()), list(self.more)
        kept: tuple[list[str], list[str]] = [], []
        for place, pair in enumerate(zip_longest(self.sureness, self.changes[1:], fillvalue="")):
            for text, own in zip(pair, kept, strict=True):
                if text:
                    fits = len(own) == place and len(text.split()) <= room
                    (own if fits else more).append(text)
                    room -= fits * len(text.split())
        return replace(self, sureness=kept[0], changes=kept[1] + self.changes[:1], more=more)


def briefing_of(study: StudyResult) -> Briefing:
    design, goal = study.design, views.goal_of(study)
    best, baseline = views.standing(design, "best"), views.standing(design, "baseline")
    question, summary = _question(study, goal), design.summary
    focal, rules = study.scenario.names.focal, design.scenario.design
    if summary.get("feasible") is False:
        missed = np.count_nonzero(~design.tables.get("features", {}).get("met", np.ones(0, bool)))
        answer = (
            "The budget does not meet the targets."
            if missed
            else "No design was found that keeps what is asked."
        )
        return Briefing(question, answer, comparison=_NEAREST)
    if best and not study.scenario.has_animals:
        doubt = ["No animals were simulated, so this says nothing of whether any would live."]
        told = _order(best, rules), True, _targets(design), "", [_bound(design, best)], doubt
        return Briefing(question, *told)
    if best is None or baseline is None:
        return Briefing(question, "No design could be simulated.", more=summary["findings"][:1])
    if (
        views.dies_out(design)
        and goal.time is None
        and goal.counts_focal
        and not rules.has_features
    ):
        return Briefing(
            question, f"The {focal} dies out.", comparison="No design that was tried saves it."
        )
    if summary.get("all_tie") and summary["designs"] > 1:
        return Briefing(question, "No design is clearly better than another.")
    gain, comparison = _gain(study, goal, best, baseline)
    if (
        spread := views.spread_of(design)
    ) and spread.mean_gain < 0 < best.measured.value - baseline.measured.value:
        gain = (
            "It gains on the best guess of the biology, but loses on average over the ranges given"
        )
    sentences = [comparison, *_plan(study, goal, best)]
    if views.dies_out(design):
        sentences.append(f"But in the long run the {focal} dies out, even with this design.")
    return Briefing(
        question=question,
        answer=_order(best, rules),
        recommended=True,
        gain=gain,
        comparison=" ".join(sentences),
        sureness=sureness(study, best, baseline),
        changes=[
            untried(study.tables.get("switching", {}), study.scenario.is_uncertain),
            *changes(study, best, baseline),
        ],
        more=spread.doubts if spread else [],
    ).shortened()


def _order(best: Standing, rules: DesignSection) -> str:
    if not best.added:
        return "Add nothing."
    has_price = math.isfinite(best.cost) and (rules.money is not None or rules.seeks_least_cost)
    cost = f", at a cost of {priced(best.cost, rules)}" if has_price else ""
    return f"{'Add' if rules.add else 'Reserve'} {design_name(best.added)}{cost}."


def _targets(design: DesignResult) -> str:
    count = np.count_nonzero(design.tables["features"]["target"])
    return "It meets the target" if count == 1 else f"It meets all {count:,} targets"


def _bound(design: DesignResult, best: Standing) -> str:
    summary = design.summary
    what = "cost and boundary penalty" if "score" in summary else "cost"
    if summary["proven"]:
        return f"It is proven that no design meets them with less {what}."
    saving = 1 - summary["bound"] / summary.get("score", best.cost)
    return f"It is proven that no design could save over {percent(saving)} of the {what}."


def _plan(study: StudyResult, goal: Goal, best: Standing) -> list[str]:
    """Its years and releases, and how it keeps what is asked."""
    design, scenario, sentences = study.design, study.scenario, []
    if years := sorted(set(best.years)):
        steps = [f"{best.years.count(year):,} in {year:.10g}" for year in years]
        sentences.append(
            f"It buys {joined(steps)}." if len(years) < 5 else f"It buys in {len(years)} stages."
        )
    if best.sites:
        animals = (
            f"{rounded(scenario.release.animals or 0)} "
            f"{scenario.release.species or scenario.names.focal}"
        )
        sentences.append(f"It releases {animals} at {counted(len(best.sites), 'site')}.")
    if "features" in design.tables and design.tables["features"]["target"].any():
        sentences.append(f"{_targets(design)}.")
    if alone := design.summary.get("targets_only"):
        more = best.cost - alone["cost"]
        added = priced(more, scenario.design) if more > 0 else "nothing"
        sentences.append(f"The animals add {added} to the cost.")
    for name, part in goal.at_least:
        if not isinstance(part, Amount) and (share := views.share_kept(design, name)) is not None:
            sentences.append(f"It keeps {share:.1%} of the {column_name(name, scenario.names)}.")
    return sentences


def _when(goal: Goal) -> str:
    return goal.when.replace("at t = ", "at time ").replace("t = ", "")


def _aim(goal: Goal, names: Names) -> tuple[str, str]:
    """What a design should have the most of: in the question, and in the gain."""
    if goal.name == AREA:
        aim = f"the most ground outside them on which the {names.focal} can recover"
        return aim, "recovered ground"
    if not goal.is_outcome:
        return "the best score on the stated goal", "score"
    species, _, part = goal.outcome.rpartition("_")
    aim, thing = {
        "yield": (" caught", " caught"),
        "outside": (" outside them", " outside"),
        "reserve": (" in them", " in reserves"),
    }.get(part, ("", ""))
    return f"the most {species}{aim}", species + thing


def _question(study: StudyResult, goal: Goal) -> str:
    design, names = study.design, study.scenario.names
    rules, units = (
        design.scenario.design,
        f"{design.summary['candidates']:,} candidate units of land",
    )
    kept = ["the targets"] * rules.has_features + [
        f"{rounded(part.amount)} {_aim(Goal.named(name, study.scenario), names)[1]}"
        if isinstance(part, Amount)
        else f"{100 * part:.4g}% of the {column_name(name, names)}"
        for name, part in goal.at_least
    ]
    budget = "" if rules.money is None else f", for at most {priced(rules.money, rules)}"
    if rules.seeks_least_cost or not study.scenario.has_animals:
        return f"Which of the {units} secure {joined(kept)} at the least cost{budget}?"
    count = "" if rules.spends else f"{rules.add or rules.size} "
    verb = "be added to the reserves" if rules.add else "become reserves"
    keeping = f", while keeping {joined(kept)}" if kept else ""
    aim = f"{_aim(goal, names)[0]} {_when(goal)}"
    return f"Which {count}of the {units} should {verb}{budget}, to have {aim}{keeping}?"


def _gain(study: StudyResult, goal: Goal, best: Standing, baseline: Standing) -> tuple[str, str]:
    own, other, unit = best.measured, baseline.measured, goal_unit(study, goal)
    now = "what exists" if "simulate/existing" in study.parts else "no reserve"
    some = other.value > other.error or not goal.is_outcome
    theirs = f"{with_error(*other)}" if some else "next to nothing"
    quantity = goal.quantity if goal.is_outcome else "the score"
    own_text = f"With this design, {quantity} is {with_error(*own)}{unit}"
    if not math.isfinite(own.value + other.value):
        return "The gain is not known", f"{own_text}. With {now} the model gives no value."
    text = f"{own_text}, against {theirs} with {now}."
    if own.ties(other):
        return f"No clear gain over {now}", text
    if not some:
        return f"With {now}, next to nothing is left", f"{own_text}."
    if not goal.is_outcome:
        return f"A {'higher' if own.value > other.value else 'lower'} score than with {now}", text
    ratio, what = own.value / other.value, _aim(goal, study.scenario.names)[1]
    if ratio >= 2:
        return f"{rounded(ratio, 2)} times as much {what} as with {now}", text
    way = "more" if ratio > 1 else "less"
    return f"{percent(abs(ratio - 1))} {way} {what} than with {now}", text
