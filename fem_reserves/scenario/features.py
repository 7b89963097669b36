"""The features of which a design must hold some, with their targets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from fem_reserves.readers.cells import as_cell, as_numbers, folded, is_missing
from fem_reserves.readers.datasets import is_vector
from fem_reserves.readers.feature_tables import TargetRow, Triples, read_amounts, read_targets
from fem_reserves.readers.marxan import Project
from fem_reserves.readers.raster_file import is_raster
from fem_reserves.readers.vector_file import attribute
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, counted, listing, note, waiting
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.feature_maps import KEY, Named, of_polygons, of_raster
from fem_reserves.scenario.parcels import Parcels
from fem_reserves.scenario.target_keys import Amount, FeatureSource

ROUNDING = 1e-9
"""A target is met by this part less."""


@dataclass(frozen=True, eq=False)
class Features:
    """`amounts` is (parcels, features). `ids` are Marxan's, or else count from 1. `origins` say
    where each target was given."""

    names: list[str]
    ids: Array
    amounts: csr_array
    targets: Array
    origins: list[str]

    def held(self, parcels: Array) -> Array:
        """By those that are marked."""
        return np.asarray(parcels @ self.amounts)

    def are_met(self, held: Array) -> Array:
        return np.asarray(held >= self.targets * (1 - ROUNDING))


def features_of(
    design: DesignSection, project: Project | None, parcels: Parcels, basemap: Basemap
) -> Features:
    """The scenario's own keys overrule a Marxan project's files."""
    sources = design.features or (
        [FeatureSource.model_construct(file=project.amounts)] if project else []
    )
    names, blocks, tables = list[str](), [csr_array((len(parcels), 0))], dict[int, Triples]()
    with waiting("Reading the features"):
        for source in sources:
            if source.file and not (
                source.field or is_vector(source.file) or is_raster(source.file)
            ):
                tables[len(names)] = table = read_amounts(source.file)
                names += table.names[0]
                blocks.append(parcels.shared_out(_of_table(table, parcels.units.ids)))
                continue
            for name, amounts in _mapped(source, parcels, basemap):
                names.append(name)
                blocks.append(csc_array(amounts[:, None]))
    limits.require(len(names), limits.FEATURES, f"features in {KEY}", "Merge some.")
    if len({*map(folded, names)}) < len(names):
        twice = max(names, key=lambda name: [*map(folded, names)].count(folded(name)))
        raise InputError(f"{KEY} has two features named {twice!r}. Rename a file or a band.")
    amounts, given = csr_array(hstack(blocks)), design.targets
    if given is None and project:
        return _by_file(project.targets, project.blocks, names, amounts, tables)
    if isinstance(given, Path):
        return _by_file(given, None, names, amounts, tables)
    totals = amounts.sum(axis=0)
    targets = _by_name(given, names, totals) if isinstance(given, dict) else (given or 0.0) * totals
    ids = [int(x) for x in names] if all(map(str.isdecimal, names)) else 1 + np.arange(len(names))
    return Features(names, np.array(ids), amounts, targets, ["design.targets"] * len(names))


def _mapped(source: FeatureSource, parcels: Parcels, basemap: Basemap) -> Named:
    if source.file is None:
        return _of_fields(source.fields or (), parcels)
    if not parcels.areas.any():
        raise InputError(f"{KEY} is a map, but the units have none. Give design.units_file.")
    if source.field:
        return of_polygons(source, source.file, parcels.shapes, basemap)
    if is_raster(source.file):
        return of_raster(source, source.file, parcels.shapes, basemap)
    raise InputError(
        f"{KEY}: say which attribute holds each polygon's class, as in "
        f'{{ file = "{source.file.name}", field = "class" }}.'
    )


def _of_table(table: Triples, ids: Array) -> csr_array:
    feature, unit, count = table.labels[0], table.units(1, ids), len(table.names[0])
    rows = table.once(unit * count + feature, "that feature in that unit")
    return csr_array((table.amounts[rows], (unit[rows], feature[rows])), (len(ids), count))


def _of_fields(fields: tuple[str, ...], parcels: Parcels) -> Named:
    """A unit with no value has none."""
    units = parcels.units
    for name in fields:
        values = [attribute(feature, name, KEY) for feature in units.features]
        texts = [
            "" if x is None else as_cell(int(x) if x is True or x is False else x) for x in values
        ]
        amounts = as_numbers(["0" if is_missing(x.strip()) else x.strip() for x in texts], KEY)
        for k in np.flatnonzero(~((amounts >= 0) & (amounts < np.inf)))[:1]:
            raise InputError(
                f"{KEY}: unit {units.ids[k]} has {name} = {values[k]!r}. Give an amount from 0 up."
            )
        if blank := sum(is_missing(x.strip()) for x in texts):
            text = f"{KEY}: {counted(blank, 'unit')} with no value for {name} hold none of it."
            note(text, Severity.INPUT, code="amounts-missing", subject=name)
        yield name, parcels.shared_out(csr_array(amounts[:, None])).toarray()[:, 0]


def _by_name(given: dict[str, float | Amount], names: list[str], totals: Array) -> Array:
    places, targets = {folded(name): k for k, name in enumerate(names)}, np.full(len(names), np.nan)
    for name, target in given.items():
        if (k := places.get(folded(name))) is None:
            raise InputError(
                f"design.targets: there is no feature {name!r}. {did_you_mean(name, names)}"
            )
        targets[k] = target.amount if isinstance(target, Amount) else target * totals[k]
    _note_without_target([names[k] for k in np.flatnonzero(np.isnan(targets))])
    return np.nan_to_num(targets)


def _note_without_target(names: list[str]) -> None:
    if names:
        text = f"design.targets has no target for {listing(names, 12)}, so none need be held."
        note(text, Severity.INPUT, code="features-without-target")


def _by_file(
    path: Path,
    blocks: Path | None,
    names: list[str],
    amounts: csr_array,
    tables: dict[int, Triples],
) -> Features:
    """The features of spec.dat, in its order. A table of amounts has them by id, and a map by name
    or else by their order. `tables` are listed by the place of their first feature."""
    rows, places = read_targets(path, blocks), {folded(name): k for k, name in enumerate(names)}

    def place(row: TargetRow) -> int:
        keys = [str(row.id), folded(row.name)]
        found = next(
            (places[key] for key in (keys if tables else keys[::-1]) if key in places), None
        )
        if found is None and not tables and (row.name != keys[0] or not 0 < row.id <= len(names)):
            hint = did_you_mean(row.name, names)
            raise InputError(f"{path}, line {row.line}: there is no feature {row.name!r}. {hint}")
        return found if found is not None else len(names) if tables else row.id - 1

    columns = list(map(place, rows))
    left_out = sorted({*range(len(names))} - {*columns})
    for first, table in tables.items():
        for k in (x - first for x in left_out if 0 <= x - first < len(table.names[0])):
            raise table.error(
                int(np.argmax(table.labels[0] == k)),
                f"the feature {names[first + k]} is not in {path.name}. Add it there, with a "
                "target of 0 if none is wanted.",
            )
    _note_without_target([names[k] for k in left_out])
    amounts = csr_array(hstack([amounts, csr_array((amounts.shape[0], 1))]))[:, columns]
    totals = amounts.sum(axis=0)
    targets = [x.amount if x.share is None else x.share * totals[k] for k, x in enumerate(rows)]
    own = [
        x.name if tables or k == len(names) else names[k]
        for x, k in zip(rows, columns, strict=True)
    ]
    origins = [f"{path}, line {row.line}" for row in rows]
    return Features(own, np.array([row.id for row in rows]), amounts, np.array(targets), origins)
