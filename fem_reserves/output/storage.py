"""A result as a folder of files, and back.

manifest.json holds the format version, the kinds of the tables' columns, and a digest of each file.
"""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import TypedDict

import numpy as np

from fem_reserves.output.migration import migrate
from fem_reserves.output.results import BY_COMMAND, Result
from fem_reserves.output.tables import kind_of, read_csv, write_csv
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.files import atomic
from fem_reserves.scenario.loading import load_as_if_in, to_toml

FORMAT_VERSION = 1
MANIFEST = "manifest.json"


class Manifest(TypedDict):
    """`tables` has the kind of each column, and `files` the digest of each file."""

    format_version: int
    command: str
    fingerprint: str
    tables: dict[str, dict[str, str]]
    parts: list[str]
    files: dict[str, str]


def digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}") from error


def files_in(folder: Path) -> list[str]:
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def write_data(result: Result, folder: Path, home: Path) -> None:
    """Write all that `load_result` reads, except the manifest and the parts. Paths are made
    relative to `home`, where the folder will be moved."""
    folder.mkdir(parents=True, exist_ok=True)
    summary = json.dumps(result.summary, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / "summary.json").write_text(summary + "\n", encoding="utf-8")
    (folder / "scenario.toml").write_text(to_toml(result.scenario, home), encoding="utf-8")
    for name, table in result.tables.items():
        write_csv(table, folder / f"{name}.csv")
    if result._arrays:
        np.savez(folder / "arrays.npz", **result._arrays)  # type: ignore[arg-type]


def seal(result: Result, folder: Path, fingerprint: str) -> None:
    """Flush every file to disk, and then write the manifest, which marks the folder complete."""
    names = files_in(folder)
    for name in names:
        with (folder / name).open("rb+") as file:
            os.fsync(file.fileno())
    manifest: Manifest = {
        "format_version": FORMAT_VERSION,
        "command": result.command,
        "fingerprint": fingerprint,
        "tables": {
            name: {key: kind_of(column) for key, column in table.items()}
            for name, table in result.tables.items()
        },
        "parts": list(result.parts),
        "files": {name: digest(folder / name) for name in names},
    }
    with atomic(folder / MANIFEST) as file:
        file.write(json.dumps(manifest, indent=1).encode())


def read_manifest(folder: Path) -> Manifest | None:
    """None if the folder has no manifest of ours."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError):
        return None
    ours = isinstance(manifest, dict) and {"format_version", "fingerprint"} <= manifest.keys()
    return manifest if ours else None


def doubts_about(draws: Path | None) -> list[str]:
    """The doubts of the fit that wrote this table of draws, if it is still in that fit's folder."""
    manifest = read_manifest(draws.parent) if draws else None
    if not (draws and manifest and manifest["command"] == "fit"):
        return []
    try:
        return list(json.loads((draws.parent / "summary.json").read_bytes())["doubts"])
    except (OSError, ValueError, KeyError):
        return [f"Its summary.json in {draws.parent} cannot be read, so its verdict is not known."]


def load_result(folder: str | os.PathLike[str]) -> Result:
    """The result that a command saved in a folder. The scenario's own files are not needed."""
    folder = Path(os.path.abspath(folder))
    return load_staged(folder, folder)


def load_staged(folder: Path, home: Path) -> Result:
    """A result that is still to move to its `home`."""
    manifest = read_manifest(folder)
    if manifest is None:
        raise InputError(
            f"{folder} holds no finished result: its {MANIFEST} is missing or damaged. If a run "
            "was interrupted, the same command finishes it."
        )
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a later release. Upgrade fem-reserves.")
    try:
        kind = BY_COMMAND[manifest["command"]]
        stored = ["summary.json", "scenario.toml", "arrays.npz"]
        stored += [f"{name}.csv" for name in manifest["tables"]]
        for name in filter(manifest["files"].__contains__, stored):
            if digest(folder / name) != manifest["files"][name]:
                raise ValueError(f"{name} has changed since it was written")
        arrays = {}
        if "arrays.npz" in manifest["files"]:
            with np.load(folder / "arrays.npz") as data:
                arrays = dict(data)
        tables = {
            k: read_csv(folder / f"{k}.csv", kinds) for k, kinds in manifest["tables"].items()
        }
        summary = json.loads((folder / "summary.json").read_bytes())
        migrate(summary, tables)
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"The result in {folder} is damaged: {error}. Run it again.") from error
    parts = {name: load_result(folder / name) for name in manifest["parts"]}
    return kind(
        load_as_if_in(folder / "scenario.toml", home), summary, tables, arrays, parts, folder
    )
