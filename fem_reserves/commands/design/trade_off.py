"""What a design costs the harvest: the table of designs that trade animals for yield."""

import numpy as np

from fem_reserves.commands.wording import baseline_name
from fem_reserves.design.budget.trade_off import trade_off_designs, unbeaten
from fem_reserves.design.plan import Finalist
from fem_reserves.design.planner import Planner
from fem_reserves.output.phrases import with_error
from fem_reserves.output.tables import label
from fem_reserves.runtime.arrays import Table, table_from_rows


def trade_off(planner: Planner, best: Finalist, baseline: Finalist) -> tuple[Table, list[str]]:
    """For each harvested species, from the largest yield down. Every design is solved on its own
    mesh. One that another beats in both is left out, unless it is the best or the baseline."""
    scenario, space, rows, sentences = planner.landscape.scenario, planner.space, [], []
    search, now = planner.search_about(best.cells), baseline_name(planner.space)
    for species in scenario.names.harvested:
        picks = trade_off_designs(search, scenario, species, planner.effort)
        designs = [np.array(one.cells, int) for one in (baseline, best)]
        designs += map(planner.cells_of, picks)
        found = planner.confirmation.all(designs, "Confirming those")
        roles = {found[0].cells: now} | {found[1].cells: "recommended"}
        distinct = list({one.cells: one for one in found}.values())
        total, catch = (
            np.array([one.outcomes[f"{species}_{name}"] for one in distinct])
            for name in ("total", "yield")
        )
        front = unbeaten(total[:, 0], catch[:, 0])
        for k in np.argsort(-catch[:, 0], kind="stable"):
            cells = distinct[k].cells
            if front[k] or cells in roles:
                rows.append(
                    {"species": species, "role": roles.get(cells, "alternative")}
                    | {"cost": space.price(cells), "total": total[k, 0], "total_error": total[k, 1]}
                    | {"yield": catch[k, 0], "yield_error": catch[k, 1], "unbeaten": front[k]}
                    | {"added": label(space.units.numbers(space.added(cells)))}
                )
        own = [one.cells for one in distinct].index(best.cells)
        most, richest = total[:, 0].argmax(), catch[:, 0].argmax()
        sentence = (
            f"The {species} yield is {with_error(*catch[own])} with this design, and "
            f"{with_error(*catch[0])} with {now}."
        )
        if most != richest:
            ends = [
                f"{with_error(*total[k])} at a yield of {with_error(*catch[k])}"
                for k in (richest, most)
            ]
            sentence += f" The designs in trade_off.csv range from a total of {', to '.join(ends)}."
        elif most == own:
            sentence += " No design was found that has more of either the animals or the yield."
        sentences.append(sentence)
    return table_from_rows(rows), sentences
