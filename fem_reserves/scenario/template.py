"""The commented scenario that `init` prints, generated from the schema."""

import json
from collections.abc import Iterator
from typing import Any

from fem_reserves.scenario.loading import as_data
from fem_reserves.scenario.messages import subsection
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import Section

_SPECIES = """
# Your own species, in place of [prey], [predator] and [reduced]: delete those tables to use these.
# Goals are about the first species. Also remove design.candidate_density, which is then 0.
# [parameters]
# r = 1.0
# K = { formula = "1 + 0.5 * x" }
# a = 0.8
# reserve.a = 0.2
#
# [species.hare]
# initial = 0.5
# diffusivity = 0.01
# terms.growth = "r * hare * (1 - hare / K)"
# terms.predation = "-a * hare * lynx / (1 + hare)"
#
# [species.lynx]
# initial = 0.1
# diffusivity = 0.02
# terms.births = "0.5 * a * hare * lynx / (1 + hare)"
# terms.deaths = "-0.15 * lynx"
# taxis.hare = 0.01
# fence = { gamma_out = 5, gamma_in = 0.5 }"""
_BY_EXAMPLE = ("parameters", "species", "uncertain")
_UNCERTAIN = (
    "",
    "# Ranges for keys of the populations that are not well known.",
    "[uncertain]",
    '# "prey.fence.gamma_out" = { low = 1, high = 30, scale = "log" }',
)


def scenario_template() -> str:
    """A scenario with every default. Keys without a default are commented out, with an example."""
    header = "# A fem-reserves scenario. Keys left out keep these values. Paths are relative to it."
    return "\n".join([header, *_lines(Scenario, "", False), *_UNCERTAIN, _SPECIES]) + "\n"


def _lines(section: type[Section], path: str, repeated: bool) -> Iterator[str]:
    if path:
        yield ""
        yield f"# {section.__doc__}"
        heading = f"[{path}]" if path.endswith(".where") else f"[[{path}]]"
        yield f"# {heading}" if repeated else f"[{path}]"
    for name, field in section.model_fields.items():
        if not subsection(field) and name not in _BY_EXAMPLE:
            if field.default is None or repeated:
                line = f"# {name} = {_toml((field.examples or [])[0])}"
            else:
                line = f"{name} = {_toml(as_data(field.default))}"
            yield f"{line:<30} # {field.description}" if field.description else line
    for name, field in section.model_fields.items():
        if (inner := subsection(field)) and name not in _BY_EXAMPLE:
            yield from _lines(inner, f"{path}.{name}".lstrip("."), field.default in ((), None))


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value)
