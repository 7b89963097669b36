"""Connected against dispersed designs under the two-species PDE, over a range of γ.

Five designs of each kind are spread evenly through the default landscape's. Both species' fences
take each γ. The table gives each kind's mean and range at t = 10 and t = 300.
"""

import numpy as np
from experiment import OUT
from matplotlib.figure import Figure

import fem_reserves
from fem_reserves.arrays import table_from_rows
from fem_reserves.output.tables import write_csv
from fem_reserves.parallel import each

GAMMAS = (1.0, 5.0, 10.0, 20.0, 50.0)
designs = fem_reserves.find_designs().designs
kinds = {"connected": designs["shape"] >= 6, "dispersed": designs["shape"] == 0}
jobs = [
    (gamma, kind, designs["cells"][rows][(2 * k + 1) * rows.sum() // 10])
    for gamma in GAMMAS
    for kind, rows in kinds.items()
    for k in range(5)
]


def run(job: tuple[float, str, np.ndarray]) -> dict[str, object]:
    gamma, kind, cells = job
    keys = {
        "design.cells": cells.tolist(),
        "prey.fence.gamma_out": gamma,
        "predator.fence.gamma_out": gamma,
    }
    series = fem_reserves.simulate(fem_reserves.load_scenario(None, keys)).timeseries
    row = {
        "gamma": gamma,
        "kind": kind,
        "cells": cells,
        "prey_outside_10": series["prey_outside"][2],
    }
    return row | {
        f"{k}_300": series[k][-1] for k in ("prey_outside", "predator_outside", "recovered_area")
    }


table = table_from_rows(each(run, jobs, "Simulating"))
OUT.mkdir(parents=True, exist_ok=True)
write_csv(table, OUT / "runs.csv")
names = list(table)[3:]
figure = Figure(figsize=(13, 3.3), layout="constrained")
for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
    for kind, marker in zip(kinds, ("o", "x"), strict=True):
        rows = table["kind"] == kind
        axes.semilogx(table["gamma"][rows], table[name][rows], marker, label=kind)
    axes.set(
        xlabel="γ",
        ylabel=name.replace("_", " ").replace(" 10", ", t = 10").replace(" 300", ", t = 300"),
    )
axes.legend()
figure.savefig(OUT / "outcomes.png")
print(f"| γ | kind | {' | '.join(names)} |")
for first in range(0, len(jobs), 5):
    values = (table[name][first : first + 5] for name in names)
    cells = (f"{v.mean():.4f} ({v.min():.4f} to {v.max():.4f})" for v in values)
    print(f"| {jobs[first][0]:g} | {jobs[first][1]} | {' | '.join(cells)} |")
