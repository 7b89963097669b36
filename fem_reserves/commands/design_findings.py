"""What `design` found of the scores, and of how they bear on the outcome, in sentences."""

from itertools import groupby

import numpy as np

from fem_reserves.arrays import Array, Table, rows_of
from fem_reserves.design.ranking import Ranking
from fem_reserves.design.verdict import Crossover, Screening, Verdict
from fem_reserves.output.phrases import design_name, percent
from fem_reserves.scenario.schema import Scenario


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def of_scores(scenario: Scenario, ranking: Ranking, tables: dict[str, Table]) -> list[str]:
    rules, front, space = scenario.design, tables["pareto"], ranking.space
    scope = "Scored"
    if not ranking.exhaustive:
        scope = "Not proven best: a local search scored"
    elif ranking.whole is not None:
        scope = "Scored a stratified sample of"
    size = f"of {_counted(rules.size, 'unit')}"
    if rules.add:
        size = f"that add {_counted(space.picks, 'unit')}"
    sentences = [
        f"{scope} {len(ranking.designs['cells']):,} designs {size} from "
        f"{len(space.usable) - len(space.existing)} candidates. The Pareto front has "
        f"{_counted(len(front['ties']), 'point')}, "
        f"of which a weighted sum misses {(~front['supported']).sum()}."
    ]
    for cells, group in groupby(rows_of(tables["optima"]), lambda row: row["cells"]):
        first, *rest = group
        alphas = ", ".join(f"{row['alpha']:g}" for row in (first, *rest))
        parts = "one reserve" if first["pieces"] == 1 else f"{first['pieces']} reserves"
        parts += " (counting all that exists as one)" * bool(space.joined.any())
        sentences.append(
            f"For α = {alphas} the score is {rules.sense}d by {design_name(cells)}: {parts}, with "
            f"shape {first['shape']:g} and position {first['position']:.4g}."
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


def of_outcomes(verdict: Verdict, tables: dict[str, Table], errors: dict[str, float]) -> list[str]:
    """How the values were found, how well the scores foretell them, and how the fence matters.
    `errors` are those of the spillover's sweep."""
    sentences, goal = [], verdict.goal
    known = [
        f"{row['value']:+.2f} for {row['score']}"
        for row in rows_of(tables["correlations"])
        if np.isfinite(row["value"]) and not row["score"].startswith("objective")
    ]
    if known:
        sentences.append(f"The rank correlation with {goal} is {', '.join(known)}.")
    if not verdict.all_tie:
        better = (tables["optima"]["value_rank"] - 1) / np.isfinite(verdict.comparable).sum()
        regret = np.nan_to_num(tables["optima"]["value_regret"], nan=1)
        sentences.append(
            f"By {goal}, {_span(better)} of the designs clearly beat the optima of the score, "
            f"which forgo {_span(regret)} of the best."
        )
    if verdict.screening:
        sentences.append(_screening(verdict.screening))
    else:
        sentences.append(
            f"On the designs that were rerun, the sweep is within "
            f"{percent(errors['prey_outside'])} of a full run in the prey outside and "
            f"{errors['recovered_area']:.1g} in the recovered area."
        )
    return sentences + ([_crossover(verdict, verdict.crossover)] if verdict.crossover else [])


def _span(parts: Array) -> str:
    return " to ".join(dict.fromkeys((percent(parts.min()), percent(parts.max()))))


def _screening(screening: Screening) -> str:
    how = "solved directly, which ended where a march did on a sample" if screening.direct else ""
    *coarse, (size, count, _) = zip(
        screening.mesh_sizes, screening.designs, screening.errors, strict=True
    )
    stages = [
        f"{designs:,} on a mesh of size {size:.3g}, which was off by up to {error:.2g}"
        for size, designs, error in coarse
    ]
    stages.append(f"{count:,} on the scenario's, of size {size:.3g}")
    return f"Designs were {how or 'marched'}: {'; '.join(stages)}. Marches confirmed the leaders."


def _crossover(verdict: Verdict, crossover: Crossover) -> str:
    gammas, leads = crossover.table["gamma"], crossover.leads
    span = f"from {gammas[0]:g} to {gammas[-1]:g}"
    one, several = "one large reserve", "several small ones"
    if verdict.ranking.space.joined.any():
        one, several = "enlarging what exists", "founding new reserves"
    if crossover.best:
        found = f"starts to beat {several} at γ = {crossover.best:.3g}"
    else:
        verbs = {1: "beats", -1: "loses to", 0: "ties with"}
        runs = [
            (verbs[sign], [f"{gamma:g}" for gamma, _ in group])
            for sign, group in groupby(zip(gammas, leads, strict=True), lambda pair: pair[1])
        ]
        found = "; ".join(
            f"{verb} {'the other' if k else several} at γ = {', '.join(values)}"
            for k, (verb, values) in enumerate(runs)
        )
        found = found if len(runs) > 1 else f"{runs[0][0]} {several} at every γ {span}"
    return (
        f"Comparing the best of each kind among {crossover.designs:,} designs by {verdict.goal}, "
        f"{one} {found}."
    )
