"""How the best design fares over the [uncertain] keys, and which design is then recommended."""

from dataclasses import replace

import numpy as np

from fem_reserves.commands.design.assurance import cheapest_under_uncertainty
from fem_reserves.commands.design.result import Section
from fem_reserves.commands.design.schedule import schedule_sentences
from fem_reserves.commands.design.units import design_columns
from fem_reserves.commands.wording import baseline_name
from fem_reserves.design.decision import (
    is_best,
    losses,
    most_decisive,
    regrets,
    sampled,
    worth_of_knowing,
)
from fem_reserves.design.goals import Goal
from fem_reserves.design.plan import Finalist, Measured, Plan
from fem_reserves.design.planner import Planner
from fem_reserves.design.robust import Sampler
from fem_reserves.output.phrases import design_name, percent, rounded, with_error
from fem_reserves.output.storage import doubts_about
from fem_reserves.output.tables import label
from fem_reserves.runtime.arrays import Array, table_from_rows
from fem_reserves.scenario.sampling import samples_of

_CRITERIA = {"mean": "the largest mean value", "regret": "the least worst regret"}
_NOTABLE = 0.015
"""The part of the mean value from which the mesh's error is worth a sentence."""


def _record(values: Array, row: int) -> dict[str, Measured]:
    own, regret, best = values[row], regrets(values)[row], is_best(values)[row]
    statistics = {
        "mean": lambda kept: own[kept].mean(),
        "worst_regret": lambda kept: regret[kept].max(),
        "chance_best": lambda kept: best[kept].mean(),
        "mean_regret": lambda kept: regret[kept].mean(),
        "regret_when_beaten": lambda kept: (
            regret[kept & ~best].sum() / max((kept & ~best).sum(), 1)
        ),
        "low": lambda kept: np.quantile(own[kept], 0.05),
        "high": lambda kept: np.quantile(own[kept], 0.95),
    }
    return {name: sampled(statistic, len(own)) for name, statistic in statistics.items()}


def _flat(record: dict[str, Measured]) -> dict[str, float]:
    errors = {f"{name}_error": found.error for name, found in record.items()}
    return {name: found.value for name, found in record.items()} | errors


def under_uncertainty(planner: Planner, plan: Plan) -> tuple[Finalist, Section]:
    """The recommended design. The section's answer has what must be said first: a fit's doubts,
    and a recommendation by design.robust."""
    scenario, space, goal = planner.landscape.scenario, planner.space, planner.goal
    leaders = plan.leaders
    if not scenario.is_uncertain:
        return leaders[0], Section()
    if space.rules.seeks_least_cost:
        return cheapest_under_uncertainty(planner, plan)
    samples, criterion = samples_of(scenario), scenario.design.robust
    sampler = Sampler(planner, samples)
    payoffs = sampler.payoffs([np.isin(planner.proposer.free, one.cells) for one in leaders])
    if plan.best.nodes:  # The tool chose its mesh.
        payoffs = sampler.corrected(payoffs, plan.value(plan.best), plan.value(plan.baseline))
    values, designs = payoffs.values, list(map(planner.cells_of, payoffs.candidates))
    loss = losses(values - [[space.toll(cells)] for cells in designs], criterion or "mean")
    order = np.argsort(loss, kind="stable")
    row = int(order[payoffs.refined[order]][0]) if criterion else 0
    records = [_record(values, k) for k in range(len(values))]
    rows = [
        design_columns(planner.landscape, space, designs[k])
        | _flat(records[k])
        | {"cost": space.price(designs[k]), "refined": payoffs.refined[k]}
        for k in (row, *order[order != row])
    ]
    keys, gains = samples.overrides[0], values[row] - payoffs.baseline
    knowing = {key: worth_of_knowing(values, samples.parts, k) for k, key in enumerate(keys)}
    advice, own = Section(), records[row]
    advice.tables["robust"] = table_from_rows(rows)
    advice.tables["samples"] = table_from_rows(samples.overrides) | {
        "value": values[row],
        "gain": gains,
        "best_value": values.max(axis=0),
        "best_cells": np.array([label(space.numbers(designs[k])) for k in values.argmax(0)]),
    }
    advice.tables["information"] = table_from_rows(
        [{"parameter": key, "worth": x.value, "worth_error": x.error} for key, x in knowing.items()]
    )
    key = max(knowing, key=lambda key: knowing[key].value)
    decisive = None if (k := most_decisive(values, samples.parts)) is None else list(keys)[k]
    doubts = doubts_about(scenario.design.samples_file)
    warning = [" ".join(["Warning, from the fit behind this design:", *doubts])] if doubts else []
    advice.summary["uncertainty"] = {
        "mean": own["mean"].value,
        "mean_error": own["mean"].error,
        "low": own["low"].value,
        "low_error": own["low"].error,
        "high": own["high"].value,
        "high_error": own["high"].error,
        "chance_best": own["chance_best"].value,
        "chance_best_error": own["chance_best"].error,
        "mean_regret": own["mean_regret"].value,
        "mean_regret_error": own["mean_regret"].error,
        "worst_regret": own["worst_regret"].value,
        "worst_regret_error": own["worst_regret"].error,
        "regret_when_beaten": own["regret_when_beaten"].value,
        "regret_when_beaten_error": own["regret_when_beaten"].error,
        "criterion": criterion,
        "samples": values.shape[1],
        "candidates": len(values),
        "mesh_error": payoffs.mesh_error,
        "most_worth_measuring": key if knowing[key].value > knowing[key].error else None,
        "most_decisive": decisive,
        "doubts": warning,
    }
    advice.sentences = _sentences(goal, own, key, knowing[key], decisive, values.shape[1])
    if np.isfinite(gains).all():
        low, high = np.quantile(gains, [0.05, 0.95])
        advice.summary["uncertainty"] |= {"gain": gains.mean(), "gain_low": low, "gain_high": high}
        if gains.mean() < 0:
            advice.answer.append(
                "Warning: over the uncertain keys, the design does worse than "
                f"{baseline_name(space)} "
                f"on average, by {rounded(-gains.mean(), 3)}."
            )
        shares = ""
        if goal.is_outcome and (payoffs.baseline > 0).all():
            ends = np.quantile(gains / payoffs.baseline, [0.05, 0.95])
            shares = f" That is a rise of {' to '.join(map(percent, ends))}."
        advice.sentences.insert(
            1,
            f"Over those keys, its gain on {baseline_name(space)} is {rounded(gains.mean(), 3)} "
            "on average, and "
            f"between {rounded(low, 3)} and {rounded(high, 3)} nine times in ten.{shares}",
        )
    if plan.best.nodes and payoffs.mesh_error > _NOTABLE * abs(own["mean"].value):
        advice.sentences.append(
            f"The samples share one mesh, which may put their values off by "
            f"{rounded(payoffs.mesh_error, 1)}."
        )
    advice.answer += warning
    if not criterion:
        return leaders[0], advice
    (chosen,) = planner.confirmation.all([designs[row]], "Confirming the choice")
    name = design_name(space.units.numbers(space.added(designs[row])))
    advice.answer += [
        f"Over the uncertain keys, the design with {_CRITERIA[criterion]} among {len(values)} "
        f"candidates is {'to add ' if space.rules.add else ''}{name}, so that is recommended. "
        f"At the scenario's own values, {goal} is "
        f"{with_error(*chosen.outcomes[goal.name])} with it.",
        *(schedule_sentences(planner.landscape, replace(plan, leaders=[chosen])) if row else ()),
    ]
    others = order[order != row]
    if len(others):
        lead = sampled(
            lambda kept: np.diff(losses(values[:, kept], criterion)[[row, others[0]]])[0],
            values.shape[1],
        )
        if lead.value <= lead.error:
            advice.answer.append(
                "The next in robust.csv differs from it by less than the sampling error."
            )
    if row:
        advice.answer.append("The next lines are about another design: the best at those values.")
        advice.sentences.insert(0, f"The rest is about the recommended design, with {name}.")
    return chosen if row else leaders[0], advice


def _sentences(
    goal: Goal,
    own: dict[str, Measured],
    key: str,
    worth: Measured,
    decisive: str | None,
    count: int,
) -> list[str]:
    chance, mean = own["chance_best"], own["mean"]
    sentences = [
        f"Over the uncertain keys, {goal} with the recommended design is between "
        f"{with_error(*own['low'])} and {with_error(*own['high'])} nine times in ten, and "
        f"{with_error(*mean)} on average. These errors are those of taking {count} samples."
    ]
    if chance.value == 1:
        return [*sentences, "It is the best in every sample, so no measurement would change it."]
    beaten = own["regret_when_beaten"]
    share = ""
    if goal.is_outcome and mean.value:  # A part of a formula's value, such as a log, means nothing.
        share = f", or {percent(beaten.value / mean.value)} of its mean"
    verdict = (
        f"The key most worth measuring is {key}: choosing after it is known would add "
        f"{with_error(*worth)} on average."
    )
    if worth.value <= 1.5 * worth.error:  # The error is printed rounded up.
        verdict = (
            "No one key is clearly worth measuring: choosing after all are known would add "
            f"{with_error(*own['mean_regret'])} on average."
        )
        if decisive:
            verdict = f"Which design is best depends most on {decisive}. {verdict}"
    return [
        *sentences,
        f"The design is the best in {chance.value:.0%} ± {chance.error:.0%} of the samples. In the "
        f"others it forgoes {with_error(*beaten)} on average{share}, and "
        f"{with_error(*own['worst_regret'])} at worst.",
        verdict,
    ]
