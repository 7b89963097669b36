"""Checking `design.goal` and `design.at_least`, whose words depend on the model."""

from collections.abc import Iterable

from fem_reserves.model.formula import FormulaError, is_name, names_in, nearest_name, parse
from fem_reserves.model.outcomes import AREA, Names
from fem_reserves.scenario.design_keys import DesignSection
from fem_reserves.scenario.values import key_like

_ENDINGS = ("total", "reserve", "outside", "yield")


def respelt(goal: str, species: Iterable[str]) -> str:
    """The goal as the schema spells it. A single outcome may be typed in any case, except for the
    name of a user's species. A formula is left as it is."""
    goal, names = " ".join(goal.split()), list(species)
    loose = key_like(goal)
    if loose in (AREA, "spillover"):
        return loose
    for name in names:
        if (loose if names == ["prey", "predator"] else goal).startswith(name):
            ending = key_like(goal[len(name) :])
            if ending in _ENDINGS:
                return f"{name}_{ending}"
    return goal


def check_goals(
    design: DesignSection, names: Names, outcomes: tuple[str, ...], goals: tuple[str, ...]
) -> None:
    """`goals` are those that need no formula."""
    for name in design.at_least or ():
        if name not in outcomes:
            raise ValueError(f"design.at_least has {name!r}. {_why_not(name, names, outcomes)}")
    goal = design.goal
    if goal == "spillover" and goal in goals and design.at_least:
        raise ValueError(
            'design.at_least is about the whole model, which design.goal = "spillover" is not. '
            'Use the goal "prey_outside", with design.judged_at'
        )
    if goal is None or goal in goals or goal in outcomes:
        return
    if is_name(goal):
        raise ValueError(
            f"design.goal cannot be {goal!r}. {_why_not(goal, names, (*goals, *outcomes))}"
        )
    try:
        tree = parse(goal, outcomes)
    except FormulaError as error:
        raise ValueError(f"design.goal {error}") from None
    if not names_in(tree):
        raise ValueError(
            f"design.goal is {goal!r} for every design. Use an outcome, such as {names.total}"
        )


def _why_not(name: str, names: Names, outcomes: tuple[str, ...]) -> str:
    species, _, ending = name.rpartition("_")
    if name == AREA:
        return f"It needs species.{names.focal}.threshold, the density from which ground counts."
    if name == "spillover":
        return "That is a goal of the thesis's model, and no outcome."
    if species in names.absent and ending in _ENDINGS:
        return f"There is no {species}, since {species}.present is false."
    if species in names.species and ending == "yield":
        return f"The {species} has no harvest, and so no yield."
    return f"That is no outcome. {nearest_name(name, dict.fromkeys(outcomes))}"
