"""A Marxan project's input.dat."""

import math
from pathlib import Path
from typing import NamedTuple

from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.runtime.files import locate, read_text

_FILES = ("PUNAME", "PUVSPRNAME", "SPECNAME", "BOUNDNAME", "CONNECTIONNAME", "BLOCKDEFNAME")
_OF_ZONES = ["ZONESNAME", "COSTSNAME", "ZONECOSTNAME", "ZONETARGETNAME", "ZONETARGET2NAME"]
_OF_ZONES += ["ZONECONTRIBNAME", "ZONECONTRIB2NAME", "ZONEBOUNDCOSTNAME", "RELCONNECTIONNAME"]
_OF_ZONES += ["PULOCKNAME", "PUZONENAME", "FEATNAME", "PUVFEATNAME"]
_NOT_MODELLED = dict.fromkeys(_OF_ZONES, "the zones of Marxan with Zones") | {
    "CONNECTIONFILESNAME": "several files of connections",
    "ASYMMETRICCONNECTIVITY": "asymmetric connectivity",
    "CONNECTIVITYIN": "connectivity within the design in place of its boundary",
    "COSTTHRESH": "a penalty above a cost threshold",
}
"""Each is refused unless it is absent or 0. Keys that are not named here steer Marxan's own search
or its output."""
_READ = (*_FILES, "INPUTDIR", "BLM", "CM", "MISSLEVEL", "PENALTYNAME", *_NOT_MODELLED)


class Project(NamedTuple):
    """Its files: pu.dat, puvspr.dat, spec.dat, and perhaps bound.dat and the block definitions.
    `penalty` is the BLM."""

    units: Path
    amounts: Path
    targets: Path
    boundaries: Path | None
    blocks: Path | None
    penalty: float

    @property
    def files(self) -> list[Path]:
        return [one for one in self if isinstance(one, Path)]


def read_project(path: Path) -> Project:
    """As in Marxan, a line is a key and its value, any other is a comment, and the last of a key
    counts."""
    given: dict[str, tuple[int, str]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        key, *value = line.split(maxsplit=1) or [""]
        if value and (key in _READ or (key.upper() in _READ and len(value[0].split()) == 1)):
            given[key.upper()] = number, value[0].strip().strip('"')

    def amount(key: str, default: float) -> float:
        line, text = given.get(key, (0, str(default)))
        try:
            found = float(text.split()[0].replace(",", "."))
        except ValueError:
            found = math.nan
        if not 0 <= found < math.inf:
            raise InputError(f"{path}, line {line}: {key} is {text!r}. Give a number from 0 up.")
        return found

    for key in (x for x in _NOT_MODELLED if x in given and (x.endswith("NAME") or amount(x, 0))):
        raise InputError(
            f"{path}, line {given[key][0]}: {key} asks for {_NOT_MODELLED[key]}, which "
            "fem-reserves "
            "does not model. Delete the line to solve the project without it."
        )
    for key in (x for x in _FILES[:3] if x not in given):
        raise InputError(f"{path} has no line for {key}. Add one, with the name of that file.")
    if amount("MISSLEVEL", 1.0) != 1 or "PENALTYNAME" in given:
        note(
            f"{path.name}: every target is met in full, so MISSLEVEL and penalties play no part.",
            Severity.INPUT,
            code="marxan-penalties",
        )
    folder = locate(given.get("INPUTDIR", (0, "."))[1], path.parent)
    files = {key: _found(path, given[key][1], folder) for key in _FILES if key in given}
    boundaries = files.get("BOUNDNAME") or files.get("CONNECTIONNAME")
    penalty = amount("BLM" if "BLM" in given else "CM", 0.0)
    if boundaries and not boundaries.is_file() and not penalty:
        boundaries = None
    for key, file in files.items():
        if not file.is_file() and (file == boundaries or key not in _FILES[3:5]):
            raise InputError(
                f"{path}, line {given[key][0]}: there is no {file}. Correct {key}, or INPUTDIR."
            )
    units, amounts, targets = (files[key] for key in _FILES[:3])
    return Project(units, amounts, targets, boundaries, files.get("BLOCKDEFNAME"), penalty)


def _found(path: Path, name: str, folder: Path) -> Path:
    """A project that was copied from another computer may still name its folder there."""
    found, moved = locate(name, folder), locate(f"{folder.name}/{name}", path.parent)
    if found.is_file() or not moved.is_file():
        return found
    text = f"{path.name}: INPUTDIR is no folder here, so {folder.name} beside it was read."
    note(text, Severity.INPUT, code="marxan-moved")
    return moved
