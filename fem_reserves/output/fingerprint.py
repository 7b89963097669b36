"""What makes two runs the same run."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from fem_reserves.design.goals import Goal
from fem_reserves.output.storage import digest
from fem_reserves.output.summaries import Options, RunRecord
from fem_reserves.readers.raster_file import companions
from fem_reserves.scenario.loading import as_data, changed_keys, input_files
from fem_reserves.scenario.schema import Scenario

_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".wld", ".tab", ".aux")
_ENDINGS = (".aux.xml", ".msk", "-wal")
"""GDAL also reads these, after the stem of a file's name or after the whole of it."""


class Fingerprint(NamedTuple):
    """`released` is what release 0.1.0 gave the same run: it had but one goal, and knew only a
    Shapefile's parts. A record of a later release is marked with `sidecars`."""

    own: str
    released: str

    def is_that_of(self, record: RunRecord) -> bool:
        found = record.get("fingerprint")
        return found == self.own or (found == self.released and not record.get("sidecars"))


def fingerprint(command: str, options: Options, scenario: Scenario) -> Fingerprint:
    """Equal for runs that give the same numbers. Input files count by content, not by name.

    Keys at their default are left out, so that a release which adds one can still resume.
    """
    given = {key: value for key, value in options.items() if value}
    goal = [Goal.of(scenario).name] if command == "study" or options.get("simulate") else []
    order = [list(scenario.species)] if scenario.species else []  # The first is the focal one.
    digests: dict[Path, str] = {}

    def hashed(sidecars: bool, more: list[Any]) -> str:
        data = as_data(scenario)
        for key, path in input_files(scenario):
            *tables, last = (int(name) if name.isdigit() else name for name in key.split("."))
            table, files = data, _read_with(path, sidecars)
            for name in tables:
                table = table[name]
            digests.update({file: digest(file) for file in files if file not in digests})
            table[last] = [digests[file] for file in files]
        del data["format_version"]
        data["search"].pop("time_limit", None)  # A rerun may go on for longer.
        text = json.dumps([command, given, changed_keys(data), *more, *order], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    return Fingerprint(hashed(True, goal), hashed(False, []))


def _read_with(path: Path, sidecars: bool) -> list[Path]:
    """A GeoPackage that is merely open has an empty log."""
    names = [path.stem + ending for ending in _PARTS]
    more = [path.stem + ending for ending in _WORLD_FILES] + [path.name + x for x in _ENDINGS]
    names, more = ([name.lower() for name in own] for own in (names, more * sidecars))
    own = [
        file
        for file in sorted(path.parent.iterdir())
        if file == path
        or file.name.lower() in names
        or (file.name.lower() in more and file.stat().st_size)
    ]
    return own + [file for file in companions(path) if file not in own]
