"""Numbers, designs, columns and coefficients in plain words."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.schema import Scenario

OTHERWISE_TIMED = "the same units, with other years or sites"
_NAMED = 12
_COLUMNS = {
    "predator_reserve": "predators in reserves",
    "predator_outside": "predators outside",
    "cells": "units",
    "r_hat": "R-hat",
    "alpha": "α",
    "lon": "longitude",
    "lat": "latitude",
    "value_error": "±",
    "value_rank": "rank",
    "value_regret": "part forgone",
    "richardson": "extrapolated",
    "keeps_constraints": "keeps to the constraints",
    "growth_when_rare": "growth rate when rare",
}
_OF_A_SPECIES = {
    "_total": "{} total",
    "_reserve": "{} in reserves",
    "_outside": "{} outside",
    "_outside_max": "highest {} density outside",
    "_yield": "{} yield",
    "_l2": "{} field's difference (L2)",
}
_COEFFICIENTS = {
    "rate": "{}'s growth rate",
    "threshold": "Allee threshold",
    "capacity": "{}'s carrying capacity",
    "predation": "predation rate",
    "diffusivity": "{}'s diffusivity",
    "taxis": "{}'s speed of taxis",
    "taxis_epsilon": "least gradient that the {} senses",
    "conversion": "predator's conversion efficiency",
    "mortality": "predator's death rate",
    "gamma_out": "fence's leak of {} outward",
    "gamma_in": "fence's leak of {} inward",
    "survival": "{}'s survival at the fence",
    "harvest": "{}'s rate of harvest",
}
"""The keys of the thesis's [prey] and [predator], and of any fence."""
_TRAITS = {
    "diffusivity": "{}'s diffusivity",
    "initial": "{}'s initial density",
    "harvest": "{}'s rate of harvest",
    "taxis": _COEFFICIENTS["taxis"],
    "threshold": "{}'s threshold of recovery",
    "taxis_epsilon": _COEFFICIENTS["taxis_epsilon"],
}
"""The keys of [species.NAME]."""


class UnitNames(NamedTuple):
    """What the scenario calls its units of measure; empty where it does not say."""

    time: str
    density: str
    total: str
    area: str

    @classmethod
    def of(cls, scenario: Scenario, in_km: bool) -> Self:
        """A total is a density times an area, which cancel only if both are in km."""
        density, area = scenario.landscape.density_unit or "", "km²" if in_km else ""
        counted = re.fullmatch(r"(.+?)\s*(?:/|\bper\b)\s*km(?:²|\^?2)", density)
        total = counted[1] if counted and in_km else density and f"{density} × {area or 'area'}"
        return cls(scenario.time.unit or "", density, total, area)

    def of_outcome(self, name: str) -> str:
        if name.endswith("_yield") and self.total:
            return f"{self.total} per {self.time.removesuffix('s') or 'unit of time'}"
        return self.area if name == AREA else self.total

    def sentences(self) -> list[str]:
        named = {"times": self.time, "densities": self.density, "totals": self.total}
        parts = [f"{kind} are in {unit}" for kind, unit in named.items() if unit]
        return [f"Here {', '.join(parts)}."] if parts else []


def column_name(name: str, names: Names) -> str:
    """A species' name is kept exactly as the user wrote it."""
    if name in names.reported:
        return name
    if name in _COLUMNS:
        return _COLUMNS[name]
    for column in (name, name.removeprefix("final_")):
        for ending, words in _OF_A_SPECIES.items():
            if column.endswith(ending) and column.removesuffix(ending) in names.reported:
                return words.format(column.removesuffix(ending))
    return name.removeprefix("final_").replace("_", " ")


def in_words(sentence: str, names: Names) -> str:
    """With the names of quantities spelt out."""
    quantities = "|".join(map(re.escape, (names.peak, *names.outcomes)))
    return re.sub(rf"\b(?:{quantities})\b", lambda found: column_name(found[0], names), sentence)


def coefficient_name(key: str) -> str:
    """A scenario's key in words that can follow "the", or the key itself if there are none."""
    match key.split("."):
        case ["parameters", name]:
            return f"parameter {name}"
        case ["parameters", "reserve", name]:
            return f"parameter {name} in reserves"
        case ["species", species, "reserve", *rest]:
            outside = ".".join(["species", species, *rest])
            words = coefficient_name(outside)
            return key if words == outside else f"{words} in reserves"
        case ["species", species, "taxis", other]:
            return f"{species}'s speed toward the {other}"
        case ["species", species, trait]:
            return _TRAITS[trait].format(species) if trait in _TRAITS else key
        case ["species", species, "fence", last] | [species, "fence", last] | [species, last]:
            return _COEFFICIENTS[last].format(species) if last in _COEFFICIENTS else key
        case [species, "reserve", last] if last in _COEFFICIENTS:
            return f"{_COEFFICIENTS[last].format(species)} in reserves"
    return key


def in_plain_words(key: str) -> str:
    """As `coefficient_name`, for a reader who knows no keys."""
    words = coefficient_name(key).replace("_", " ")
    return " ".join(x for x in words.split(".") if x != "species" and not x.isdigit())


def threshold_name(scenario: Scenario) -> str:
    """What a sentence calls the density from which ground counts as recovered."""
    return "A" if scenario.is_thesis else "its threshold"


def joined(words: Sequence[str]) -> str:
    """As in "grass, hare and fox"."""
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def design_name(cells: Sequence[int | str]) -> str:
    if len(cells) > _NAMED:
        return f"{len(cells):,} units"
    return (
        f"unit{'s' if len(cells) > 1 else ''} {' '.join(map(str, cells))}"
        if len(cells)
        else "no reserve"
    )


def reserve_name(name: str) -> str:
    """A connected reserve's name lists its parts. Here its units are told as a design's are."""
    number, colon, rest = name.partition(": ")
    parts = rest.split(", ")
    ids = [found[1] for part in parts if (found := re.fullmatch(r"unit (\d+)", part))]
    others = [part for part in parts if not re.fullmatch(r"unit \d+", part)]
    return number + colon + ", ".join([design_name(ids), *others]) if ids else name


def difference(cells: Sequence[int], best: Sequence[int]) -> str:
    """A design by how it differs from the best, as in "unit 4 in place of units 7 9"."""
    gained, lost = sorted({*cells} - {*best}), sorted({*best} - {*cells})
    if gained and lost:
        return f"{design_name(gained)} in place of {design_name(lost)}"
    if gained or lost:
        return f"also {design_name(gained)}" if gained else f"without {design_name(lost)}"
    return "the best"


def rounded(value: float, digits: int = 4) -> str:
    """To significant digits, with 10,240 in place of 1.024e+04."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def money(value: float, rounding: Callable[[float], int] = round) -> str:
    """To four digits. A bound, or a budget that must do, has its own `rounding`."""
    if not (value and math.isfinite(value)):
        return rounded(value)
    step = 10.0 ** (math.floor(math.log10(abs(value))) - 3)
    return rounded(rounding(round(value / step, 6)) * step)


def priced(value: float, rules: DesignSection) -> str:
    """With its unit."""
    return f"{money(value)} {rules.cost_unit or ''}".rstrip()


def with_error(value: float, error: float) -> str:
    """The error rounded up to one digit, and the value to the same place."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return rounded(value, 5)
    error = max(error, 1e-6 * abs(value))
    place = math.floor(math.log10(error))
    error, decimals = math.ceil(error / 10**place) * 10**place, max(0, -place)
    return (
        f"{round(value, -place):,.{decimals}f} ± {error:,.{decimals}f}"
        if place > -9
        else f"{value:.4g} ± {error:.0e}"
    )


def moment(time: float, start: float) -> str:
    """A time on the calendar, to four digits of what has passed since the start."""
    return f"{start + float(f'{time - start:.4g}'):.10g}"


def percent(fraction: float) -> str:
    return f"{100 * fraction:.2g}%" if abs(fraction) < 0.995 else f"{fraction:.0%}"
