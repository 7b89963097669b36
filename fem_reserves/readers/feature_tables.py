"""Marxan's tables of amounts, targets and boundaries."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_reserves.readers.cells import bare, is_missing, is_number
from fem_reserves.readers.table_file import InputTable, lines_of, read_table
from fem_reserves.readers.unit_table import ids_in, read_by_id, whole_number
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity

_FEATURE, _UNIT = r"(species|spp?|feature|feat)(id|name)?", r"(pu|unit|planningunit)(id)?"
_AMOUNTS = _FEATURE, _UNIT, r"amounts?|value"
_BOUNDARIES = r"(pu)?id1", r"(pu)?id2", r"boundary|length|value"
_NOT_MODELLED = {
    "target2": ("clumps of a least size for one feature", 0),
    "sepnum": ("separation between its occurrences", 1),
    "targetocc": ("a number of occurrences", 0),
    "ptarget1d": ("a probability of meeting a target", 0),
    "ptarget2d": ("a probability of meeting a target", 0),
}
"""The columns of spec.dat that are refused above some value."""


class Triples(NamedTuple):
    """The records of a `table` with two labels and an amount. Each label is a place among the
    distinct `names` of its column."""

    table: InputTable
    names: tuple[list[str], list[str]]
    labels: Array
    amounts: Array

    def error(self, row: int, text: str) -> InputError:
        return self.table.error(self.table.rows[row][0], text)

    def units(self, column: int, ids: Array) -> Array:
        """A column's labels, as places among these ids."""
        places = {unit: k for k, unit in enumerate(ids.tolist())}
        found = np.array([places.get(whole_number(x), -1) for x in self.names[column]])
        for row in np.flatnonzero((own := found[self.labels[column]]) < 0)[:1]:
            name = self.names[column][self.labels[column, row]]
            raise self.error(
                row,
                f"there is no unit {name}. Their ids run from {ids[0]} to {ids[-1]}. Correct it, "
                "or set design.id_field to the attribute that the table goes by.",
            )
        return np.asarray(own)

    def once(self, keys: Array, what: str) -> Array:
        """The first row with each key. Rows that repeat a key must agree."""
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        for row in np.flatnonzero(~np.isclose(self.amounts, self.amounts[first][which], 1e-6, 0))[
            :1
        ]:
            line = self.table.rows[first[which[row]]][0]
            raise self.error(row, f"line {line} gives another amount for {what}. Keep one of them.")
        if len(first) < len(keys):
            lines = [self.table.rows[k][0] for k in np.setdiff1d(np.arange(len(keys)), first)[:13]]
            self.table.note(f"repeats count once: {lines_of(lines)}.", "repeated-rows")
        return first


def _triples(path: Path, forms: Sequence[str], numeric: slice) -> Triples:
    """By their headings or else, as Marxan reads them, by their order."""

    def columns(headings: Sequence[str]) -> list[int]:
        found = [[k for k, x in enumerate(headings) if re.fullmatch(own, bare(x))] for own in forms]
        return [own[0] for own in found] if all(found) else []

    def keys(headings: list[str]) -> tuple[int, ...]:
        if (
            len(headings) == 3
            and not columns(headings)
            and all(re.match(r"\D", x) for x in headings)
        ):
            return tuple(range(3)[numeric])
        return tuple(columns(headings)[numeric])

    table = read_table(path, keys)
    if not table.headings:
        table = _without_headings(table)
    for k in table.headed("prob"):
        for row in np.flatnonzero(table.numbers(k) != 1)[:1]:
            raise table.error(
                table.lines[row], _refusal("prob", "the probability of an occurrence")
            )
    *both, last = columns(table.headings) or range(3)
    names, labels = zip(*(_coded(table.filled(k)) for k in both), strict=True)
    found = Triples(table, (names[0], names[1]), np.array(labels), table.numbers(last))
    for row in np.flatnonzero(found.amounts < 0)[:1]:
        raise found.error(row, f"{found.amounts[row]:g} is negative. Give an amount from 0 up.")
    return found


def _without_headings(table: InputTable) -> InputTable:
    """Or, in Marxan's old form of puvspr.dat, with a column for each feature and a row for each
    unit."""
    (_, first), rows = table.rows[0], table.rows
    wide = not is_number(first[0]) and all(map(is_number, first[1:]))
    for line, cells in (x for x in rows if len(x[1]) != (len(first) if wide else 3)):
        raise table.error(line, f"it has {len(cells)} cells. Give two ids and an amount.")
    if wide:
        rows = [
            (line, [name, cells[0], amount])
            for line, cells in rows[1:]
            for name, amount in zip(first[1:], cells[1:], strict=True)
        ]
    return replace(table, rows=rows, headings=["the first id", "the second id", "the amount"])


def _coded(texts: list[str]) -> tuple[list[str], list[int]]:
    """The distinct texts in their order, and each one's place among them. 7.0 is 7."""
    places: dict[str, int] = {}
    plain = {x: x if (n := whole_number(x)) is None else str(n) for x in dict.fromkeys(texts)}
    own = {text: places.setdefault(name, len(places)) for text, name in plain.items()}
    return list(places), [own[text] for text in texts]


def _refusal(column: str, what: str) -> str:
    return (
        f"{column} asks for {what}, which fem-reserves does not model. Delete that column to solve "
        "the project without it."
    )


def read_amounts(path: Path) -> Triples:
    """Features, units and amounts."""
    return _triples(path, _AMOUNTS, slice(1, 3))


def read_boundaries(path: Path) -> Triples:
    """Two units, and the length between them. A unit's own is that of its edge with no other."""
    return _triples(path, _BOUNDARIES, slice(3))


def refuse_threats(path: Path) -> None:
    """In pu.dat."""
    table = read_by_id(path, ["prob"], None)
    for k in table.headed("prob"):
        for row in np.flatnonzero(table.numbers(k))[:1]:
            raise table.error(
                table.lines[row], _refusal("prob", "the probability of losing a unit")
            )


class TargetRow(NamedTuple):
    """A feature's `share` of its total, or else its `amount`."""

    id: int
    name: str
    share: float | None
    amount: float
    line: int


def read_targets(path: Path, blocks: Path | None = None) -> list[TargetRow]:
    """As in Marxan, a prop above 0 overrules a target, and the `blocks` give each type of feature
    the values that it lacks."""
    needs = "a heading line with id, and prop or target, and then a row for each feature"
    table = read_by_id(path, ["prop", "target", "name"], None, needs)
    own = _values(table)
    if not (blocks or table.headed("prop") or table.headed("target")):
        raise InputError(f"{path} needs {needs}.")
    if blocks:
        kinds = read_table(blocks, _type_column, needs="a heading line with the column type")
        given, types = _values(kinds), kinds.numbers(kinds.keys[0]).tolist()
        for row, kind in enumerate(own["type"].tolist()):
            if kind in types and not (own["prop"][row] > 0 or own["target"][row] >= 0):
                own["prop"][row], own["target"][row] = (
                    given[k][types.index(kind)] for k in ("prop", "target")
                )
    for row in np.flatnonzero((own["prop"] < 0) & (own["target"] < 0))[: int(not blocks)]:
        raise table.error(
            table.lines[row], "it has no prop and no target. Give one, or 0 for none."
        )
    if (own["spf"] == 0).any():
        text = (
            "every target is met, even one whose spf is 0. To drop a feature, give it a target "
            "of 0."
        )
        table.note(text, "marxan-penalties", Severity.WARNING, "spf")
    elif table.headed("spf"):
        table.note(
            "every target is met in full, so spf plays no part.", "marxan-penalties", part="spf"
        )
    ids = ids_in(table)
    names = table.texts(table.column("name")) if table.headed("name") else [""] * len(ids)
    columns = zip(
        ids, names, own["prop"].tolist(), own["target"].tolist(), table.lines, strict=True
    )
    return [
        TargetRow(k, name or str(k), share if share > 0 else None, max(amount, 0.0), line)
        for k, name, share, amount, line in columns
    ]


def _type_column(headings: list[str]) -> tuple[int, ...]:
    return tuple(k for k, name in enumerate(headings) if bare(name) == "type")[:1]


def _values(table: InputTable) -> dict[str, Array]:
    """The columns of numbers. What is not given is −1, as it may be in the file."""
    found = {}
    for name in ("prop", "target", "type", "spf", *_NOT_MODELLED):
        found[name] = values = np.full(len(table.rows), -1.0)
        for k in table.headed(name)[:1]:
            if any(given := [not is_missing(cell) for cell in table.texts(k, amounts=True)]):
                values[given] = table.where(given).numbers(k)
    faults = {
        "prop is over 1. Give a share, such as 0.17 for 17%.": found["prop"] > 1,
        **{
            f"{name} is negative. Give a number from 0 up.": (found[name] < 0) & (found[name] != -1)
            for name in ("prop", "target")
        },
        **{_refusal(k, what): found[k] > most for k, (what, most) in _NOT_MODELLED.items()},
    }
    for text, rows in faults.items():
        if rows.any():
            raise table.error(table.lines[rows.argmax()], text)
    return found
