"""Totals from an independent finite-volume solver, which are good to about 0.2%."""

from pathlib import Path

import numpy as np
from checks import Check, show

import fem_reserves

CASES = Path(__file__).parents[2] / "tests" / "cases"


def measure() -> list[Check]:
    checks = []
    for path in sorted(CASES.glob("*.toml")):
        run = fem_reserves.simulate(path).timeseries
        table = np.genfromtxt(path.with_suffix(".csv"), delimiter=",", names=True)
        found = [
            Check(
                f"{path.stem}, {name} at t = {row['time']:g}",
                run[name][run["time"] == row["time"]][0],
                row[name],
                0.005,
            )
            for row in table
            for name in table.dtype.names[1:]
        ]
        checks.append(max(found, key=lambda check: check.error))
    return checks


if __name__ == "__main__":
    show(measure())
