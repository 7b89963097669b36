"""Figures of a model that changes in time: its seasons, and its range as that shifts."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from fem_reserves.analysis.ranges import TAIL
from fem_reserves.output.figures import style
from fem_reserves.output.figures.simulation import Painter
from fem_reserves.output.phrases import moment
from fem_reserves.output.results import SimulationResult, SteadyResult

_OUTLINES = 4


def seasons(result: SteadyResult) -> Figure:
    """Each species' total through one cycle of the periodic state, and each yield."""
    table, names = result.tables["seasons"], result.scenario.names
    count = len(names.species) + len(names.yields)
    figure, panels = style.wrapped(count, 3.7 if count > 1 else 6.5, 3.0)
    for axes, name in zip(panels, names.species, strict=False):
        for side, line, text in (("outside", "-", "outside"), ("reserve", "--", "in the reserves")):
            axes.plot(table["time"], table[f"{name}_{side}"], line, color=style.BLUE, label=text)
        axes.set_ylabel(f"{name} total")
        style.legend(axes)
    for axes, name in zip(panels[len(names.species) :], names.yields, strict=True):
        axes.plot(table["time"], table[name], color=style.ORANGE)
        axes.set_ylabel(f"{name.removesuffix('_yield')} yield")
    for axes in panels:
        axes.set(xlabel="time", ylim=(0, None))
    return figure


def steps(result: SimulationResult) -> Figure:
    """The totals after every step and event, which show the seasons between the saves."""
    table, series, species = (
        result.tables["steps"],
        result.timeseries,
        result.scenario.names.species,
    )
    figure, panels = style.wrapped(len(species), 7.5, 2.3, 1)
    for axes, name in zip(panels, species, strict=True):
        axes.plot(table["time"], table[f"{name}_total"], color=style.BLUE, linewidth=1)
        axes.plot(series["time"], series[f"{name}_total"], ".", color=style.RED, label="saved")
        axes.set(xlabel="time", ylabel=f"{name} total", ylim=(0, None))
    style.legend(panels[0])
    return figure


def shifting(result: SimulationResult) -> Figure:
    """Where most of the focal species is at a few times, and its limits along the axis on which
    those move most."""
    table, painter = result.tables["range"], Painter(result)
    figure, (ground, limits) = painter.panels(2, 4.8, 3.8, 2)
    _outlines(ground, painter)
    style.draw_fence(ground, result._fence_at(table["time"][-1]))
    style.map_axes(ground, result, f"Where {1 - 2 * TAIL:.0%} of the {painter.species[0]} are")
    style.legend(ground)

    def movement(axis: str) -> float:
        return sum(np.ptp(np.nan_to_num(table[axis + end], nan=0.0)) for end in ("_low", "_high"))

    axis = max("xy", key=movement)
    band = table["time"], table[f"{axis}_low"], table[f"{axis}_high"]
    limits.fill_between(*band, color=style.BLUE, alpha=0.2, label=f"middle {1 - 2 * TAIL:.0%}")
    limits.plot(table["time"], table[axis], color=style.BLUE, label="mean")
    limits.set(xlabel="time", ylabel=f"{axis} (km)" if "lon" in table else axis)
    style.legend(limits)
    return figure


def _outlines(axes: Any, painter: Painter) -> None:
    """Each is round the densest ground."""
    times, options = painter.fields.times, {"origin": "lower", "extent": painter.extent}
    land = np.where(np.isnan(painter.picture(0, 0)), np.nan, 0.1)
    axes.imshow(land, "Greys", vmin=0, vmax=1, interpolation="nearest", **options)
    frames = np.unique(np.linspace(0, len(times) - 1, _OUTLINES).round().astype(int))
    for frame, colour in zip(
        frames, colormaps["viridis"](np.linspace(0, 0.85, len(frames))), strict=True
    ):
        picture = np.nan_to_num(painter.picture(frame, 0))
        sums = np.cumsum(values := np.sort(picture, axis=None))
        level = values[np.searchsorted(sums, 2 * TAIL * sums[-1])] * (1 - 1e-6)
        if picture.min() < level < picture.max():
            axes.contour(picture, [level], colors=[colour], linewidths=1.5, **options)
            axes.plot([], [], color=colour, label=f"t = {moment(times[frame], times[0])}")
