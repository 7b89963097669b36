"""The records of [[surveys]], checked against the habitat and the calendar."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.prepared import prepared
from fem_reserves.readers.band import likely_markers
from fem_reserves.readers.cells import bare
from fem_reserves.readers.coordinates import (
    NEEDS_COORDINATES,
    coordinates,
    is_lon_lat,
    places_in,
    system_of,
)
from fem_reserves.readers.dates import is_date, years_of
from fem_reserves.readers.projection import convert, is_planar, parse_crs
from fem_reserves.readers.table_file import InputTable, lines_of, read_table
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, about, listing, note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.history import COMMON_ERA, counts_years
from fem_reserves.scenario.quantities import conversion
from fem_reserves.scenario.schema import Scenario, TimeSection
from fem_reserves.scenario.survey_keys import SurveySection
from fem_reserves.scenario.survey_rows import chosen_rows, plain, visits_in
from fem_reserves.scenario.survey_units import square_km_in, stated_areas

_TIME_HEADINGS = ("date", "eventdate", "surveydate", "time", "year")


class Group(NamedTuple):
    """`level` has each record's place among the `labels`, or -1 if it is not in this group."""

    name: str
    labels: list[str]
    level: Array


@dataclass(frozen=True, eq=False)
class Records:
    """The records of all the tables, one table after another. `table` and `species` are indices in
    the scenario's lists, `points` are in the local plane, and a `time` of ∞ is the long run.
    `counted` says of each table whether it has counts, or densities."""

    table: Array
    line: Array
    species: Array
    points: Array
    time: Array
    observed: Array
    area: Array
    counted: tuple[bool, ...]
    groups: tuple[Group, ...]

    def __len__(self) -> int:
        return len(self.line)

    @property
    def exposure(self) -> Array:
        """What a density is multiplied by to give the mean of an observation."""
        return np.where(np.array(self.counted)[self.table], self.area, 1.0)

    @property
    def mean_density(self) -> Array:
        """The mean observed density of each species, up to the last that was surveyed. A species
        that was never found counts as one animal, so that the mean is above 0."""
        found, exposure = (np.bincount(self.species, x) for x in (self.observed, self.exposure))
        return np.where(found > 0, found, 1.0) / np.where(exposure > 0, exposure, 1.0)


def read_surveys(scenario: Scenario, basemap: Basemap) -> Records:
    """Read and check every table. Tables of one species share the random factors of a group whose
    column has the same heading."""
    columns, labels, first = [], dict[tuple[str, str], dict[int, str]](), 0
    for k, survey in enumerate(scenario.surveys):
        with about(key := f"surveys.{k}"):
            species, table = _species(scenario, k), _table(survey)
            points, times = (
                _points(table, survey, key, basemap),
                _times(table, survey, scenario.time),
            )
            observed, areas = _observations(table, survey), _areas(table, survey, key, basemap)
            if survey.density:
                observed *= _density_factors(table, survey, key, scenario, basemap)
            visits = visits_in(table, survey, points, times, areas)
        rows = [own[0] for own in visits]
        columns.append(
            (
                np.full(len(rows), k),
                np.array(table.lines)[rows],
                np.full(len(rows), scenario.names.species.index(species)),
                points[rows],
                times[rows],
                np.array([observed[own].sum() for own in visits]),
                areas[rows],
            )
        )
        for name in survey.groups:
            cells = table.filled(table.column(name))
            levels = enumerate((cells[row] for row in rows), first)
            labels.setdefault((species, bare(name)), {}).update(levels)
        first += len(rows)
    several = len({species for species, _ in labels}) > 1
    groups = (
        _group(f"{name} of {species}" if several else name, cells, first)
        for (species, name), cells in labels.items()
    )
    table_of, line, kind, points, time, observed, area = map(
        np.concatenate, zip(*columns, strict=True)
    )
    of_counts = tuple(survey.count is not None for survey in scenario.surveys)
    return Records(table_of, line, kind, points, time, observed, area, of_counts, tuple(groups))


def _species(scenario: Scenario, k: int) -> str:
    names, given = scenario.names.species, scenario.surveys[k].species
    if given is None and len(names) > 1:
        raise InputError(f"surveys[{k}] needs species: which of {listing(names)} was observed.")
    if given is not None and given not in names:
        raise InputError(
            f"surveys[{k}].species: there is no {given!r}. {did_you_mean(given, names)}"
        )
    return given or names[0]


def _table(survey: SurveySection) -> InputTable:
    heading = survey.count or survey.density or ""
    wanted = [x for x in (heading, survey.area, survey.time, *survey.groups) if isinstance(x, str)]
    remedy = "Name one as sheet, and give each other sheet a [[surveys]] of its own."
    table = read_table(survey.file, coordinates, wanted, NEEDS_COORDINATES, survey.sheet, remedy)
    return chosen_rows(table, survey, table.column(heading))


def _refuse(table: InputTable, wrong: Array, columns: list[int], fault: str, remedy: str) -> None:
    if wrong.any():
        (line, cells), *rest = (table.rows[k] for k in np.flatnonzero(wrong))
        shown = ", ".join(f"{table.headings[k]} = {cells[k]}" for k in columns)
        more = f" See also {lines_of([line for line, _ in rest])}." if rest else ""
        raise InputError(f"{table.path}, line {line}: {shown} {fault}. {remedy}{more}")


def _observations(table: InputTable, survey: SurveySection) -> Array:
    column = table.column(survey.count or survey.density or "")
    values, cells = table.numbers(column), table.texts(column)
    remedy = "If that marks a missing value, write NA."
    _refuse(table, values < 0, [column], "is negative", remedy)
    if markers := [x for x in likely_markers(values) if x >= 999]:
        lines = [table.rows[k][0] for k in np.flatnonzero(np.isin(values, markers))]
        note(
            f"{table.path.name}, {lines_of(lines)}: {table.headings[column]} = {markers[0]:.7g} is "
            f"far above all other values. {remedy}",
            code="possible-nodata",
            subject=table.path.name,
        )
    if survey.count is not None:
        remedy = (
            "Give the number that was counted, or name the column as density in place of count."
        )
        _refuse(table, values % 1 != 0, [column], "is not a whole number", remedy)
        marked = np.array([bool(re.fullmatch(r"[1-9]\d{0,2}\.000", cell)) for cell in cells])
        marked &= any(map(str.isdigit, cells))
        _refuse(table, marked, [column], "may be in thousands", "Write counts without a point.")
    return values


def _stated_unit(
    table: InputTable, column: int, kind: str, given: str | None, key: str, basemap: Basemap
) -> Array | None:
    """As `stated_areas` gives it. A planar landscape may be in any unit of length, so the scenario
    must confirm that it is in km."""
    sizes = stated_areas(table, column, kind, given, key)
    if sizes is not None and not given and not np.allclose(sizes, 1):
        if not basemap.projection:
            raise InputError(
                f"{table.path} states a unit for {table.headings[column]}, but a planar landscape "
                f"states none. If the landscape is in km, repeat the table's unit in {key}, as "
                f"{kind}_unit. If the table is in the landscape's own unit, remove its unit."
            )
        amounts = " or ".join(f"{size:.4g}" for size in np.unique(sizes))
        text = f"converted {table.headings[column]} from the table's unit of area, {amounts} km²."
        table.note(text, "unit-converted")
    return sizes


def _density_factors(
    table: InputTable, survey: SurveySection, key: str, scenario: Scenario, basemap: Basemap
) -> Array | float:
    """To the scenario's densities, which are per km² unless their label names another area."""
    column, own = table.column(survey.density or ""), scenario.landscape.density_unit or ""
    sizes = _stated_unit(table, column, "density", survey.density_unit, key, basemap)
    return 1.0 if sizes is None else np.nan_to_num(square_km_in(own) or 1, nan=1) / sizes


def _areas(table: InputTable, survey: SurveySection, key: str, basemap: Basemap) -> Array:
    if survey.area is None:
        return np.ones(len(table.rows))
    whole, unit = basemap.raw.area * (1 + 1e-9), survey.area_unit
    fault = f"is more than the whole habitat, of {whole:.4g}{' km²' if basemap.projection else ''}"
    remedy = 'If it is in another unit, name that, as in area_unit = "m^2".'
    if not isinstance(survey.area, str):
        factor = conversion([*key.split("."), "area"], unit, None)[0] if unit else 1
        if survey.area * factor > whole:
            raise InputError(f"{key}.area = {survey.area:g} {fault}. {remedy}")
        return np.full(len(table.rows), survey.area * factor)
    column = table.column(survey.area)
    sizes = _stated_unit(table, column, "area", unit, key, basemap)
    areas = table.numbers(column) * (1 if sizes is None else sizes)
    searched = "Give the ground that was searched. If there was no search, write NA as its result."
    _refuse(table, areas <= 0, [column], "is not above 0", searched)
    _refuse(table, areas > whole, [column], fault, remedy)
    return areas


def _times(table: InputTable, survey: SurveySection, time: TimeSection) -> Array:
    if survey.time is None:
        for k, heading in enumerate(table.headings):
            if bare(heading) in _TIME_HEADINGS and len({cells[k] for _, cells in table.rows}) > 1:
                note(
                    f"{table.path.name} has a column {heading!r}, but its [[surveys]] has no time, "
                    "so all records are taken to be of a population at equilibrium. If it was "
                    f'changing, add time = "{heading}".',
                    code="time-column-not-used",
                    subject=table.path.name,
                )
                break
        return np.full(len(table.rows), np.inf)
    column = table.column(survey.time)
    cells = dict(zip(table.lines, table.filled(column), strict=True))
    dated = np.array(list(map(is_date, cells.values())))
    times = np.empty(len(dated))
    if not dated.all():
        times[~dated] = table.where(~dated).numbers(column)
    times[dated] = years_of(
        [(f"{table.path}, line {line}", text) for line, text in compress(cells.items(), dated)],
        earliest=int(max(time.start, 1960)) - 10,
        day_first=survey.day_first,
        remedy="Set day_first = true or false in its [[surveys]], or write dates as in 2007-08-25.",
    )
    if not counts_years(time):
        fault = f"is a date, which is read in years, but time.unit is {time.unit!r}"
        _refuse(table, dated, [column], fault, "Write numbers on the calendar of time.start.")
    if time.start < COMMON_ERA:
        fault = f"is a date, but time.start = {time.start:g} is no year"
        _refuse(
            table, dated, [column], fault, "Set time.start to the year in which the run begins."
        )
    remedy = f"Correct it, or set time.start = {np.floor(times.min()):g} or earlier."
    _refuse(table, times < time.start, [column], f"is before time.start = {time.start:g}", remedy)
    remedy = f"Correct it, or set time.end = {np.ceil(times.max()):g}."
    if COMMON_ERA < time.start < 3000 and 10_000 < times.max() < 80_000:
        remedy = "If that is a spreadsheet's number for a day, format the column as dates."
    elif time.start < COMMON_ERA < times.min():
        remedy = "Set time.start and time.end on the calendar of the surveys."
    _refuse(table, times > time.end, [column], f"is after time.end = {time.end:g}", remedy)
    return times


def _system(
    table: InputTable, given: Array, survey: SurveySection, key: str, basemap: Basemap
) -> str | None:
    """The coordinate system of the sites: the survey's own, or else the one that the headings
    imply. If that is in degrees, and the sites cannot be, it is landscape.crs."""
    system, names = system_of(table, basemap.projection), [table.headings[k] for k in table.keys]
    if survey.crs and is_planar(survey.crs) != (system is None):
        raise InputError(
            f"{key}.crs is {survey.crs!r}, but the landscape is {'not ' if system else ''}planar. "
            "Remove it, or correct landscape.crs."
        )
    if system is None:
        return None
    in_degrees = np.median(abs(given), axis=0).max() <= 360
    if survey.crs:
        if parse_crs(survey.crs, f"{key}.crs").is_geographic or not (
            is_lon_lat(table) and in_degrees
        ):
            return survey.crs
        text = f"{listing(names)} are in degrees, so {key}.crs, which is not, is not used."
        table.note(text, "unused-key", Severity.WARNING)
    if in_degrees or not parse_crs(system, key).is_geographic:
        return system
    if basemap.declared and not parse_crs(basemap.declared, "landscape.crs").is_geographic:
        text = f"{listing(names)} are no degrees, so they are taken to be in landscape.crs."
        table.note(text, "survey-in-landscape-crs")
        return basemap.declared
    raise InputError(
        f"{table.path}: {listing(names)} are no degrees. Give the table's coordinate system in "
        f'{key}, as in crs = "EPSG:32617" for UTM zone 17N.'
    )


def _points(table: InputTable, survey: SurveySection, key: str, basemap: Basemap) -> Array:
    """The sites in the local plane. A site may lie off the habitat by up to the snapping tolerance,
    as the mesh's own outline may."""
    given, projection = places_in(table), basemap.projection
    system = _system(table, given, survey, key, basemap)

    def placed(points: Array) -> tuple[Array, Array]:
        if projection and system:
            points = convert(points, system, projection.local)
        away = np.where(np.isfinite(points).all(axis=1), 0.0, np.inf)
        off = (away == 0) & ~shapely.intersects_xy(prepared(basemap.raw), *points.T)
        away[off] = shapely.distance(basemap.raw, shapely.points(points[off]))
        return points, away

    (points, away), axes, km = placed(given), list(table.keys), " km" if projection else ""
    if (outside := away > basemap.snap).any():
        east, north = (table.headings[k] for k in axes)
        slips = {
            f"It is inside if {east} and {north} are swapped: exchange them.": given[:, ::-1],
            f"It is inside if {east} has the other sign: correct that.": given * (-1, 1),
            f"It is inside if {north} has the other sign: correct that.": given * (1, -1),
        }
        first = int(outside.argmax())
        remedy = "Correct its coordinates, extend landscape.habitat over it, or delete the row."
        if system and not is_lon_lat(table):
            remedy += (
                f" The table was taken to be in {parse_crs(system, key).name}. If it is not, give "
                f"its coordinate system as crs in {key}."
            )
        inside = (
            text for text, other in slips.items() if placed(other[[first]])[1] <= basemap.snap
        )
        remedy = next(inside, remedy)
        if any(bare(cell) in ("total", "totals", "sum") for cell in table.rows[first][1]):
            remedy = "If that is a row of totals, delete it."
        distance = f"{away[first]:.3g}{km} " if away[first] < np.inf else ""
        _refuse(table, outside, axes, f"lies {distance}outside the habitat", remedy)
    if away.any():
        note(
            f"{table.path.name}: sites up to {away.max():.2g}{km} outside the habitat take the "
            f"density at its edge: {lines_of([table.rows[k][0] for k in np.flatnonzero(away)])}.",
            Severity.INPUT,
            code="sites-outside-habitat",
            subject=table.path.name,
        )
    return points


def _group(name: str, cells: dict[int, str], count: int) -> Group:
    def label(cell: str) -> str:
        return plain(unicodedata.normalize("NFKC", cell).rstrip("."))

    spellings = Counter(map(label, set(cells.values())))
    if mixed := sorted(cell for cell in set(cells.values()) if spellings[label(cell)] > 1):
        note(
            f"Levels of {name} that differ only in spelling count as one: {listing(mixed, 6)}.",
            Severity.INPUT,
            code="levels-merged",
            subject=name,
        )
    shown = {label(cell): cell for cell in cells.values()}
    places, level = {own: k for k, own in enumerate(shown)}, np.full(count, -1)
    level[list(cells)] = [places[label(cell)] for cell in cells.values()]
    return Group(name, list(shown.values()), level)
