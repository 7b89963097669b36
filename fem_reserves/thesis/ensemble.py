"""The optima of many random landscapes."""

import numpy as np

from fem_reserves.runtime.arrays import Table, stack
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.schema import Scenario
from fem_reserves.thesis.ranking import rank_designs


def ensemble_seeds(scenario: Scenario) -> range:
    """The seeds of the ensemble, which must have something random in it."""
    land, predator = scenario.landscape, scenario.predator
    if land.count > 1 and not scenario.is_thesis:
        raise InputError(
            f"landscape.count = {land.count} needs the thesis's random landscapes, but under "
            "[species] the initial densities are given. Remove landscape.count."
        )
    random = scenario.prey.initial is None or (predator.present and predator.initial is None)
    if land.count > 1 and not random:
        raise InputError(
            f"landscape.count = {land.count} needs random landscapes, but the initial densities "
            "are given. Remove prey.initial, or landscape.count."
        )
    return range(land.seed, land.seed + land.count)


def ensemble_optima(landscape: Landscape) -> Table:
    """Each landscape's optimum for each α."""

    def optima(seed: int) -> Table:
        ranking = rank_designs(landscape.varied({"landscape.seed": seed}))
        table = ranking.optima()
        del table["row"]
        if ranking.whole is not None:
            table["relative_shortfall"] = ranking.shortfall()["relative_shortfall"]
        return {"seed": np.full(len(table["alpha"]), seed)} | table

    return stack(Executor().map(optima, ensemble_seeds(landscape.scenario), "Landscapes"))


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
