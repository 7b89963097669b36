"""The long run of connected and of dispersed designs, over a range of γ and on both boundaries.

Five designs of each kind are spread evenly through the default landscape's. Both species' fences
take each γ. The table gives the kinds' means, as connected / dispersed.
"""

from itertools import product

import numpy as np
from experiment import BOUNDARIES, OUT

import fem_reserves
from fem_reserves.output.tables import write_csv
from fem_reserves.runtime.arrays import table_from_rows
from fem_reserves.runtime.executor import Executor

GAMMAS = (1.0, 5.0, 10.0, 20.0, 50.0)
designs = fem_reserves.find_designs(simulate=False).designs
kinds = {"connected": designs["shape"] >= 6, "dispersed": designs["shape"] == 0}


def run(job: tuple[str, float, str, int]) -> dict[str, object]:
    boundary, gamma, kind, k = job
    cells = designs["cells"][kinds[kind]][(2 * k + 1) * kinds[kind].sum() // 10]
    keys = {"design.cells": cells.tolist(), "landscape.boundary": boundary}
    keys |= {f"{species}.fence.gamma_out": gamma for species in ("prey", "predator")}
    summary = fem_reserves.steady_state(fem_reserves.load_scenario(None, keys)).summary
    coexist = all(summary["persists"].values())
    return (
        {"boundary": boundary, "gamma": gamma, "kind": kind, "cells": cells}
        | {"state": summary["state"], "coexist": coexist}
        | {name: summary["final"][name] for name in ("prey_total", "predator_outside")}
        | {"recovered_area": summary["final"]["recovered_area"]}
        | {"decay": -summary["leading_eigenvalue"][0] if coexist else np.nan}
    )


table = table_from_rows(
    Executor().map(run, list(product(BOUNDARIES, GAMMAS, kinds, range(5))), "Solving")
)
OUT.mkdir(parents=True, exist_ok=True)
write_csv(table, OUT / "runs.csv")
names = list(table)[5:]
print(f"States: {set(table['state'].tolist())}\n| boundary | γ | {' | '.join(names)} |")
for row, case in enumerate(product(BOUNDARIES, GAMMAS)):
    pairs = (np.ma.masked_invalid(1.0 * table[name].reshape(-1, 2, 5)[row]) for name in names)
    cells = (" / ".join(f"{m:.3g}" for m in pair.mean(axis=1).filled(np.nan)) for pair in pairs)
    print(f"| {case[0]} | {case[1]:g} | {' | '.join(cells)} |")
