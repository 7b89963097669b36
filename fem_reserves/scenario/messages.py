"""Turning a rejected scenario into sentences that name the key and the remedy."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from fem_reserves.runtime.errors import did_you_mean
from fem_reserves.scenario.chance import Range
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import MapFile, MapFormula, Section, SeriesKeys, is_users_name

_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_SYNTAX_HINTS = (
    (r"[“”‘’]", "Use straight quotes in place of curly ones."),
    (r"=\s*-?\d+,\d", "Write decimals with a point, as in 0.05."),
    (r"[=\[,]\s*-?\.\d", "Write a zero before the decimal point, as in 0.05."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"\\", "In double quotes a backslash starts an escape. Use forward slashes or single quotes."),
    (r"=\s*[^\W\d]", 'Put text in quotes, as in boundary = "periodic".'),
    (r";", "Separate values with commas, and start comments with #."),
    (r"^[^=\[]*$", "Each line is `key = value`, a [table], or a comment that starts with #."),
)


def subsection(field: FieldInfo) -> type[Section] | None:
    """The table, or the kind of repeated table, that a key holds."""
    kinds = (field.annotation, *get_args(field.annotation))
    tables = (k for k in kinds if isinstance(k, type) and issubclass(k, Section))
    return next((k for k in tables if k not in (MapFile, MapFormula, SeriesKeys, Range)), None)


def explain(error: ValidationError, origin: str) -> str:
    """Every fault in a scenario, one to a line."""
    faults = dict.fromkeys(_sentence(fault) for fault in error.errors())
    return f"In {origin}: " + "\n  ".join(list(faults)[:10])


def explain_syntax(error: tomllib.TOMLDecodeError, text: str, path: Path) -> str:
    """A TOML syntax error, with its line and the likely cause."""
    message = f"{path} is not valid TOML: {error}."
    place = re.search(r"line (\d+)", str(error))
    if place:
        line = text.split("\n")[int(place[1]) - 1].strip()
        hint = "Give each key and table once." if "Cannot" in str(error) else syntax_hint(line)
        message += f"\n  {line[:200]}\n{hint}"
    return message.strip()


def syntax_hint(line: str) -> str:
    """The remedy for the likeliest mistake in a line that is not valid TOML, if one is found."""
    code = line.partition("#")[0]
    return next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, code)), "")


def _keys(section: type[Section], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    for name, field in section.model_fields.items():
        yield prefix + name, field
        if inner := subsection(field):
            yield from _keys(inner, f"{prefix}{name}.")


def _sentence(fault: Any) -> str:
    known = dict(_keys(Scenario))
    parts = [part for part in fault["loc"] if isinstance(part, str)]
    plain = ".".join(part for k, part in enumerate(parts) if not is_users_name(parts[:k], part))
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"]).lstrip(".")
    kind, value = fault["type"], fault["input"]
    if fault["loc"][:1] == ("uncertain",) and kind in ("extra_forbidden", "missing"):
        fate = "missing" if kind == "missing" else "not known"
        return f"{key} is {fate}. A range has low, high and scale."
    if kind == "extra_forbidden":
        own = parts[0] == "species"
        hint = _suggestion(
            plain, [k for k in known if k.startswith("species.") == own or k == "species"]
        )
        hint = hint.replace("'species.", f"'species.{parts[1]}.") if own else hint
        return f"{key} is not a known key. {hint}"
    if kind == "value_error":
        sentence = f"{key} {fault['ctx']['error']}".strip()
        return sentence if sentence.endswith((".", "?")) else f"{sentence}."
    if kind == "missing" and plain in ("species.initial", "species.diffusivity"):
        return f"{key} is missing. Every species needs an initial density and a diffusivity."
    if kind in ("dict_type", "model_type") and plain == "species":
        return f"{key} is misplaced. Each species has a table of its own, as in [species.hare]."
    if kind == "dict_type" and parts[0] in ("species", "parameters"):
        return f"{key} needs a name for each value, as in {parts[-1]}.NAME = {repr(value)[:80]}."
    if kind == "missing" and plain == "events.time":
        return f"{key} is missing. Say when the event happens."
    if kind == "missing":
        return f"{key} is missing: the entry has too few numbers."
    if kind == "literal_error":
        choices = re.findall(r"'([^']+)'", fault["ctx"]["expected"])
        hint = did_you_mean(str(value), choices)
        hint = f" {hint}" if hint.startswith("Did") else ""
        return f"{key} must be {fault['ctx']['expected']}, not {value!r}.{hint}"
    if kind.startswith(("greater_than", "less_than")):
        limits = {**_bounds(known[plain].annotation), **_bounds(known[plain]), **fault["ctx"]}
        allowed = (f"{word} {limits[name]:g}" for name, word in _BOUNDS.items() if name in limits)
        return f"{key} must be {' and '.join(allowed)}, not {value}."
    if kind == "model_type":
        return f"{key} is a table of keys, as in [{key}], not {value!r}."
    if kind == "tuple_type":
        return f"{key} must be a list in square brackets, not {value!r}."
    wanted = fault["msg"].replace("Input should", "must").replace("Tuple should", "must")
    wanted = wanted.partition(", ")[0].replace(" valid ", " ").replace(" after validation", "")
    wanted = wanted.replace("a integer", "a whole number").replace("Value should", "must")
    hint = " Write decimals with a point." if re.fullmatch(r"\d+,\d+", str(value)) else ""
    return f"{key} {wanted}, not {repr(value)[:80]}.{hint}"


def _bounds(kind: Any) -> dict[str, float]:
    """The range that a key's annotation declares, at any depth."""
    found = {name: getattr(kind, name) for name in _BOUNDS if hasattr(kind, name)}
    for part in (*get_args(kind), *getattr(kind, "metadata", ())):
        found |= _bounds(part)
    return found


def _suggestion(key: str, known: list[str]) -> str:
    table, _, name = key.rpartition(".")
    siblings = [k.rpartition(".")[2] for k in known if k.rpartition(".")[0] == table]
    hint = did_you_mean(name, siblings)
    if hint.startswith("Did"):
        return hint.replace("'", f"'{table}.", 1) if table else hint
    elsewhere = [k for k in known if k.rpartition(".")[2] == name and ".fences." not in k]
    return f"Did you mean {' or '.join(map(repr, elsewhere[:4]))}?" if elsewhere else hint
