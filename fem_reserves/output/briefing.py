"""The first screen of a study's report: what a planner needs to know, in plain words."""

import math
from dataclasses import dataclass, field

import numpy as np

from fem_reserves.design.goals import Goal
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.output import views
from fem_reserves.output.error_bars import understated
from fem_reserves.output.phrases import (
    coefficient_name,
    column_name,
    design_name,
    joined,
    percent,
    rounded,
    with_error,
)
from fem_reserves.output.results import DesignResult, RiskResult, StudyResult
from fem_reserves.output.switches import switch_sentences
from fem_reserves.output.views import Standing
from fem_reserves.runtime.arrays import Table, rows_of
from fem_reserves.scenario.target_keys import Amount


@dataclass
class Briefing:
    """`gain` is the headline of `comparison`. There is no map unless a design is `recommended`."""

    question: str
    answer: str
    recommended: bool = False
    gain: str = ""
    comparison: str = ""
    sureness: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)


def briefing_of(study: StudyResult) -> Briefing:
    design, goal = study.design, views.goal_of(study)
    best, baseline = views.standing(design, "best"), views.standing(design, "baseline")
    question, summary = _question(design, goal), design.summary
    focal = study.scenario.names.focal
    if best is None or baseline is None:
        return Briefing(question, "No design could be simulated.", changes=summary["findings"][:1])
    if summary.get("feasible") is False:
        answer = "No design was found that keeps what is asked."
        return Briefing(question, answer, comparison=" ".join(summary["answer"]))
    if views.dies_out(design) and goal.time is None and goal.counts_focal:
        return Briefing(question, f"The {focal} dies out.", comparison=" ".join(summary["answer"]))
    if summary.get("all_tie") and summary["designs"] > 1:
        answer = "No design is clearly better than another."
        return Briefing(question, answer, comparison=" ".join(summary["answer"]))
    rules = design.scenario.design
    answer = f"{'Add' if rules.add else 'Reserve'} {design_name(best.added)}"
    answer = answer if best.added else "Add nothing"
    if best.added and rules.money is not None and math.isfinite(best.cost):
        answer += f", at a cost of {rounded(best.cost, 6)}"
    gain, comparison = _gain(study, goal, best, baseline)
    comparison = " ".join([*summary.get("schedule", []), comparison])
    for name, part in goal.at_least:
        if not isinstance(part, Amount) and (share := views.share_kept(design, name)) is not None:
            what = column_name(name, design.scenario.names)
            comparison += f" It keeps {share:.1%} of the {what}, where {100 * part:.4g}% is asked."
    if views.dies_out(design):
        comparison += f" But in the long run the {focal} dies out, even with this design."
    return Briefing(
        question=question,
        answer=f"{answer}.",
        recommended=True,
        gain=gain,
        comparison=comparison,
        sureness=_sureness(study, best, baseline),
        changes=_changes(study, best, baseline),
    )


def _aim(goal: Goal, names: Names) -> tuple[str, str]:
    """What a design should have the most of: in the question, and in the gain."""
    if goal.name == AREA:
        aim = f"the most ground outside them on which the {names.focal} can recover"
        return aim, "recovered ground"
    if not goal.is_outcome:
        return f"the largest value of {goal.name}", goal.name
    species, _, part = goal.outcome.rpartition("_")
    aim, thing = {
        "yield": (" caught", " caught"),
        "outside": (" outside them", " outside"),
        "reserve": (" in them", " in reserves"),
    }.get(part, ("", ""))
    return f"the most {species}{aim}", species + thing


def _question(design: DesignResult, goal: Goal) -> str:
    rules = design.scenario.design
    count = "" if rules.spends else f"{rules.add or rules.size} "
    verb = "be added to the reserves" if rules.add else "become reserves"
    money = "" if rules.money is None else f", for a cost of at most {rounded(rules.money, 12)}"
    kept = [
        f"{100 * part:.4g}% of the {column_name(name, design.scenario.names)}"
        for name, part in goal.at_least
        if not isinstance(part, Amount)
    ]
    keeping = f", while keeping {joined(kept)}" if kept else ""
    return (
        f"Which {count}of the {design.summary['candidates']:,} candidate units of land should "
        f"{verb}{money}, to have {_aim(goal, design.scenario.names)[0]} {goal.when}{keeping}?"
    )


def _gain(study: StudyResult, goal: Goal, best: Standing, baseline: Standing) -> tuple[str, str]:
    names, own, other = views.unit_names(study), best.measured, baseline.measured
    unit = f" {names.area if goal.name == 'recovered_area' else names.total}".rstrip()
    if goal.name.endswith("_yield") and goal.is_outcome and unit:
        unit += f" per {names.time.removesuffix('s') or 'unit of time'}"
    if not goal.is_outcome:
        unit = ""
    now = "what exists" if "simulate/existing" in study.parts else "no reserve"
    some = other.value > other.error or not goal.is_outcome
    theirs = f"{rounded(other.value)}{unit}" if some else "next to nothing"
    own_text = f"With this design, {goal} is {rounded(own.value)}{unit}"
    if not math.isfinite(own.value + other.value):
        return "The gain is not known", f"{own_text}. With {now} the model gives no value."
    text = f"{own_text}, against {theirs} with {now}."
    if own.ties(other):
        return f"No clear gain over {now}", text
    if not some:
        return f"With {now}, next to nothing is left", f"{own_text}."
    if not goal.is_outcome:
        gap = own.value - other.value
        return f"{rounded(abs(gap), 3)} {'higher' if gap > 0 else 'lower'} than with {now}", text
    ratio, what = own.value / other.value, _aim(goal, study.scenario.names)[1]
    if ratio >= 2:
        return f"{rounded(ratio, 2)} times as much {what} as with {now}", text
    return (
        f"{percent(abs(ratio - 1))} {'more' if ratio > 1 else 'less'} {what} than with {now}",
        text,
    )


def _sureness(study: StudyResult, best: Standing, baseline: Standing) -> list[str]:
    design, own, other = study.design, best.measured, baseline.measured
    summary, ties = design.summary, len(design.summary.get("tied", []))
    drawn = design.scenario.design.samples_file is not None
    found = f"It is the best of {summary['designs']:,} designs tried. Another may be better."
    if summary.get("proven", summary["exhaustive"]):
        found = f"It is the best of all {summary['designs']:,} designs."
    if summary.get("interrupted"):
        found = f"The search was cut short after {summary['designs']:,} designs. A rerun goes on."
    elif design.scenario.design.robust:
        over = "draws of the biology" if drawn else "uncertain ranges"
        found = f"It was chosen to do well over the whole of the {over}."
    elif ties:
        found += f" At least {ties} more {'is' if ties == 1 else 'are'} too close to tell from it."
    gain = with_error(own.value - other.value, own.error + other.error)
    sentences = [found, f"The gain is {gain}, counting only the error of the calculation."]
    sentences += understated(study)
    if pumped := summary.get("above_capacity"):
        sentences.append(
            f"Much of the gain is the fence's doing: it holds the {study.scenario.names.focal} "
            f"above what the land can feed. With no fence, {percent(max(pumped['unfenced'], 0))} "
            "of it is left."
        )
    if spread := views.spread_of(design):
        sentences[:0] = spread.doubts
        gains = " and ".join(rounded(x, 3) for x in spread.gains or ())
        sentences.append(
            f"Over the {'draws' if drawn else 'ranges'} given for the uncertain biology, the "
            f"outcome is between {rounded(spread.low, 3)} and {rounded(spread.high, 3)} nine times "
            f"in ten{gains and f', and the gain between {gains}'}. This "
            f"design stays the best in {spread.chance_best:.0%} of {spread.samples} samples, and "
            f"falls short of the best by at most {rounded(spread.worst_regret, 2)}."
        )
    else:
        sentences.append(
            "The biology is taken as exactly known, which is usually the far larger doubt. Give "
            "ranges under [uncertain] to measure it."
        )
    risk, focal = study.parts.get("risk"), study.scenario.names.focal
    if isinstance(risk, RiskResult) and study.summary["featured"] == "simulate/best":
        table, floor = risk.tables["risk"], percent(risk.scenario.disturbance.floor)
        end = f"{table['time'][-1]:g} {views.unit_names(study).time or 'units of time'}"
        sentences.append(
            f"Under the disturbances given, the chance that the {focal} falls below {floor} of "
            f"its start within {end} is {_chance(table, '')}, against "
            f"{_chance(table, 'baseline_')} with {risk.summary['baseline']}."
        )
    if study.summary["options"]["quick"]:
        sentences.append("This is a quick look on a coarse mesh. Run the full study to decide.")
    return sentences


def _chance(table: Table, prefix: str) -> str:
    """With its 95% interval, since a few hundred runs never show that a chance is 0."""
    low, high = (table[f"{prefix}probability_{end}"][-1] for end in ("low", "high"))
    return (
        f"{low:.0%}"
        if low == high
        else f"{math.floor(100 * low + 1e-9)}% to {math.ceil(100 * high - 1e-9)}%"
    )


def _changes(study: StudyResult, best: Standing, baseline: Standing) -> list[str]:
    design, names = study.design, study.scenario.names
    sentences = switch_sentences(study.tables.get("switching", {}), best.cells)
    if (spread := views.spread_of(design)) and (key := spread.most_worth_measuring):
        sentences.append(f"Measuring the {coefficient_name(key)} would help the choice most.")
    elif spread and (key := spread.most_decisive):
        sentences.append(
            f"Which design is best depends most on the {coefficient_name(key)}, but measuring it "
            "would not clearly gain anything."
        )
    fence = design.scenario.section_of(names.focal).fence
    gamma = design.summary.get("value_crossover", {}).get("best")
    if gamma and fence.gamma_out is not None:
        sentences.append(
            f"The fence's leak γ was taken as {fence.gamma_out:g}. Above "
            f"{gamma:.3g} joined reserves do better, and below it scattered ones."
        )
    own, *others = rows_of(design.tables.get("goals", {})) or [{}]
    if aims := [
        f"the {column_name(row['goal'], names)}"
        for row in others
        if row["cells"] != own["cells"]
        and row["value"] - row["value_error"] > own.get(f"final_{row['goal']}", np.inf)
    ]:
        sentences.append(f"Another design would be best for {' or '.join(aims)}.")
    gain = best.measured.value - baseline.measured.value
    if (curve := design.tables.get("spending")) and not best.measured.ties(baseline.measured):
        richest = rows_of(curve)[-1]
        more = richest["value"] - best.measured.value
        if richest["share"] > 1 and more > richest["value_error"] and gain > 0:
            cost, rise = rounded(richest["cost"]), percent(more / gain)
            sentences.append(f"Spending {cost} would raise the gain by {rise}.")
    return sentences
