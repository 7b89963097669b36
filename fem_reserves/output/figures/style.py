"""Colours that people with colour blindness can tell apart, and the parts that figures share."""

import base64
import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from fem_reserves.output.phrases import UnitNames, rounded
from fem_reserves.output.results import Result
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.schema import Scenario

BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
"""Okabe and Ito's palette."""
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, "black")
_drawing = threading.RLock()
_ALLEE = "Allee threshold A"
MARKERS = "osD^v<>"
METHODS: dict[str, dict[str, Any]] = {
    "fem": {"label": "finite elements", "color": BLUE, "linewidth": 2.5},
    "grid": {"label": "grid", "color": ORANGE, "linestyle": "--"},
    "grid-converged": {"label": "grid, converged step", "color": "black", "linestyle": ":"},
    "ode": {"label": "well-mixed ODE", "color": GREEN, "linestyle": "-."},
}


@contextmanager
def our_own() -> Iterator[None]:
    """Matplotlib's defaults, whatever the user has set: TeX, for one, cannot take our labels. They
    are global, so one thread draws at a time."""
    with _drawing, matplotlib.style.context("default"):
        yield


def panels(rows: int, columns: int, width: float = 4.0, height: float = 3.1) -> tuple[Figure, Any]:
    """A figure and its axes as a 2-D array. It needs no display and no pyplot state."""
    figure = Figure(figsize=(columns * width, rows * height), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def wrapped(count: int, width: float, height: float, most: int = 3) -> tuple[Figure, list[Any]]:
    """So many panels, in rows of nearly equal length with at `most` so many in each."""
    rows = -(-count // most)
    figure, axes = panels(rows, -(-count // rows), width, height)
    for unused in axes.flat[count:]:
        unused.set_visible(False)
    return figure, list(axes.flat[:count])


def legend_label(text: str) -> str:
    """Matplotlib leaves a label that starts with an underscore out of the legend."""
    return f" {text}" if text.startswith("_") else text


def map_axes(axes: Any, result: Result, title: str = "") -> None:
    unit = " (km)" if result.summary.get("projection") else ""
    axes.set(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect="equal")
    axes.set_title(title, fontsize=10, y=1)  # Finding a free place for it is slow.
    axes.locator_params(nbins=4)


def ticks_at(axes: Any, places: Array) -> None:
    """Label a logarithmic x axis at its data."""
    places = places[:: -(-len(places) // 8)]
    axes.set_xticks(places, [f"{place:.3g}" for place in places])
    axes.set_xticks([], minor=True)


def draw_fence(axes: Any, fence: Array, colour: str = RED) -> LineCollection:
    lines = LineCollection(list(fence), colors=colour, linewidths=1.2)
    axes.add_collection(lines, autolim=False)
    return lines


def draw_current(axes: Any, result: Result, s: int) -> None:
    """Arrows for a species that has a current, and under the map the speed of the longest."""
    arrays = result._arrays
    if "arrows" not in arrays or not (top := np.hypot(*arrays["arrows"][s].T).max()):
        return
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    scale = {"angles": "xy", "scale_units": "xy", "scale": top / (0.8 * arrays["arrow_spacing"])}
    look = {"facecolor": "white", "edgecolor": "black", "linewidth": 0.4, "zorder": 4}
    shape = {"pivot": "middle", "units": "inches", "width": 0.018, "minlength": 0}
    axes.quiver(*arrays["arrow_points"].T, *arrays["arrows"][s].T, **scale, **look, **shape)
    axes.set(**limits)
    time = result.scenario.time.unit
    unit = f" km/{time.removesuffix('s')}" if time and result.summary.get("projection") else ""
    text = f"current, up to {rounded(top, 2)}{unit}"
    place = {"xycoords": ("axes fraction", axes.xaxis.label), "ha": "center", "va": "top"}
    axes.annotate(text, (0.5, -0.2), fontsize=8, parse_math=False, **place)


def mark_recovery(axes: Any, scenario: Scenario, vertical: bool = False) -> None:
    """The focal species' threshold, if it has one."""
    if scenario.threshold is not None:
        label = _ALLEE if scenario.is_thesis else "threshold"
        mark_threshold(axes, scenario.threshold, vertical, label)


def mark_threshold(
    axes: Any, threshold: float, vertical: bool = False, label: str = _ALLEE
) -> None:
    line = axes.axvline if vertical else axes.axhline
    line(threshold, color="grey", linestyle=(0, (5, 3)), linewidth=1, label=label)


def density_scale(top: float, outside: float) -> Normalize:
    """Reserves are often ten times as dense as the ground `outside`, which would then be all of
    one colour. So that ground gets the lower half of the scale."""
    return TwoSlopeNorm(outside, 0, top) if 1e-4 * top < outside < 0.4 * top else Normalize(0, top)


def density_bar(image: Any, axes: Any, species: str, scenario: Scenario) -> None:
    """A colour bar. The focal species' has its threshold on it."""
    bar = image.figure.colorbar(image, ax=axes, label=f"{species} density", shrink=0.9)
    if isinstance(image.norm, TwoSlopeNorm):
        ticks = image.norm.inverse(np.linspace(0, 1, 5))
        bar.set_ticks(ticks, labels=[f"{tick:.2g}" for tick in ticks])
    if species != scenario.names.focal or (threshold := scenario.threshold) is None:
        return
    bar.ax.axhline(threshold, color="white", linewidth=2)
    if scenario.is_thesis:
        bar.ax.text(
            -0.15, threshold, "A", ha="right", va="center", transform=bar.ax.get_yaxis_transform()
        )


def legend(axes: Any) -> None:
    """Above the data, under the panel's title."""
    if labels := axes.get_legend_handles_labels()[1]:
        letters = 11 * axes.figure.get_figwidth() * axes.get_position().width
        columns = int(np.clip(letters // (0.75 * max(map(len, labels)) + 4), 1, 4))
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.1}
        title = axes.get_title() or None
        axes.set_title("")
        axes.legend(title=title, ncols=columns, fontsize=8, frameon=False, columnspacing=1, **place)


def shared_legend(axes: Any) -> None:
    """One panel's, for the whole figure."""
    handles, labels = axes.get_legend_handles_labels()
    place = {"loc": "outside upper center", "ncols": min(len(labels), 5)}
    axes.figure.legend(handles, labels, fontsize=9, frameon=False, **place)


def name_units(figure: Figure, names: UnitNames) -> Figure:
    """Each axis of a time, a density or a total gains the scenario's name for its unit."""
    kinds = {
        r"time": names.time,
        r".*density( outside)?": names.density,
        r"total|\S+ (total|outside|in reserves)( (in the|at t) .*)?": names.total,
        r"recovered area.*": names.area,
    }
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        text = axis.get_label_text()
        if text == "time" and axis.get_scale() == "linear" and axis.get_data_interval()[0] > 0:
            # Years are long labels, and are written in full.
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(ScalarFormatter(useOffset=False))
        for pattern, unit in kinds.items():
            if unit and re.fullmatch(pattern, text):
                gap = "\n" if len(text + unit) > 28 else " "
                axis.set_label_text(f"{text}{gap}({unit})", parse_math=False)
                break
    return figure


def upper(values: Array, least: float = 0.0) -> float:
    """The top of a colour scale, which is never its bottom."""
    return max(float(np.nanmax(values, initial=0.0)), least, 1e-300)


@our_own()
def rendered(figure: Figure, kind: str = "png") -> bytes:
    """The figure's file. It is laid out once, which is half the cost of saving it."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        if len(figure.axes) == 2 and figure.axes[0].get_aspect() == 1:
            engine.execute(figure)  # A lone map's colour bar pushes its labels out at first.
        figure.set_layout_engine(None)
    buffer = io.BytesIO()
    metadata = {"CreationDate": None} if kind == "pdf" else None
    figure.savefig(buffer, format=kind, metadata=metadata)
    return buffer.getvalue()


def png_address(png: bytes) -> str:
    """For a page that holds its own pictures."""
    return "data:image/png;base64," + base64.b64encode(png).decode()
