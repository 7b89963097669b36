"""Whether the cheapest design keeps design.at_least over the [uncertain] keys, and what it costs to
be surer."""

import numpy as np

from fem_reserves.commands.design.result import Section
from fem_reserves.commands.design.units import design_columns
from fem_reserves.design.plan import Finalist, Plan
from fem_reserves.design.planner import Planner
from fem_reserves.design.robust import Sampler
from fem_reserves.output.phrases import design_name, money
from fem_reserves.output.storage import doubts_about
from fem_reserves.runtime.arrays import table_from_rows
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.sampling import samples_of

_CRITERIA = {"mean": "on average over the samples", "regret": "in every sample"}


def cheapest_under_uncertainty(planner: Planner, plan: Plan) -> tuple[Finalist, Section]:
    """As `under_uncertainty`, if the least cost is sought."""
    scenario, space, best = planner.landscape.scenario, plan.space, plan.best
    if not plan.goal.at_least:
        text = "Without design.at_least, the cheapest design does not depend on [uncertain]."
        note(text, Severity.INPUT, code="unused-keys", subject="uncertain")
        return best, Section()
    samples, criterion = samples_of(scenario), scenario.design.robust
    known = [np.isin(planner.proposer.free, best.cells), *planner.covering_designs()[1:]]
    confirmed = plan.constrained(best) / np.maximum(plan.least, 1e-200)
    pool, margins = Sampler(planner, samples).margins(known, confirmed, others=bool(criterion))
    designs, kept = list(map(planner.cells_of, pool)), margins.min(axis=2) >= 1 - 1e-9
    chances, count = kept.mean(axis=0), len(kept)
    worst = (margins.mean(axis=0) if criterion == "mean" else margins.min(axis=0)).min(axis=1)
    order = np.lexsort(([space.toll(cells) for cells in designs], -np.minimum(worst, 1)))
    row = int(order[0]) if criterion else 0
    rows = [
        design_columns(planner.landscape, space, designs[k])
        | {"cost": space.price(designs[k]), "chance_kept": chances[k]}
        for k in (row, *order[order != row])
    ]
    shares = {
        f"{k}_share": x for (k, _), x in zip(plan.goal.at_least, margins[:, row].T, strict=True)
    }
    advice = Section(tables={"robust": table_from_rows(rows)})
    advice.tables["floors"] = table_from_rows(samples.overrides) | shares | {"kept": kept[:, row]}
    if doubts := doubts_about(scenario.design.samples_file):
        advice.answer.append(" ".join(["Warning, from the fit behind this design:", *doubts]))
    advice.summary["chance_kept"] = float(chances[row])
    verdict = f"keeps design.at_least in {kept[:, row].sum()} of {count} samples"
    if not criterion:
        remedy = ' design.robust = "regret" seeks one that does in all.' * bool(chances[0] < 1)
        advice.sentences.append(f"Over the uncertain keys, the design {verdict}.{remedy}")
        return best, advice
    (chosen,) = planner.confirmation.all([designs[row]], "Confirming the choice")
    opening = (
        f"Of {len(pool)} candidates, the cheapest that keeps design.at_least {_CRITERIA[criterion]}"
    )
    if worst[row] < 1:
        opening = f"No candidate keeps design.at_least {_CRITERIA[criterion]}. The nearest"
    advice.answer.append(
        f"{opening} is to add {design_name(space.units.numbers(space.added(designs[row])))}, at a "
        f"cost of {money(space.price(designs[row]))}, so that is recommended. It {verdict}."
    )
    if row:
        advice.answer.append(
            "The next lines are about another design: the cheapest at the scenario's own values."
        )
    return chosen if row else best, advice
