"""The optima of many random landscapes."""

from collections.abc import Iterator

import numpy as np

from fem_reserves.arrays import Table, stack
from fem_reserves.design.ranking import rank_designs
from fem_reserves.errors import InputError
from fem_reserves.feedback import progress
from fem_reserves.scenario.setting import Setting


def landscapes(setting: Setting) -> Iterator[tuple[int, Setting]]:
    """The scenario with each seed of its ensemble in turn."""
    scenario, land = setting.scenario, setting.scenario.landscape
    drawn = [
        scenario.prey.initial is None,
        scenario.predator.present and not scenario.predator.initial,
    ]
    if not any(drawn):
        raise InputError(
            f"landscape.count = {land.count} needs random landscapes, but the initial densities "
            "are given. Remove prey.initial, or landscape.count."
        )
    with progress("Landscapes", land.count) as bar:
        for seed in range(land.seed, land.seed + land.count):
            yield seed, setting.varied({"landscape.seed": seed})
            bar.update()


def ensemble_optima(setting: Setting) -> Table:
    """Each landscape's optimum for each α."""
    tables = []
    for seed, other in landscapes(setting):
        ranking = rank_designs(other)
        optima = ranking.optima()
        del optima["row"]
        if ranking.whole is not None:
            optima["relative_shortfall"] = ranking.shortfall()["relative_shortfall"]
        tables.append({"seed": np.full(len(optima["alpha"]), seed)} | optima)
    return stack(tables)


def connectedness(optima: Table) -> Table:
    """For each α: how often the optimum is one reserve, and how often it has just become one."""
    alphas = np.unique(optima["alpha"])
    _, first = np.unique(
        np.column_stack([optima["seed"], optima["alpha"]]), axis=0, return_index=True
    )
    pieces, shape = (optima[key][first].reshape(-1, len(alphas)) for key in ("pieces", "shape"))
    connected = pieces == 1
    switches = np.diff(connected, axis=1, prepend=connected[:, :1]) & connected
    return {
        "alpha": alphas,
        "connected": connected.mean(axis=0),
        "switches_to_connected": switches.mean(axis=0),
        "mean_pieces": pieces.mean(axis=0),
        "mean_shape": shape.mean(axis=0),
    }
