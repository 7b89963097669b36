"""How a recommendation fares over the [uncertain] keys, and what `design.robust` chooses."""

from typing import NamedTuple

import numpy as np

from fem_reserves.arrays import Array, table_from_rows
from fem_reserves.commands.design_advice import Advice
from fem_reserves.design.budget.planner import Planner
from fem_reserves.design.decision import is_best, losses, regrets, sampled, worth_of_knowing
from fem_reserves.design.robust import Sampler
from fem_reserves.design.verdict import Finalist, Measured
from fem_reserves.output.phrases import design_name, percent, with_error
from fem_reserves.output.tables import label
from fem_reserves.scenario.sampling import samples_of

_CRITERIA = {"mean": "the largest mean value", "regret": "the least worst regret"}


class Choice(NamedTuple):
    """`opening` is said first, if the recommendation is not the best at the scenario's values."""

    recommended: Finalist
    opening: list[str]
    advice: Advice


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


def under_uncertainty(planner: Planner, leaders: list[Finalist]) -> Choice:
    scenario, space, goal = planner.landscape.scenario, planner.space, planner.goal
    if not scenario.uncertain:
        return Choice(leaders[0], [], Advice())
    samples, criterion = samples_of(scenario), scenario.design.robust
    payoffs = Sampler(planner, samples).payoffs([np.isin(space.free, one.cells) for one in leaders])
    values, designs = payoffs.values, list(map(planner.cells_of, payoffs.candidates))
    loss = losses(values, criterion or "mean")
    order = np.argsort(loss, kind="stable")
    row = int(order[payoffs.refined[order]][0]) if criterion else 0
    records = [_record(values, k) for k in range(len(values))]
    rows = [
        {"cells": label(space.units.numbers(designs[k]))}
        | _flat(records[k])
        | {"cost": space.price(designs[k]), "refined": payoffs.refined[k]}
        for k in (row, *order[order != row])
    ]
    knowing = {
        key: worth_of_knowing(values, samples.parts, k) for k, key in enumerate(scenario.uncertain)
    }
    advice, own = Advice(), records[row]
    advice.tables["robust"] = table_from_rows(rows)
    advice.tables["samples"] = table_from_rows(samples.overrides) | {
        "value": values[row],
        "best_value": values.max(axis=0),
        "best_cells": np.array([label(space.units.numbers(designs[k])) for k in values.argmax(0)]),
    }
    advice.tables["information"] = table_from_rows(
        [{"parameter": key, "worth": x.value, "worth_error": x.error} for key, x in knowing.items()]
    )
    key = max(knowing, key=lambda key: knowing[key].value)
    advice.summary["uncertainty"] = _flat(own) | {
        "criterion": criterion,
        "samples": values.shape[1],
        "candidates": len(values),
        "mesh_error": payoffs.mesh_error,
        "most_worth_measuring": key if knowing[key].value > knowing[key].error else None,
    }
    advice.sentences = _sentences(str(goal), own, key, knowing[key], values.shape[1])
    if not criterion:
        return Choice(leaders[0], [], advice)
    (chosen,) = planner.examined([designs[row]], "Confirming the choice")
    name = design_name(space.units.numbers(np.setdiff1d(designs[row], space.existing)))
    opening = [
        f"Over the uncertain keys, the design with {_CRITERIA[criterion]} among {len(values)} "
        f"candidates is {'to add ' * bool(space.rules.add)}{name}, so that is recommended. "
        f"At the scenario's own values, {goal} is "
        f"{with_error(*chosen.outcomes[goal.name])} with it."
    ]
    others = order[order != row]
    if len(others):
        lead = sampled(
            lambda kept: np.diff(losses(values[:, kept], criterion)[[row, others[0]]])[0],
            values.shape[1],
        )
        if lead.value <= lead.error:
            opening.append(
                "The next in robust.csv differs from it by less than the sampling error."
            )
    if row:
        opening.append("What follows is the best at those values, which is another design.")
    return Choice(chosen if row else leaders[0], opening, advice)


def _sentences(
    goal: str, own: dict[str, Measured], key: str, worth: Measured, count: int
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
    share = f", or {percent(beaten.value / mean.value)} of its mean" if mean.value else ""
    verdict = f"The key most worth measuring is {key}: choosing after it is known"
    if worth.value <= worth.error:
        verdict = f"No one key is clearly worth measuring. Choosing after {key} is known"
    return [
        *sentences,
        f"It stays the best in {chance.value:.0%} ± {chance.error:.0%} of them. When it does not, "
        f"it forgoes {with_error(*beaten)} on average{share}, and "
        f"{with_error(*own['worst_regret'])} at worst.",
        f"{verdict} would add {with_error(*worth)} on average.",
    ]
