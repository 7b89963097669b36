"""Which rows of a survey's table count, and which of them belong to one visit."""

import json
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from fem_reserves.readers.cells import bare, folded, is_missing, reading
from fem_reserves.readers.table_file import InputTable, lines_of
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, did_you_mean
from fem_reserves.runtime.feedback import Severity, counted, listing
from fem_reserves.scenario.survey_keys import SurveySection

_DAYS = r"(event|survey|sample|observation)?date|year|month|day"
_SPECIES = (
    r"(accepted|verbatim)?(scientific|sci|latin|common|vernacular)name|specificepithet|aphiaid"
    r"|(species|spp?|taxon|taxa)(name|code|id|key)?"
)
_EVENTS = r"eventid|samplelabel|samplingeventidentifier"
"""Columns that name one search, in Darwin Core, in the Distance software and in eBird."""
_LABEL = r"(id|name|no|number|label|code)?"
_SITES = rf"(site|station|plot|transect|quadrat|point|route){_LABEL}"
_PARTS = rf"(region|stratum|visit|replicate|segment){_LABEL}"
"""Columns that name no search alone, but may tell two apart."""


def columns_like(table: InputTable, form: str) -> list[int]:
    return [k for k, heading in enumerate(table.headings) if re.fullmatch(form, bare(heading))]


def plain(value: object) -> str:
    """For comparing cells, in which 7.0 is 7, and the letter case is of no account."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", folded(value))


def chosen_rows(table: InputTable, survey: SurveySection, observed: int) -> InputTable:
    """The rows that pass the filter, are of one species, and have an observation."""
    taxa = [k for k in columns_like(table, _SPECIES) if k != observed]
    table = _filtered(table, survey, taxa) if survey.filter else table
    if not {*taxa} & {*map(table.column, survey.filter or ())}:
        for k in taxa:
            names = list({plain(x): x for x in table.texts(k) if not is_missing(x)}.values())
            if len(names) > 1:
                raise InputError(
                    f"{table.path} has several species in its column {table.headings[k]}: "
                    f"{listing(names, 6)}. Choose one in its [[surveys]], as in "
                    f'filter = {{ "{table.headings[k]}" = "{names[0]}" }}.'
                )
    heading, missing = (
        table.headings[observed],
        np.array([*map(is_missing, table.texts(observed, amounts=True))]),
    )
    if missing.all():
        raise InputError(f"{table.path} has no value in its column {heading!r}. Fill it in.")
    if blank := table.where(missing).lines:
        remedy = "If you searched there and found none, write 0."
        if survey.repeats == "add":
            raise InputError(
                f"{table.path}, {lines_of(blank)}: {heading} is missing, so the visit's sum is "
                f"unknown. {remedy} If not, delete the visit's rows."
            )
        text = f"left out {counted(len(blank), 'row')} with no value for {heading}"
        table.note(f"{text}: {lines_of(blank)}. {remedy}", "rows-without-value")
    return table.where(~missing)


def _filtered(table: InputTable, survey: SurveySection, taxa: list[int]) -> InputTable:
    passes = {}
    for name, values in (survey.filter or {}).items():
        cells = table.texts(column := table.column(name))
        passes[column], known = np.zeros(len(cells), bool), sorted({*cells})
        for value in values:
            if not (same := {cell for cell in known if _is_value(cell, value)}):
                text = f"no row has {name} = {value!r}. {did_you_mean(str(value), known)}"
                if len(values) == 1:
                    raise InputError(f"{table.path}: {text}")
                table.note(text, "unmatched-filter", Severity.WARNING, f"{name} = {value!r}")
            passes[column] |= [cell in same for cell in cells]
    if not (kept := np.all([*passes.values()], axis=0)).any():
        raise InputError(f"No row of {table.path} passes all of its filter. Widen that.")
    table.note(
        f"filter keeps {kept.sum():,} of {counted(len(kept), 'row')}.", "filtered", Severity.RECORD
    )
    # A list of sightings has no row for a species that was looked for and not found.
    searched = np.all(
        [np.ones_like(kept), *(x for k, x in passes.items() if k not in taxa)], axis=0
    )
    columns = [*map(table.column, survey.visit or ())] or list(table.keys)
    visits = _visits(_labels(table, columns), _days(table, _dates(table, survey)))
    if lost := [rows[0] for rows in visits if searched[rows].any() and not kept[rows].any()]:
        table.note(
            f"left out {counted(len(lost), 'visit')} with rows for other species only: "
            f"{lines_of([table.rows[k][0] for k in lost])}. If yours was looked for there, add a "
            "row with 0 for each, or its density will come out too high.",
            "visits-without-species",
            Severity.WARNING,
        )
    return table.where(kept)


def _is_value(cell: str, value: object) -> bool:
    numeric = not isinstance(value, str | bool) and float(reading(cell, ".") or "nan") == value
    return numeric or plain(cell) == plain(value) or (cell.replace(",", ".") == str(value))


def _labels(table: InputTable, columns: Sequence[int]) -> list[Hashable]:
    return [tuple(plain(cells[k]) for k in columns) for _, cells in table.rows]


def _dates(table: InputTable, survey: SurveySection) -> list[int]:
    """The columns that say on which day a row was counted, whether the fit uses them or not."""
    own = [table.column(survey.time)] if survey.time else []
    return columns_like(table, _DAYS) + own or columns_like(table, "time")


def _days(table: InputTable, columns: list[int]) -> list[Hashable]:
    """Each row's dates, without the time of day, which may differ between a visit's sightings."""
    clock = re.compile(r"[T ]?\d\d?:\d\d.*")
    return [tuple(plain(clock.sub("", cells[k])) for k in columns) for _, cells in table.rows]


def _visits(*keys: Iterable[Hashable]) -> list[list[int]]:
    """The rows that agree in all of the keys."""
    found: dict[Hashable, list[int]] = {}
    for row, key in enumerate(zip(*keys, strict=True)):
        found.setdefault(key, []).append(row)
    return list(found.values())


def visits_in(
    table: InputTable, survey: SurveySection, points: Array, times: Array, areas: Array
) -> list[list[int]]:
    """The rows that make up each record. Those of one day are of one visit if they have the same
    place, or else the same labels in the columns that the scenario names."""
    if survey.repeats == "separate":
        copies = _visits(_labels(table, range(len(table.headings))))
        if repeats := sorted(k for rows in copies for k in rows[1:]):
            text = f"rows that repeat an earlier one count as searches: {_lines(table, repeats)}."
            text += " Delete any that were entered twice."
            table.note(text, "repeated-rows", Severity.WARNING)
        return [[row] for row in range(len(times))]
    # A date may be written in two ways, so the times that were read stand for their column.
    others = [k for k in _dates(table, survey) if not survey.time or k != table.column(survey.time)]
    when = list(zip(times.tolist(), _days(table, others), strict=True))
    named, groups = ([*map(table.column, names or ())] for names in (survey.visit, survey.groups))
    for column in named:
        table.filled(column)
    labels = [] if named else columns_like(table, f"{_EVENTS}|{_SITES}")
    visits = _visits(_labels(table, named) if named else map(tuple, points.tolist()), when)
    several = [rows for rows in visits if len(rows) > 1]
    for rows in several:
        if survey.repeats is None:
            raise _repeated(table, rows, f"the same {listing(survey.visit or ['place'])} and day")
        if differing := _differing(table, rows, groups + labels) + ["area"] * bool(
            np.ptp(areas[rows])
        ):
            raise InputError(
                f"{table.path}, {_lines(table, rows)} cannot be added up as one visit, since they "
                f"differ in {listing(differing)}. Name the columns that identify a visit, as in "
                'visit = ["site", "transect"], or correct the rows.'
            )
    if labels:
        _refuse_scattered(table, [*labels, *columns_like(table, _PARTS), *groups], points, when)
    if several:
        text = f"added up {len(times):,} rows as {counted(len(visits), 'visit')}."
        table.note(text, "rows-added")
    if spread := max((np.hypot(*np.ptp(points[rows], axis=0)) for rows in several), default=0):
        text = f"each visit is put at its first row, though its rows lie up to {spread:.2g} km "
        text += "apart. If they are of several sites, add a column to visit."
        table.note(text, "visit-spread", Severity.WARNING)
    return visits


def _refuse_scattered(
    table: InputTable, columns: list[int], points: Array, when: Sequence[Hashable]
) -> None:
    """The sightings of one visit may each have their own coordinates. So may a site's plots."""
    names = list(dict.fromkeys(table.headings[k] for k in columns))
    for rows in _visits(_labels(table, columns), when):
        labelled = not all(is_missing(table.rows[rows[0]][1][k]) for k in columns)
        if len(rows) > 1 and labelled and np.ptp(points[rows], axis=0).any():
            raise InputError(
                f"{table.path}, {_lines(table, rows)} have the same {listing(names)} and day, but "
                "other coordinates. If they are the sightings of one search, add up each visit "
                f'with visit = {json.dumps(names, ensure_ascii=False)} and repeats = "add" in its '
                '[[surveys]]. If each row is a search of its own, set repeats = "separate".'
            )


def _lines(table: InputTable, rows: list[int]) -> str:
    return lines_of([table.rows[k][0] for k in rows])


def _differing(table: InputTable, rows: list[int], columns: Iterable[int]) -> list[str]:
    varied = (
        k for k in dict.fromkeys(columns) if len({plain(table.rows[x][1][k]) for x in rows}) > 1
    )
    return [table.headings[k] for k in varied]


def _repeated(table: InputTable, rows: list[int], shared: str) -> InputError:
    differing = listing(_differing(table, rows, range(len(table.headings))), 8) or "nothing"
    return InputError(
        f"{table.path}, {_lines(table, rows)} have {shared}, and differ in {differing}. If they "
        "are parts of one search, such as its sightings or its size classes, add up each visit "
        'with repeats = "add" in its [[surveys]]. If each row is a search of its own, set '
        'repeats = "separate". If only some rows are wanted, choose them with filter.'
    )
