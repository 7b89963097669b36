"""The planning units as a scenario gives them: their ids, their locks and their costs."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.layout import Feature, Shape
from fem_reserves.geometry.tiling import rough_outline, tile
from fem_reserves.geometry.true_areas import CLOSE
from fem_reserves.geometry.units import Units, block_units, numbered
from fem_reserves.model.description import Field
from fem_reserves.readers.band import once_single
from fem_reserves.readers.cells import as_cell, as_numbers
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.feature_tables import refuse_threats
from fem_reserves.readers.marxan import read_project
from fem_reserves.readers.raster_shapes import holds_pixels
from fem_reserves.readers.unit_table import (
    LOCKED_IN,
    LOCKED_OUT,
    UnitRow,
    read_unit_table,
    whole_number,
)
from fem_reserves.readers.vector_file import attribute, matching
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, listing, note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.changes import Changes
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.own_units import read_units
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import MapFile, MapFormula


class Terms(NamedTuple):
    """The places of the locked units that have ground, and every unit's cost."""

    locked_in: Array
    locked_out: Array
    cost: Array


class Planning:
    """The planning units, with their locks and costs. `units` are not yet fitted to the mesh, so
    that bad input is refused before that work."""

    def __init__(self, scenario: Scenario, basemap: Basemap) -> None:
        self._design = design = scenario.design
        self._basemap, self._field = basemap, Changes(scenario, basemap).fixed
        self.of_pixels, self.project = False, read_project(design.marxan) if design.marxan else None
        self._table, self._table_key = design.units_table, "design.units_table"
        if self.project and not self._table:
            self._table, self._table_key = self.project.units, "design.marxan"
            refuse_threats(self._table)
        self.is_unmapped = not (
            design.units_file
            or scenario.landscape.habitat
            or scenario.has_animals
            or not self._table
        )
        """Whether the units are known only from their table."""
        if self._table and self.is_unmapped:
            self.units = _without_shapes(sorted(read_unit_table(self._table, True)), self._table)
        elif design.units_file is not None:
            chosen = (design.units_file, design.units_layer, design.units_filter)
            source = VectorSource("design.units_file", *chosen, id_field=design.id_field)
            self.of_pixels, self.units = holds_pixels(source), read_units(source, basemap)
        elif basemap.blocks and design.units == "square" and design.unit_size is None:
            self.units = block_units(basemap.blocks)
        else:
            exact = basemap.blocks or basemap.mesh_file
            outline = (
                basemap.habitat if exact else rough_outline(basemap.raw, basemap.resolution.size)
            )
            cells, offcuts, spacing, side = tile(outline, design.units, design.unit_size)
            self.units = Units(
                numbered(cells), np.arange(len(cells)), spacing, side, offcuts=offcuts
            )

    def places(self, numbers: Sequence[int], key: str) -> Array:
        """Where the units with these ids are among all, in ascending order."""
        ids = self.units.ids
        if unknown := set(numbers) - set(ids.tolist()):
            number, gaps = min(unknown), ", with gaps" if ids[-1] - ids[0] >= len(ids) else ""
            raise InputError(f"{key} has {number}, but units run from {ids[0]} to {ids[-1]}{gaps}.")
        return np.searchsorted(ids, np.sort(np.array(numbers, dtype=np.int64)))

    @cached_property
    def _rows(self) -> list[UnitRow]:
        """Each unit's row of design.units_table, or of a project's pu.dat."""
        path, key, ids = self._table, self._table_key, self.units.ids.tolist()
        if path is None:
            return []
        unpriced = self._design.cost_field is None and self._design.cost == DesignSection().cost
        rows = read_unit_table(path, unpriced, self._design.id_field)
        if missing := [str(unit) for unit in ids if unit not in rows]:
            remedy = "Add them" if self._design.id_field else "Set design.id_field to their ids"
            raise InputError(
                f"{key} ({path.name}) has no row for {counted(len(missing), 'unit')}: "
                f"{listing(missing, 5)}. Its ids run from {min(rows)} to {max(rows)}. {remedy}."
            )
        self.check_join(set(rows), key)
        if (unused := len(rows) - len(ids)) and self.project:
            raise InputError(
                f"{key}: {path.name} has {counted(unused, 'unit')} that the map lacks, such as "
                f"{min({*rows} - {*ids})}. Give design.units_file a map of all of them."
            )
        if unused:
            note(
                f"design.units_table ({path.name}): left out {counted(unused, 'row')} of no unit.",
                Severity.INPUT,
                code="rows-of-no-unit",
                subject="design.units_table",
            )
        return [rows[unit] for unit in ids]

    def check_join(self, known: set[int], key: str) -> None:
        """Without design.id_field a table is joined by the units' order. Refuse that if its ids
        also match an attribute of the units, and warn otherwise."""
        if self._design.id_field or not self._design.units_file:
            return
        features = self.units.features
        for name in features[0].attributes:
            own = [whole_number(feature.attributes[name]) for feature in features]
            if own != self.units.ids.tolist() and len(known.intersection(own)) == len(own):
                raise InputError(
                    f"{key} is joined by id, and its ids could be the units' {name}, "
                    f'which is not their place in the file. Set design.id_field = "{name}".'
                )
        note(
            f"design.id_field is not set, so {key} is joined by the units' order, from 0.",
            code="joined-by-order",
            subject=key,
        )

    def terms(self, fitted: Units | None) -> Terms:
        """The units' locks and costs. Until the units are `fitted` to the mesh, maps of them are
        only checked."""
        inside, outside = self._locks("locked_in", fitted), self._locks("locked_out", fitted)
        if len(both := np.intersect1d(inside, outside)):
            raise InputError(
                f"Units [{self.units.listed(both)}] are in design.locked_in and in "
                "design.locked_out. Take them out of one."
            )
        present = (fitted or self.units).present[inside]
        if fitted and len(gone := inside[~present]):
            lost = self.units.areas[gone].sum() / self.units.areas[inside].sum().clip(1e-300)
            note(
                f"design.locked_in: units [{fitted.listed(gone)}] have no ground on "
                "this mesh, so no design has them.",
                Severity.WARNING if lost > CLOSE else Severity.INPUT,
                code="locked-units-without-ground",
            )
        by_map = not (fitted or isinstance(self._design.locked_out, tuple | dict))
        needless = np.arange(len(self.units)) if by_map else outside
        needless = np.union1d(needless, inside) if self._design.add else needless
        return Terms(inside[present], outside, self._costs(fitted, needless))

    def _locks(self, name: Literal["locked_in", "locked_out"], fitted: Units | None) -> Array:
        """The places of the units that this key, or design.units_table, locks."""
        key, lock = f"design.{name}", getattr(self._design, name)
        status = LOCKED_IN if name == "locked_in" else LOCKED_OUT
        listed = np.flatnonzero([row.status == status for row in self._rows])
        if isinstance(lock, tuple):
            return np.union1d(listed, self.places(lock, key))
        if isinstance(lock, dict):
            return np.union1d(listed, np.flatnonzero(matching(self.units.features, lock, key)))
        return np.union1d(listed, self.marked(lock, key, fitted))

    def marked(self, source: Any, key: str, fitted: Units | None) -> Array:
        """The units that lie mostly on a map's values above 0."""
        mask = self._over_units(self._basemap.mask, source, key)
        if fitted is None:
            return np.empty(0, dtype=np.int64)
        if not (chosen := self._as_mapped(fitted).average(mask) > 0.5).any():
            note(
                f"{key}: no unit lies mostly on values above 0, so the map marks none.",
                code="map-marks-no-unit",
                subject=key,
            )
        return np.flatnonzero(chosen)

    def _over_units(self, read: Callable[..., Field], value: Any, key: str) -> Field:
        """A map that only the units use need not cover the rest of the habitat."""
        return (
            read(value, key, self._extent)
            if isinstance(value, Path | MapFile | MapFormula)
            else read(value, key)
        )

    @cached_property
    def _extent(self) -> Shape:
        partial = self.units.areas.sum() < 0.98 * self._basemap.raw.area
        return (
            shapely.union_all(self.units.shapes) & self._basemap.raw
            if partial
            else self._basemap.raw
        )

    def _as_mapped(self, fitted: Units) -> Units:
        """A pixel takes its own value of a map on the same grid, whatever fitting did to it."""
        return self._pixels if self.of_pixels else fitted

    @cached_property
    def _pixels(self) -> Units:
        return self.units.reshaped(shapely.simplify(self.units.shapes, self.units.spacing / 100))

    def _costs(self, fitted: Units | None, needless: Array) -> Array:
        """Every unit's cost. Those at the places `needless` cannot be bought, so need have none."""
        design, features = self._design, self.units.features
        given = {
            "design.cost_field": design.cost_field is not None,
            "design.cost": design.cost != DesignSection().cost,
            self._table_key: bool(self._rows) and self._rows[0].cost is not None,
        }
        key, *others = [key for key in given if given[key]] or ["design.cost"]
        if others:
            note(
                f"The costs are those of {key}, and not of {' or '.join(others)}.",
                Severity.INPUT,
                code="costs-overruled",
                subject=key,
            )
        if key == "design.cost":
            if isinstance(design.cost, str):
                return (fitted or self.units).areas
            field = self._over_units(self._field, design.cost, key)
            if not fitted:
                return np.zeros(len(features))
            return once_single(self._as_mapped(fitted).average(field))
        if design.cost_field is None:
            costs = np.array([row.cost for row in self._rows], dtype=float)
        else:
            values = [attribute(feature, design.cost_field, key) for feature in features]
            costs = as_numbers([as_cell(value).strip() for value in values], key)
        faulty = ~((costs >= 0) & (costs < math.inf)) & self.units.present
        if len(unpriced := np.setdiff1d(np.flatnonzero(faulty), needless)):
            k = unpriced[0]
            if design.cost_field is None:
                where, value = f"{self._table}, line {self._rows[k].line}", costs[k].item()
            else:
                where, value = str(design.units_file), values[k]
            name = design.cost_field or "cost"
            found = f"no {name}" if value is None or value != value else f"{name} = {value!r}"
            raise InputError(
                f"{key}: {where}: unit {self.units.ids[k]} has {found}. Give every unit a number "
                "that is at least 0, or lock it out."
            )
        return once_single(costs)


def _without_shapes(ids: list[int], table: Path) -> Units:
    limits.require(len(ids), limits.UNMAPPED_UNITS, f"units in {table}", "Merge some.")
    nothing = shapely.Polygon()
    features = tuple(Feature(f"unit {k}", nothing, {"unit": k}) for k in ids)
    return Units(features, np.array(ids), 1.0, 1.0)
