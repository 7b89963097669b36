"""A scenario, and its tables for the landscape and the numerical methods."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic import Field as Key

from fem_reserves.model.description import Tree
from fem_reserves.model.formula import FormulaError, nearest_name
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.chance import DisturbanceSection, Range, flattened
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.event_keys import Events
from fem_reserves.scenario.flux_keys import fluxes_of
from fem_reserves.scenario.formula_maps import names_needed
from fem_reserves.scenario.goal_keys import check_goals, respelt
from fem_reserves.scenario.populations import PredatorSection, PreySection, ReducedSection
from fem_reserves.scenario.release_keys import ReleaseSection
from fem_reserves.scenario.species_keys import (
    TIME,
    ParametersSection,
    SpeciesSection,
    check_model,
    check_names,
    formula_maps,
    may_change,
    values_in,
)
from fem_reserves.scenario.survey_keys import FitSection, Surveys
from fem_reserves.scenario.values import (
    Count,
    File,
    Filter,
    Index,
    Integer,
    Listed,
    NonNegative,
    Number,
    Positive,
    Section,
    SeriesKeys,
    Word,
    key_name,
)

FORMAT_VERSION = 2
THESIS_TABLES = ("prey", "predator", "reduced")


def _open_boundary(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    if isinstance(value, str | Path):
        return TypeAdapter(File).validate_python(value, context=info.context)
    try:
        return TypeAdapter(Polygons).validate_python(value)
    except ValidationError:
        raise ValueError(
            'must be "all", a file of polygons, or their corners, as in [[[0, 0], [1, 0], [1, 1]]]'
        ) from None


Polygons = tuple[Annotated[tuple[tuple[Number, Number], ...], Key(min_length=3)], ...]
OpenBoundary = Annotated[Literal["all"] | Path | Polygons, PlainValidator(_open_boundary)]


class LandscapeSection(Section):
    """The habitat: a square of blocks, or an outline. Georeferenced lengths are in km."""

    seed: Index = Key(0, description="of the random blocks")
    count: Annotated[Count, Key(le=100_000)] = Key(1, description="landscapes in an ensemble")
    blocks: Annotated[Count, Key(le=100)] = Key(8, description="blocks along each side")
    block_size: Positive = 0.12
    width: Positive = 1.0
    boundary: Annotated[Literal["neumann", "periodic"], Word] = Key(
        "neumann", description="or periodic"
    )
    habitat: File | None = Key(
        None, description="an outline in place of the square", examples=["island.geojson"]
    )
    habitat_layer: str | None = Key(None, description="if there are several", examples=["coast"])
    habitat_filter: Filter | None = Key(
        None, description="the features to keep", examples=[{"NAME": ["North", "South"]}]
    )
    open_boundary: OpenBoundary | None = Key(
        None, description="or polygons, or their file: where animals can leave", examples=["all"]
    )
    crs: str | None = Key(
        None, description='of files that state none; "planar" for plain x, y', examples=["planar"]
    )
    nodata: NonNegative | None = Key(
        None, description="initial density where a map has none; else the nearest", examples=[0.0]
    )
    density_unit: str | None = Key(
        None, description="a name to show; it converts nothing", examples=["animals per km²"]
    )


class SearchSection(Section):
    """The local search that takes over when designs are too many to enumerate."""

    method: Annotated[Literal["auto", "exhaustive", "local"], Word] = Key(
        "auto", description="or exhaustive, local"
    )
    restarts: Annotated[Count, Key(le=10_000)] = Key(40, description="random starting designs")
    seed: Index = Key(0, description="of the search and of design.sample")
    time_limit: Positive | None = Key(
        None, description="seconds, after which it gives its best so far", examples=[600]
    )


class SweepSection(Section):
    """Simulating every design."""

    mesh_size: Positive | None = Key(
        None, description="a coarser screening mesh; else mesh.size", examples=[0.04]
    )
    leaders: Annotated[Integer, Key(ge=2, le=1000)] = Key(
        5, description="best designs to confirm by marching, and on a finer mesh"
    )
    gamma_designs: Annotated[Integer, Key(ge=1, le=100_000)] | None = Key(
        None, description="of each kind, tried at each γ", examples=[48]
    )
    spillover: Annotated[Literal["all", "leaders"], Word] | None = Key(
        None, description="which designs have one, if it is not the goal", examples=["all"]
    )
    gammas: Annotated[tuple[Positive, ...], Listed] = Key(
        (1.0, 2.0, 5.0, 10.0, 20.0, 50.0), description="for one large against several small"
    )


class MeshSection(Section):
    """The finite-element mesh."""

    size: Positive | None = Key(
        None, description="edge length; else a mesh is chosen for 1%", examples=[0.02]
    )
    tolerance: Annotated[Number, Key(ge=1e-9, lt=1)] | None = Key(
        None, description="refine until the goal's relative error is within this", examples=[0.001]
    )
    fence_size: Positive | None = Key(None, description="edge length at fences", examples=[0.01])
    corner_size: Positive | None = Key(
        None, description="and at re-entrant corners", examples=[0.005]
    )
    degree: Annotated[Integer, Key(ge=1, le=2)] = Key(
        1, description="2: quadratic elements; no taxis, and positivity is not guaranteed"
    )
    file: File | None = Key(None, description="your own mesh", examples=["landscape.msh"])

    @property
    def is_automatic(self) -> bool:
        """Whether the tool chooses the mesh."""
        return not (
            self.size or self.fence_size or self.corner_size or self.file or self.degree > 1
        )


class GridSection(Section):
    """The finite-difference method."""

    cells: Annotated[Integer, Key(ge=2, le=limits.GRID_CELLS)] = Key(100, description="per side")
    step: Positive = Key(0.001, description="of explicit Euler")


class TimeSection(Section):
    """The span of a simulation, and the finite-element method's steps."""

    start: Number = Key(0.0, description="on the calendar of end, judged_at and design.since")
    from_steady: bool = Key(False, description="true: begin in the long run of what existed then")
    end: Positive = 300.0
    save_every: Positive = 5.0
    period: Positive | None = Key(None, description="with which the model repeats", examples=[1.0])
    stepper: Annotated[Literal["adaptive", "semi-implicit"], Word] = Key(
        "adaptive", description="or semi-implicit: linear, first order, at a fixed step"
    )
    tolerance: Annotated[Number, Key(ge=1e-12, le=0.1)] = Key(
        1e-3, description="the adaptive stepper's accuracy"
    )
    step: Positive | None = Key(
        None, description="the semi-implicit step (else 0.05), or the largest", examples=[0.05]
    )
    unit: str | None = Key(
        None, description="of all times and rates, to which others convert", examples=["years"]
    )

    @property
    def duration(self) -> float:
        """Only a command that runs to the end needs one that is after the start."""
        if self.end <= self.start:
            raise InputError(
                f"time.end = {self.end:g} is not after time.start = {self.start:g}. Both are on "
                f"one calendar: for a run of 20, set time.end = {self.start + 20:g}."
            )
        return self.end - self.start


class Scenario(Section):
    """Everything that determines a run. Build one with `load_scenario`."""

    format_version: Count = Key(FORMAT_VERSION, description="of this file")
    parameters: ParametersSection = ParametersSection()
    species: dict[str, SpeciesSection] = Key(default_factory=dict)
    prey: PreySection = PreySection()
    predator: PredatorSection = PredatorSection()
    landscape: LandscapeSection = LandscapeSection()
    design: DesignSection = Key(DesignSection(), validate_default=True)
    search: SearchSection = SearchSection()
    sweep: SweepSection = SweepSection()
    mesh: MeshSection = MeshSection()
    grid: GridSection = GridSection()
    time: TimeSection = TimeSection()
    events: Events = ()
    release: ReleaseSection = ReleaseSection()
    reduced: ReducedSection = ReducedSection()
    disturbance: DisturbanceSection = DisturbanceSection()
    uncertain: Annotated[dict[str, Range], BeforeValidator(flattened)] = Key(default_factory=dict)
    surveys: Surveys = ()
    fit: FitSection = FitSection()

    @property
    def is_thesis(self) -> bool:
        """Whether the model is the thesis's, which [prey] and [predator] describe. It is solved as
        any other is, but has further analyses: scores, the spillover and the reduced ODE."""
        return not self.species

    @property
    def has_animals(self) -> bool:
        """If not, it is a plain covering problem, and has no model."""
        design = self.design
        if not design.has_features or isinstance(design.add, int) or design.goal or design.at_least:
            return True
        modelled = self.species or (self.prey, self.predator) != (PreySection(), PredatorSection())
        return bool(modelled or (design.add is None and design.size != DesignSection().size))

    @property
    def is_uncertain(self) -> bool:
        """Whether there are ranges or draws to choose over."""
        return bool(self.uncertain or self.design.samples_file)

    @property
    def has_history(self) -> bool:
        """Whether it can matter when a reserve opens."""
        design = self.design
        dated = design.since is not None or design.since_field is not None
        return bool(self.time.from_steady or dated or design.budgets or design.bought)

    @property
    def releases(self) -> bool:
        """Whether a design has sites, at which animals are released."""
        return self.release.animals is not None

    @property
    def release_times(self) -> tuple[float, ...]:
        return tuple(sorted(self.release.times or [self.time.start]))

    @property
    def last_time(self) -> float:
        """Of the longest run that a command makes in time."""
        design = self.design
        times = [design.judged_at or self.time.start, *(design.judged_over or ())]
        return max(self.time.start, self.time.end, *times)

    def formulas(self) -> dict[str, Tree]:
        """The terms, the events, and the formulas of the keys outside [parameters]."""
        texts: dict[str, str | float | None] = {
            key: text for key, text in formula_maps(self) if not key.startswith("parameters.")
        }
        texts |= {k: x for k, x in values_in(self.species, "species") if ".terms." in k}
        texts |= {f"events.{k}.becomes": one.becomes for k, one in enumerate(self.events)}
        names = self.names.reported
        return {k: self.parameters.parsed(x, names) for k, x in texts.items() if x is not None}

    @property
    def changes(self) -> bool:
        """Whether the model has events, or a coefficient that depends on time."""
        series = {k for k, x in values_in(self) if isinstance(x, SeriesKeys) and may_change(k)}
        if self.events or any(not key.startswith("parameters.") for key in series):
            return True
        own = self.parameters
        trees = [tree for key, tree in self.formulas().items() if may_change(key)]
        for inside in (False, True):
            read = set().union(*(names_needed(tree, own.definitions(inside)) for tree in trees))
            if series & {own.key(name, inside) for name in read}:
                return True
            if TIME in read - {*own.side(inside), *self.species}:
                return True
        return False

    @property
    def names(self) -> Names:
        every = tuple(self.species) or ("prey", "predator")
        count = len(every) if self.species or self.predator.present else 1
        sections = {name: self.section_of(name) for name in every[:count]}
        harvested = (k for k, x in sections.items() if x.harvest != 0 or x.reserve.harvest != 0)
        return Names(every[:count], every[count:], tuple(harvested))

    @property
    def threshold(self) -> float | None:
        """The focal species' density from which `recovered_area` counts, if it has one."""
        return self.species[self.names.focal].threshold if self.species else self.prey.threshold

    @property
    def outcomes(self) -> tuple[str, ...]:
        """What a goal and `design.at_least` can be about. The recovered area needs a threshold."""
        names = replace(self.names, absent=())
        return tuple(k for k in names.outcomes if k != AREA or self.threshold is not None)

    @property
    def goals(self) -> tuple[str, ...]:
        """The goals that have a name of their own with this model."""
        area = () if self.threshold is None else (AREA,)
        spillover = ("spillover",) if self.is_thesis else ()
        return (self.names.total, *area, self.names.outside, *spillover)

    def section_of(self, name: str) -> SpeciesSection | PreySection | PredatorSection:
        """The table that describes a species."""
        if self.species:
            return self.species[name]
        return self.prey if name == "prey" else self.predator

    def key_of(self, name: str) -> str:
        """The dotted key of that table."""
        return f"species.{name}" if self.species else name

    @model_validator(mode="before")
    @classmethod
    def _one_model(cls, data: Any) -> Any:
        tables = {key_name(key): data[key] for key in data} if isinstance(data, dict) else {}
        if "species" in tables and (both := [f"[{t}]" for t in THESIS_TABLES if t in tables]):
            raise ValueError(
                f"[species] cannot be combined with the thesis's {' and '.join(both)}. Remove one "
                "or the other. A key of your own species is written as species.NAME.diffusivity"
            )
        return data

    @field_validator("species")
    @classmethod
    def _named(cls, species: dict[str, SpeciesSection]) -> dict[str, SpeciesSection]:
        if not species:
            raise ValueError("is empty. Give each species a table, such as [species.hare]")
        check_names(species, limits.SPECIES, "species")
        return species

    @field_validator("design")
    @classmethod
    def _suited_to_the_model(cls, design: DesignSection, info: ValidationInfo) -> DesignSection:
        """Respell the goal, and set defaults."""
        focal = next(iter(info.data.get("species", ())), "")
        changes: dict[str, Any] = {}
        if (focal or design.has_features) and "candidate_density" not in design.model_fields_set:
            changes["candidate_density"] = 0.0
        if design.goal is not None:
            changes["goal"] = respelt(design.goal, info.data.get("species") or ("prey", "predator"))
        return design.model_copy(update=changes)

    @model_validator(mode="after")
    def _model_is_complete(self) -> Self:
        check_model(self.species, self.parameters, formula_maps(self))
        check_goals(self.design, self.names, self.outcomes, self.goals)
        return self

    @model_validator(mode="after")
    def _events_are_of_the_model(self) -> Self:
        names = self.names
        for k, event in enumerate(self.events):
            if event.species not in (names.species if names.species[1:] else (names.focal, None)):
                hint = nearest_name(event.species or "", names.species)
                raise ValueError(f"events[{k}].species must name a species of the model. {hint}")
            try:
                self.parameters.parsed(event.becomes or 0.0, names.reported)
            except FormulaError as error:
                raise ValueError(f"events[{k}].becomes {error}") from None
        return self

    @model_validator(mode="after")
    def _plans_are_in_the_run(self) -> Self:
        start, end, names = self.time.start, self.last_time, self.names
        years = {"design.budgets": self.design.years, "release.times": self.release.times or ()}
        for key, own in years.items():
            for year in (x for x in own if not start <= x <= end):
                raise ValueError(
                    f"{key} has the year {year:.10g}, which is outside the run, from time.start = "
                    f"{start:.10g} to time.end = {self.time.end:.10g}. Correct it, or those keys"
                )
        if self.release.species not in (None, *names.species):
            hint = nearest_name(self.release.species or "", names.species)
            raise ValueError(f"release.species must name a species of the model. {hint}")
        return self

    @model_validator(mode="after")
    def _suits_quadratic_elements(self) -> Self:
        """They follow neither taxis nor a potential."""
        if self.mesh.degree == 1:
            return self
        names, moving = self.names.species, list[str]()
        for name in names:
            section, table = self.section_of(name), self.key_of(name)
            if any(flux.potential for flux in fluxes_of(section)):
                raise ValueError(
                    f"mesh.degree = 2 cannot follow a preference for habitat, which {table} has. "
                    "Remove one"
                )
            for side, key in ((section, table), (section.reserve, f"{table}.reserve")):
                if isinstance(side.taxis, dict):
                    moving += [f"{key}.taxis.{other}" for other, x in side.taxis.items() if x]
                elif side.taxis and len(names) > 1:
                    moving.append(f"{key}.taxis")
        if moving:
            alone = ", or predator.present to false" if self.is_thesis else ""
            raise ValueError(
                f"mesh.degree = 2 cannot follow taxis. Remove it, or set {' and '.join(moving)} "
                f"to 0{alone}"
            )
        return self

    @field_validator("format_version")
    @classmethod
    def _known_format(cls, version: int) -> int:
        if version > FORMAT_VERSION:
            raise ValueError(f"is {version}, from a later release. Upgrade fem-reserves")
        return version

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        land, design, mesh = self.landscape, self.design, self.mesh
        span = land.blocks * land.block_size
        bought = [unit for units in (design.bought or {}).values() for unit in units]
        conflicts = {
            f"landscape.blocks × landscape.block_size is {span:g}, more than landscape.width "
            f"({land.width:g}). Use smaller blocks or a wider landscape": (
                not (land.habitat or mesh.file) and span > land.width * (1 + 1e-9)
            ),
            'landscape.boundary = "periodic" needs the square landscape. Remove it, or remove '
            "landscape.habitat": land.boundary == "periodic" and land.habitat,
            "landscape.open_boundary cannot open a periodic landscape. Remove one": (
                land.open_boundary and land.boundary == "periodic"
            ),
            "design.groups names groups of mesh.file, which is not set": (
                design.groups and not mesh.file
            ),
            "mesh.fence_size and mesh.corner_size cannot refine mesh.file. Remove them": (
                mesh.file and (mesh.fence_size or mesh.corner_size)
            ),
            "design.cost_field is an attribute of design.units_file, which is not set": (
                design.cost_field and not design.units_file
            ),
            'design.add = "budget" needs design.budget, the most that may be spent': (
                design.add == "budget" and design.money is None
            ),
            "design.targets needs design.features, which says where each feature is": (
                design.targets is not None and not design.has_features
            ),
            'design.add = "least cost" needs something to achieve: design.targets, or '
            "design.at_least": (
                (design.seeks_least_cost or not self.has_animals)
                and design.targets is None
                and not (design.marxan or design.at_least)
            ),
            "design.contiguous cannot be combined with features, min_area, boundary_penalty or "
            '"least cost". Remove it; design.min_area also keeps reserves large': (
                design.contiguous and design.covers
            ),
            'design.goal = "spillover" knows no targets, min_area or boundary_penalty. Choose '
            "another goal": design.goal == "spillover" and design.covers,
            "design.fence_cost, design.budgets and [release] are about animals, and the scenario "
            "has none. Add a [species], or use design.boundary_penalty and design.budget": (
                not self.has_animals and (design.fence_cost or design.budgets or self.releases)
            ),
            "design.budgets takes the place of design.budget. Remove one": (
                design.budgets and design.budget is not None
            ),
            "design.bought must list units of design.cells, each in one year": (
                not set(bought) <= set(design.cells or ()) or len(set(bought)) < len(bought)
            ),
            'The spillover knows no years and no releases, so design.goal = "spillover" cannot go '
            "with design.budgets or release.animals. Choose another goal": (
                design.goal == "spillover" and (design.budgets or self.releases)
            ),
            "design.robust chooses over the ranges of [uncertain], which has none": (
                design.robust and not self.is_uncertain
            ),
            "design.id_field is an attribute of design.units_file, which is not set": (
                design.id_field and not design.units_file
            ),
            "design.since_field is an attribute of design.reserves, which is not set. Other "
            "reserves take design.since": design.since_field is not None and not design.reserves,
            "design.added must be among design.cells": (
                not set(design.added or ()) <= set(design.cells or ())
            ),
            f"design.judged_at must be after time.start ({self.time.start:g}), on its calendar": (
                design.judged_at is not None and design.judged_at <= self.time.start
            ),
            f"design.judged_over needs two times in order, from time.start ({self.time.start:g}) "
            "on, as in [2040, 2090]": (
                design.judged_over
                and not self.time.start <= design.judged_over[0] < design.judged_over[1]
            ),
            "design.judged_at and design.judged_over cannot both be set. Remove one": (
                design.judged_at is not None and design.judged_over
            ),
        }
        for message, found in conflicts.items():
            if found:
                raise ValueError(message)
        return self
