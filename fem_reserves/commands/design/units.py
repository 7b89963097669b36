"""The planning units in a result of `design`, under the user's ids and columns."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import count
from typing import Any

import numpy as np
import shapely

from fem_reserves.design.space import DesignSpace
from fem_reserves.geometry.grids import EvenGrid
from fem_reserves.geometry.units import Units
from fem_reserves.output.summaries import (
    UnitGrid,
)
from fem_reserves.output.tables import label
from fem_reserves.readers.band import Band
from fem_reserves.readers.raster_file import opened
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.options import Cells


def by_id(table: Table, units: Units) -> Table:
    """A column with a row of units for each design holds places until it comes here."""
    if units.ids[-1] == len(units) - 1:
        return table
    ids = units.ids.astype(np.int16) if units.ids[-1] < 2**15 else units.ids
    return {name: ids[column] if column.ndim == 2 else column for name, column in table.items()}


def unit_table(space: DesignSpace, more: Table) -> Table:
    """Our columns, and then the user's. One of theirs that has a name of ours gains `_input`."""
    units, places = space.units, np.arange(len(space.units))
    table = {"unit": units.ids, "name": np.array([feature.name for feature in units.features])}
    table |= dict(zip("xy", units.centroids.T, strict=True))
    table |= {"area": units.areas, "density": space.density}
    unknown = ["x", "y", "area"] * (not units.areas.any()) + ["density"] * bool(
        np.isnan(space.density).all()
    )
    table = {name: column for name, column in table.items() if name not in unknown}
    if "growth" in more:  # The thesis's score of a unit stands beside the density that it is from.
        table["growth"] = more["growth"]
    table |= {"cost": space.cost, "candidate": np.isin(places, space.usable)} | more
    for name in units.features[0].attributes:
        column = _column([feature.attributes[name] for feature in units.features])
        if name in table and table[name].tolist() == column.tolist():
            continue
        while name.casefold() in map(str.casefold, table) or not name.strip():
            name += "_input"
        table[name] = column
    return table


def solution_columns(space: DesignSpace, cells: Sequence[int]) -> Table:
    """The design as prioritizr's next column, and each unit's role in it."""
    taken = set(map(str.casefold, space.units.features[0].attributes))
    name = next(f"solution_{k}" for k in count(1) if f"solution_{k}" not in taken)
    role = np.full(len(space.units), "", dtype="U10")
    units = space.options.units_of(cells)
    role[space.barred], role[units], role[space.existing] = "locked out", "added", "existing"
    role[space.covered] = "existing"
    columns = {name: np.isin(np.arange(len(role)), units).astype(np.int64), "role_in_plan": role}
    if space.options.years:
        columns["year"] = np.full(len(role), np.nan)
        columns["year"][space.added(cells)] = space.years(cells)
    return columns


def design_columns(landscape: Landscape, space: DesignSpace, cells: Cells) -> dict[str, str]:
    """A design in a row of a table. The years are those of its added units, in their order."""
    columns = {"cells": label(space.numbers(cells))}
    if space.options.years:
        columns["years"] = label(f"{year:.12g}" for year in space.years(cells))
    if space.releases:
        columns["sites"] = label(site_numbers(landscape, cells))
    return columns


def site_numbers(landscape: Landscape, cells: Cells) -> list[int]:
    sites = landscape.options.sites_of(cells)
    return landscape.sites.ids[sites].tolist() if len(sites) else []


def _unit_band(landscape: Landscape) -> AbstractContextManager[Band | None]:
    design, basemap = landscape.scenario.design, landscape.basemap
    if design.units_file is None or not landscape.planning.of_pixels:
        return nullcontext()
    return opened(design.units_file, design.units_layer, 1, basemap.fallback_crs)


def unit_grid(landscape: Landscape) -> UnitGrid | None:
    """Where the pixels lie, if the units are made of them."""
    with _unit_band(landscape) as band:
        if band is None or not isinstance(band.grid, EvenGrid):
            return None  # A GeoTIFF's pixels are all of one size.
        crs = band.crs or (landscape.basemap.declared if landscape.basemap.projection else None)
        return {
            "shape": band.grid.shape,
            "transform": tuple(band.grid.transform.ravel()),
            "crs": crs,
        }


def _column(values: list[Any]) -> Array:
    """Whole numbers and truth values with gaps stay exact, as objects with None."""
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {bool} or (kinds == {int} and all(abs(value or 0) < 2**63 for value in values)):
        return np.array(values, dtype=object if None in values else None)
    if float in kinds and kinds <= {int, float}:
        return np.array(values, dtype=float)
    return np.array(["" if value is None else str(value) for value in values])


def stored_shapes(landscape: Landscape) -> dict[str, Array]:
    """The outlines and, for a raster of labels, the place of each pixel's unit or −1."""
    if landscape.planning.is_unmapped:
        return {}
    shapes = {
        "habitat": landscape.habitat,
        "units": shapely.GeometryCollection(list(landscape.units.shapes)),
        "existing": landscape.design_layout([]).protected
        if landscape.scenario.has_animals
        else landscape.parcels.reserved,
    }
    stored = {name: np.frombuffer(shape.wkb, np.uint8) for name, shape in shapes.items()}
    with _unit_band(landscape) as band:
        if band is not None and "row" not in landscape.units.features[0].attributes:
            _, labels, missing = band.read()
            ids = landscape.units.ids
            known = np.isin(labels, ids) & ~missing
            stored["unit_of_pixel"] = np.where(known, np.searchsorted(ids, labels), -1).astype("i4")
    return stored
