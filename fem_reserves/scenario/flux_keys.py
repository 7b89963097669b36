"""The keys that the declarations in `fluxes.py` give to every species, and how to read them."""

from operator import attrgetter
from typing import TYPE_CHECKING, Any

from pydantic import Field as Key
from pydantic import create_model

from fem_reserves.scenario.fluxes import FLUXES, Flux, FluxKey
from fem_reserves.scenario.values import (
    ANY_SIGN,
    NOT_NEGATIVE,
    POSITIVE,
    Map,
    PositiveMap,
    Section,
    SignedMap,
)

_MAPS: dict[str, Any] = {ANY_SIGN: SignedMap, NOT_NEGATIVE: Map, POSITIVE: PositiveMap}
FLUX_KEYS: dict[str, FluxKey] = {path: key for f in FLUXES for path, key in f.paths().items()}
"""By their dotted paths within a species' table."""


def _section(name: str, description: str, fields: dict[str, Any]) -> type[Section]:
    section = create_model(
        name, __base__=Section, __module__=__name__, __doc__=description, **fields
    )
    globals()[name] = section  # Pickle finds a class by its name, and scenarios go to workers.
    return section


def _keys(inside: bool) -> type[Section]:
    """Those of all fluxes. Inside the reserves each is optional, and follows the outside."""
    prefix, fields = "Reserve" if inside else "", dict[str, Any]()
    for flux in FLUXES:
        own: dict[str, Any] = {
            key.name: (_MAPS[key.bound] | None, Key(None, examples=[key.example]))
            if inside
            else (_MAPS[key.bound], Key(key.default, description=key.description))
            for key in flux.keys
        }
        if flux.table:
            differs = f"The {flux.table} inside the reserves, if it differs."
            name = f"{prefix}{flux.table.title()}Section"
            table = _section(name, differs if inside else flux.description, own)
            own = {flux.table: (table, table())}
        fields |= own
    return _section(f"{prefix}FluxKeys", "The keys of the fluxes.", fields)


if TYPE_CHECKING:
    FluxKeys = Section
    ReserveFluxKeys = Section
else:
    FluxKeys, ReserveFluxKeys = _keys(inside=False), _keys(inside=True)


def fluxes_of(species: Any) -> list[Flux]:
    """Those to which a species' table gives a key that is not at its default, on either side."""
    return [
        flux
        for flux in FLUXES
        if any(
            attrgetter(path)(side) not in (key.default, None)
            for path, key in flux.paths().items()
            for side in (species, species.reserve)
        )
    ]


def flux_key(dotted: str) -> FluxKey | None:
    """The declaration of a scenario's key, such as species.cod.reserve.current.east, if it belongs
    to a flux."""
    table, *path = dotted.split(".")
    if table not in ("species", "prey", "predator"):
        return None
    within = path[1:] if table == "species" else path
    return FLUX_KEYS.get(".".join(within).removeprefix("reserve."))
