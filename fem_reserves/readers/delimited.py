"""Splitting the text of a table into cells, by each separator that it might use.

A separator cannot be told from the text alone: titles hold spaces and commas, and 3,1 may be one
number or two. So a reader is offered every splitting, and takes the one that shows what it expects,
such as its headings.
"""

import csv
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from fem_reserves.readers.cells import Row
from fem_reserves.runtime.errors import InputError

_UNCLOSED = "a quotation mark is not closed, and takes in the rows after it. Remove it."


def splittings(
    text: str, path: Path, begins_table: Callable[[list[str]], object]
) -> Iterator[tuple[str, Iterator[Row]]]:
    """Each separator, the likeliest first, with the rows that are not empty. Faults are reported
    only after a row that `begins_table`, since until then the separator may be the wrong one."""
    for separator in ",;\t|":
        if separator == "," or separator in text:
            yield separator, _rows(text, separator, path, begins_table)
    # NumPy writes its headings as a comment.
    spaced = re.sub(r"(?m)[ \t]+$|\A# ", "", text).replace("\t", " ")
    yield " ", _rows(spaced, " ", path, begins_table)


def _rows(
    text: str, separator: str, path: Path, begins_table: Callable[[list[str]], object]
) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line, begun = 1, False
    try:
        for cells in reader:
            several_lines = reader.line_num > line
            if begun and several_lines and sum(x.count(separator) for x in cells) > len(cells):
                raise InputError(f"{path}, line {line}: {_UNCLOSED}")
            if any(tidy := [" ".join(cell.split()) for cell in cells]):
                begun = begun or bool(begins_table(tidy))
                yield line, tidy
            line = reader.line_num + 1
    except csv.Error as error:
        if begun:
            raise InputError(f"{path}, line {line}: {_UNCLOSED}") from error
