"""The commented scenario that `init` prints, generated from the schema."""

import json
from collections.abc import Iterator
from typing import Any

from fem_reserves.scenario.loading import as_data
from fem_reserves.scenario.messages import subsection
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import Section

_UNCERTAIN = (
    "",
    "# Ranges for keys of the populations that are not well known.",
    "[uncertain]",
    '# "prey.fence.gamma_out" = { low = 1, high = 30, scale = "log" }',
)


def scenario_template() -> str:
    """A scenario with every default. Keys without a default are commented out, with an example."""
    header = "# A fem-reserves scenario. Keys left out keep these values. Paths are relative to it."
    return "\n".join([header, *_lines(Scenario, "", False), *_UNCERTAIN]) + "\n"


def _lines(section: type[Section], path: str, repeated: bool) -> Iterator[str]:
    if path:
        yield ""
        yield f"# {section.__doc__}"
        yield f"# [[{path}]]" if repeated else f"[{path}]"
    for name, field in section.model_fields.items():
        if not subsection(field) and name != "uncertain":
            if field.default is None:
                line = f"# {name} = {_toml((field.examples or [])[0])}"
            else:
                line = f"{name} = {_toml(as_data(field.default))}"
            yield f"{line:<30} # {field.description}" if field.description else line
    for name, field in section.model_fields.items():
        if inner := subsection(field):
            yield from _lines(inner, f"{path}.{name}".lstrip("."), field.default == ())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
