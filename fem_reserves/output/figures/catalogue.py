"""Which figures each result has. Matplotlib is slow to load, and does so only to draw one."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_reserves.output.results import Result
from fem_reserves.output.views import unit_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES: dict[str, list[tuple[str, str, str | None]]] = {
    "simulate": [
        ("fields", "simulation.fields", None),
        ("totals", "simulation.totals", None),
        ("seasons", "changes.steps", "steps"),
        ("range", "changes.shifting", "range"),
        ("reduced", "simulation.reduced", "reduced"),
        ("ensemble", "simulation.ensemble", "ensemble"),
    ],
    "steady": [
        ("fields", "simulation.settled", None),
        ("totals", "simulation.approach", "march"),
        ("seasons", "changes.seasons", "seasons"),
        ("supply", "supply.supply", "supply"),
    ],
    "design": [
        ("plan", "plans.plan", "units.role_in_plan"),
        ("schedule", "plans.schedule", "schedule"),
        ("features", "targets.features", "features"),
        ("irreplaceability", "targets.irreplaceability", "units.irreplaceability"),
        ("best", "designs.best", "correlations"),
        ("priority", "plans.priority", "units.marginal_value"),
        ("spending", "plans.spending", "spending"),
        ("trade-off", "plans.trade_off", "trade_off"),
        ("samples", "sureness.samples", "samples"),
        ("optima", "designs.optima", "optima"),
        ("pareto", "designs.pareto", "optima"),
        ("growth", "designs.stage_one", "optima"),
        ("frequency", "designs.frequency", "optima"),
        ("ensemble", "designs.ensemble", "ensemble"),
        ("outcomes", "outcomes.outcomes", "correlations"),
        ("front", "outcomes.front", "front"),
        ("gamma", "outcomes.gamma", "gamma"),
    ],
    "sensitivity": [
        ("elasticities", "sureness.elasticities", None),
        ("leverage", "sureness.leverage", "by_growth"),
    ],
    "tipping": [("bifurcation", "tipping.diagram", None)],
    "risk": [("risk", "sureness.risk", None)],
    "release": [
        ("sites", "releases.sites", None),
        ("variants", "releases.variants", "variants"),
        ("chance", "releases.chance", "chance"),
    ],
    "fit": [
        ("series", "fits.series", None),
        ("residuals", "fits.residuals", None),
        ("posterior", "fits.posterior", None),
    ],
    "compare": [
        ("methods", "checks.methods", None),
        ("fence", "checks.fence", None),
        ("differences", "checks.differences", None),
    ],
    "converge": [
        ("convergence", "checks.convergence", "convergence.quantity"),
        ("adaptivity", "checks.adaptivity", "adaptivity"),
    ],
    "ode": [
        ("bifurcation", "reduced.bifurcation", None),
        ("coefficients", "reduced.coefficients", None),
        ("portraits", "reduced.portraits", None),
        ("section-2", "reduced.section_two", None),
        ("fit", "reduced.fits", "fit"),
    ],
    "mesh": [("mesh", "simulation.mesh", None)],
    "study": [],
}
"""Each figure's name, the function that draws it, and the table, column or array that it needs."""


def _has(result: Result, name: str) -> bool:
    table, _, column = name.partition(".")
    if table not in result.tables:
        return name in result._arrays
    if table == "units" and table not in result._arrays:  # They have no map.
        return False
    return not column or len(result.tables[table].get(column, ())) > 0


def _module(name: str) -> Any:
    return import_module(f"{__package__}.{name}")


def _drawn(function: str, result: Result) -> "Figure":
    module, _, name = function.partition(".")
    with (style := _module("style")).our_own():
        return style.name_units(getattr(_module(module), name)(result), unit_names(result))


def figure_files(draw: Callable[[], "Figure"], name: str) -> dict[str, bytes]:
    figure, style = draw(), _module("style")
    return {f"{name}.{kind}": style.rendered(figure, kind) for kind in ("png", "pdf")}


def load() -> None:
    """All that the first figure would wait for: the library, its fonts and its file formats."""
    _module("simulation")
    figure_files(lambda: _module("style").panels(1, 1, 1, 1)[0], "")


def figures_of(result: Result) -> dict[str, Callable[[], "Figure"]]:
    """The leading figure comes first. A study's figures are those of its parts."""
    own = {
        name: partial(_drawn, draw, result)
        for name, draw, table in _FIGURES[result.command]
        if table is None or _has(result, table)
    }
    parts = result.parts.items()
    return own | {
        f"{at}/{name}": draw for at, part in parts for name, draw in figures_of(part).items()
    }
