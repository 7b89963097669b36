"""The designs that trade a harvested species' numbers against its yield, for the same money.

One search seeks the most animals and one the largest yield. Between them, others seek the most
animals that leave a given yield. Each starts from the design of the one before.
"""

from dataclasses import replace

import numpy as np

from fem_reserves.design.budget.rounds import SearchChain, Tools
from fem_reserves.design.budget.search import Effort, Search
from fem_reserves.design.goals import Goal
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import progress
from fem_reserves.scenario.schema import Scenario

_BETWEEN = (0.2, 0.4, 0.6, 0.8)
"""Of the way from the yield with the most animals to the largest."""


def trade_off_designs(
    main: Search, scenario: Scenario, species: str, effort: Effort
) -> list[Array]:
    """As marks on the free units. They keep the constraints that are about other species."""
    (solver, proposer), total, catch = main.tools, f"{species}_total", f"{species}_yield"
    pairs = zip(solver.objective.goal.at_least, solver.objective.least, strict=True)
    others = {rule: least for rule, least in pairs if rule[0] not in (total, catch)}
    effort = effort.brief()._replace(exact=False, chains=1, rounds=max(3, effort.rounds // 4))
    place, designs = main.objective.names.measures.index(catch), list[Array]()

    def best(name: str, floor: float | None, start: SearchChain) -> SearchChain:
        rules = others | ({} if floor is None else {(catch, 1.0): floor})
        goal = replace(Goal.named(name, scenario), at_least=tuple(rules))
        objective = replace(main.objective, goal=goal, least=tuple(rules.values()))
        tools = Tools(replace(solver, objective=objective), proposer)
        search = main.beside(tools, f"trade-off-{place}-{len(designs)}")
        search.offer(start.for_another_goal(), effort, bar)
        designs.append(search.leaders(1)[0].picked)
        return search.best

    with progress("Trading animals for yield", (len(_BETWEEN) + 2) * effort.steps) as bar:
        richest, chain = best(catch, None, main.best), best(total, None, main.best)
        low, high = (one.state.measures[place] for one in (chain, richest))
        if high > low * (1 + 1e-3):
            for part in _BETWEEN:
                chain = best(total, low + part * (high - low), chain)
    return designs


def unbeaten(totals: Array, yields: Array) -> Array:
    """Whether no other design has as much of both, and more of one."""
    more, richer = (x[:, None] - x for x in (totals, yields))
    return ~np.any((more >= 0) & (richer >= 0) & (more + richer > 0), axis=0)
