"""Figures for a planner: what to add, what each unit is worth, and what money buys."""

from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, TwoSlopeNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from fem_reserves.geometry.layout import Shape
from fem_reserves.output import places, views
from fem_reserves.output.figures import style
from fem_reserves.output.figures.designs import paths
from fem_reserves.output.phrases import rounded
from fem_reserves.output.results import DesignResult, Result
from fem_reserves.runtime.arrays import Array, select

LAND, CHOSEN, _BARRED = "#e9e4d4", style.RED, "#9e9e9e"
_OUTLINED = 400
"""More units than this are too small to show one by one."""
_POINTS_WIDE, _SMALLEST = 420, 4.5
"""The width of a map, and the least size of an id on it, in points."""


def blank_map(result: Result, width: float = 7.0, near: Shape = None) -> Figure:
    """Of the whole habitat, or of the part that is `near` something."""
    habitat = views.shape_of(result, "habitat")
    left, bottom, right, top = bounds = (
        habitat if near is None else habitat.envelope & near
    ).bounds
    height = 1.1 + 5.6 * np.clip((top - bottom) / (right - left), 0.4, 1.1)
    figure, ((axes,),) = style.panels(1, 1, width, height)
    axes.add_collection(paths([habitat], facecolors=LAND, edgecolors="none"))
    axes.add_collection(
        paths([habitat], facecolors="none", edgecolors="0.3", linewidths=0.5, zorder=3)
    )
    axes.set(xlim=(left, right), ylim=(bottom, top))
    style.map_axes(axes, result)
    if lines := places.graticule(result, bounds):
        _add_degrees(axes, lines, (left, bottom))
        _add_scale(axes, right - left)
    return figure


def _add_degrees(
    axes: Any, lines: list[list[tuple[str, Array]]], corner: tuple[float, float]
) -> None:
    """In place of the plane's coordinates."""
    for k, (axis, name) in enumerate(((axes.xaxis, "longitude"), (axes.yaxis, "latitude"))):
        ticks = [np.interp(corner[1 - k], line[:, 1 - k], line[:, k]) for _, line in lines[k]]
        limits = axis.get_view_interval().copy()
        axis.set_ticks(ticks, [text for text, _ in lines[k]])
        axis.set_view_interval(*limits, ignore=True)
        axis.set_label_text(name)
        drawn = LineCollection([line for _, line in lines[k]], colors="0.6", linewidths=0.3)
        axes.add_collection(drawn, autolim=False)


def _add_scale(axes: Any, width: float) -> None:
    step = 10.0 ** np.floor(np.log10(width / 4))
    length = max(k * step for k in (1, 2, 5) if k * step <= width / 4)
    place = {"bbox_to_anchor": (1, 1), "bbox_transform": axes.transAxes, "frameon": False}
    text, look = f"{length:,.12g} km", {"size_vertical": width / 250, "label_top": True, "pad": 0}
    axes.add_artist(AnchoredSizeBar(axes.transData, length, text, "lower right", **look, **place))


def layers_of(result: DesignResult) -> dict[str, tuple[Shape, str]]:
    """The ground of each part of the plan, and its colour."""
    shapes = views.unit_shapes(result)
    status = result.tables["units"].get("role_in_plan", np.full(len(shapes), ""))
    existing = [views.shape_of(result, "existing"), *shapes[status == "existing"]]
    verb = "to add" if result.scenario.design.add else "to reserve"
    chosen = {verb: (shapely.union_all(shapes[status == "added"]), CHOSEN)}
    if years := result.scenario.design.years:
        colours = colormaps["plasma"](np.linspace(0.85, 0.35, len(years)))
        chosen = {
            f"{verb} in {year:.10g}": (shapely.union_all(shapes[own == year]), to_hex(colour))
            for own in [result.tables["units"]["year"]]
            for year, colour in zip(years, colours, strict=True)
        }
    return {
        "locked out": (shapely.union_all(shapes[status == "locked out"]), _BARRED),
        **chosen,
        "reserved already": (shapely.union_all(existing), style.GREEN),
    }


def plan(result: DesignResult) -> Figure:
    figure = blank_map(result)
    shapes, status = views.unit_shapes(result), result.tables["units"]["role_in_plan"]
    handles = []
    for name, (shape, colour) in layers_of(result).items():
        if not shape.is_empty:
            figure.axes[0].add_collection(paths([shape], facecolors=colour, edgecolors="none"))
            handles.append(Patch(color=colour, label=name))
    added, few = status == "added", len(shapes) <= _OUTLINED
    edges = paths(shapes[added | few], facecolors="none", edgecolors="white")
    edges.set_linewidth(0.6 if few else 0.25)
    figure.axes[0].add_collection(edges)
    _number(figure.axes[0], result.tables["units"]["unit"], shapes, added)
    handles += _mark_sites(figure.axes[0], result)
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _number(axes: Any, ids: Array, shapes: Array, added: Array) -> None:
    """Each unit that has room for its id, and those that are `added` even if they have not, where
    the id would hide no other."""
    points, (left, right) = places.label_points(shapes), axes.get_xlim()
    point = max(right - left, np.ptp(axes.get_ylim()) / 1.1) / _POINTS_WIDE
    widths = 0.62 * point * np.char.str_len(ids.astype(str))
    sizes = np.minimum(np.sqrt(shapely.area(shapes)) * 0.85 / widths, 9.0)
    shown = (sizes >= _SMALLEST) & (len(shapes) <= _OUTLINED)
    taken = np.empty((0, 2))
    for k in np.flatnonzero(added & ~shown & (sizes > 0))[: _OUTLINED * (added.sum() <= _OUTLINED)]:
        if (
            not (abs(taken - points[k]) < _SMALLEST * np.array([widths[k], point]))
            .all(axis=1)
            .any()
        ):
            shown[k], taken = True, np.vstack([taken, points[k]])
    for k in np.flatnonzero(shown):
        look = {"weight": "bold", "color": "black"} if added[k] else {"color": "0.25"}
        size = max(sizes[k], _SMALLEST)
        axes.text(
            *points[k], str(ids[k]), size=size, ha="center", va="center", in_layout=False, **look
        )


def _mark_sites(axes: Any, result: DesignResult) -> list[Any]:
    if not len(points := result._arrays.get("sites", ())):
        return []
    look = {"color": "white", "markeredgecolor": "black", "markersize": 13, "zorder": 5}
    return list(axes.plot(*np.transpose(points), "*", label="release", **look))


def schedule(result: DesignResult) -> Figure:
    """The reserves as they stand in each year of buying."""
    table, shapes = result.tables["schedule"], views.unit_shapes(result)
    habitat, years = views.shape_of(result, "habitat"), result.tables["units"]["year"]
    left, bottom, right, top = habitat.bounds
    tall = np.clip((top - bottom) / (right - left), 0.4, 1.1)
    figure, panels = style.wrapped(len(table["year"]), 4.0, 1.1 + 3.3 * tall)
    existing = layers_of(result)["reserved already"][0]
    for axes, year, cost in zip(panels, table["year"], table["cost"], strict=True):
        layers = {
            "reserved already": (existing, style.GREEN),
            "bought earlier": (shapely.union_all(shapes[years < year]), style.BLUE),
            "bought in that year": (shapely.union_all(shapes[years == year]), CHOSEN),
        }
        for shape, colour in ((habitat, LAND), *layers.values()):
            axes.add_collection(paths([shape], facecolors=colour, edgecolors="none"))
        stars = _mark_sites(axes, result)
        axes.set(xlim=(left, right), ylim=(bottom, top))
        style.map_axes(axes, result, f"{year:.10g}: {rounded(cost)} spent")
    handles = [Patch(color=colour, label=name) for name, (_, colour) in layers.items()]
    shown = handles[existing.is_empty :] + stars
    figure.legend(handles=shown, loc="outside lower center", ncols=4, frameon=False)
    return figure


def priority_scale(values: Array) -> tuple[str, Normalize]:
    """The colours span all but the most extreme fiftieth of the values."""
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [0.01, 0.99]) if len(known) else (0.0, 1.0)
    if low < -0.05 * high < 0:
        return "PuOr_r", TwoSlopeNorm(0.0, low, high)
    return "viridis", Normalize(low, high)


def priority(result: DesignResult) -> Figure:
    values = result.tables["units"]["marginal_value"]
    text = f"marginal value, in {views.goal_of(result).quantity}"
    return shaded(result, values, priority_scale(values), text, "both")


def shaded(
    result: DesignResult, values: Array, colours: tuple[str, Normalize], text: str, clipped: str
) -> Figure:
    """A value for each unit, under the outline of the best design."""
    figure, (scale, norm) = blank_map(result, width=7.7), colours
    axes, shapes, best = figure.axes[0], views.unit_shapes(result), views.standing(result, "best")
    cells = paths(shapes, cmap=scale, norm=norm, edgecolors="face", linewidths=0.2, rasterized=True)
    cells.set_array(values)
    axes.add_collection(cells)
    if best and best.cells:
        design = [shapely.union_all(shapes[views.places_of(result, best.cells)])]
        axes.add_collection(paths(design, facecolors="none", edgecolors="black", linewidths=0.9))
    text += "" if clipped == "neither" else "\n(the ends stand for all values beyond them)"
    figure.colorbar(cells, ax=axes, label=text, extend=clipped, shrink=0.8)
    return figure


def spending(result: DesignResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 6.5, 4.0)
    table, rivals = result.tables["spending"], result.tables.get("rivals")
    cost, value, error = table["cost"], table["value"], table["value_error"]
    axes.fill_between(cost, value - error, value + error, color=style.SKY, alpha=0.3, linewidth=0)
    axes.plot(cost, value, "o-", color=style.BLUE, label="the best found")
    own = table["share"] == 1
    axes.plot(cost[own], value[own], "*", color=style.RED, markersize=15, label="recommended")
    if rivals:
        axes.plot(rivals["cost"], rivals["value"], "s", color=style.ORANGE, label="rivals")
    axes.set(xlabel="cost of what is added", ylabel=str(views.goal_of(result)).removeprefix("the "))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def trade_off(result: DesignResult) -> Figure:
    whole = result.tables["trade_off"]
    species = list(dict.fromkeys(whole["species"].tolist()))
    figure, (panels,) = style.panels(1, len(species), 6.5 if len(species) == 1 else 5.0, 4.2)
    for axes, name in zip(panels, species, strict=True):
        table = select(whole, whole["species"] == name)
        x, y, front, roles = (table[key] for key in ("yield", "total", "unbeaten", "role"))
        axes.errorbar(x, y, table["total_error"], table["yield_error"], "none", ecolor=style.SKY)
        axes.plot(x[front], y[front], "o-", color=style.BLUE, label="the best found")
        for k in np.flatnonzero(roles != "alternative"):
            mark, colour = ("*", style.RED) if roles[k] == "recommended" else ("s", style.GREEN)
            axes.plot(
                x[k], y[k], mark, color=colour, markersize=14 if mark == "*" else 8, label=roles[k]
            )
        axes.set(xlabel=f"{name} yield", ylabel=f"{name} total")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
