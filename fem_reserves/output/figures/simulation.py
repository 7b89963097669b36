"""Figures of one run, and of its mesh."""

from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fem_reserves.model.outcomes import AREA
from fem_reserves.output.figures import style
from fem_reserves.output.phrases import column_name, moment
from fem_reserves.output.results import FieldResult, MeshResult, SimulationResult, SteadyResult
from fem_reserves.runtime.arrays import Array, Table, select, stack
from fem_reserves.solvers.fields import probe

_PIXELS = 200
_WIDE = 2.5
"""Maps that are this many times as wide as they are high lie one above the other."""


class Painter:
    """Fields as images. Each pixel is read from the cell that holds it, which keeps the jump."""

    def __init__(self, result: FieldResult, pixels: int = _PIXELS) -> None:
        self.result, self.fields = result, result.fields
        self.threshold, self.species = result.scenario.threshold, self.fields.species
        low, high = self.fields.points.min(axis=0), self.fields.points.max(axis=0)
        self.aspect = float(np.divide(*(high - low)))
        pixels *= 3 if self.aspect > _WIDE else 1
        counts = np.maximum(pixels * (high - low) / (high - low).max(), 2).round().astype(int)
        self._x, self._y = (
            low[k] + (high - low)[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1)
        )
        self.extent = (low[0], high[0], low[1], high[1])
        points = np.stack(np.meshgrid(self._x, self._y), axis=2).reshape(-1, 2)
        self._matrix, _ = probe(self.fields, points)
        self._outside = np.flatnonzero(~self.fields.reserve)
        if self.fields.values.shape[2] != len(self.fields.cells):  # They are at the nodes.
            self._outside = np.unique(self.fields.cells[self._outside])

    def panels(
        self, count: int, width: float, height: float, most: int
    ) -> tuple[Figure, list[Any]]:
        """Those of `style.wrapped`, unless the map is a wide strip."""
        if self.aspect > _WIDE:
            width, height, most = 8.5, 1.2 + 6.5 / self.aspect, 1
        return style.wrapped(count, width, height, most)

    def picture(self, frame: int, s: int) -> Array:
        return (self._matrix @ self.fields.values[frame, s]).reshape(len(self._y), -1)

    def scale(self, s: int) -> tuple[str, Normalize]:
        """A species' colours, which are the same at all times."""
        top = style.upper(self.fields.values[:, s], 0 if s else 1.2 * (self.threshold or 0))
        outside = self.fields.values[:, s, self._outside]
        usual = float(np.quantile(outside, 0.98, axis=1).max()) if outside.size else top
        return "cividis" if s else "viridis", style.density_scale(top, usual)

    def paint(self, axes: Any, frame: int, s: int) -> Any:
        options = {"origin": "lower", "extent": self.extent, "interpolation": "nearest"}
        image = axes.imshow(self.picture(frame, s), *self.scale(s), **options)
        style.draw_fence(axes, self.result._fence_at(self.fields.times[frame]))
        style.draw_current(axes, self.result, s)
        style.map_axes(axes, self.result, self.title(frame, s))
        return image

    def title(self, frame: int, s: int) -> str:
        return f"{self.species[s]}, t = {moment(self.fields.times[frame], self.fields.times[0])}"

    def contour(self, axes: Any, frame: int) -> list[Any]:
        """The line on which the focal species is at its threshold, if it crosses that."""
        if self.threshold is None:
            return []
        picture, level = self.picture(frame, 0), self.threshold * (1 + 1e-6)
        if not np.nanmin(picture, initial=np.inf) < level < np.nanmax(picture, initial=0):
            return []
        return [
            axes.contour(
                self._x, self._y, picture, [level], colors="white", linewidths=0.8, zorder=1
            )
        ]


def fields(result: SimulationResult) -> Figure:
    painter = Painter(result)
    count, species = painter.fields.values.shape[:2]
    frames = sorted({0, min(2, count // 2), count - 1})
    figure, panels = painter.panels(
        species * len(frames), 3.2 + 1.2 / len(frames), 3.0, len(frames)
    )
    axes = np.reshape(panels, (species, -1))
    for s, row in enumerate(axes):
        images = [painter.paint(panel, frame, s) for panel, frame in zip(row, frames, strict=True)]
        style.density_bar(images[0], list(row), painter.species[s], result.scenario)
    for panel, frame in zip(axes[0], frames, strict=True):
        painter.contour(panel, frame)
    for panel in panels:
        panel.label_outer(remove_inner_ticks=True)
    return figure


def settled(result: SteadyResult) -> Figure:
    """The steady state, or a cycle when the focal species is scarcest and commonest."""
    painter, state = Painter(result), result.summary["state"]
    species, means = painter.species, painter.fields.values[:, 0].mean(axis=1)
    moments = {"steady": "steady", "unsettled": "not settled"}
    frames = {0: moments[state]} if state in moments else {}
    frames = frames or {
        int(means.argmin()): f"fewest {species[0]}",
        int(means.argmax()): f"most {species[0]}",
    }
    shown = [(frame, s) for frame in frames for s in range(len(species))]
    most = 3 if len(frames) == 1 else len(species)
    if most > 3:  # Each species then has a row, with its two moments side by side.
        shown, most = sorted(shown, key=lambda pair: pair[1]), 2
    figure, axes = painter.panels(len(shown), 4.4, 3.6, most)
    for panel, (frame, s) in zip(axes, shown, strict=True):
        style.density_bar(painter.paint(panel, frame, s), panel, species[s], result.scenario)
        panel.set_title(f"{species[s]}: {frames[frame]}", fontsize=10)
        if s == 0:
            painter.contour(panel, frame)
    return figure


def _total(series: Table, species: str) -> Array:
    """Not every table has a column for it."""
    return np.asarray(series[f"{species}_reserve"] + series[f"{species}_outside"])


def approach(result: SteadyResult) -> Figure:
    """The totals along the march that established the state. The thesis's two share a panel.
    Other species may differ in amount by any factor, so each has its own."""
    series, species = result.tables["march"], result.scenario.names.species
    if result.scenario.is_thesis:
        figure, ((axes,),) = style.panels(1, 1, 6.5, 3.4)
        for name, colour in zip(species, style.COLOURS, strict=False):
            axes.plot(series["time"], _total(series, name), color=colour, label=name)
        axes.set(xlabel="time", ylabel="total")
        style.legend(axes)
        return figure
    figure, panels = style.wrapped(len(species), 3.7 if species[1:] else 6.5, 3.0)
    for axes, name in zip(panels, species, strict=True):
        axes.plot(series["time"], _total(series, name), color=style.BLUE)
        axes.set(xlabel="time", ylabel=f"{name} total")
    return figure


def totals(result: SimulationResult) -> Figure:
    """The species share panels as in `approach`. The focal one's peak and area follow."""
    series, scenario, names = result.timeseries, result.scenario, result.scenario.names
    if openings := result.tables.get("openings"):  # So that no line rises before its cause
        series = stack([openings, series])
        series = select(series, np.argsort(series["time"], kind="stable"))
    groups = [names.species] if scenario.is_thesis else [(name,) for name in names.species]
    figure, axes = style.wrapped(len(groups) + 1 + (AREA in series), 3.7, 3.4)
    for panel, group in zip(axes, groups, strict=False):
        for species, colour in zip(group, style.COLOURS, strict=False):
            for column, line in ((f"{species}_outside", "-"), (f"{species}_reserve", "--")):
                text = style.legend_label(column_name(column, names))
                panel.plot(series["time"], series[column], line, color=colour, label=text)
            if openings:  # Animals change sides when a reserve opens, but the total is smooth.
                text = style.legend_label(column_name(f"{species}_total", names))
                panel.plot(series["time"], _total(series, species), color=colour, lw=3, label=text)
        panel.set_ylabel("total")
    peak, area = axes[len(groups)], axes[-1]
    peak.plot(series["time"], series[names.peak], color=style.BLUE)
    peak.set_ylabel(f"largest {names.focal} density outside")
    style.mark_recovery(peak, scenario)
    if AREA in series:
        area.plot(series["time"], series[AREA], color=style.BLUE)
        area.set_ylabel("recovered area")
    if np.nan_to_num(error := series.get(f"{AREA}_error", 0.0)).any():
        band = np.maximum(series[AREA] - error, 0), series[AREA] + error
        area.fill_between(series["time"], *band, color=style.BLUE, alpha=0.2, label="time error")
    for panel in axes:
        for k, time in enumerate(openings["time"][::2] if openings else ()):
            label = None if k or panel is not peak else "reserves open"
            panel.axvline(time, color=style.RED, linewidth=1, linestyle=":", label=label)
        panel.set_xlabel("time")
        style.legend(panel)
    return figure


def _mean_curves(result: SimulationResult, table: str, key: str) -> list[tuple[Any, Any]]:
    data = result.tables[table]
    return [(value, select(data, data[key] == value)) for value in np.unique(data[key])]


def reduced(result: SimulationResult) -> Figure:
    """The run's spatial means beside the thesis's ODE for each α."""
    figure, (axes,) = style.panels(1, 2, 5.0)
    series = result.timeseries
    area = result.summary["area_reserve"] + result.summary["area_outside"]
    for panel, species in zip(axes, result.scenario.names.reported, strict=True):
        mean = _total(series, species) / area
        panel.plot(series["time"], mean, **style.METHODS[result.summary["method"]])
        for k, (alpha, curve) in enumerate(_mean_curves(result, "reduced", "alpha")[:12]):
            options = {
                "color": style.COLOURS[k % 7],
                "linewidth": 0.8,
                "label": f"reduced ODE, α = {alpha:g}",
            }
            panel.plot(curve["time"], curve[species], **options)
        panel.set(xlabel="time", ylabel=f"mean {species} density")
    style.mark_recovery(axes[0], result.scenario)
    style.shared_legend(axes[0])
    return figure


def ensemble(result: SimulationResult) -> Figure:
    """Every landscape's mean densities over time, and the first two in the phase plane."""
    species = result.scenario.names.reported
    curves = [("time", f"mean {name} density") for name in species]
    curves += [(curves[0][1], curves[1][1])] if species[1:] else []
    figure, axes = style.wrapped(len(curves), 3.7, 3.1)
    area = result.summary["area_reserve"] + result.summary["area_outside"]
    for _, run in _mean_curves(result, "ensemble", "seed"):
        means = {f"mean {name} density": _total(run, name) / area for name in species}
        means["time"] = run["time"]
        for panel, (x, y) in zip(axes, curves, strict=True):
            panel.plot(means[x], means[y], color=style.BLUE, linewidth=0.6, alpha=0.5)
            panel.set(xlabel=x, ylabel=y)
    style.mark_recovery(axes[0], result.scenario)
    if species[1:]:
        style.mark_recovery(axes[-1], result.scenario, vertical=True)
    style.legend(axes[0])
    return figure


def mesh(result: MeshResult) -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 6.5, 6.0)
    x, y = result.points.T
    axes.tripcolor(
        x,
        y,
        result.triangles,
        1.0 * result.reserve,
        cmap="Oranges",
        vmin=0,
        vmax=2.5,
        rasterized=True,
    )
    axes.triplot(x, y, result.triangles, color="0.35", linewidth=0.25, rasterized=len(x) > 20_000)
    style.draw_fence(axes, result._arrays["fence"])
    style.map_axes(axes, result, f"{result.summary['nodes']:,} nodes; reserves are shaded")
    return figure
