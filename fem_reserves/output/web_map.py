"""The report's interactive map. Bokeh draws it, and templates/map.js connects its controls."""

import io
import itertools
import json
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from bokeh import models
from bokeh.embed import json_item
from bokeh.plotting import figure
from bokeh.resources import Resources
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from PIL import Image

from fem_reserves.geometry.layout import Shape, extent_of
from fem_reserves.output import views
from fem_reserves.output.figures import plans
from fem_reserves.output.figures.simulation import Painter
from fem_reserves.output.figures.style import png_address
from fem_reserves.output.leaders import leaders_of
from fem_reserves.output.phrases import moment, rounded
from fem_reserves.output.results import DesignResult, FieldResult
from fem_reserves.runtime.arrays import Array

_PIXELS, _SHADES = 420, 128
_OUTLINED = 2_500
"""More units than this are drawn without their edges, and as a picture while the map moves."""


class Shading(NamedTuple):
    """A layer that colours the whole map: a Bokeh `renderer`, by its name, and its legend. A
    density has a picture for each time in `frames`."""

    title: str
    renderer: str
    colours: list[str]
    ticks: list[str]
    frames: list[str]


class WebMap(NamedTuple):
    """`overlays` has the colour of each layer of the plan. `data` is JSON that is safe in a script,
    and `library` is Bokeh's own script."""

    overlays: dict[str, str]
    shadings: list[Shading]
    times: list[str]
    data: str
    library: str


def web_map(
    design: DesignResult, run: FieldResult | None, frames: int, recommended: bool
) -> WebMap:
    """With the densities of the `run` at so many times. No text of the user's goes to Bokeh but
    the units' names, as data."""
    habitat, table = views.shape_of(design, "habitat"), design.tables["units"]
    digits = 5 - int(np.log10(extent_of(habitat)))
    plot = _plot(habitat, bool(design.summary.get("projection")), digits)
    shapes = views.unit_shapes(design)
    tips = _tips(design)
    units = models.ColumnDataSource(_outlines(shapes, digits) | tips)
    shadings, times = _densities(plot, run, frames) if run else ([], [])
    sketch = _unit_of_pixel(shapes, habitat) if len(shapes) > _OUTLINED else None
    for name in ("marginal_value_per_cost", "marginal_value"):
        if name in table and (name == "marginal_value" or len(np.unique(table["cost"])) > 1):
            shadings.insert(0, _priorities(plot, units, name, table[name]))
            if sketch is not None:
                values = np.append(table[name], np.nan)[sketch]
                picture = _png(values, *plans.priority_scale(table[name]))
                _lay(plot, picture, habitat.bounds, f"sketch of {name}")
    if sketch is None:
        rings = _outlines(shapely.polygons(shapely.get_rings(shapely.get_parts(shapes))), digits)
        plot.multi_line(**rings, color="white", line_width=0.6, line_alpha=0.7)
    overlays: dict[str, str] = {}
    for name, (shape, colour) in plans.layers_of(design).items():
        if not shape.is_empty and (recommended or not name.startswith("to ")):
            _draw(plot, shape, digits, name=f"overlay {len(overlays)}", color=colour, line_width=2)
            overlays[name] = colour
    if recommended and len(sites := design._arrays.get("sites", ())):
        look = {"marker": "star", "size": 18, "fill_color": "white", "line_color": "black"}
        plot.scatter(*np.transpose(sites), name=f"overlay {len(overlays)}", **look)
        overlays["release"] = "black"
    unseen = plot.patches("xs", "ys", source=units, fill_color=None, line_color=None, name="units")
    rows = [(name, f"@{{{name}}}") for name in tips]
    plot.add_tools(models.HoverTool(renderers=[unseen], tooltips=rows, point_policy="follow_mouse"))
    data: dict[str, Any] = {"plot": json_item(plot)["doc"], "times": times}
    data["crowded"] = sketch is not None
    data["frames"] = {one.renderer: one.frames for one in shadings}
    library = Resources(mode="inline", components=["bokeh"], log_level="warn").render_js()
    return WebMap(overlays, shadings, times, _as_script(data), library)


def _plot(habitat: Shape, in_km: bool, digits: int) -> Any:
    left, bottom, right, top = habitat.bounds
    zoom = models.WheelZoomTool(zoom_on_axis=False)
    plot: Any = figure(
        name="map",
        tools=["pan", zoom, "zoom_in", "zoom_out", "reset"],
        active_scroll=zoom,
        toolbar_location="above",
        sizing_mode="stretch_width",
        height=int(80 + 440 * np.clip((top - bottom) / (right - left), 0.5, 0.9)),
        match_aspect=True,
        lod_threshold=None,  # Otherwise nine units in ten would vanish while the map moves.
        x_axis_label="x (km)" if in_km else "x",
        y_axis_label="y (km)" if in_km else "y",
    )
    plot.toolbar.logo, plot.grid.visible = None, False
    plot.axis.axis_label_text_font_style, plot.axis.formatter.use_scientific = "normal", False
    land = _draw(plot, habitat, digits, fill_color=plans.LAND, line_color="#555")
    for axis in (plot.x_range, plot.y_range):
        axis.renderers, axis.range_padding = [land], 0.04
    return plot


def _rounded(ring: Shape, digits: int) -> Array:
    return shapely.get_coordinates(ring).round(digits).T


def _draw(plot: Any, shape: Shape, digits: int, **look: Any) -> Any:
    """One shape, with its holes and its outline."""
    parts = [
        [_rounded(ring, digits).tolist() for ring in shapely.get_rings(part)]
        for part in shapely.get_parts(shapely.orient_polygons(shape))
    ]
    xs, ys = ([[[ring[k] for ring in part] for part in parts]] for k in (0, 1))
    return plot.multi_polygons(xs, ys, **look)


def _outlines(shapes: Array, digits: int) -> dict[str, Any]:
    """Each shape as one closed path, which Bokeh draws far faster than a polygon with parts. The
    path goes back to its start after each ring, so the bridges between rings enclose nothing."""
    parts, shape_of_part = shapely.get_parts(shapely.orient_polygons(shapes), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    xs, ys = ([list[float]() for _ in shapes] for _ in "xy")
    ends = np.searchsorted(ring, np.arange(len(rings) + 1)).tolist()
    for paths, values in zip((xs, ys), points.round(digits).T.tolist(), strict=True):
        for k, shape in enumerate(shape_of_part[part_of_ring].tolist()):
            paths[shape] += values[ends[k] : ends[k + 1]] + paths[shape][:1]
    return {"xs": xs, "ys": ys}


def _tips(design: DesignResult) -> dict[str, Any]:
    """What hovering shows of each unit."""
    table = design.tables["units"]
    tips = {"unit": list(map(str, table["unit"].tolist()))}
    if not all(re.fullmatch(r"(unit |feature )?\d+", name) for name in table["name"].tolist()):
        tips["name"] = table["name"].tolist()
    for name in filter(table.__contains__, ("cost", "marginal_value")):
        digits = 6 if name == "cost" else 3
        values = table[name].tolist()
        tips[name.replace("_", " ")] = [rounded(x, digits) if x == x else "none" for x in values]
    if "role_in_plan" in table:
        tips["in the plan"] = [role or "not chosen" for role in table["role_in_plan"].tolist()]
    if "year" in table:
        tips["year"] = [f"{x:.10g}" if x == x else "none" for x in table["year"].tolist()]
    if (leaders := leaders_of(design)) and (count := len(leaders.designs)) > 1:
        held = Counter(unit for cells in leaders.designs for unit in cells)
        tips["in the leaders"] = [f"{held[unit]} of {count}" for unit in table["unit"].tolist()]
    return tips


def _shades(values: Array, norm: Normalize) -> Array:
    """Each value's place in a palette, whose last place is for no value."""
    places = np.clip(np.ma.filled(norm(np.nan_to_num(values)), 0) * _SHADES, 0, _SHADES - 1)
    return np.where(np.isnan(values), _SHADES, places).astype(np.uint8)


def _shading(title: str, name: str, scale: str, norm: Normalize, frames: list[str]) -> Shading:
    colours = [to_hex(colour) for colour in colormaps[scale](np.linspace(0, 1, 17))]
    ticks = [rounded(float(x), 2) for x in norm.inverse(np.linspace(0, 1, 5))]
    return Shading(title, name, colours, ticks, frames)


def _png(values: Array, scale: str, norm: Normalize) -> str:
    """The first row is at the bottom, and NaN is transparent."""
    image = Image.fromarray(_shades(values, norm)[::-1])
    image.putpalette(colormaps[scale](np.linspace(0, 1, _SHADES + 1), bytes=True)[:, :3].tobytes())
    image.save(file := io.BytesIO(), "png", transparency=_SHADES)
    return png_address(file.getvalue())


def _lay(plot: Any, picture: str, bounds: Sequence[float], name: str) -> None:
    left, bottom, right, top = bounds
    place = {"x": left, "y": top, "w": right - left, "h": top - bottom}
    source = models.ColumnDataSource({"url": [picture]})
    plot.image_url("url", source=source, **place, name=name, visible=False)


def _unit_of_pixel(shapes: Array, habitat: Shape) -> Array:
    """Over the habitat's bounding box, with −1 where there is no unit."""
    low, high = np.reshape(habitat.bounds, (2, 2))
    counts = np.ceil(_PIXELS * (high - low) / (high - low).max()).astype(int)
    x, y = (low[k] + (high - low)[k] * (np.arange(counts[k]) + 0.5) / counts[k] for k in (0, 1))
    pixels = shapely.points(*np.meshgrid(x, y))
    unit, pixel = shapely.STRtree(pixels.ravel()).query(shapes, "intersects")
    found = np.full(pixels.shape, -1)
    found.flat[pixel] = unit
    return found


def _priorities(plot: Any, units: Any, name: str, values: Array) -> Shading:
    scale, norm = plans.priority_scale(values)
    palette = [*map(to_hex, colormaps[scale](np.linspace(0, 1, _SHADES))), "#00000000"]
    units.data[f"shade of {name}"] = _shades(values, norm)
    mapper = models.LinearColorMapper(palette=palette, low=-0.5, high=_SHADES + 0.5)
    colour = {"field": f"shade of {name}", "transform": mapper}
    look = {"fill_color": colour, "line_color": None, "visible": False}
    plot.patches("xs", "ys", source=units, name=name, **look)
    return _shading(f"priority: {name.replace('_', ' ')}", name, scale, norm, [])


def _densities(plot: Any, run: FieldResult, most: int) -> tuple[list[Shading], list[str]]:
    """The first saves, where most happens, and then ever fewer."""
    painter, times, shadings = Painter(run, _PIXELS), run.fields.times, []
    spaced = np.linspace(0, 1, most) ** 2 * max(len(times) - most, 0) + np.arange(most)
    frames = np.unique(np.minimum(spaced.round().astype(int), len(times) - 1))
    left, right, bottom, top = painter.extent
    for s, species in enumerate(painter.species):
        scale, norm = painter.scale(s)
        pictures = [_png(painter.picture(frame, s), scale, norm) for frame in frames]
        _lay(plot, pictures[-1], (left, bottom, right, top), f"species {s}")
        shadings.append(_shading(f"{species} density", f"species {s}", scale, norm, pictures))
    return shadings, [moment(time, times[0]) for time in times[frames]]


def _as_script(data: dict[str, Any]) -> str:
    """Bokeh numbers its objects through the life of the process. They are numbered afresh, so that
    the same study gives the same file."""
    numbers = defaultdict[str, int](itertools.count().__next__)
    text = json.dumps(data, separators=(",", ":"))
    text = re.sub(r'(?<=[{,]"id":")[\w-]+', lambda found: f"p{numbers[found[0]]}", text)
    return text.replace("<", "\\u003c")
