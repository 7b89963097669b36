"""Figures of one run, and of its mesh."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_reserves.arrays import Array, select
from fem_reserves.output.data import FieldData, MeshData, SimulationData, SteadyData
from fem_reserves.output.figures import style
from fem_reserves.output.phrases import column_name
from fem_reserves.solvers.fields import probe
from fem_reserves.solvers.solution import SPECIES

_PIXELS = 200


class _Painter:
    """Fields as images. Each pixel is read from the cell that holds it, which keeps the jump."""

    def __init__(self, result: FieldData) -> None:
        self.result, self.fields = result, result.fields
        self.threshold = result.scenario.prey.threshold
        low, high = self.fields.points.min(axis=0), self.fields.points.max(axis=0)
        counts = np.maximum(_PIXELS * (high - low) / (high - low).max(), 2).round().astype(int)
        self._x, self._y = (
            low[k] + (high - low)[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1)
        )
        self._extent = (low[0], high[0], low[1], high[1])
        points = np.stack(np.meshgrid(self._x, self._y), axis=2).reshape(-1, 2)
        self._matrix, _ = probe(self.fields, points)
        self._outside = np.flatnonzero(~self.fields.reserve)
        if self.fields.values.shape[2] != len(self.fields.cells):  # They are at the nodes.
            self._outside = np.unique(self.fields.cells[self._outside])

    def picture(self, frame: int, s: int) -> Array:
        return (self._matrix @ self.fields.values[frame, s]).reshape(len(self._y), -1)

    def paint(self, axes: Any, frame: int, s: int) -> Any:
        fields = self.fields
        top = style.upper(fields.values[:, s], 0 if s else 1.2 * self.threshold)
        outside = fields.values[:, s, self._outside]
        usual = float(np.quantile(outside, 0.98, axis=1).max()) if outside.size else top
        options = {"origin": "lower", "extent": self._extent, "interpolation": "nearest"}
        image = axes.imshow(
            self.picture(frame, s),
            style.SCALES[SPECIES[s]],
            style.density_scale(top, usual),
            **options,
        )
        style.draw_fence(axes, self.fields.fence)
        style.map_axes(axes, self.result, self.title(frame, s))
        return image

    def title(self, frame: int, s: int) -> str:
        return f"{SPECIES[s]}, t = {self.fields.times[frame]:.4g}"

    def contour(self, axes: Any, frame: int) -> list[Any]:
        """The line u = A, if the prey crosses it."""
        picture, level = self.picture(frame, 0), self.threshold * (1 + 1e-6)
        if not np.nanmin(picture, initial=np.inf) < level < np.nanmax(picture, initial=0):
            return []
        return [
            axes.contour(
                self._x, self._y, picture, [level], colors="white", linewidths=0.8, zorder=1
            )
        ]


def fields(result: SimulationData) -> Figure:
    painter = _Painter(result)
    count, species = painter.fields.values.shape[:2]
    frames = sorted({0, min(2, count // 2), count - 1})
    figure, axes = style.panels(species, len(frames), 3.2 + 1.2 / len(frames), 3.0)
    for s, row in enumerate(axes):
        images = [painter.paint(panel, frame, s) for panel, frame in zip(row, frames, strict=True)]
        style.density_bar(images[0], list(row), SPECIES[s], painter.threshold)
    for panel, frame in zip(axes[0], frames, strict=True):
        painter.contour(panel, frame)
    return figure


def settled(result: SteadyData) -> Figure:
    """The steady state, or a cycle when the prey are fewest and most."""
    painter, state = _Painter(result), result.summary["state"]
    prey = painter.fields.prey.mean(axis=1)
    moments = {"steady": "steady", "unsettled": "not settled"}
    frames = {0: moments[state]} if state in moments else {}
    frames = frames or {int(prey.argmin()): "fewest prey", int(prey.argmax()): "most prey"}
    figure, axes = style.panels(len(frames), painter.fields.values.shape[1], 4.4, 3.6)
    for row, (frame, moment) in zip(axes, frames.items(), strict=True):
        for s, panel in enumerate(row):
            style.density_bar(painter.paint(panel, frame, s), panel, SPECIES[s], painter.threshold)
            panel.set_title(f"{SPECIES[s]}: {moment}", fontsize=10)
        painter.contour(row[0], frame)
    return figure


def approach(result: SteadyData) -> Figure:
    """The totals along the march that established the state."""
    figure, ((axes,),) = style.panels(1, 1, 6.5, 3.4)
    series = result.tables["march"]
    for species, colour in zip(
        SPECIES[: result.fields.values.shape[1]], style.COLOURS, strict=False
    ):
        total = series[f"{species}_reserve"] + series[f"{species}_outside"]
        axes.plot(series["time"], total, color=colour, label=species)
    axes.set(xlabel="time", ylabel="total")
    style.legend(axes)
    return figure


def film(result: SimulationData, most: int) -> Iterator[tuple[float, bytes]]:
    """Times and PNG frames: the first saves, where most happens, then ever fewer."""
    painter = _Painter(result)
    count, species = painter.fields.values.shape[:2]
    spaced = np.linspace(0, 1, most) ** 2 * max(count - most, 0) + np.arange(most)
    figure, (axes,) = style.panels(1, species, 4.4, 3.6)
    images = [painter.paint(panel, 0, s) for s, panel in enumerate(axes)]
    for s, image in enumerate(images):
        style.density_bar(image, axes[s], SPECIES[s], painter.threshold)
    for frame in np.unique(np.minimum(spaced.round().astype(int), count - 1)):
        for s, image in enumerate(images):
            image.set_data(painter.picture(frame, s))
            axes[s].set_title(painter.title(frame, s), fontsize=10)
        lines = painter.contour(axes[0], frame)
        yield float(painter.fields.times[frame]), style.rendered(figure)
        for line in lines:
            line.remove()


def totals(result: SimulationData) -> Figure:
    series = result.timeseries
    figure, ((sums, peak, area),) = style.panels(1, 3, 3.7, 3.4)
    for species, colour in zip(
        SPECIES[: result.fields.values.shape[1]], style.COLOURS, strict=False
    ):
        for side, line in (("outside", "-"), ("reserve", "--")):
            sums.plot(
                series["time"],
                series[f"{species}_{side}"],
                line,
                color=colour,
                label=column_name(f"{species}_{side}"),
            )
    peak.plot(series["time"], series["prey_outside_max"], color=style.BLUE)
    style.mark_threshold(peak, result.scenario.prey.threshold)
    area.plot(series["time"], series["recovered_area"], color=style.BLUE)
    if np.nan_to_num(error := series.get("recovered_area_error", 0.0)).any():
        band = np.maximum(series["recovered_area"] - error, 0), series["recovered_area"] + error
        area.fill_between(series["time"], *band, color=style.BLUE, alpha=0.2, label="time error")
    for axes, name in (
        (sums, "total"),
        (peak, "largest prey density outside"),
        (area, "recovered area"),
    ):
        axes.set(xlabel="time", ylabel=name)
        style.legend(axes)
    return figure


def _mean_curves(result: SimulationData, table: str, key: str) -> list[tuple[Any, Any]]:
    data = result.tables[table]
    return [(value, select(data, data[key] == value)) for value in np.unique(data[key])]


def reduced(result: SimulationData) -> Figure:
    """The run's spatial means beside the thesis's ODE for each α."""
    figure, (axes,) = style.panels(1, 2, 5.0)
    series, area = (
        result.timeseries,
        result.summary["area_reserve"] + result.summary["area_outside"],
    )
    for panel, species in zip(axes, SPECIES, strict=True):
        mean = (series[f"{species}_reserve"] + series[f"{species}_outside"]) / area
        panel.plot(series["time"], mean, **style.METHODS[result.summary["method"]])
        for k, (alpha, curve) in enumerate(_mean_curves(result, "reduced", "alpha")[:12]):
            options = {
                "color": style.COLOURS[k % 7],
                "linewidth": 0.8,
                "label": f"reduced ODE, α = {alpha:g}",
            }
            panel.plot(curve["time"], curve[species], **options)
        panel.set(xlabel="time", ylabel=f"mean {species} density")
    style.mark_threshold(axes[0], result.scenario.prey.threshold)
    style.shared_legend(axes[0])
    return figure


def ensemble(result: SimulationData) -> Figure:
    """Every landscape's mean densities over time, and in the phase plane."""
    figure, ((prey, predator, plane),) = style.panels(1, 3, 3.7)
    area = result.summary["area_reserve"] + result.summary["area_outside"]
    for _, run in _mean_curves(result, "ensemble", "seed"):
        u, v = ((run[f"{name}_reserve"] + run[f"{name}_outside"]) / area for name in SPECIES)
        for axes, x, y in ((prey, run["time"], u), (predator, run["time"], v), (plane, u, v)):
            axes.plot(x, y, color=style.BLUE, linewidth=0.6, alpha=0.5)
    prey.set(xlabel="time", ylabel="mean prey density")
    predator.set(xlabel="time", ylabel="mean predator density")
    plane.set(xlabel="mean prey density", ylabel="mean predator density")
    for axes in (prey, plane):
        style.mark_threshold(axes, result.scenario.prey.threshold, vertical=axes is plane)
    style.legend(prey)
    return figure


def mesh(result: MeshData) -> Figure:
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
