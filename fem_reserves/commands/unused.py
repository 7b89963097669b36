"""A note for the keys that a scenario sets and a command does not use."""

from collections.abc import Iterator, Sequence
from typing import Any

from fem_reserves.design.goals import Goal
from fem_reserves.output.summaries import Options
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.scenario.loading import as_data, changed_keys
from fem_reserves.scenario.schema import Scenario

_OF_A_SEARCH = (
    "design.at_least",
    "design.fence_cost",
    "design.budgets",
    "design.rivals",
    "design.robust",
    "design.features",
    "design.targets",
    "design.min_area",
    "design.boundary_penalty",
)
_RANKING = (
    *_OF_A_SEARCH,
    "design.goal",
    "search.time_limit",
    "design.judged_at",
    "design.judged_over",
    "design.samples",
    "design.samples_file",
    "uncertain",
)
_STEADY = (
    "time.end",
    "time.save_every",
    "time.step",
    "time.stepper",
    "landscape.count",
    "design.horizon",
    "grid",
    "sweep",
    "reduced",
)
_HISTORY = (
    "design.since",
    "design.since_field",
    "design.added",
    "design.bought",
    "time.start",
    "time.from_steady",
)
_RISK = ("time.stepper", "time.tolerance", *_STEADY[4:])
_FIT = ("design.samples_file", "time.step", "time.stepper", "landscape.count")
"""The keys of designs and disturbances pass into fitted.toml, so `fit` does use them."""


def _history(scenario: Scenario) -> list[str]:
    """The keys that the long run ignores. A changing model is followed from time.start."""
    return [key for key in _HISTORY if key != "time.start" or not scenario.changes]


def _dotted(data: Any, key: str = "") -> Iterator[str]:
    if isinstance(data, dict) and key not in (*_RANKING, *_HISTORY):
        for name, value in data.items():
            yield from _dotted(value, f"{key}.{name}".lstrip("."))
    else:
        yield key


def note_unused(user: str, unused: Sequence[str], scenario: Scenario) -> None:
    """Of those keys, or tables of keys, that are not at their defaults."""
    keys = [
        key
        for key in _dotted(changed_keys(as_data(scenario)))
        if key in unused or key.partition(".")[0] in unused
    ]
    if keys:
        text = f"{user} does not use {', '.join(keys)}."
        note(text, Severity.INPUT, code="unused-keys", subject=f"{user}: {', '.join(keys)}")


def _note_timeless_goals(command: str, scenario: Scenario) -> None:
    """Only a goal at design.judged_at follows the calendar. A study's runs do so in any case."""
    if timeless := Goal.of(scenario).time is None:
        note_unused(
            "Without design.judged_at, the choice of a design", _history(scenario), scenario
        )
    elif scenario.is_thesis:
        note_unused("The spillover, which starts with every reserve at t = 0,", _HISTORY, scenario)
    if Goal.of(scenario).focal_alone and scenario.changes:
        text = "The spillover is that of the model as it is at time.start, with no events."
        note(text, code="spillover-without-changes")
    if command != "study":
        note_unused("`design`", ["disturbance"], scenario)
    elif not timeless:
        note_unused("The long run, which has every reserve,", _history(scenario), scenario)


def note_unused_keys(command: str, options: Options, scenario: Scenario) -> None:
    if command == "fit":
        note_unused("`fit`", _FIT, scenario)
        return
    note_unused(f"`{command}`", ["surveys", "fit"], scenario)
    if not scenario.has_animals:
        tables = ["uncertain", "disturbance", "events", "parameters", "mesh", "time", *_STEADY[6:]]
        keys = [f"design.{k}" for k in ("judged_at", "judged_over", "robust", "samples_file")]
        note_unused("Without animals, `design`", [*tables, *keys, "search.method"], scenario)
        return
    if command == "release":
        note_unused("`release`", [*_OF_A_SEARCH, "release.count", *_STEADY[1:]], scenario)
        return
    if command == "study" or options.get("simulate"):
        _note_timeless_goals(command, scenario)
        if scenario.releases:
            note_unused("`design`, which judges by design.goal,", ["release.target"], scenario)
        else:
            note_unused("Without release.animals, `design`", ["release"], scenario)
        return
    note_unused(f"`{command}`, which releases animals only as [[events]],", ["release"], scenario)
    long_run = command in ("steady", "sensitivity", "tipping") or options.get("steady")
    unused = [
        *_RANKING,
        *(_STEADY if long_run else ()),
        *(_RISK if command == "risk" else ["disturbance"]),
    ]
    if long_run or (command in ("design", "mesh", "ode") and not options.get("fit")):
        unused += _history(scenario)
        if long_run and scenario.design.bought and any(event.add for event in scenario.events):
            text = (
                "The long run has every reserve open from the start. The released animals may fare "
                "otherwise with design.bought: `simulate` follows that."
            )
            note(text, code="release-without-history")
    adapts = (
        command in ("steady", "sensitivity", "tipping", "converge")
        or options.get("method") == "fem"
    )
    if not adapts:
        unused.append("mesh.tolerance")
    if command == "sensitivity" or (adapts and scenario.mesh.tolerance):
        unused.remove("design.goal")
    if command != "design" and scenario.design.cells is not None and not options.get("fit"):
        unused.append("design.add")
    name = "`design --no-simulate`" if command == "design" else f"`{command}`"
    note_unused(name, unused, scenario)
