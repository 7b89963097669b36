"""The best design in the forms that Marxan and prioritizr write, and rasters of pixel units."""

from pathlib import Path

import numpy as np

from fem_reserves.output import gis
from fem_reserves.output.results import DesignResult
from fem_reserves.output.tables import write_csv
from fem_reserves.runtime.arrays import Table


def write_solution(result: DesignResult, cells: list[int], folder: Path) -> None:
    units = result.tables["units"]
    chosen = np.isin(units["unit"], cells).astype(np.int64)
    write_csv({"PUID": units["unit"], "SOLUTION": chosen}, folder / "solution.csv")
    if features := result.tables.get("features"):
        write_csv(_missing_values(features), folder / "missing_values.csv")
    if not (grid := result.summary.get("unit_grid")):
        return
    if (places := result._arrays.get("unit_of_pixel")) is None:
        places = np.full(grid["shape"], -1)
        places[units["row"], units["column"]] = np.arange(len(chosen))
    layers = {name: units.get(name) for name in ("marginal_value", "irreplaceability")}
    for name, values in ({"solution": chosen} | layers).items():
        if values is not None:
            pixels = np.append(values, np.nan)[places]
            gis.write_raster(pixels, grid["transform"], grid["crs"], name, folder / f"{name}.tif")


def _missing_values(features: Table) -> Table:
    """As Marxan's output_mvbest.csv, whose headings these are, with their spaces."""
    target, held, none = features["target"], features["held"], 0 * features["id"]
    share = np.divide(held, target, out=np.ones(len(held)), where=~features["met"])
    return {
        "Conservation Feature": features["id"],
        "Feature Name": features["feature"],
        "Target": target,
        "Amount Held": held,
        "Occurrence Target ": none,
        "Occurrences Held": features["occurrences"],
        "Separation Target ": none,
        "Separation Achieved": none,
        "Target Met": np.where(target > 0, np.where(features["met"], "yes", "no"), ""),
        "MPM": share,
    }
