"""The [species] and [parameters] tables of a scenario, and the checks of their formulas."""

import graphlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, field_validator, model_validator
from pydantic import Field as Key

from fem_reserves.model.description import Tree
from fem_reserves.model.formula import FormulaError, is_name, names_in, nearest_name, parse
from fem_reserves.runtime import limits
from fem_reserves.scenario.populations import Ecology, FenceRule, ReserveEcology
from fem_reserves.scenario.values import (
    ChangingFraction,
    ChangingNumber,
    Map,
    MapFormula,
    MapKeys,
    Number,
    Positive,
    ReserveInitial,
    Section,
    SignedMap,
    key_name,
    signed_number,
)

COORDINATES = ("x", "y", "lon", "lat")
TIME = "t"
"""A formula can read these, unless the user has a parameter or a species of that name."""


def _term(value: Any) -> str | float:
    if isinstance(value, dict | list | tuple | bool):
        raise ValueError(f'must be a number or a formula in quotes, such as "-m * u", not {value}')
    return value if isinstance(value, str) else signed_number(value)


Term = Annotated[str | float, PlainValidator(_term)]


def check_names(names: Iterable[str], most: int, what: str) -> None:
    """Refuse too many species or parameters, and one that no formula could name."""
    names = list(names)
    if len(names) > most:
        raise ValueError(f"has {len(names)} {what}; the limit is {most}")
    for name in names:
        if not is_name(name) or len(name) > limits.NAME_LENGTH:
            raise ValueError(
                f"has the name {name[:80]!r}, which a formula cannot use. A name has up to "
                f"{limits.NAME_LENGTH} letters, digits and underscores, and starts with no digit"
            )


class _WithTerms(Section):
    terms: dict[str, Term] = Key(default_factory=dict)
    taxis: dict[str, Number] = Key(default_factory=dict)

    @field_validator("terms")
    @classmethod
    def _named(cls, terms: dict[str, Any]) -> dict[str, Any]:
        if len(terms) > limits.TERMS:
            raise ValueError(f"has {len(terms)} terms; the limit is {limits.TERMS}")
        for name in terms:
            if not (name.strip() and name.isprintable() and len(name) <= limits.NAME_LENGTH):
                raise ValueError(
                    f"has a term named {name[:80]!r}. Give it a name of 1 to "
                    f"{limits.NAME_LENGTH} printable characters"
                )
        return terms


class SpeciesFence(Section):
    """There is no fence until a key here, or in a rule, describes one."""

    implied: ClassVar[bool] = True
    """As in `FenceSection`."""

    gamma_out: ChangingNumber | None = None
    gamma_in: ChangingNumber | None = None
    survival: ChangingFraction | None = None
    open: bool | None = None


class SpeciesReserve(_WithTerms, ReserveEcology):
    """A species inside the reserves. Each key, term and taxis left out follows the outside."""

    initial: ReserveInitial | None = None
    diffusivity: Map | None = None
    taxis_epsilon: Positive | None = None


class SpeciesSection(_WithTerms, Ecology):
    """One species, or one stage of a life cycle."""

    initial: Map
    diffusivity: Map
    taxis_epsilon: Positive | None = None
    threshold: Positive | None = None
    reserve: SpeciesReserve = SpeciesReserve()
    fence: SpeciesFence = SpeciesFence()
    fences: tuple[FenceRule, ...] = ()


class ParametersSection(BaseModel):
    """Named numbers and maps. Every key but `reserve` is the user's own, and keeps its case."""

    model_config = ConfigDict(frozen=True, extra="allow")
    __pydantic_extra__: dict[str, SignedMap]
    reserve: dict[str, SignedMap] = Key(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _fold_reserve(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        folded = {"reserve" if key_name(key) == "reserve" else key: data[key] for key in data}
        if len(folded) < len(data):
            raise ValueError("has the key 'reserve' twice, in two spellings")
        return folded

    @model_validator(mode="after")
    def _named(self) -> Self:
        outside = self.side(inside=False)
        check_names(outside, limits.PARAMETERS, "parameters")
        for name in self.reserve:
            if name not in outside:
                raise ValueError(
                    f"has reserve.{name}, but no {name} outside the reserves, where it needs a "
                    f"value too. {nearest_name(name, outside)}"
                )
        return self

    def side(self, inside: bool) -> dict[str, Any]:
        """Each parameter as it is given, inside the reserves or outside them."""
        return self.__pydantic_extra__ | (self.reserve if inside else {})

    def key(self, name: str, inside: bool) -> str:
        """The key from which a parameter takes its value on one side."""
        table = "parameters.reserve" if inside and name in self.reserve else "parameters"
        return f"{table}.{name}"

    def parsed(self, formula: str | float, species: Iterable[str] = ()) -> Tree:
        """The tree of a formula in these parameters, the coordinates, the time and any species."""
        if not isinstance(formula, str):
            return ("number", formula)
        known = [*species, *self.__pydantic_extra__, *COORDINATES, TIME]
        return parse(formula, dict.fromkeys(known))

    def definitions(self, inside: bool) -> dict[str, Tree]:
        """The parameters that are given by formulas, each after those that it reads."""
        given = self.side(inside).items()
        trees = {k: self.parsed(v.formula) for k, v in given if isinstance(v, MapFormula)}
        reads = {name: sorted(names_in(tree)) for name, tree in trees.items()}
        try:
            order = list(graphlib.TopologicalSorter(reads).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            where = " inside the reserves" if inside else ""
            raise ValueError(
                f"{self.key(circle[0], inside)} is defined in a circle ({' → '.join(circle)})"
                f"{where}. Write one of these in other parameters"
            ) from None
        return {name: trees[name] for name in order if name in trees}


def values_in(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key within a scenario, and its value. A map's own table is one value."""
    if isinstance(value, tuple) and value and isinstance(value[0], BaseModel):
        value = dict(enumerate(value))
    if isinstance(value, BaseModel | dict) and not isinstance(value, MapKeys | MapFormula):
        for name, item in value.items() if isinstance(value, dict) else value:
            yield from values_in(item, f"{key}.{name}" if key else name)
    else:
        yield key, value


def formula_maps(scenario: BaseModel) -> Iterator[tuple[str, str]]:
    """The key and the text of every map that is given by a formula."""
    return ((k, x.formula) for k, x in values_in(scenario) if isinstance(x, MapFormula))


def may_change(key: str) -> bool:
    """Whether a key is a coefficient of the model, and so can depend on time."""
    table = key.partition(".")[0]
    own = table in ("species", "prey", "predator") and not key.endswith(".initial")
    return own or table == "parameters"


def check_model(
    species: Mapping[str, SpeciesSection],
    parameters: ParametersSection,
    maps: Iterable[tuple[str, str]],
) -> None:
    """Refuse, by its key, a formula that does not parse and a name that refers to nothing."""

    def parsed(key: str, formula: str | float) -> Tree:
        try:
            return parameters.parsed(formula, species)
        except FormulaError as error:
            raise ValueError(f"{key} {error}") from None

    for name in species:
        if name in parameters.side(inside=False):
            raise ValueError(f"species.{name} and parameters.{name} have one name. Rename one")
    for key, formula in maps:
        if found := sorted(names_in(parsed(key, formula)).intersection(species)):
            raise ValueError(
                f"{key} reads the species {found[0]!r}, but a map cannot depend on densities. "
                "Only terms can"
            )
    for inside in (False, True):
        parameters.definitions(inside)
    for name, section in species.items():
        others = [other for other in species if other != name]
        for side, key in ((section, name), (section.reserve, f"{name}.reserve")):
            for term, rate in side.terms.items():
                parsed(f"species.{key}.terms.{term}", rate)
            for other in side.taxis:
                if other not in others:
                    raise ValueError(
                        f"species.{key}.taxis.{other} must name another species. "
                        + nearest_name(other, others)
                    )
