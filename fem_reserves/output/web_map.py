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
from fem_reserves.output import places, views
from fem_reserves.output.figures import plans
from fem_reserves.output.figures.simulation import Painter
from fem_reserves.output.figures.style import png_address
from fem_reserves.output.figures.targets import IRREPLACEABILITY
from fem_reserves.output.leaders import leaders_of
from fem_reserves.output.phrases import moment, rounded
from fem_reserves.output.results import DesignResult, FieldResult
from fem_reserves.runtime.arrays import Array

_PIXELS, _SHADES = 420, 128
_OUTLINED = 2_500
"""More units than this are drawn without their edges, and as a picture while the map moves."""
_ROLES = {
    "": "not chosen",
    "added": "chosen",
    "existing": "reserved already",
    "locked out": "locked out",
}


class Shading(NamedTuple):
    """A layer that colours the whole map: a Bokeh `renderer`, by its name, and its legend. A
    density has a picture for each time in `frames`."""

    title: str
    renderer: str
    colours: list[str]
    ticks: list[str]
    frames: list[str]


class WebMap(NamedTuple):
    """`overlays` has the colour of each layer of the plan, and `aspect` is the map's width over its
    height. `data` is JSON that is safe in a script, and `library` is Bokeh's own script."""

    overlays: dict[str, str]
    shadings: list[Shading]
    times: list[str]
    aspect: float
    data: str
    library: str


def web_map(
    design: DesignResult, run: FieldResult | None, frames: int, recommended: bool
) -> WebMap:
    """With the densities of the `run` at so many times. No text of the user's goes to Bokeh but
    the units' names, as data."""
    habitat, table = views.shape_of(design, "habitat"), design.tables["units"]
    digits, lines = 5 - int(np.log10(extent_of(habitat))), places.graticule(design, habitat.bounds)
    plot = _plot(habitat, bool(lines), digits)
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
    if "irreplaceability" in table:
        shadings.append(_priorities(plot, units, "irreplaceability", table["irreplaceability"]))
    overlays: dict[str, str] = {}
    for name, (shape, colour) in plans.layers_of(design).items():
        if not shape.is_empty and (recommended or not name.startswith("to ")):
            _draw(plot, shape, digits, name=f"overlay {len(overlays)}", color=colour, line_width=2)
            overlays[name] = colour
    chosen = table.get("role_in_plan", np.full(len(shapes), "")) == "added"
    edged = shapely.get_parts(shapes[chosen | (sketch is None)])
    rings = _outlines(shapely.polygons(shapely.get_rings(edged)), digits)
    plot.multi_line(**rings, color="white", line_width=0.8, line_alpha=0.8)
    _add_degrees(plot, lines)
    lit = {"fill_color": "#ffe600", "fill_alpha": 0.6, "line_color": "black", "line_width": 2}
    plot.patches("xs", "ys", source={"xs": [], "ys": []}, name="lit", **lit)
    look = {"text_align": "center", "text_baseline": "middle", "text_font_size": "10px"}
    labels = {name: list[Any]() for name in ("x", "y", "text", "style")}
    plot.text(source=labels, name="ids", text_color="black", text_font_style="style", **look)
    if recommended and len(sites := design._arrays.get("sites", ())):
        star = {"marker": "star", "size": 18, "fill_color": "white", "line_color": "black"}
        plot.scatter(*np.transpose(sites), name=f"overlay {len(overlays)}", **star)
        overlays["release"] = "black"
    unseen = plot.patches("xs", "ys", source=units, fill_color=None, line_color=None, name="units")
    rows = [(name, f"@{{{name}}}") for name in tips]
    plot.add_tools(models.HoverTool(renderers=[unseen], tooltips=rows, point_policy="follow_mouse"))
    data: dict[str, Any] = {"plot": json_item(plot)["doc"], "times": times, "tips": list(tips)}
    data |= {"crowded": sketch is not None, "bounds": habitat.bounds, "km": bool(lines)}
    spots = np.column_stack([places.label_points(shapes), np.sqrt(shapely.area(shapes)), chosen])
    data["spots"] = np.nan_to_num(spots).round(digits).T.tolist()
    data["frames"] = {one.renderer: one.frames for one in shadings}
    library = Resources(mode="inline", components=["bokeh"], log_level="warn").render_js()
    left, bottom, right, top = habitat.bounds
    aspect = round(float(np.clip((right - left) / (top - bottom), 1.0, 1.7)), 2)
    return WebMap(overlays, shadings, times, aspect, _as_script(data), library)


def _plot(habitat: Shape, on_earth: bool, digits: int) -> Any:
    """The script sets its ranges. The wheel alone scrolls the page."""
    left, bottom, right, top = habitat.bounds
    zoom = models.WheelZoomTool(zoom_on_axis=False, modifiers={"ctrl": True})
    plot: Any = figure(
        name="map",
        tools=["pan", zoom],
        active_scroll=zoom,
        toolbar_location=None,
        sizing_mode="stretch_both",
        x_range=models.Range1d(start=left, end=right),
        y_range=models.Range1d(start=bottom, end=top),
        lod_threshold=None,  # Otherwise nine units in ten would vanish while the map moves.
    )
    plot.grid.visible, plot.axis.visible = False, not on_earth
    plot.axis.formatter.use_scientific = False
    _draw(plot, habitat, digits, fill_color=plans.LAND, line_color="#555")
    return plot


def _add_degrees(plot: Any, lines: list[list[tuple[str, Array]]]) -> None:
    for own, align, baseline in zip(lines, ("center", "right"), ("top", "middle"), strict=False):
        xs, ys = ([line[:, k].tolist() for _, line in own] for k in (0, 1))
        plot.multi_line(xs, ys, color="#777", line_width=0.5, line_alpha=0.6)
        ends = [[x[0] for x in along] for along in (xs, ys)]
        look = {"text_font_size": "11px", "text_align": align, "text_baseline": baseline}
        plot.text(*ends, [text for text, _ in own], text_color="#444", **look)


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
    roles = table.get("role_in_plan", np.full(len(tips["unit"]), "")).tolist()
    if "role_in_plan" in table:
        tips["in the plan"] = [_ROLES[role] for role in roles]
    for name in filter(table.__contains__, ("cost", "marginal_value", "irreplaceability")):
        digits, values = 4 if name == "cost" else 3, zip(table[name].tolist(), roles, strict=True)
        tips[name.replace("_", " ")] = [
            rounded(x, digits) if x == x and role != "existing" else "–" for x, role in values
        ]
    if "lon" in (at := places.positions(design, places.label_points(views.unit_shapes(design)))):
        pairs = np.nan_to_num(np.column_stack([at["lon"], at["lat"]]), posinf=0).tolist()
        tips["place"] = [
            f"{places.in_degrees(y, 1, 3)} {places.in_degrees(x, 0, 3)}" for x, y in pairs
        ]
    if "year" in table:
        tips["year"] = [f"{x:.10g}" if x == x else "–" for x in table["year"].tolist()]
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
    scale, norm = IRREPLACEABILITY if name == "irreplaceability" else plans.priority_scale(values)
    palette = [*map(to_hex, colormaps[scale](np.linspace(0, 1, _SHADES))), "#00000000"]
    units.data[f"shade of {name}"] = _shades(values, norm)
    mapper = models.LinearColorMapper(palette=palette, low=-0.5, high=_SHADES + 0.5)
    colour = {"field": f"shade of {name}", "transform": mapper}
    look = {"fill_color": colour, "line_color": None, "visible": False}
    plot.patches("xs", "ys", source=units, name=name, **look)
    found = _shading(name.replace("_", " "), name, scale, norm, [])
    found.ticks[0] += " or less" * bool((values < norm.vmin).any())
    found.ticks[-1] += " or more" * bool((values > norm.vmax).any())
    return found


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
