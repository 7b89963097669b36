"""What a planner asks of the best design: each unit's worth, the worth of more money, which
reserves are too small, how other tools' designs fare, and how it fares over the [uncertain]
keys."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fem_reserves.commands.design.trade_off import trade_off
from fem_reserves.commands.wording import against, baseline_name, if_unfenced
from fem_reserves.design.above_capacity import pumping
from fem_reserves.design.budget.marginal import EXACT_WORK, marginal_values
from fem_reserves.design.budget.planner import Planner
from fem_reserves.design.budget.proposals import marks
from fem_reserves.design.decision import (
    is_best,
    losses,
    most_decisive,
    regrets,
    sampled,
    worth_of_knowing,
)
from fem_reserves.design.goals import Goal
from fem_reserves.design.robust import Sampler
from fem_reserves.design.space import spendable
from fem_reserves.design.verdict import Finalist, Measured
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.output.phrases import design_name, percent, rounded, with_error
from fem_reserves.output.storage import doubts_about
from fem_reserves.output.summaries import DesignDetails
from fem_reserves.output.tables import label
from fem_reserves.runtime.arrays import Array, Table, table_from_rows
from fem_reserves.runtime.feedback import Severity, note, waiting
from fem_reserves.scenario.rivals import Rival
from fem_reserves.scenario.sampling import samples_of
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.reserves import amount_column, reserve_table
from fem_reserves.solvers.longrun.solve import MeshedProblem
from fem_reserves.solvers.mass_balance import number_compartments


@dataclass
class Advice:
    """`columns` join the table of units."""

    tables: dict[str, Table] = field(default_factory=dict)
    columns: Table = field(default_factory=dict)
    summary: DesignDetails = field(default_factory=DesignDetails)
    sentences: list[str] = field(default_factory=list)


def advise(
    planner: Planner, best: Finalist, baseline: Finalist, rivals: list[Rival], advice: Advice
) -> Advice:
    """Adds to the `advice` so far."""
    if planner.goal.whole_model:
        _add_pumping(advice, planner, best)
    if planner.goal.whole_model and planner.landscape.scenario.names.harvested:
        advice.tables["trade_off"], sentences = trade_off(planner, best, baseline)
        advice.sentences += sentences
    if rivals:
        _add_rivals(advice, planner, best, baseline, rivals)
    if planner.space.rules.add:
        _add_curve(advice, planner, best, baseline)
    _add_reserves(advice, planner, best)
    _add_marginals(advice, planner, best)
    return advice


def _add_pumping(advice: Advice, planner: Planner, best: Finalist) -> None:
    laws, focal = planner.evaluator.laws, planner.space.focal
    if laws.open[0].all():
        return
    with waiting("Comparing densities with the capacity"):
        found = pumping(planner.evaluator, planner.state_of(best.cells), planner.baseline)
    if found is None:
        return
    whole = f", and its total of {rounded(found.total)} exceeds the whole habitat's capacity of "
    whole = f"{whole}{rounded(found.capacity)}" * (found.total > found.capacity)
    advice.summary["above_capacity"] = found._asdict()
    advice.sentences.append(
        f"Warning: {percent(min(found.excess, 1))} of the gain is {focal} that the fence holds "
        f"at densities above the capacity{whole}. With no fence, "
        f"{percent(max(found.unfenced, 0))} of the gain is left. Check the fence's gamma_in and "
        "gamma_out before you rely on it."
    )


def _add_rivals(
    advice: Advice, planner: Planner, best: Finalist, baseline: Finalist, rivals: list[Rival]
) -> None:
    space, name, rows = planner.space, planner.goal.name, []
    designs = [np.union1d(rival.cells, space.existing) for rival in rivals]
    designs = [cells[space.units.areas[cells] > 0] for cells in designs]
    for rival, cells, one in zip(
        rivals, designs, planner.confirmed(designs, "Solving the rivals"), strict=True
    ):
        cost, budget = space.price(cells), space.rules.budget
        faults = {
            "exceeds design.budget": budget is not None and cost > spendable(budget),
            "has units that are locked out": np.isin(cells, space.barred).any(),
            "falls short of design.at_least": planner.shortfall(one, baseline) > 0,
            "lacks units that are locked in": not np.isin(space.locked, cells).all(),
        }
        broken = " and ".join(fault for fault, found in faults.items() if found)
        if len(cells) > len(rival.cells):
            note(
                f"design.rivals: {rival.name} leaves out some of what exists, which was put back.",
                Severity.INPUT,
            )
        value, error = one.outcomes[name]
        rows.append({"name": rival.name, "cost": cost, "value": value, "value_error": error})
        rows[-1] |= {"keeps_constraints": not broken, "cells": label(space.units.numbers(cells))}
        verdict = against(
            best.outcomes[name], one.outcomes[name], rival.name, planner.goal.is_outcome
        )
        advice.sentences.append(
            f"The value is {verdict}. That design's cost is {rounded(cost, 6)}"
            + (f"; it {broken}." if broken else ".")
        )
    advice.sentences.append(
        "The rivals are judged by our model and goal, which were not their aim."
    )
    advice.tables["rivals"] = table_from_rows(rows)


def _add_curve(advice: Advice, planner: Planner, best: Finalist, baseline: Finalist) -> None:
    """The search's mesh is corrected, in proportion to the gain, to agree at both known ends."""
    levels, name, space = planner.curve(best), planner.goal.name, planner.space
    shares, coarse = (np.array([getattr(x, key) for x in levels]) for key in ("share", "value"))
    (low, low_error), (high, high_error) = baseline.outcomes[name], best.outcomes[name]
    own = int(np.argmax(shares == 1))
    shift = np.full(len(shares), high - coarse[own])
    if np.isfinite(low + coarse[0]):
        rise = coarse - coarse[0]
        part = rise / rise[own] if abs(rise[own]) > planner.evaluator.floor else 0 * rise
        shift = (1 - part) * (low - coarse[0]) + part * shift
    errors = max(low_error, high_error) + abs(shift) * ~np.isin(shares, (0, 1))
    designs = [planner.cells_of(level.picked) for level in levels]
    table = {"share": shares, "cost": np.array([space.price(cells) for cells in designs])}
    table |= {"value": coarse + shift, "value_error": errors}
    table["added"] = np.array([label(space.units.numbers(space.free[x.picked])) for x in levels])
    advice.tables["spending"] = table
    gains = table["value"] - low if np.isfinite(low) else np.zeros(len(shares))
    if gains[own] > low_error + high_error and len(shares) > 2:
        # Where units are dear, a small share of the budget buys none.
        others = [
            k
            for k in (own // 2, len(shares) - 1)
            if shares[k] != 1 and table["added"][k] != table["added"][0]
        ]
        advice.sentences += [
            f"At a cost of {rounded(table['cost'][k])} instead of {rounded(table['cost'][own])}, "
            f"the best design found gains {rounded(gains[k], 3)} instead of "
            f"{rounded(gains[own], 3)}."
            if table["added"][k] != table["added"][own]
            else f"A budget of {percent(shares[k])} of this one buys the same design."
            for k in others
        ]


def _add_reserves(advice: Advice, planner: Planner, best: Finalist) -> None:
    landscape, space = planner.landscape, planner.space
    problem = landscape.problem(landscape.design_layout(best.cells))
    with waiting("Looking for reserves that are too small"):
        posed = MeshedProblem(problem.focal_alone() if problem.model.invades_alone else problem)
        table = reserve_table(posed, Invasion(posed.model), posed.model.initial)
    del table[amount_column(problem.names)]
    mesh, layout = posed.problem.mesh, problem.layout
    reserve = number_compartments(mesh.parts, mesh.inside)
    old = landscape.design_layout(space.existing.tolist()).region(mesh.centroids) > 0
    new, had = (np.bincount(reserve, own)[1:] > 0 for own in (mesh.inside & ~old, old))
    table["kind"] = np.where(had, np.where(new, "enlarged", "existing"), "new")
    table["too_small"] = small = table["growth_when_rare"] < 0
    advice.tables["reserves"] = table
    unit = {id(feature): k for k, feature in enumerate(space.units.features)}
    regions = np.unique(mesh.region[np.append(False, small)[reserve]])
    places = [unit.get(id(layout.reserves[region - 1]), -1) for region in regions]
    advice.columns["in_too_small_reserve"] = np.isin(np.arange(len(unit)), places)
    if small.any():
        counts = [
            f"{n} {kind}"
            for kind, n in zip(*np.unique(table["kind"][small], return_counts=True), strict=True)
        ]
        advice.sentences.append(
            f"Too small, leaky or poor to hold rare {space.focal} without immigrants: "
            f"{small.sum()} of its {len(small)} reserves ({', '.join(counts)}). "
            f"reserves.csv names them.{if_unfenced(problem)}"
        )


def _add_marginals(advice: Advice, planner: Planner, best: Finalist) -> None:
    landscape, units, evaluator = planner.landscape, planner.space.units, None
    triangles = 2 * estimate_nodes(landscape.layout([]), landscape.basemap.resolution)
    if planner.goal.time is None and len(units) * (triangles + 20 * len(units)) < 0.7 * EXACT_WORK:
        evaluator = planner.fine_mesh.evaluator(landscape, planner.goal)
    chosen, store = marks(np.array(best.cells), len(units)), planner.store.within(planner.goal.key)
    state = None if evaluator else planner.searched_state(best.cells)
    evaluator = evaluator or (planner.search.tools if planner.search else planner).evaluator
    found = marginal_values(evaluator, units, chosen, planner.executor, store, state)
    with np.errstate(all="ignore"):
        per_cost: Array = np.where(
            planner.space.cost > 0, found.values / planner.space.cost, np.nan
        )
    advice.columns |= {"marginal_value": found.values, "marginal_value_per_cost": per_cost}
    advice.columns["marginal_value_solved"] = found.solved
    advice.summary["marginal_value"] = {"solved": found.solved.sum(), "mesh_size": found.mesh_size}
    if accuracy := found.accuracy:
        advice.summary["marginal_value"] |= accuracy._asdict()
        advice.sentences.append(
            f"Marginal values are estimates. Against real solves of {accuracy.sample} units, half "
            f"were off by under {percent(accuracy.median_error)} of a typical value, and nine in "
            f"ten by under {percent(accuracy.ninth_decile_error)}."
        )


_CRITERIA = {"mean": "the largest mean value", "regret": "the least worst regret"}


class Choice(NamedTuple):
    """`opening` is said first: a fit's doubts, and a recommendation by design.robust."""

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
    if not scenario.is_uncertain:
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
    keys, gains = samples.overrides[0], values[row] - payoffs.baseline
    knowing = {key: worth_of_knowing(values, samples.parts, k) for k, key in enumerate(keys)}
    advice, own = Advice(), records[row]
    advice.tables["robust"] = table_from_rows(rows)
    advice.tables["samples"] = table_from_rows(samples.overrides) | {
        "value": values[row],
        "gain": gains,
        "best_value": values.max(axis=0),
        "best_cells": np.array([label(space.units.numbers(designs[k])) for k in values.argmax(0)]),
    }
    advice.tables["information"] = table_from_rows(
        [{"parameter": key, "worth": x.value, "worth_error": x.error} for key, x in knowing.items()]
    )
    key = max(knowing, key=lambda key: knowing[key].value)
    decisive = None if (k := most_decisive(values, samples.parts)) is None else list(keys)[k]
    doubts = doubts_about(scenario.design.samples_file)
    warning = [" ".join(["Warning, from the fit behind this design:", *doubts])] * bool(doubts)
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
        shares = ""
        if goal.is_outcome and (payoffs.baseline > 0).all():
            ends = np.quantile(gains / payoffs.baseline, [0.05, 0.95])
            shares = f" That is a rise of {' to '.join(map(percent, ends))}."
        advice.sentences.insert(
            1,
            f"Its gain on {baseline_name(space)} is {rounded(gains.mean(), 3)} on average, and "
            f"between {rounded(low, 3)} and {rounded(high, 3)} nine times in ten.{shares}",
        )
    if not criterion:
        return Choice(leaders[0], warning, advice)
    (chosen,) = planner.confirmed([designs[row]], "Confirming the choice")
    name = design_name(space.units.numbers(np.setdiff1d(designs[row], space.existing)))
    opening = [
        *warning,
        f"Over the uncertain keys, the design with {_CRITERIA[criterion]} among {len(values)} "
        f"candidates is {'to add ' * bool(space.rules.add)}{name}, so that is recommended. "
        f"At the scenario's own values, {goal} is "
        f"{with_error(*chosen.outcomes[goal.name])} with it.",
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
        opening.append("The next lines are about another design: the best at those values.")
        advice.sentences.insert(0, f"The rest is about the recommended design, with {name}.")
    return Choice(chosen if row else leaders[0], opening, advice)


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
        verdict = f"Which design is best depends most on {decisive}. " * bool(decisive) + (
            "No one key is clearly worth measuring: choosing after all are known would add "
            f"{with_error(*own['mean_regret'])} on average."
        )
    return [
        *sentences,
        f"The design is the best in {chance.value:.0%} ± {chance.error:.0%} of the samples. In the "
        f"others it forgoes {with_error(*beaten)} on average{share}, and "
        f"{with_error(*own['worst_regret'])} at worst.",
        verdict,
    ]
