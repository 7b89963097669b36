"""Quantities that bring their own units, converted by Pint to km and the scenario's unit of
time."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.flux_keys import flux_key
from fem_reserves.scenario.fluxes import DIFFUSIVITY, SPEED, Dimension
from fem_reserves.scenario.values import key_name, signed_number

_RATE, _DENSITY, _LENGTH, _TIME = (0, -1), (-2, 0), (1, 0), (0, 1)
_OF_SPECIES = {
    "diffusivity": DIFFUSIVITY,
    **dict.fromkeys(("predation", "conversion"), (2, -1)),
    **dict.fromkeys(("harvest", "rate", "mortality"), _RATE),
    **dict.fromkeys(("initial", "threshold", "capacity"), _DENSITY),
    **dict.fromkeys(("gamma_out", "gamma_in", "boundary_loss"), (-1, 0)),
    "taxis_epsilon": (-3, 0),
}
"""The powers of length and of time in each key of a species. A flux declares its own."""
_OF_OTHERS = {
    **dict.fromkeys(("mesh.size", "mesh.fence_size", "mesh.corner_size"), _LENGTH),
    **dict.fromkeys(("sweep.mesh_size", "design.unit_size", "release.radius"), _LENGTH),
    **dict.fromkeys(("disturbance.noise_length", "disturbance.catastrophe_radius"), _LENGTH),
    **dict.fromkeys(("time.end", "time.save_every", "time.step", "grid.step"), _TIME),
    **dict.fromkeys(("time.start", "time.period", "design.since"), _TIME),
    **dict.fromkeys(("design.horizon", "design.judged_at", "disturbance.noise_time"), _TIME),
    **dict.fromkeys(
        (f"disturbance.{k}" for k in ("noise", "catastrophe_rate", "degradation")), _RATE
    ),
}
_FACTOR = re.compile(
    r"\s*(/|\*|·|\.|\bper\b)?\s*(?:1(?![\d.])|([^\W\d]+)(?:\^|\*\*)?([-+]?\d)?(?!\d))"
)
SUPERSCRIPTS = str.maketrans("⁻¹²³−", "-123-")
_COUNTED = ("animals", "animal", "individuals", "individual", "ind", "count", "counts")
_REWORDED = {
    r"\b(nautical) (mile)": r"\1_\2",
    r"\b(?:square[ _]|sq(?!uare)[ _.]*)([^\W\d]+)\b": r"\1^2",
    r"\b([^\W\d]+) squared\b": r"\1^2",
    r"\b(y|annum)\b": "year",
}
_SYMBOLS = re.compile(r"[kdcmuµμ]?m|ft|in|yd|mi|nmi|[shd]|kn|[km]ph|c?mps")
_NAMES = re.compile(
    r"((kilo|hecto|deca|deci|centi|milli|micro|nano)?(met(er|re)|lit(er|re)|second)|inch|inche|foot"
    r"|feet|yard|(nautical_)?mile|fathom|furlong|hectare|acre|are|sec|min|minute|hr|hour|day|week"
    r"|fortnight|month|k?yr|year|decade|century|kt|knot|percent)s?|km|ha"
)
"""With `_SYMBOLS`, the units of length and time that mean one thing. Only names may be in any case.
Pint knows many more, and puts any prefix before each: its kmph is a thousand miles an hour, its nm
is no nautical mile, and its cycle is 2π."""


@cache
def _registry() -> Any:
    import pint  # It is slow to load.

    return pint.UnitRegistry()


def _unit(name: str) -> Any:
    plain = _NAMES.fullmatch(name.lower())
    unit = _registry().Quantity(1.0, _registry().get_name(name.lower() if plain else name))
    if not (plain or _SYMBOLS.fullmatch(name) or {*unit.dimensionality} - {"[length]", "[time]"}):
        raise InputError(
            f'{name!r} could mean more than one unit. Spell it out, as in "km/hour", "m/s", '
            '"nautical mile" or "year".'
        )
    return unit


def _parsed(text: Any) -> Any:
    """A product of named units with small whole powers, in Pint's spelling, in words, or as in
    NetCDF's "m s-1". Pint gets only the names, so it never evaluates the text."""
    rest, unit, divided = str(text)[:80].translate(SUPERSCRIPTS), _registry().Quantity(1.0), False
    for words, symbols in _REWORDED.items():
        rest = re.sub(words, symbols, rest, flags=re.IGNORECASE)
    while True:
        if len(str(text)) > 80 or not (found := _FACTOR.match(rest)):
            raise InputError(
                f'{str(text)[:80]!r} is not a unit. Write it as in "m^2/day" or "1/ha".'
            )
        sign, name, power = found.groups()
        if divided and sign not in ("/", "per", "*"):
            raise InputError(
                f"{text!r} may multiply or divide by {name}. Put * or / before it, as in "
                '"1/ha/year".'
            )
        divided = sign in ("/", "per")
        if name and name.lower() not in _COUNTED:
            try:
                factor = _unit(name) ** int(power or 1)
                unit = unit / factor if divided else unit * factor
            except InputError:
                raise
            except (AttributeError, ValueError, TypeError):
                raise InputError(
                    f'{name!r} is not a known unit. Write it as in "m^2/day".'
                ) from None
        if not (rest := rest[found.end() :].strip()):
            return unit


def _powers(key: Sequence[str]) -> Dimension | None:
    """The powers of length and of time that a key's unit must have. A parameter may have any."""
    names = [key_name(name) for name in key]
    if names[0] == "parameters":
        return None
    own = names[2:] if names[0] == "species" else names[1:]
    found = _OF_OTHERS.get(".".join(names))
    if declared := flux_key(".".join(names)):
        found = declared.dimension
    elif names[0] in ("species", "prey", "predator") and "terms" not in own:
        found = SPEED if "taxis" in own else _OF_SPECIES.get(names[-1])
    if names[0] == "events" and names[-1] in ("time", "every", "until"):
        found = _TIME
    if names[0] == "surveys":
        found = {"area": (2, 0), "density": _DENSITY}.get(names[-1])
    if found is None:
        raise InputError("it takes no unit. Give a plain value.")
    return found


def _named(length: float, time: float, time_unit: str | None) -> str:
    parts = (("km", length), (time_unit or "time", time))
    factors = [name if power == 1 else f"{name}^{power:g}" for name, power in parts if power]
    return " ".join(factors) or "no unit"


def conversion(key: Sequence[str], unit: Any, time_unit: str | None) -> tuple[float, str]:
    """The factor that takes a key's values from a unit to the scenario's, and the name of that."""
    try:
        wanted = _powers(key)
        # The symbol a is a year or an are. Where the dimension is known, only one of them can fit.
        given = _parsed(re.sub(r"\ba\b", "year", str(unit)) if wanted else unit)
        dimensions = dict(given.dimensionality)
        length, time = dimensions.pop("[length]", 0), dimensions.pop("[time]", 0)
        if dimensions or wanted not in (None, (length, time)):
            needed = _named(*wanted, time_unit) if wanted else "lengths and times"
            raise InputError(f"{unit!r} has the wrong dimension. It must convert to {needed}.")
        target = _parsed("km") ** length
        if time:
            target = target * _time_unit(time_unit, unit) ** time
    except InputError as error:
        raise InputError(f"{'.'.join(key)}: {error}") from None
    return float((given / target).to("").magnitude), _named(length, time, time_unit)


def _time_unit(name: str | None, unit: Any) -> Any:
    try:
        if name and dict((found := _parsed(name.lower())).dimensionality) == {"[time]": 1}:
            return found
    except InputError:
        pass
    fault = f"time.unit = {name!r} is no unit of time" if name else "time.unit is not set"
    raise InputError(
        f'{unit!r} cannot be converted, since {fault}. Set it to "years" or "days", say.'
    )


def converted(data: dict[str, Any]) -> dict[str, Any]:
    """A scenario's data, with a number in place of each { value = …, unit = … }."""
    tables = {key_name(key): table for key, table in data.items() if isinstance(table, dict)}
    time_unit = {key_name(key): x for key, x in tables.get("time", {}).items()}.get("unit")

    def visit(value: Any, key: tuple[str, ...]) -> Any:
        if isinstance(value, list):
            return [visit(item, (*key, str(k))) for k, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        own = {key_name(name): item for name, item in value.items()}
        if (
            own.keys() != {"value", "unit"}
            or not isinstance(own["unit"], str)
            or len(key) < 2
            or key[-1].endswith(("filter", "where"))
        ):
            return {name: visit(item, (*key, name)) for name, item in value.items()}
        factor, name = conversion(key, own["unit"], time_unit and str(time_unit))
        try:
            number = float(f"{signed_number(own['value']) * factor:.12g}")
        except ValueError as error:
            raise InputError(f"{'.'.join(key)}.value {error}.") from None
        if factor != 1:
            note(
                f"{'.'.join(key)} = {own['value']} {own['unit']} is {number:.4g} in {name}.",
                Severity.INPUT,
                code="unit-converted",
                subject=".".join(key),
            )
        return number

    return {key: visit(value, (key,)) for key, value in data.items()}
