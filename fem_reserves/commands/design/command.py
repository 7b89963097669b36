"""The `design` command."""

from collections.abc import Callable

from fem_reserves.commands.design import thesis
from fem_reserves.commands.design.covering import covered
from fem_reserves.commands.design.plan import planned
from fem_reserves.commands.design.result import Section
from fem_reserves.commands.running import Out, execute
from fem_reserves.commands.unused import note_unused
from fem_reserves.design.enumeration import require_enumerable
from fem_reserves.design.finalists import Confirmation
from fem_reserves.design.goals import Goal
from fem_reserves.design.planner import Planner
from fem_reserves.design.space import DesignSpace
from fem_reserves.output.results import DesignResult
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.executor import Executor, connect
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source, load_scenario
from fem_reserves.scenario.rivals import read_rivals
from fem_reserves.thesis.ensemble import ensemble_seeds
from fem_reserves.thesis.scores import unit_growth
from fem_reserves.thesis.spillover import SpilloverConfirmation

_OF_SCORES = [
    *(f"design.{key}" for key in ("alphas", "sense", "normalise", "keep", "sample", "portfolio")),
    "landscape.count",
    *(f"sweep.{key}" for key in ("gammas", "gamma_designs", "spillover")),
]
_LEFT_OUT = (
    "The thesis's scores, its spillover and its sweep over γ belong to its own model, and are left "
    "out."
)


def find_designs(
    scenario: Source = None,
    *,
    simulate: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    out: Out = None,
    force: bool = False,
) -> DesignResult:
    """Rank the designs by `design.goal`, or without `simulate` by the thesis's scores alone.

    The sweep uses `workers` threads (all cores by default), or the Dask `scheduler` at an
    address. Neither changes a number. With `out` it is saved as it goes, and resumes. A budget is
    spent by simulation alone, so `design.add = "budget"` implies `simulate`. So does `[species]`,
    since the scores belong to the thesis's model, and so do `design.at_least` and `fence_cost`.
    """
    scenario = load_scenario(scenario)
    simulate = simulate or not thesis.has_scores(scenario)
    if not simulate and scheduler is not None:
        raise InputError(
            "--scheduler spreads the simulations over a cluster. Remove --no-simulate."
        )
    check_workers(workers, scheduler)
    return execute(
        "design",
        scenario,
        {"simulate": simulate},
        out,
        force,
        lambda landscape, work: design_reserves(
            landscape, simulate, work.store, workers, scheduler
        ),
    )


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and not 1 <= workers <= 4096:
        raise InputError(f"--workers must be from 1 to 4096, not {workers}.")
    if scheduler is not None:
        with connect(scheduler):
            pass


def design_reserves(
    landscape: Landscape,
    simulate: bool,
    store: Checkpoints,
    workers: int | None,
    scheduler: str | None,
    answered: Callable[[], object] = lambda: None,
) -> DesignResult:
    """`answered` is called if the best design is known well before the end."""
    scenario = landscape.scenario
    if not scenario.has_animals:
        return covered(landscape)
    _check_named_design(landscape)
    if not simulate:
        return thesis.scored(landscape)
    landscape.planning.terms(None)
    rivals, space, goal = read_rivals(landscape), DesignSpace.of(landscape), Goal.of(scenario)
    confirmation = SpilloverConfirmation if goal.focal_alone else Confirmation
    with Executor.of(workers, scheduler) as executor:
        planner = Planner(landscape, space, goal, executor, store, confirmation)
        if thesis.is_assessed(space, scenario):
            note_unused("The ranking of every design", ["search.time_limit"], scenario)
            return thesis.assessed(planner, rivals, answered)
        if scenario.search.method == "exhaustive":
            require_enumerable(planner.space)
        return planned(planner, rivals, _without_scores(landscape, space, goal))


def _without_scores(landscape: Landscape, space: DesignSpace, goal: Goal) -> Section:
    """What a plan says of the thesis's analyses, when they do not accompany it."""
    scenario = landscape.scenario
    user = "The search for what to add" if scenario.design.add else "`design`"
    note_unused(user, _OF_SCORES, scenario)
    if scenario.design.sense == "minimise":
        note(
            "design.sense applies only to the thesis's scores, so the goal was maximised. "
            f'To minimise it, set design.goal = "-({goal.name})".',
            code="goal-maximised",
        )
    if scenario.is_thesis:
        return Section(columns={"growth": unit_growth(landscape, space)})
    ensemble_seeds(scenario)  # This refuses landscape.count.
    return Section(sentences=[_LEFT_OUT])


def _check_named_design(landscape: Landscape) -> None:
    rules = landscape.scenario.design
    if not rules.is_given:
        landscape.check_rules(landscape.planning.units.features)
    if rules.add and rules.size != DesignSection().size:
        note(
            "design.size is not used, since design.add says how many units to choose.",
            Severity.INPUT,
            code="unused-keys",
            subject="design.size",
        )
    if rules.names_reserves and not rules.add:
        note(
            "The design that the scenario names is left out of the search, which may therefore "
            "choose the same ground again. To keep it, and choose N more units, set "
            "design.add = N.",
            code="named-design-left-out",
        )
