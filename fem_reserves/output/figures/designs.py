"""Figures of designs: maps, and the trade-off between the scores."""

from typing import Any

import numpy as np
import shapely
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path

from fem_reserves.geometry.layout import Shape, polygons_of
from fem_reserves.output.figures import style
from fem_reserves.output.phrases import column_name
from fem_reserves.output.results import DesignResult
from fem_reserves.output.views import places_of, shape_of, standing, unit_shapes
from fem_reserves.runtime.arrays import Array, select

_MOST_POINTS = 40_000


def paths(shapes: Any, **options: Any) -> PathCollection:
    def path(shape: Shape) -> Path:
        rings = shapely.get_rings(
            shapely.orient_polygons(np.array(polygons_of(shape), dtype=object))
        )
        return Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))

    return PathCollection([path(shape) for shape in shapes], **options)


def _unit_map(
    axes: Any, result: DesignResult, values: Array, title: str, top: float, scale: str
) -> Any:
    habitat = shape_of(result, "habitat")
    axes.add_collection(paths([habitat], facecolors="0.9", edgecolors="0.4", linewidths=0.6))
    cells = paths(unit_shapes(result), cmap=scale, edgecolors="white", linewidths=0.3)
    cells.set(array=values, clim=(0, top))
    axes.add_collection(cells)
    left, bottom, right, high = habitat.bounds
    axes.set(xlim=(left, right), ylim=(bottom, high))
    style.map_axes(axes, result, title)
    return cells


def _design_maps(result: DesignResult, designs: list[tuple[str, Any]]) -> Figure:
    columns = min(len(designs), 3)
    spans = np.ptp(shapely.get_coordinates(unit_shapes(result)), axis=0)
    height = 0.8 + 2.8 * np.clip(spans[1] / spans[0], 0.5, 1.3)
    figure, axes = style.panels(-(-len(designs) // columns), columns, 3.4 + 1.2 / columns, height)
    density, threshold = result.tables["units"]["density"], result.scenario.threshold or 0.0
    top, shapes = style.upper(density, 1.2 * threshold), unit_shapes(result)
    for panel, (title, cells) in zip(axes.flat, designs, strict=False):
        image = _unit_map(panel, result, density, title, top, "viridis")
        if not (existing := shape_of(result, "existing")).is_empty:
            options = {"facecolors": "white", "alpha": 0.75, "edgecolors": "black"}
            panel.add_collection(paths([existing], linewidths=0.6, **options))
        reserve = [shapely.union_all(shapes[places_of(result, cells)])]
        panel.add_collection(paths(reserve, facecolors="none", edgecolors="white", linewidths=4))
        panel.add_collection(
            paths(reserve, facecolors="none", edgecolors=style.RED, linewidths=2, hatch="//")
        )
        if len(cells) > 12:  # Their ids would hide the map.
            continue
        for cell in cells:
            box = {"facecolor": "white", "linewidth": 0, "pad": 1}
            x, y = shapes[int(places_of(result, cell))].representative_point().coords[0]
            panel.text(x, y, str(cell), ha="center", va="center", fontsize=7, bbox=box)
    for panel in axes.flat[len(designs) :]:
        panel.set_visible(False)
    style.density_bar(image, list(axes.flat), result.scenario.names.focal, result.scenario)
    return figure


def optima(result: DesignResult) -> Figure:
    """A map of each distinct optimum over the initial prey."""
    alphas: dict[tuple[int, ...], list[float]] = {}
    for alpha, cells in zip(result.optima["alpha"], result.optima["cells"].tolist(), strict=True):
        alphas.setdefault(tuple(cells), []).append(alpha)
    spans = {
        k: f"{min(a):g}" + (f" to {max(a):g}" if len(a) > 1 else "") for k, a in alphas.items()
    }
    return _design_maps(result, [(f"optimum for α = {span}", list(k)) for k, span in spans.items()])


def best(result: DesignResult) -> Figure:
    found = {
        "best by simulation": standing(result, "best"),
        "the score's pick (α = 0.5)": standing(result, "pick"),
    }
    return _design_maps(result, [(title, one.cells) for title, one in found.items() if one])


def thinned(result: DesignResult) -> Any:
    return select(
        result.designs, slice(None, None, -(-len(result.designs["cells"]) // _MOST_POINTS))
    )


def pareto(result: DesignResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 6.5, 4.0)
    designs, front = thinned(result), result.tables["pareto"]
    points = np.unique(np.column_stack([designs["shape"], designs["position"].round(2)]), axis=0)
    axes.plot(*points.T, ".", color="0.7", markersize=3, label="designs", rasterized=True)
    axes.plot(front["shape"], front["position"], "o-", color=style.BLUE, label="Pareto front")
    if len(missed := np.flatnonzero(~front["supported"])):
        axes.plot(
            front["shape"][missed],
            front["position"][missed],
            "D",
            color=style.RED,
            label="missed by every weighted sum",
        )
    axes.plot(
        result.optima["shape"],
        result.optima["position"],
        "s",
        color=style.ORANGE,
        markersize=12,
        fillstyle="none",
        label="optima for the chosen α",
    )
    axes.set(xlabel="shape score S", ylabel="position score J")
    style.legend(axes)
    return figure


def stage_one(result: DesignResult) -> Figure:
    """Each candidate's growth, and the ranking of the designs by it."""
    figure, ((heat, ranks),) = style.panels(1, 2, 4.8, 3.7)
    units = result.tables["units"]
    growth = np.where(units["candidate"], units["growth"], np.nan)
    cells = _unit_map(heat, result, growth, "candidates", style.upper(growth), "cividis")
    figure.colorbar(cells, ax=heat, label="Stage I growth of the unit")
    ordered = np.sort(thinned(result)["growth"])[::-1]
    ranks.plot(
        np.linspace(1, len(result.designs["growth"]), len(ordered)), ordered, color=style.BLUE
    )
    ranks.set(xlabel="rank", ylabel="Stage I growth of the design")
    ranks.locator_params(axis="x", nbins=4)
    return figure


def frequency(result: DesignResult) -> Figure:
    units = result.tables["units"]
    columns = [name for name in units if name.endswith("frequency")]
    figure, (axes,) = style.panels(1, len(columns), 4.6, 3.7)
    for panel, name in zip(axes, columns, strict=True):
        cells = _unit_map(panel, result, units[name], "", style.upper(units[name]), "cividis")
        figure.colorbar(cells, ax=panel, label=column_name(name, result.scenario.names))
    return figure


def ensemble(result: DesignResult) -> Figure:
    figure, ((share, pieces),) = style.panels(1, 2)
    table = result.tables["connectedness"]
    share.plot(table["alpha"], table["connected"], "o-", color=style.BLUE, label="is connected")
    share.plot(
        table["alpha"],
        table["switches_to_connected"],
        "s--",
        color=style.ORANGE,
        label="has just become so",
    )
    share.set(xlabel="α", ylabel="part of the landscapes whose optimum", ylim=(-0.03, 1.03))
    pieces.plot(table["alpha"], table["mean_pieces"], "o-", color=style.BLUE)
    pieces.set(xlabel="α", ylabel="mean number of separate reserves")
    style.legend(share)
    return figure
