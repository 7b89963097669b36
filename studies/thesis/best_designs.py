"""The score's optima against all 35,960 designs under the whole model, on both boundaries."""

import numpy as np
from experiment import BOUNDARIES, OUT

import fem_reserves
from fem_reserves.runtime.arrays import rows_of

for boundary in BOUNDARIES:
    scenario = fem_reserves.load_scenario(None, {"landscape.boundary": boundary})
    result = fem_reserves.find_designs(scenario, simulate=True, out=OUT / boundary)
    print(f"\n{boundary}\n{result}")
    for name in ("goals", "optima", "correlations", "gamma"):
        table = result.tables[name]
        print(f"| {' | '.join(table)} |")
        for row in rows_of(table):
            cells = (f"{v:.4g}" if isinstance(v, float) else str(v) for v in row.values())
            print(f"| {' | '.join(cells)} |")
    areas = result.designs["final_recovered_area"]
    print(f"{np.mean(areas == 0):.0%} of the designs recover no ground.")
    print(f"The spillover's crossover: {result.summary['crossover']}")
