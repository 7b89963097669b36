"""Totals from an independent finite-volume solver, which are good to about 0.2%."""

from pathlib import Path

import numpy as np
from checks import Check, show

import fem_reserves

CASES = Path(__file__).parents[2] / "tests" / "cases"


def measure() -> list[Check]:
    checks = []
    for path in sorted(CASES.glob("*.toml")):
        scenario = fem_reserves.load_scenario(path, {"mesh.size": 0.02})
        run = fem_reserves.simulate(scenario).timeseries
        table = np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)
        found = [
            Check(
                f"{path.stem}, {name} at t = {row['time']:g}",
                run[name][run["time"] == row["time"]][0],
                row[name],
                0.005,
            )
            for row in table[np.isfinite(table["time"])]
            for name in table.dtype.names[1:]
        ]
        checks.append(max(found, key=lambda check: check.error))
        for row in table[np.isinf(table["time"])]:
            final = fem_reserves.steady_state(scenario).summary["final"]
            names = table.dtype.names[1:]
            found = [
                Check(f"{path.stem}, {k} in the long run", final[k], row[k], 0.003) for k in names
            ]
            checks.append(max(found, key=lambda check: check.error))
    return checks


if __name__ == "__main__":
    show(measure())
