"""Figures of simulated designs: scores against values, the goals' conflict, and the fence."""

import numpy as np
from matplotlib.figure import Figure

from fem_reserves.output import views
from fem_reserves.output.figures import style
from fem_reserves.output.figures.designs import thinned
from fem_reserves.output.results import DesignResult


def _cloud(count: int) -> dict[str, object]:
    marker = {"marker": ".", "markersize": 3} if count < 5000 else {"marker": ","}
    return marker | {"linestyle": "none", "color": "0.5", "rasterized": True}


def outcomes(result: DesignResult) -> Figure:
    figure, (axes,) = style.panels(1, 2, 5.0, 3.6)
    designs = thinned(result)
    value = "value"
    best = views.standing(result, "best")
    assert best is not None
    row = (result.designs["cells"] == best.cells).all(axis=1)
    for panel, name in zip(axes, ("shape", "position"), strict=True):
        panel.plot(designs[name], designs[value], **_cloud(len(designs[name])))
        optima = result.optima[name], result.optima[value]
        panel.plot(*optima, "s", color=style.ORANGE, label="optima of the score")
        star = result.designs[name][row], result.designs[value][row]
        panel.plot(*star, "*", color=style.BLUE, markersize=13, label="best by simulation")
        panel.set(xlabel=f"{name} score", ylabel=str(views.goal_of(result)).removeprefix("the "))
        panel.locator_params(axis="x", nbins=4)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def front(result: DesignResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 6.5, 4.0)
    designs, when, names = thinned(result), views.goal_of(result).when, result.scenario.names
    for table, options in (
        (designs, _cloud(len(designs["cells"]))),
        (result.tables["front"], {"marker": "o", "color": style.BLUE, "label": "the front"}),
    ):
        axes.plot(table["final_recovered_area"], table[f"final_{names.total}"], **options)
    axes.set(xlabel=f"recovered area {when}", ylabel=f"{names.focal} total {when}")
    style.legend(axes)
    return figure


def gamma(result: DesignResult) -> Figure:
    figure, ((values, correlation),) = style.panels(1, 2, 5.0, 3.4)
    table, goal = result.tables["gamma"], views.goal_of(result)
    prefix = "value_" if "value_best_connected" in table else ""
    for kind, colour, marker in (("connected", style.BLUE, "o"), ("dispersed", style.ORANGE, "s")):
        for measure, line in (("best", f"{marker}-"), ("mean", "--")):
            column, text = table[f"{prefix}{measure}_{kind}"], f"{measure} {kind}"
            values.plot(table["gamma"], column, line, color=colour, label=text)
    found = result.summary["value_crossover"] if prefix else result.summary["crossover"]
    if crossover := found["best"]:
        values.axvline(crossover, color="grey", linewidth=1, label=f"γ = {crossover:.3g}")
    correlation.plot(table["gamma"], table[f"{prefix}shape_correlation"], "o-", color=style.BLUE)
    correlation.axhline(0, color="grey", linewidth=1)
    values.set(ylabel=str(goal).removeprefix("the "))
    correlation.set(ylabel="its rank correlation with shape", ylim=(-1, 1))
    for axes in (values, correlation):
        axes.set(xlabel="γ", xscale="log", xlim=np.multiply(table["gamma"][[0, -1]], (0.8, 1.25)))
        style.ticks_at(axes, table["gamma"])
    style.legend(values)
    return figure
