"""The best design in the forms that Marxan and prioritizr write, and rasters of pixel units."""

from pathlib import Path

import numpy as np

from fem_reserves.output import gis
from fem_reserves.output.results import DesignResult
from fem_reserves.output.tables import write_csv


def write_solution(result: DesignResult, cells: list[int], folder: Path) -> None:
    units = result.tables["units"]
    chosen = np.isin(units["unit"], cells).astype(np.int64)
    write_csv({"PUID": units["unit"], "SOLUTION": chosen}, folder / "solution.csv")
    if not (grid := result.summary.get("unit_grid")):
        return
    if (places := result._arrays.get("unit_of_pixel")) is None:
        places = np.full(grid["shape"], -1)
        places[units["row"], units["column"]] = np.arange(len(chosen))
    for name, values in {"solution": chosen, "marginal_value": units.get("marginal_value")}.items():
        if values is not None:
            pixels = np.append(values, np.nan)[places]
            gis.write_raster(pixels, grid["transform"], grid["crs"], name, folder / f"{name}.tif")
