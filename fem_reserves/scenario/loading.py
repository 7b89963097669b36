"""Reading, changing and writing scenarios."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note, without_notes
from fem_reserves.runtime.files import read_text, require_file
from fem_reserves.scenario.chance import flattened
from fem_reserves.scenario.messages import explain, explain_syntax, syntax_hint
from fem_reserves.scenario.quantities import converted
from fem_reserves.scenario.schema import FORMAT_VERSION, THESIS_TABLES, Scenario
from fem_reserves.scenario.species_keys import ParametersSection, SpeciesReserve, SpeciesSection
from fem_reserves.scenario.values import MapFile, dotted_name, is_users_name, key_name, key_parts

Source = Scenario | str | os.PathLike[str] | None


def load_scenario(source: Source = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A validated scenario from a TOML file, Marxan's input.dat, another scenario, or the defaults.

    `overrides` maps dotted keys to values, as in `{"prey.fence.gamma_out": 8}`. None restores a
    key's default. Paths are relative to the scenario file, or else to the working directory.
    """
    folder, origin = Path.cwd(), "the scenario"
    data: dict[str, Any] = {}
    if isinstance(source, Scenario):
        data = as_data(source)
        if source.is_thesis and any(key_name(key).startswith("species") for key in overrides or ()):
            data = changed_keys(data)  # Tables that were never set are no obstacle.
    elif source is not None:
        path = Path(source)
        data = {"design": {"marxan": path.name}} if path.suffix.lower() == ".dat" else _parse(path)
        folder, origin = path.absolute().parent, str(path)
    for key, value in (overrides or {}).items():
        _assign(data, key, value)
    return _validated(data, folder, origin)


def _validated(data: dict[str, Any], folder: Path, origin: str) -> Scenario:
    try:
        scenario = Scenario.model_validate(converted(data), context={"folder": folder})
    except ValidationError as error:
        raise InputError(explain(error, origin)) from None
    except InputError as error:
        raise InputError(f"In {origin}: {error}") from None
    if scenario.format_version == FORMAT_VERSION:
        return _with_defaults_of_targets(scenario)
    return _validated(_from_format_one(scenario), folder, origin)


def _with_defaults_of_targets(scenario: Scenario) -> Scenario:
    """A Marxan project, or a scenario without animals, seeks the least cost. Without animals the
    habitat is that of the units."""
    design, land, plain = scenario.design, scenario.landscape, not scenario.has_animals
    if design.add is None and (plain or (design.marxan and design.size == Scenario().design.size)):
        spends = design.money is not None and not plain
        design = design.model_copy(update={"add": "budget" if spends else "least cost"})
    if plain and design.units_file and not land.habitat:
        own = {"habitat": design.units_file, "habitat_layer": design.units_layer}
        land = land.model_copy(update=own)
    return scenario.model_copy(update={"design": design, "landscape": land})


def _from_format_one(scenario: Scenario) -> dict[str, Any]:
    """The same scenario in today's format. In format 1 the default goal was the spillover."""
    data = as_data(scenario) | {"format_version": FORMAT_VERSION}
    if scenario.is_thesis and scenario.design.goal is None:
        data["design"]["goal"] = "spillover"
        note(
            "The scenario states format_version = 1, so designs are ranked by their spillover, "
            'as in release 0.1.0. Set design.goal = "prey_total" to rank by the long run.',
            code="format-1-goal",
        )
    return data


def parse_override(text: str) -> tuple[str, Any]:
    """Split `key.path=value`, where the value is TOML or else a bare string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key or not value:
        raise InputError(f"--set {text!r} is not of the form key.path=value, as in time.end=30.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError as error:
        if value[0] in '[{"':
            hint = syntax_hint(f"value = {value}")
            raise InputError(
                f"--set {key}: {value} is not a TOML value ({error}). {hint}".strip()
            ) from None
        return key, value


def as_data(value: Any, folder: Path | None = None) -> Any:
    """A scenario, or part of one, as the plain values that TOML holds."""
    if isinstance(value, BaseModel):
        data = as_data(dict(iter(value)), folder)
        if isinstance(value, Scenario):
            left_out = ["species"] if value.is_thesis else [*THESIS_TABLES]
            left_out += [] if data["parameters"] else ["parameters"]
            left_out += [] if data["surveys"] else ["surveys"]
            left_out += [] if data["events"] else ["events"]
            return {key: item for key, item in data.items() if key not in left_out}
        if isinstance(value, SpeciesSection | SpeciesReserve | ParametersSection):
            return {key: item for key, item in data.items() if item not in ({}, [])}
        return data
    if isinstance(value, dict):
        return {key: as_data(item, folder) for key, item in value.items() if item is not None}
    if isinstance(value, tuple):
        return [as_data(item, folder) for item in value]
    return _seen_from(folder, value) if isinstance(value, Path) else value


def _seen_from(folder: Path | None, path: Path) -> str:
    """The path relative to the folder, so that a project can be moved or copied whole. It stays
    absolute if the two share no folder but the root."""
    if folder is None or path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    relative = Path(os.path.relpath(path, folder)).as_posix()
    return relative if "/" in relative else f"./{relative}"


def changed_keys(data: Any, default: Any = None) -> Any:
    """A scenario's data, without what is at its default."""
    if default is None:
        default = as_data(Scenario())
        if "species" in data:
            default["design"]["candidate_density"] = 0.0
    if not isinstance(data, dict) or not isinstance(default, dict):
        return data
    return {k: changed_keys(v, default.get(k, ())) for k, v in data.items() if v != default.get(k)}


def to_toml(scenario: Scenario, folder: Path | None = None) -> str:
    """The text of a file that loads as this scenario from that folder, or else from any."""
    return tomli_w.dumps(as_data(scenario, folder))


def load_as_if_in(path: Path, folder: Path) -> Scenario:
    """A result's scenario.toml, whose relative paths are meant from this folder."""
    with without_notes():
        return _validated(_parse(path), folder, str(path))


def input_files(section: Any, prefix: str = "") -> Iterator[tuple[str, Path]]:
    """Each key that names a file, with the file, which is checked to exist."""
    for key, value in section:
        if isinstance(value, Path):
            try:
                require_file(value)
            except InputError as error:
                raise InputError(f"{prefix}{key}: {error}") from None
            yield prefix + key, value
        elif isinstance(value, tuple) and any(isinstance(x, Path | BaseModel) for x in value):
            yield from input_files(
                [(str(k), one) for k, one in enumerate(value)], f"{prefix}{key}."
            )
        elif isinstance(value, dict):
            yield from input_files(value.items(), f"{prefix}{key}.")
        elif isinstance(value, BaseModel):
            yield from input_files(value, f"{prefix}{key}.")


def require_input_files(scenario: Scenario) -> None:
    """Refuse a scenario that names a file which is not there."""
    for _ in input_files(scenario):
        pass


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\u00a0", " ")
    if not text.strip():
        note(
            f"{path} is empty, so every key keeps its default.",
            Severity.INPUT,
            code="empty-scenario",
            subject=path.name,
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(explain_syntax(error, text, path)) from None


def _assign(data: dict[str, Any], dotted: str, value: Any) -> None:
    *tables, last = key_parts(dotted)
    if tables and key_name(tables[0]) == "uncertain":
        tables, last = _in_uncertain(data, dotted, value)
    for place, name in enumerate(tables):
        key = _spelling(data, name, tables[:place])
        held = data.get(key)
        if isinstance(held, list) and (number := "".join(tables[place + 1 :])).isdigit():
            if int(number) >= len(held):
                raise InputError(f"Cannot set {dotted}: {name} has {len(held)} entries, from 0.")
            data[key] = deepcopy(held)
            data = data[key][int(number)]
            break
        if value is None and held is None and key_name(tables[0]) in ("species", *THESIS_TABLES):
            return  # Already at its default. An empty table would choose the model.
        if isinstance(held, str) and last in MapFile.model_fields:
            data[key] = {"file": held}
        elif last == "formula" and not isinstance(held, dict):
            data[key] = {}
        data = data.setdefault(key, {})
        if not isinstance(data, dict):
            raise InputError(f"Cannot set {dotted}: {name} is a value, not a table of keys.")
    if value is None:
        data.pop(_spelling(data, last, tables), None)
    else:
        # A copy, since a later key may be set within it.
        data[_spelling(data, last, tables)] = deepcopy(value) if isinstance(value, dict) else value


def _in_uncertain(data: dict[str, Any], dotted: str, value: Any) -> tuple[list[str], str]:
    """The tables and the last name of a key under [uncertain], where a whole dotted key such as
    prey.rate is one name."""
    with suppress(ValueError):
        name = _spelling(data, "uncertain", [])
        data[name] = flattened(data.get(name, {}))
    key = dotted_name(re.sub("[\"']", "", dotted.partition(".")[2]))
    if value is None or isinstance(value, dict):
        return ["uncertain"], key
    key, _, last = key.rpartition(".")
    return ["uncertain", key], last


def _spelling(data: dict[str, Any], name: str, tables: list[str]) -> str:
    """How the data in these tables already spell a key."""
    if is_users_name(tables, name) or tables == ["uncertain"]:
        return name
    return next((key for key in data if key_name(key) == key_name(name)), name)
