"""What makes two runs the same run."""

import hashlib
import json
from functools import cache
from pathlib import Path

from fem_reserves.output.storage import digest
from fem_reserves.output.summaries import Options
from fem_reserves.readers.marxan import read_project
from fem_reserves.readers.raster_file import companions
from fem_reserves.runtime.feedback import without_notes
from fem_reserves.scenario.loading import as_data, changed_keys, input_files
from fem_reserves.scenario.schema import Scenario

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_AFTER_STEM = (".tfw", ".tifw", ".tiffw", ".wld", ".tab", ".aux")
_AFTER_NAME = (".aux.xml", ".msk", "-wal")


def fingerprint(command: str, options: Options, scenario: Scenario) -> str:
    """Equal for runs that give the same numbers. Input files count by content, not by name.

    Keys at their default are left out, so that a release which adds a key still recognises the
    results of an earlier one, and may replace them.
    """
    data = as_data(scenario)
    digest_of = cache(digest)
    for key, path in input_files(scenario):
        *tables, last = (int(name) if name.isdigit() else name for name in key.split("."))
        table = data
        for name in tables:
            table = table[name]
        table[last] = [digest_of(file) for file in _files_read_with(path)]
    if project := scenario.design.marxan:
        with without_notes():
            data["design"]["marxan"] += map(digest, read_project(project).files)
    del data["format_version"]
    data["search"].pop("time_limit", None)  # A rerun may go on for longer.
    identity = [command, {key: value for key, value in options.items() if value}]
    identity.append(changed_keys(data))
    if command == "study" or options.get("simulate"):
        identity.append(scenario.design.goal or scenario.names.total)
    if scenario.species:
        identity.append(list(scenario.species))  # Their order counts: the first is the focal one.
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def _files_read_with(path: Path) -> list[Path]:
    """The file, and those beside it that GDAL also reads. An empty log is left out, since a
    GeoPackage has one whenever a program has it open."""
    parts = [(path.stem + ending).lower() for ending in _SHAPEFILE_PARTS]
    sidecars = [(path.stem + ending).lower() for ending in _AFTER_STEM]
    sidecars += [(path.name + ending).lower() for ending in _AFTER_NAME]
    own = [
        file
        for file in sorted(path.parent.iterdir())
        if file == path
        or file.name.lower() in parts
        or (file.name.lower() in sidecars and file.stat().st_size)
    ]
    return own + [file for file in companions(path) if file not in own]
