"""An Abaqus file, put in the one form that meshio reads rightly.

meshio ends a list at a comment, keeps only the last list of nodes and the last part of a set, and
gives a set that is named on an *ELEMENT line to whichever block has the set's place.
"""

import io
import re
from pathlib import Path

import meshio

from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.files import locate, read_text

_PLANE = r"(?:CPS|CPEG?|CAX|DC2D|AC2D|DCAX|M3D|STRI|D?S)([3468])\w*"
_KNOWN = {3: "CPS3", 4: "CPS4", 6: "CPE6", 8: "S8R"}
"""For each number of nodes, a flat element that meshio knows."""


def read_abaqus(path: Path) -> meshio.Mesh:
    nodes, elements, sets = list[str](), list[str](), dict[str, list[str]]()
    parts = 0
    for block in re.split(r"(?m)^[ \t]*\*", _deck(path))[1:]:
        head, _, body = block.partition("\n")
        keyword, *rest = (word.strip() for word in head.split(","))
        options = {k.strip().upper(): x.strip(' "') for k, _, x in (w.partition("=") for w in rest)}
        keyword, words = keyword.upper(), re.findall(r'"[^"]*"|[^,\s]+', body)
        parts += keyword == "INSTANCE"
        if keyword == "INSTANCE" and (parts > 1 or words):
            raise InputError(f"{path} assembles or moves its parts. Export it as one flat mesh.")
        members: list[str] = []
        if keyword == "NODE":
            nodes.append(body)
        elif keyword == "ELEMENT":
            plane = re.fullmatch(_PLANE, kind := options["TYPE"].upper())
            elements.append(f"*ELEMENT, TYPE={_KNOWN[int(plane[1])] if plane else kind}\n{body}")
            members = words[:: int(plane[1]) + 1] if plane else re.findall(r"(?m)^\s*(\d+)", body)
        elif keyword == "ELSET":
            members = _members(body, words, "GENERATE" in options, sets)
        if name := options.get("ELSET") if keyword in ("ELEMENT", "ELSET") else None:
            sets.setdefault(_spelling(name, sets), []).extend(members)
    listed = [f"*ELSET, ELSET={name}\n{', '.join(own)}" for name, own in sets.items() if own]
    return meshio.abaqus.read(io.StringIO("\n".join(["*NODE", *nodes, *elements, *listed])))


def _deck(path: Path, depth: int = 0) -> str:
    """The text of an input file, without comments and with the files that it includes."""

    def included(found: re.Match[str]) -> str:
        if depth > 5:
            raise InputError(f"{path} includes itself. Remove that *INCLUDE.")
        return _deck(locate(found[1].strip(' "'), path.parent), depth + 1)

    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", read_text(path))
    return re.sub(r"(?im)^\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text)


def _spelling(name: str, sets: dict[str, list[str]]) -> str:
    return next((known for known in sets if known.upper() == name.upper()), name)


def _members(body: str, words: list[str], ranges: bool, sets: dict[str, list[str]]) -> list[str]:
    if not ranges:
        found = ([x] if x.isdecimal() else sets[_spelling(x.strip('"'), sets)] for x in words)
        return [member for own in found for member in own]
    members: list[str] = []
    for line in filter(str.strip, body.splitlines()):
        first, last, step = [*map(int, re.findall(r"\d+", line)), 1][:3]
        count = len(members) + (last - first) // step
        limits.require(count, 10 * limits.NODES, "elements in a set", "Use a coarser mesh.")
        members += map(str, range(first, last + 1, step))
    return members
