"""What a planner asks of the best design: each unit's worth, the worth of more money, which
reserves are too small, and how other tools' designs fare."""

import numpy as np

from fem_reserves.commands.design.result import Section
from fem_reserves.commands.design.targets import bound_sentence, rival_standing, rival_units
from fem_reserves.commands.design.trade_off import trade_off
from fem_reserves.commands.design.units import design_columns
from fem_reserves.commands.wording import against
from fem_reserves.design.above_capacity import pumping
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.marginal import EXACT_WORK, marginal_values
from fem_reserves.design.foresight import NO_FORESIGHT
from fem_reserves.design.plan import Finalist, Plan
from fem_reserves.design.planner import Planner
from fem_reserves.geometry.meshing import estimate_nodes
from fem_reserves.output.phrases import money, percent, priced, rounded, with_error
from fem_reserves.output.tables import label
from fem_reserves.runtime.arrays import Array, table_from_rows
from fem_reserves.runtime.feedback import counted, waiting
from fem_reserves.scenario.rivals import Rival
from fem_reserves.solvers.adaptivity.loop import on_first_mesh
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.reserves import amount_column, reserve_table
from fem_reserves.solvers.longrun.solve import MeshedProblem
from fem_reserves.solvers.mass_balance import number_compartments

TARGETS_ONLY = "targets only"
"""The role of that design among the leaders."""


def advise(planner: Planner, plan: Plan, rivals: list[Rival], advice: Section) -> None:
    """Adds to the `advice` so far."""
    best, baseline, rules = plan.best, plan.baseline, plan.space.rules
    if rules.has_features:
        _add_price_of_animals(advice, planner, plan)
    if not plan.goal.focal_alone:  # Otherwise the planner does not solve the scenario's own model.
        _add_pumping(advice, planner, best)
        traded = rules.trade_off is not False and not rules.seeks_least_cost
        if planner.landscape.scenario.names.harvested and traded:
            advice.tables["trade_off"], sentences = trade_off(planner, best, baseline)
            advice.sentences += sentences * rules.weighs_yield
    if unaware := plan.compared.get(NO_FORESIGHT):
        _add_foresight(advice, plan, unaware)
    if rivals:
        _add_rivals(advice, planner, plan, rivals)
    if rules.add and not rules.seeks_least_cost:
        _add_curve(advice, planner, best, baseline)
    _add_reserves(advice, planner, best)
    _add_marginals(advice, planner, best)


def _add_price_of_animals(advice: Section, planner: Planner, plan: Plan) -> None:
    space, cover = plan.space, planner.covers.best
    cells = planner.scheduled(np.union1d(space.free[cover.picked], space.locked), plan.best)
    (alone,) = planner.confirmation.all([cells], "Solving the design for the targets alone")
    plan.compared[TARGETS_ONLY] = alone
    cost, (value, error) = space.price(cells), plan.value(alone)
    advice.summary["targets_only"] = {"cost": cost, "value": value, "value_error": error}
    more = space.price(plan.best.cells) - cost
    price = (
        f"So the animals add {priced(more, space.rules) if more > 0 else 'nothing'} to the cost."
    )
    advice.sentences += [
        f"The targets alone would cost {money(cost)}, and {plan.goal} would then be "
        f"{with_error(value, error)}. {price}",
        bound_sentence(space, planner.covers),
    ]


def _add_pumping(advice: Section, planner: Planner, best: Finalist) -> None:
    focal, reserves = planner.space.focal, planner.mesh.common.reserves
    if all(planner.landscape.fence(focal, reserve).open for reserve in reserves):
        return
    with waiting("Comparing densities with the capacity"):
        found = pumping(planner.solver, planner.state_of(best.cells), planner.baseline)
    if found is None:
        return
    whole = ""
    if found.total > found.capacity:
        whole = (
            f", and its total of {rounded(found.total)} exceeds the whole habitat's capacity of "
            f"{rounded(found.capacity)}"
        )
    advice.summary["above_capacity"] = found._asdict()
    advice.sentences.append(
        f"Warning: {percent(min(found.excess, 1))} of the gain is {focal} that the fence holds "
        f"at densities above the capacity{whole}. With no fence, "
        f"{percent(max(found.unfenced, 0))} of the gain is left. Check the fence's gamma_in and "
        "gamma_out before you rely on it."
    )


def _add_foresight(advice: Section, plan: Plan, unaware: Finalist) -> None:
    own, other = plan.value(plan.best), plan.value(unaware)
    opening = "The plan that would be best if today's conditions lasted"
    if unaware.cells == plan.best.cells:
        advice.summary["foresight"] = {"value": 0.0, "error": 0.0}
        advice.sentences.append(f"{opening} is the same one, so foresight gains nothing here.")
        return
    advice.summary["foresight"] = {
        "value": own.value - other.value,
        "error": own.error + other.error,
    }
    mine, theirs = (plan.space.added(one.cells) for one in (plan.best, unaware))
    advice.sentences.append(
        f"{opening} shares {len(np.intersect1d(mine, theirs)):,} of this one's "
        f"{counted(len(mine), 'unit')}. As conditions change, this one's value is "
        f"{against(own, other, 'that plan', plan.goal.is_outcome)}."
    )


def _add_rivals(advice: Section, planner: Planner, plan: Plan, rivals: list[Rival]) -> None:
    space, name, best, rows = plan.space, plan.goal.name, plan.best, []
    designs = [planner.scheduled(rival_units(space, rival), best) for rival in rivals]
    for rival, cells, one in zip(
        rivals, designs, planner.confirmation.all(designs, "Solving the rivals"), strict=True
    ):
        columns, cost = rival_standing(space, cells, plan.shortfall(one) > 0)
        value, error = one.outcomes[name]
        rows.append({"name": rival.name, "cost": space.price(cells), "value": value})
        rows[-1] |= (
            {"value_error": error} | columns | design_columns(planner.landscape, space, cells)
        )
        verdict = against(
            best.outcomes[name], one.outcomes[name], rival.name, planner.goal.is_outcome
        )
        advice.sentences.append(f"The value is {verdict}. That design's cost is {cost}")
    advice.sentences.append(
        "The rivals are judged by our model and goal, which were not their aim."
    )
    if not space.options.are_units:
        advice.sentences.append(
            "They name no years and no sites. So each was given our sites, and buys first what "
            "could hold most for its cost."
        )
    advice.tables["rivals"] = table_from_rows(rows)


def _add_curve(advice: Section, planner: Planner, best: Finalist, baseline: Finalist) -> None:
    """The search's mesh is corrected, in proportion to the gain, to agree at both known ends."""
    levels, name, space = planner.curve(best.cells), planner.goal.name, planner.space
    shares, coarse = (np.array([getattr(x, key) for x in levels]) for key in ("share", "value"))
    (low, low_error), (high, high_error) = baseline.outcomes[name], best.outcomes[name]
    own = int(np.argmax(shares == 1))
    shift = np.full(len(shares), high - coarse[own])
    if np.isfinite(low + coarse[0]):
        rise = coarse - coarse[0]
        part = rise / rise[own] if abs(rise[own]) > planner.negligible else 0 * rise
        shift = (1 - part) * (low - coarse[0]) + part * shift
    errors = max(low_error, high_error) + abs(shift) * ~np.isin(shares, (0, 1))
    designs = [planner.cells_of(level.picked) for level in levels]
    table = {"share": shares, "cost": np.array([space.price(cells) for cells in designs])}
    table |= {"value": coarse + shift, "value_error": errors}
    table["added"] = np.array(
        [label(space.numbers(planner.proposer.free[x.picked])) for x in levels]
    )
    advice.tables["spending"] = table
    gains = table["value"] - low if np.isfinite(low) else np.zeros(len(shares))
    if gains[own] > low_error + high_error and len(shares) > 2:
        # Where units are expensive, a small share of the budget buys none.
        others = [
            k
            for k in (own // 2, len(shares) - 1)
            if shares[k] != 1 and table["added"][k] != table["added"][0]
        ]
        bars = (low_error + high_error) * abs(gains / gains[own]) + abs(shift - shift[0])
        told = [with_error(*x) for x in zip(gains, bars, strict=True)]
        told[own] = with_error(high - low, low_error + high_error)
        advice.sentences += [
            f"At a cost of {money(table['cost'][k])} instead of {money(table['cost'][own])}, "
            f"the best design found gains {told[k]} instead of {told[own]}."
            if table["added"][k] != table["added"][own]
            else f"A budget of {percent(shares[k])} of this one buys the same design."
            for k in others
        ]


def _add_reserves(advice: Section, planner: Planner, best: Finalist) -> None:
    landscape, space = planner.landscape, planner.space
    problem = landscape.problem(landscape.design_layout(best.cells))
    with waiting("Looking for reserves that are too small"):
        own = problem.focal_alone() if problem.model.invades_alone else problem
        posed = MeshedProblem(on_first_mesh(own, refinements=1))
        table = reserve_table(posed, Invasion(posed.discrete), posed.discrete.initial)
    del table[amount_column(problem.names)]
    mesh, layout = posed.problem.mesh, problem.layout
    reserve = number_compartments(mesh.parts, mesh.inside)
    old = landscape.design_layout(space.existing.tolist()).region(mesh.centroids) > 0
    new, had = (np.bincount(reserve, own)[1:] > 0 for own in (mesh.inside & ~old, old))
    table["kind"] = np.where(had, np.where(new, "enlarged", "existing"), "new")
    table["too_small"] = small = table.pop("too_small")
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
            f"Too small, leaky or poor to hold a population of {space.focal} alone: "
            f"{small.sum()} of its {len(small)} reserves ({', '.join(counts)}). "
            "reserves.csv names them."
        )


def _add_marginals(advice: Section, planner: Planner, best: Finalist) -> None:
    landscape, units = planner.landscape, planner.space.units
    triangles = 2 * estimate_nodes(landscape.layout([]), landscape.basemap.resolution)
    if planner.goal.time is None and len(units) * (triangles + 20 * len(units)) < 0.7 * EXACT_WORK:
        mesh, state = planner.fine_mesh, None
        solver = mesh.solver(landscape, planner.goal)
    else:
        mesh, state = planner.mesh, planner.searched_state(best.cells)
        solver = planner.search.tools.solver if planner.search else planner.solver
    options, store = planner.space.options, planner.store.within(planner.goal.key)
    chosen = marks(np.array(best.cells), options.size)
    found = marginal_values(solver, units, chosen, planner.executor, store, state)
    own = chosen[: options.purchases].reshape(-1, len(units)).argmax(axis=0), np.arange(len(units))
    found.values[:, planner.space.covered] = 0.0  # What the solves show there is their rounding.
    values, solved = found.values[own], found.solved[own]
    with np.errstate(all="ignore"):
        per_cost: Array = np.where(planner.space.cost > 0, values / planner.space.cost, np.nan)
    advice.columns |= {"marginal_value": values, "marginal_value_per_cost": per_cost}
    advice.columns["marginal_value_solved"] = solved
    for year, row in zip(options.years, found.values, strict=False):
        advice.columns[f"marginal_value_{year:.12g}"] = row
    advice.summary["marginal_value"] = {"solved": solved.sum(), "mesh_size": mesh.common.size}
    if accuracy := found.accuracy:
        advice.summary["marginal_value"] |= accuracy._asdict()
        advice.sentences.append(
            f"Marginal values are estimates. Against real solves of {accuracy.sample} units, half "
            f"were off by under {percent(accuracy.median_error)} of a typical value, and nine in "
            f"ten by under {percent(accuracy.ninth_decile_error)}."
        )
