"""Figures of the reduced ODE."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_reserves.output.figures import style
from fem_reserves.output.results import OdeResult
from fem_reserves.runtime.arrays import rows_of, select
from fem_reserves.thesis.bifurcations import Family, separatrix
from fem_reserves.thesis.reduced import Reduced


def _family(result: OdeResult) -> Family:
    return Family(result.scenario.reduced, result.summary["threshold"], result.summary["capacity"])


def _over_alpha(axes: Any, result: OdeResult, ylabel: str) -> None:
    for alpha, name, line in (
        (result.summary["hopf_alpha"], "Hopf", "--"),
        (result.summary["heteroclinic_alpha"], "heteroclinic", ":"),
    ):
        if alpha is not None:
            axes.axvline(alpha, color="0.3", linestyle=line, linewidth=1, label=name)
    axes.set(xlabel="α", ylabel=ylabel, xlim=(0, 1))


def coefficients(result: OdeResult) -> Figure:
    """The coefficients, the equilibria's leading eigenvalues, and the basin of coexistence."""
    figure, ((curves, rates, basin),) = style.panels(1, 3, 3.7, 3.4)
    table, points = result.tables["coefficients"], result.equilibria
    for name, colour, line in zip("abc", style.COLOURS, ("-", "--", "-."), strict=False):
        curves.plot(table["alpha"], table[name], line, color=colour, label=f"{name}(α)")
    for name, colour in zip(
        dict.fromkeys(points["equilibrium"].tolist()), style.COLOURS, strict=False
    ):
        rows = select(points, (points["equilibrium"] == name) & points["exists"])
        rates.plot(rows["alpha"], rows["eigenvalue2_real"], color=colour, label=name)
    rates.axhline(0, color="grey", linewidth=0.6)
    basin.plot(table["alpha"], table["basin_area"], color=style.BLUE)
    _over_alpha(curves, result, "coefficient")
    _over_alpha(rates, result, "largest real part of an eigenvalue")
    _over_alpha(basin, result, "area of the coexistence basin")
    for axes in (curves, rates, basin):
        style.legend(axes)
    return figure


def bifurcation(result: OdeResult) -> Figure:
    figure, (axes,) = style.panels(1, 2, 5.2, 3.8)
    points, cycles = result.equilibria, result.tables.get("cycles")
    stable = np.char.startswith(points["stability"], "stable")
    for panel, species in zip(axes, result.scenario.names.reported, strict=True):
        for k, name in enumerate(dict.fromkeys(points["equilibrium"].tolist())):
            rows = points["equilibrium"] == name
            for mask, line, text in ((stable, "-", "stable"), (~stable, "--", "unstable")):
                values = np.where(mask & points["exists"], points[species], np.nan)[rows]
                panel.plot(
                    points["alpha"][rows], values, line, color=style.BLUE, label=None if k else text
                )
        if cycles:
            low, high = cycles[f"{species}_min"], cycles[f"{species}_max"]
            panel.fill_between(
                cycles["alpha"], low, high, color=style.ORANGE, alpha=0.6, label="limit cycle"
            )
        if species == "prey":
            style.mark_threshold(panel, result.summary["threshold"])
        _over_alpha(panel, result, f"{species} density")
    style.shared_legend(axes[0])
    return figure


def _portrait(axes: Any, model: Reduced, width: float, height: float, title: str) -> None:
    u = np.linspace(0, width, 200)
    times = np.linspace(0, 1, 1500) ** 2 * 40 / max(min(model.a, model.c), 1e-3)
    for x in (0.15, 0.4, 0.65, 0.9):
        for y in (0.05, 0.35, 0.8):
            orbit = model.trajectory(
                (x * width, y * height), times if np.inf > model.K else times / 20
            )
            axes.plot(*orbit[:, np.cumsum(orbit[0] > 2 * width) == 0], color="0.7", linewidth=0.6)
            axes.plot(x * width, y * height, ".", color="0.5", markersize=3)
    if model.b > 0 and model.d > 0:
        axes.plot(u, model.per_capita(u) / model.b, color=style.BLUE, label="prey nullcline")
        axes.axvline(
            model.c / model.d, color=style.GREEN, linestyle="-.", label="predator nullcline"
        )
    if np.inf > model.K:
        axes.plot(*separatrix(model), color=style.RED, label="separatrix")
    for name, point in model.equilibria().items():
        if name != "coexistence" or model.coexists:
            stable = np.linalg.eigvals(model.jacobian(*point)).real.max() < 0
            axes.plot(
                *point, "o", color="black", markerfacecolor="black" if stable else "white", zorder=5
            )
    style.mark_threshold(axes, model.A, vertical=True)
    axes.set(xlabel="prey density", ylabel="predator density", title=title)
    axes.set(xlim=(-0.02 * width, width), ylim=(-0.02 * height, height))


def portraits(result: OdeResult) -> Figure:
    """Filled equilibria are stable. Grey orbits start at the dots."""
    figure, (axes,) = style.panels(1, 3, 3.7, 3.6)
    for panel, alpha in zip(axes, (0.2, 0.5, 0.8), strict=True):
        model = _family(result).at(alpha)
        height = 2.2 * model.per_capita((model.A + model.K) / 2) / model.b
        _portrait(panel, model, 1.1 * model.K, height, f"α = {alpha:g}")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8
    )
    return figure


def section_two(result: OdeResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 5.5, 3.8)
    model = Reduced(**result.summary["section_2"], A=result.summary["threshold"], K=np.inf)
    width = 2.5 * max(model.A, model.c / model.d if model.d else 0)
    height = 4 * model.per_capita(width) / model.b if model.a * model.b else 1.0
    _portrait(axes, model, width, height, "without a carrying capacity")
    style.legend(axes)
    return figure


def fits(result: OdeResult) -> Figure:
    """The PDE's means beside the three ODEs, for the first α of each distinct design."""
    table, curves = result.tables["fit"], result.tables["fit_curves"]
    distinct = list({tuple(row["cells"]): row for row in rows_of(table)[::-1]}.values())[::-1][:4]
    figure, axes = style.panels(2, len(distinct), max(3.7, 8 / len(distinct)), 2.7)
    lines = {"pde": "-", "assumed": "--", "fitted": ":", "compartments": "-."}
    for column, row in zip(axes.T, distinct, strict=True):
        for panel, species in zip(column, result.scenario.names.reported, strict=True):
            for (model, line), colour in zip(lines.items(), style.COLOURS, strict=False):
                rows = select(
                    curves, (curves["alpha"] == row["alpha"]) & (curves["model"] == model)
                )
                panel.plot(
                    rows["time"],
                    rows[species],
                    line,
                    color=colour,
                    label=model.replace("pde", "PDE"),
                )
            panel.set(xlabel="time", ylabel=f"mean {species} density")
        column[0].set_title(f"optimum for α = {row['alpha']:g}", fontsize=10)
        style.mark_threshold(column[0], result.summary["threshold"])
    style.shared_legend(axes[0, 0])
    return figure
