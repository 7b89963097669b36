"""Other tools' designs, as planning units."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.readers.raster_file import is_raster
from fem_reserves.readers.solution_file import read_solution
from fem_reserves.readers.vector_file import attribute
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, about, counted, listing, note
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.values import MapFile

_KEY = "design.rivals"
_MARKS: dict[Any, bool] = {"1": True, "true": True, "1.0": True}
_MARKS |= dict.fromkeys(("0", "false", "0.0", "none", "na", ""), False)


class Rival(NamedTuple):
    name: str
    cells: Array


def read_rivals(landscape: Landscape) -> list[Rival]:
    """The designs in design.rivals. Tables and attributes are read first, so that a bad one is
    refused before the slow fitting of the units that a raster needs."""
    sources = landscape.scenario.design.rivals
    files: list[Any] = [getattr(source, "file", source) for source in sources]
    mapped = [isinstance(file, Path) and is_raster(file) for file in files]
    names = [_name(source, files) for source in sources]
    found = {}
    for k in sorted(range(len(files)), key=mapped.__getitem__):
        with about(f"{_KEY}.{k}"):
            if mapped[k]:
                found[k] = landscape.planning.marked(sources[k], _KEY, landscape.units)
            else:
                found[k] = _listed(landscape, files[k])
    return [Rival(name, found[k]) for k, name in enumerate(names)]


def _name(source: str | Path | MapFile, files: list[Any]) -> str:
    if isinstance(source, str):
        return source
    path = source.file if isinstance(source, MapFile) else source
    twins = any(
        isinstance(other, Path) and other.name == path.name and other != path for other in files
    )
    band = f", band {source.band}" if isinstance(source, MapFile) and source.band else ""
    return (f"{path.parent.name}/{path.name}" if twins else path.name) + band


def _listed(landscape: Landscape, source: str | Path) -> Array:
    planning = landscape.planning
    if isinstance(source, Path):
        try:
            marks = read_solution(source, landscape.scenario.design.id_field)
        except InputError as error:
            raise InputError(f"{_KEY}: {error}") from error
        key = f"{_KEY} ({source.name})"
        planning.check_join(set(marks), key)
        missing = [str(unit) for unit in planning.units.ids.tolist() if unit not in marks]
        unknown = sorted(set(marks) - set(planning.units.ids.tolist()))
        if unknown and missing:
            raise InputError(
                f"{key} has the id {unknown[0]}, which matches no unit, and lacks unit "
                f"{missing[0]}. It may number the units from 1 where they run from 0. Renumber "
                "it, or set design.id_field to the attribute that it goes by."
            )
        counts_from_1 = missing[:1] == ["0"] and sorted(marks) == [*range(1, len(marks) + 1)]
        if counts_from_1 and not all(marks.values()) and not landscape.scenario.design.id_field:
            raise InputError(
                f"{key} has the ids 1 to {len(marks)}, so it either lacks unit 0 or numbers the "
                "units from 1 where they run from 0. Add a row for unit 0, or renumber it."
            )
        cells = planning.places([unit for unit, chosen in marks.items() if chosen], key)
        if unknown:
            note(
                f"{key}: left out {counted(len(unknown), 'row')} of no unit.",
                Severity.INPUT,
                code="rows-of-no-unit",
                subject=source.name,
            )
        if missing and not all(marks.values()):
            note(
                f"{key} has no row for units {listing(missing, 5)}, which count as not chosen.",
                Severity.INPUT,
                code="units-without-row",
                subject=source.name,
            )
        return cells
    values = [attribute(feature, source, _KEY) for feature in planning.units.features]
    for feature, value in zip(planning.units.features, values, strict=True):
        if str(value).strip().lower() not in _MARKS:
            raise InputError(f"{_KEY}: {feature.name} has {source} = {value!r}. Give 0 or 1.")
    return np.flatnonzero([_MARKS[str(value).strip().lower()] for value in values])
