"""The cost of `fit`, and that with ten times the records.

    python studies/benchmarks/fitting.py SCENARIO.toml [--set KEY=VALUE]...

The scenario has one table of counts, with groups. The larger table has ten sites a few metres apart
for each of its own, and new counts that are drawn about the first fit's predictions.
"""

import csv
import sys
import tempfile
from pathlib import Path

import numpy as np
from released import command

import fem_reserves
from fem_reserves.readers.coordinates import coordinates
from fem_reserves.readers.table_file import read_table


def tenfold(fit: fem_reserves.FitResult, path: Path) -> None:
    (survey,), rng = fit.scenario.surveys, np.random.default_rng(0)
    table, k = (
        read_table(survey.file, coordinates, sheet=survey.sheet),
        fit.tables["scatter"]["estimate"][-1] ** -2,
    )
    site = max(map(table.column, survey.groups), key=lambda c: len({*table.texts(c)}))
    rows, east = dict(table.rows), table.keys[0]
    with path.open("w", newline="", encoding="utf-8") as file:
        (writer := csv.writer(file)).writerow(table.headings)
        for line, mean in zip(fit.predictions["line"], fit.predictions["expected"], strict=True):
            for copy in range(10):
                cells = list(rows[line])
                cells[site] += f"-{copy}"
                cells[east] = repr(float(cells[east]) + copy * 2e-5)
                cells[table.column(survey.count)] = str(rng.negative_binomial(k, k / (k + mean)))
                writer.writerow(cells)


if __name__ == "__main__":
    words = ["fit", Path(sys.argv[1]).resolve(), *sys.argv[2:], "--out"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        command(["steady", words[1], "--out", folder / "warm"])
        print("fit:", command([*words, folder / "fit"])[:3], flush=True)
        print(fit := fem_reserves.load_result(folder / "fit"))
        tenfold(fit, folder / "more.csv")
        more = f"--set=surveys.0.file={folder / 'more.csv'}"
        print("ten times the records:", command([*words, folder / "more", more])[:3], flush=True)
        print(fem_reserves.load_result(folder / "more"))
