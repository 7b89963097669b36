"""A study's switching values in words: which assumption would change the choice, and to what."""

import math
from collections.abc import Sequence
from typing import Any

from fem_reserves.analysis.coefficients import Coefficient
from fem_reserves.design.switching import REACH, reaches
from fem_reserves.output.phrases import (
    OTHERWISE_TIMED,
    coefficient_name,
    difference,
    joined,
    rounded,
)
from fem_reserves.output.results import StudyResult
from fem_reserves.output.tables import units_in
from fem_reserves.output.views import standing
from fem_reserves.runtime.arrays import Table, rows_of, table_from_rows
from fem_reserves.runtime.feedback import counted

_TOLD = 3
Row = dict[str, Any]


def _amount(row: Row, column: str) -> str:
    return f"{rounded(row[column], 2)}{' times the map' if row['is_map'] else ''}"


def _instead(row: Row, best: Sequence[int]) -> str:
    cells = units_in(str(row["cells"]))
    return OTHERWISE_TIMED if cells == list(best) else difference(cells, best)


def _switches(rows: list[Row]) -> list[Row]:
    """The nearest first."""
    found = [row for row in rows if math.isfinite(row["switches_at"])]
    return sorted(found, key=lambda row: abs(math.log(row["switches_at"] / row["value"])))


def switch_sentences(table: Table, best: Sequence[int]) -> list[str]:
    rows, sentences = rows_of(table), []
    if rows and all(row["tried_to"] == row["value"] for row in rows):
        return ["No assumption was tested. To test one, run the design again with another value."]
    nearest, last = dict[str, Row](), None
    for row in _switches(rows):
        nearest.setdefault(row["parameter"], row)
    for key, row in list(nearest.items())[:_TOLD]:
        way = "above" if row["switches_at"] > row["value"] else "below"
        given = "" if row["is_map"] else f" (it is taken as {row['value']:g})"
        better = f"a better design would be: {_instead(row, best)}"
        sentences.append(
            f"If the {coefficient_name(key)}{given} were {way} about "
            f"{_amount(row, 'switches_at')}, "
            f"{'that same design would be better' if better == last else better}."
        )
        last = better
    if more := list(nearest)[_TOLD:]:
        names = joined([f"the {coefficient_name(key)}" for key in more])
        sentences.append(f"Larger changes in {names} would change the choice too.")
    keys = {row["parameter"] for row in rows} - {*nearest}
    partly = {key for key in keys if not _whole([row for row in rows if row["parameter"] == key])}
    if held := keys - partly:
        names = f"any one of {len(held)}{' other' if nearest else ''} assumptions"
        names = names if len(held) > 1 else f"the {coefficient_name(*held)}"
        sentences.append(
            f"No clearly better design was found with {names} up to {REACH:g} times smaller "
            "or larger."
        )
    moved = {row["parameter"] for row in rows if row["tried_to"] != row["value"]}
    for left, extent in ((partly & moved, "fully "), (partly - moved, "")):
        if left:
            verb = "was" if len(left) == 1 else "were"
            sentences.append(f"{counted(len(left), 'assumption')} {verb} not {extent}tested.")
    return sentences


def _whole(rows: list[Row]) -> bool:
    """Whether an assumption was moved all the way down and up."""
    key, value = rows[0]["parameter"], rows[0]["value"]
    factors = [row["tried_to"] / value for row in rows]
    least, most = reaches(value, Coefficient(key, value).is_fraction)
    return math.isclose(min(factors), least) and math.isclose(max(factors), most)


def switch_table(study: StudyResult) -> Table:
    """Those that change the choice come first."""
    rows, best = rows_of(study.tables.get("switching", {})), standing(study.design, "best")
    if not (rows and best):
        return {}
    found = []
    for key in dict.fromkeys(row["parameter"] for row in [*_switches(rows), *rows]):
        own = sorted((x for x in rows if x["parameter"] == key), key=lambda x: x["tried_to"])
        tried = any(row["tried_to"] != row["value"] for row in own)
        changes = [
            f"at about {_amount(row, 'switches_at')}: {_instead(row, best.cells)}"
            for row in _switches(own)
        ]
        otherwise = "no switch found" if tried else "not known"
        found.append(
            {
                "assumption": key,
                "taken_as": "a map" if own[0]["is_map"] else f"{own[0]['value']:g}",
                "tested": " to ".join(_amount(row, "tried_to") for row in own) if tried else "no",
                "the_choice_changes": "; ".join(changes) or otherwise,
            }
        )
    return table_from_rows(found)
