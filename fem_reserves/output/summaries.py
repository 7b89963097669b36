"""What each command's summary.json holds, as types that mypy checks in writers and readers.

A number that is not finite is stored as null, so after `results.plain` any float here may be None.
`migration` adds the keys that an earlier release did not write.
"""

from collections.abc import Mapping
from typing import Literal, NotRequired, Required, TypedDict, cast

from fem_reserves.geometry.mesh import Measures
from fem_reserves.solvers.solution import Statistics

Cells = list[int] | None
"""A design as the ids of its units, or None if it is not made of units."""
Outcomes = dict[str, float]
"""Values under the names of `model.outcomes.Names`, which follow the species' names."""
State = Literal["steady", "cycle", "unsettled"]


class Options(TypedDict, total=False):
    """The options of a command that change its numbers."""

    method: str
    levels: int
    manufactured: bool
    steady: bool
    fit: bool
    simulate: bool
    quick: bool
    vary: str
    to: float


class ProjectionRecord(TypedDict):
    local: str
    user: str


class Placement(TypedDict):
    """The landscape's place on the Earth, if it has one."""

    projection: ProjectionRecord | None


class Summary(TypedDict, total=False):
    """What every summary may have. `commands.running` adds the last eight keys."""

    findings: Required[list[str]]
    failure: str | None
    mesh_error: float | None
    projection: ProjectionRecord | None
    format_version: int
    command: str
    options: Options
    notes: list[str]
    severities: list[str]
    codes: list[str]
    subjects: list[str]
    versions: dict[str, str]


FenceRecord = dict[str, float | bool]
"""The fields of a `model.fence.Fence`."""


class SimulationSummary(Summary, Measures, Statistics):
    blow_up_time: float | None
    method: str
    cells: Cells
    fences: dict[str, list[FenceRecord]]
    final: Outcomes
    final_error: NotRequired[Outcomes]


class SteadySummary(Summary, Measures):
    state: State
    persists: dict[str, bool]
    too_near_to_tell: NotRequired[list[str]]  # species whose fate is, or "stable"
    final: Outcomes
    final_error: NotRequired[Outcomes]
    period: float | None
    periods_solved: int | None
    leading_eigenvalue: list[float] | None
    growth_when_rare: float
    growth_when_rare_error: NotRequired[float]
    established: str
    marched_until: float
    coarse_mesh_size: float | None
    newborn: NotRequired[str]  # the stage on entering which an animal of supply.csv is born
    cells: Cells
    fences: dict[str, list[FenceRecord]]


class TippingSummary(Summary, Measures):
    """`collapse` is the value at which the focal species first dies out, or falls by half at a
    leap. `hysteresis` has the ranges with two stable states. `lost` says why a branch ends."""

    key: str
    start: float
    end: float
    logarithmic: bool
    collapse: float | None
    hysteresis: list[list[float]]
    lost: str | None
    cells: Cells


class SensitivitySummary(Summary):
    """`outcome` is the one that the findings and figures are about."""

    state: State
    final: Outcomes
    final_error: NotRequired[Outcomes]
    nodes: NotRequired[int]
    method: str
    outcome: str
    outcomes: list[str]
    cells: Cells


class ValueWithError(TypedDict):
    value: float
    error: float


class RiskSummary(Summary):
    cells: Cells
    floor: float
    final: dict[str, float]
    reduction: ValueWithError
    baseline: str
    mesh_size: float
    step: float


class ReleaseSummary(Summary):
    """`unaided` says that the species succeeds with no release. `estimates` has their measured
    errors, and `for_90` the number that gives a chance of 90%. `interval` is the time between the
    parts of variants.csv."""

    cells: Cells
    unaided: bool
    goal: NotRequired[str]
    estimates: NotRequired[dict[str, float]]
    for_90: NotRequired[dict[str, float]]
    interval: NotRequired[float]
    interrupted: NotRequired[bool]


class FitChecks(TypedDict):
    """The worst over the keys and the scales. `divergent` is a part of the sampler's steps, and
    `surrogate_error` is a standard deviation of the log posterior. `ruled_out` is the part of the
    draws that lay where the model gives no prediction."""

    r_hat: float
    effective_draws: float
    divergent: float
    surrogate_error: float
    ruled_out: float


class FitSummary(Summary):
    """`fits` has `whole`, to all records, and `test`, without those that are held out.
    `doubts` are those of the findings that a design over the posterior repeats."""

    records: int
    held_out: int
    hold_out_after: float | None
    beats_rivals: bool
    converged: bool
    fits: dict[str, FitChecks]
    doubts: list[str]
    solves: int
    failed_solves: int
    nodes: int


class ComparisonSummary(Summary):
    """Each of the `methods` has `totals`, and the focal species' `NAME_l2` and `NAME_max`."""

    cells: Cells
    methods: dict[str, dict[str, float]]
    steps: dict[str, float]
    cell_size: float


class ConvergenceSummary(Summary, total=False):
    """The manufactured solution has neither key."""

    cells: Cells
    errors: Outcomes


class OdeSummary(Summary):
    hopf_alpha: float | None
    heteroclinic_alpha: float | None
    heteroclinic_alphas: list[float]
    threshold: float
    capacity: float
    groups: dict[str, float | None]
    section_2: dict[str, float]


class MeshSummary(Summary, Measures):
    cells: Cells
    triangles: int
    mesh_size: float
    min_angle: float
    max_angle: float
    shortest_edge: float
    longest_edge: float
    length_scales: dict[str, float]


class DesignEntry(TypedDict, total=False):
    """One design. It also has keys that follow the focal species' name: `NAME_persists`, and
    `final_OUTCOME` for each goal. Under the thesis's model it has the spillover's outcomes too."""

    cells: Required[list[int]]
    added: list[int]
    years: list[float]  # in which each of those is bought
    sites: list[int]
    cost: float | None
    value: float | None
    value_error: float | None
    state: State | None


def with_outcomes(entry: DesignEntry, outcomes: Mapping[str, float | None]) -> DesignEntry:
    """With the keys that follow the species' names, which no type can list."""
    return cast(DesignEntry, {**entry, **outcomes})


class UncertaintyRecord(TypedDict):
    """The recommended design over the uncertain keys. Each error is that of sampling."""

    mean: float
    mean_error: float
    low: float
    low_error: float
    high: float
    high_error: float
    chance_best: float
    chance_best_error: float
    mean_regret: float
    mean_regret_error: float
    worst_regret: float
    worst_regret_error: float
    regret_when_beaten: float
    regret_when_beaten_error: float
    criterion: str | None
    samples: int
    candidates: int
    mesh_error: float
    most_worth_measuring: str | None
    most_decisive: NotRequired[str | None]
    doubts: NotRequired[list[str]]  # of the fit that the samples come from
    gain: NotRequired[float]  # the mean, on the baseline
    gain_low: NotRequired[float]
    gain_high: NotRequired[float]


class CrossoverRecord(TypedDict, total=False):
    """The γ at which connected designs overtake dispersed ones, by their best and their mean."""

    best: float | None
    mean: float | None
    designs: int


class ScreeningRecord(TypedDict):
    direct: bool
    mesh_sizes: list[float]
    designs: list[int]
    errors: list[float]


class UnitGrid(TypedDict):
    """Where the pixels lie, if they are the planning units."""

    shape: tuple[int, int]
    transform: tuple[float, ...]
    crs: str | None


class Recommendation(TypedDict, total=False):
    """What a study repeats from its design part. `pick` is the optimum of the thesis's score."""

    goal: str
    best: DesignEntry | None
    pick: DesignEntry | None
    baseline: DesignEntry | None
    fence: str | None
    nodes: int | None
    mesh_error: float | None


class DesignDetails(Recommendation, total=False):
    """What the plan, the advice on it and the thesis's analyses add."""

    advice: list[str]
    schedule: list[str]  # when it buys, and where it releases
    score_findings: list[str]
    outcome_findings: list[str]
    judged_at: float | None
    judged_over: list[float] | None
    proven: bool
    all_tie: bool
    tied: list[list[int]]
    failed: int
    interrupted: bool
    feasible: bool
    foresight: ValueWithError  # the gain on the plan that is best if nothing changes
    bound: float  # no design that meets the targets has less cost and penalty
    score: float  # the best design's cost and penalty, with its
    perimeter: float
    targets_only: dict[str, float]
    chance_kept: float  # of design.at_least over the uncertain keys, if the least cost is sought
    above_capacity: dict[str, float]
    screening: ScreeningRecord | None
    sweep_error: Outcomes
    crossover: CrossoverRecord
    value_crossover: CrossoverRecord
    uncertainty: UncertaintyRecord
    marginal_value: dict[str, float]
    unit_grid: UnitGrid | None


class DesignSummary(Summary, DesignDetails, total=False):
    answer: Required[list[str]]
    candidates: Required[int]
    designs: Required[int]
    exhaustive: Required[bool]


class StudySummary(Summary, Recommendation):
    """`featured` is the part whose design was checked. `left_out` says why a part is missing."""

    featured: str
    margin: NotRequired[list[str]]
    left_out: dict[str, str]
