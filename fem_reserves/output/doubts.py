"""The first page's sentences on how sure a design is, and on what would change it."""

import numpy as np

from fem_reserves.design.goals import Goal
from fem_reserves.output import views
from fem_reserves.output.error_bars import understated
from fem_reserves.output.phrases import (
    column_name,
    in_plain_words,
    percent,
    priced,
    rounded,
    with_error,
)
from fem_reserves.output.results import DesignResult, RiskResult, StudyResult
from fem_reserves.output.switches import switch_sentences
from fem_reserves.output.views import Standing
from fem_reserves.runtime.arrays import Table, rows_of


def goal_unit(study: StudyResult, goal: Goal) -> str:
    return f" {views.unit_names(study).of_outcome(goal.name)}".rstrip() * goal.is_outcome


def sureness(study: StudyResult, best: Standing, baseline: Standing) -> list[str]:
    """The gravest doubts come first."""
    design, own, other = study.design, best.measured, baseline.measured
    summary, focal, sentences = design.summary, study.scenario.names.focal, []
    if summary.get("interrupted"):
        sentences.append("The search was cut short. A rerun goes on.")
    if study.summary["options"]["quick"]:
        sentences.append("This is a quick look. Run the full study to decide.")
    sentences += _biology(design)
    if pumped := summary.get("above_capacity"):
        sentences.append(
            f"The fence holds more {focal} than the land can feed. With no fence, "
            f"{percent(max(pumped['unfenced'], 0))} of the gain is left."
        )
    gain = with_error(own.value - other.value, own.error + other.error)
    unit = goal_unit(study, views.goal_of(study))
    sentences.append(f"The gain is {gain}{unit}. A ± counts only the error of the calculation.")
    sentences += understated(study)
    risk = study.parts.get("risk")
    if isinstance(risk, RiskResult) and study.summary["featured"] == "simulate/best":
        table, floor = risk.tables["risk"], percent(risk.scenario.disturbance.floor)
        sentences.append(
            f"The chance that disturbances take the {focal} below {floor} of its start is "
            f"{_chance(table, '')}, against {_chance(table, 'baseline_')} with "
            f"{risk.summary['baseline']}."
        )
    found = f"It is the best of {summary['designs']:,} designs tried. Another may be better."
    if summary.get("proven", summary["exhaustive"]):
        found = f"It is the best of all {summary['designs']:,} designs."
    if design.scenario.design.robust:
        found = "It was chosen to do well over all the ranges given."
    elif ties := len(summary.get("tied", [])):
        found += f" At least {ties} more {'is' if ties == 1 else 'are'} too close to tell from it."
    return [*sentences, found]


def _biology(design: DesignResult) -> list[str]:
    if (chance := design.summary.get("chance_kept")) is not None:
        return [
            f"Over the ranges given for the biology, it keeps what is asked in {chance:.0%} of "
            "cases."
        ]
    if not (spread := views.spread_of(design)):
        return ["The biology is taken as exactly known, which is usually the largest doubt."]
    sentences = ["The fit of the model to the counts is itself in doubt."] * bool(spread.doubts)
    what, ends = ("gain", spread.gains) if spread.gains else ("outcome", (spread.low, spread.high))
    mean = f"{rounded(spread.mean_gain, 3)} on average, and " if spread.gains else ""
    return [
        *sentences,
        f"Over the ranges given for the biology, the {what} is {mean}between {rounded(ends[0], 3)} "
        f"and {rounded(ends[1], 3)} nine times in ten.",
        f"It stays the best design in {spread.chance_best:.0%} of those cases, and forgoes at "
        f"most {rounded(spread.worst_regret, 2)} in the rest.",
    ]


def _chance(table: Table, prefix: str) -> str:
    """With its 95% interval, since a few hundred runs never show that a chance is 0."""
    low, high = (table[f"{prefix}probability_{end}"][-1] for end in ("low", "high"))
    return f"{low:.0%}" if low == high else f"{low:.0%} to {max(high, 0.01):.0%}"


def changes(study: StudyResult, best: Standing, baseline: Standing) -> list[str]:
    design, names = study.design, study.scenario.names
    sentences = switch_sentences(
        study.tables.get("switching", {}), best.cells, study.scenario.uncertain
    )
    if (spread := views.spread_of(design)) and (key := spread.most_worth_measuring):
        sentences.append(f"Measuring the {in_plain_words(key)} would help the choice most.")
    elif spread and (key := spread.most_decisive):
        sentences.append(
            f"Which design is best depends most on the {in_plain_words(key)}, but measuring it "
            "would not clearly gain anything."
        )
    fence = design.scenario.section_of(names.focal).fence
    gamma = design.summary.get("value_crossover", {}).get("best")
    if gamma and fence.gamma_out is not None:
        sentences.append(
            f"The fence's leak was taken as {fence.gamma_out:g}. Above "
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
            cost, rise = priced(richest["cost"], design.scenario.design), percent(more / gain)
            sentences.append(f"Spending {cost} would raise the gain by {rise}.")
    return sentences
