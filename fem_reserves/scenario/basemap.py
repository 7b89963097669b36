"""The habitat that a scenario describes, and the maps laid over it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_reserves.geometry.barriers import SLACK
from fem_reserves.geometry.blocks import Blocks, stretched
from fem_reserves.geometry.coast import fitted_outline
from fem_reserves.geometry.grazing import Followed
from fem_reserves.geometry.jumps import lines_of
from fem_reserves.geometry.layout import Layout, Shape, lattice_in, polygons_of, repaired
from fem_reserves.geometry.meshing import Resolution, estimate_nodes
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.raster import Raster
from fem_reserves.geometry.resistance import Diffusivity
from fem_reserves.geometry.simplifying import ring_by_ring
from fem_reserves.model.description import Field, Smooth
from fem_reserves.readers.coordinates import NEEDS_COORDINATES, coordinates
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.maps import Reading, read_raster
from fem_reserves.readers.matrix import matrix_in, refuse_coordinates
from fem_reserves.readers.mesh_file import read_mesh
from fem_reserves.readers.netcdf_file import is_netcdf
from fem_reserves.readers.outlines import read_features, read_habitat
from fem_reserves.readers.points import scattered
from fem_reserves.readers.raster_file import is_raster
from fem_reserves.readers.table_file import read_table
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, about, counted, for_the_record, note, waiting
from fem_reserves.scenario.currents import Currents
from fem_reserves.scenario.event_keys import PlaceSection
from fem_reserves.scenario.flux_keys import flux_key
from fem_reserves.scenario.formula_maps import Computed, Coordinate, as_field
from fem_reserves.scenario.quantities import conversion
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.series import Frames
from fem_reserves.scenario.species_keys import COORDINATES
from fem_reserves.scenario.values import (
    ANY_SIGN,
    NOT_NEGATIVE,
    POSITIVE,
    MapFile,
    SeriesKeys,
    allowed,
)

_PROBES = 256


@dataclass(frozen=True)
class _Within:
    shape: Shape

    def __call__(self, points: Array) -> Array:
        return np.asarray(shapely.intersects_xy(prepared(self.shape), *points.T), dtype=float)


class Basemap:
    """`raw` is the habitat as given, and `habitat` as meshed. `blocks` is None on an outline."""

    def __init__(self, scenario: Scenario) -> None:
        land, mesh = scenario.landscape, scenario.mesh
        self.declared, self._nodata, self._time_unit = land.crs, land.nodata, scenario.time.unit
        self._open = land.open_boundary
        self.mesh_file = read_mesh(mesh.file) if mesh.file else None
        self.blocks: Blocks | None = Blocks(land.blocks, land.block_size, land.width)
        self.raw, self.projection = self.blocks.square, None
        if land.habitat is not None:
            source = VectorSource(
                "landscape.habitat", land.habitat, land.habitat_layer, land.habitat_filter
            )
            self.blocks = None
            self.raw, self.projection = read_habitat(source, land.crs)
        elif self.mesh_file and not self._covers(self.mesh_file.outline, 1e-9):
            self.blocks, self.raw = None, self.mesh_file.outline

        size = mesh.size or float(f"{np.sqrt(self.raw.area) / 50:.3g}")
        given = self.mesh_file.mesh if self.mesh_file else None
        if self.mesh_file:
            if not self._covers(self.mesh_file.outline, 0.05):
                raise InputError(
                    "mesh.file is not a mesh of landscape.habitat in its local km. Remove one."
                )
            if self.blocks and land.blocks * land.block_size > land.width * (1 + 1e-9):
                raise InputError("landscape.blocks × landscape.block_size exceeds landscape.width.")
            size = mesh.size or float(np.sqrt(self.mesh_file.mesh.areas.mean() * 4 / np.sqrt(3)))
        else:
            estimate_nodes(Layout(ring_by_ring(np.array([self.raw]), size)[0]), Resolution(size))
        self.resolution = Resolution(
            size, mesh.fence_size, mesh.corner_size, given, automatic=mesh.is_automatic
        )
        self.snap = min(size, float(np.sqrt(self.raw.area)) / 10) / 8
        """Lines that are nearer than this become one."""
        self.rough = False
        """Whether a field that was made so far varies within triangles."""
        self._period = land.width if land.boundary == "periodic" else None
        self._outlines: dict[float, Shape] = {}
        self._barred: dict[str, Diffusivity] = {}
        self._followed: dict[str, Raster] = {}
        """The model's rasters, whose jumps an automatic mesh follows."""
        self._maps: dict[tuple[Any, ...], Raster] = {}
        self.series: dict[tuple[SeriesKeys, str], Frames] = {}
        self.places: dict[PlaceSection, Shape] = {}
        """Those of events. These two are kept, so that a varied scenario reads no file again."""
        self.currents = Currents(self.raw, self.projection, self.declared)

    def outline(self, snap: float) -> Shape:
        """The habitat, with no detail under this length."""
        if self.mesh_file or self.blocks:
            return self.mesh_file.outline if self.mesh_file else self.raw
        if snap not in self._outlines:
            with waiting("Fitting the coast to the mesh"):
                fitted = fitted_outline(self.raw, snap)
            if not self._outlines:
                note_simplified("The habitat", self.raw, fitted)
            self._outlines[snap] = fitted
        return self._outlines[snap]

    @property
    def fallback_crs(self) -> str | None:
        """The coordinate system of a file that states none."""
        return self.declared if self.projection else "planar"

    @property
    def habitat(self) -> Shape:
        return self.outline(self.snap)

    def layout_on(self, habitat: Shape) -> Layout:
        patches = self.blocks.patches() if self.blocks else ()
        layout, maps = Layout(habitat, patches=patches, period=self._period), self._barred.values()
        pixels = [one.pixel for one in maps]
        if maps:
            layout = replace(layout, barriers=shapely.union_all([x.barriers.strips for x in maps]))
        if not self._jumps.is_empty:
            layout = replace(layout, jumps=self._jumps)
            pixels += [self.resolution.size, *(one.pixel for one in self._followed.values())]
        return replace(layout, barrier_slack=SLACK * min(pixels, default=0.0))

    @cached_property
    def _jumps(self) -> Shape:
        rasters = dict.fromkeys(self._followed.values())
        first = [one.jumps for one in rasters if isinstance(one, Diffusivity)]
        others = (one for one in rasters if not isinstance(one, Diffusivity))
        return lines_of(first, others, self.resolution.size, self.raw)

    def _follows(self, key: str) -> bool:
        return self.resolution.automatic and not key.startswith("design")

    def _follow(self, field: Field, key: str) -> None:
        if isinstance(field, Computed):
            for name, one in field.inputs.items():
                self._follow(one, f"{key}: {name}")
        elif isinstance(field, Raster) and self._follows(key) and key not in self._followed:
            self._followed[key] = field
            vars(self).pop("_jumps", None)

    @cached_property
    def layout(self) -> Layout:
        return self.layout_on(self.habitat)

    def _covers(self, outline: Any, tolerance: float) -> bool:
        return bool(outline.symmetric_difference(self.raw).area <= tolerance * self.raw.area)

    def field(
        self,
        value: Any,
        key: str,
        region: Shape = None,
    ) -> Field:
        """The field that a number, a table of rows or a file stands for. A file must cover the
        habitat, or else the `region`."""
        if isinstance(value, float):
            return value
        fill = self._nodata if key.endswith("initial") and not key.startswith("param") else None
        return self.adopted(_within_bound(self._map(value, key, fill, region), value, key), key)

    def of_formula(self, formula: Computed, key: str, inside: bool, region: Shape = None) -> Field:
        bound, maps = bound_of(key), any(map(callable, formula.inputs.values()))
        if key.endswith(".capacity") and not (maps or key.startswith("parameters.")):
            bound = POSITIVE  # Only a map may mark unsuitable ground with 0.
        name = f"{key} (in the reserves)" if inside else key
        return self.adopted(as_field(formula, name, bound, region or self.raw), key)

    def plain(self, value: Any, key: str, region: Shape = None) -> Field:
        """A parameter's number or map, as a formula reads it."""
        return value if isinstance(value, float) else self._map(value, key, None, region)

    def frame(self, source: MapFile, key: str) -> Raster:
        """One map of a series. It is not kept."""
        with for_the_record("band-read"):
            found = self._fresh(self._in_our_units(source, key), key, None, self.raw)
        return _within_bound(found, source, key)

    def adopted(self, field: Field, key: str, when: str = "") -> Field:
        """A key's field, of which the mesh is to take account. One that changes has several."""
        if isinstance(field, float | Smooth):
            return field
        raster = field if isinstance(field, Raster) else None
        by_block = (
            raster and self.blocks and not self.mesh_file and self.blocks.aligned_with(raster)
        )
        self.rough |= not (by_block or key.startswith("design"))
        if raster and key.endswith("diffusivity") and not (by_block or key.startswith("param")):
            return self.diffusivity(raster, key, when)
        self._follow(field, key + when)
        return field

    @property
    def resistance(self) -> Callable[[Field], Field]:
        """Makes a raster's barriers count by their resistance, so that they are not averaged
        away."""
        return partial(_resisting, self.resolution.size, self.raw, self.resolution.automatic)

    @cached_property
    def probes(self) -> Array:
        """A few points spread over the habitat."""
        return lattice_in(self.raw, _PROBES)

    @cached_property
    def openness(self) -> Field:
        """1 where the habitat's outline is open, and 0 where it is a wall."""
        given, key = self._open, "landscape.open_boundary"
        if not given or given == "all":
            return float(given == "all")
        if isinstance(given, Path):
            # Such polygons may well lie beside the habitat, and only touch its outline.
            near = self.raw.buffer(self.snap)
            source = VectorSource(key, given)
            features = read_features(source, self.declared, near, self.projection, clipped=False)
            shapes = [feature.shape for feature in features]
        else:
            shapes = [repaired(shapely.Polygon(corners)) for corners in given]
        cover = shapely.union_all(shapes).buffer(1e-6 * self.snap, join_style="mitre")
        if not cover.intersection(self.habitat.boundary).length > 1e-3 * self.snap:
            raise InputError(
                f"{key} covers no part of the habitat's outline. Draw its polygons over the "
                'stretches that are open, or set it to "all".'
            )
        return _Within(cover)

    def coordinate(self, name: str, key: str) -> Smooth:
        """One of the `COORDINATES`, for the formula of this key."""
        in_degrees, axis = divmod(COORDINATES.index(name), 2)
        if self.projection is None and in_degrees:
            raise InputError(f"{key} uses {name}, but the landscape is planar. Use x and y.")
        if self.projection and in_degrees:
            return Smooth(partial(self.projection.degrees, axis))
        if self.projection:
            low, high = self.raw.bounds[axis::2]
            note(
                f"In formulas, {name} is in km from the habitat's centre, and runs from {low:.4g} "
                f"to {high:.4g}. lon and lat are in degrees.",
                Severity.INPUT,
                code="local-coordinate",
                subject=name,
            )
        return Smooth(Coordinate(axis))

    def mask(self, value: Path | MapFile, key: str, region: Shape = None) -> Raster:
        """1 where a map is above 0, and 0 elsewhere and where it has no data."""
        field = self._map(value, key, 0.0, region)
        marks = field.values[field.values > 0]
        if len(marks) and marks.min() < marks.max() and not getattr(value, "offset", 0):
            file = (value.file if isinstance(value, MapFile) else value).name
            text = (
                f"{key}: {file} has values from {marks.min():g} to {marks.max():g}, and all above "
                f'0 would count. For those above 0.8, write {{ file = "{file}", offset = -0.8 }}.'
            )
            if key == "design.rivals" and (marks % 1 > 0).mean() > 0.5:
                raise InputError(f"{text} A ranking, such as Zonation's, is no solution.")
            note(
                text,
                Severity.WARNING if key == "design.rivals" else Severity.INPUT,
                code="graded-mask",
                subject=f"{key}: {file}",
            )
        return field.holding((field.values > 0).astype(float))

    def diffusivity(self, field: Raster, key: str, when: str = "") -> Diffusivity:
        """A raster as a map of diffusivity, whose barriers the mesh is to follow."""
        own = self.resolution
        found = Diffusivity(
            field.values, field.place, field.pixel, own.size, self.raw, own.automatic
        )
        self._follow(found, key + when)
        if not self.mesh_file and not found.barriers.strips.is_empty:
            self._barred.setdefault(key + when, found)
        if not own.automatic and (size := found.resolving_size()):
            note(
                f"{key} has corridors, or gaps in barriers, that are narrower than the triangles. "
                "This mesh narrows or closes them, so too few animals will pass. To keep them "
                f"open, set mesh.size = {size:.2g}.",
                code="narrow-corridors",
                subject=key,
            )
        return found

    def _map(self, value: Any, key: str, fill: float | None, region: Shape) -> Raster:
        region = region or self.raw
        if not isinstance(value, Path | MapFile):
            value = tuple(map(tuple, value))
        else:
            value = self._in_our_units(value, key)
        if (name := (value, fill, region.area, self._follows(key))) not in self._maps:
            self._maps[name] = self._fresh(value, key, fill, region)
        return self._maps[name]

    def _fresh(self, value: Any, key: str, fill: float | None, region: Shape) -> Raster:
        try:
            with waiting(f"Reading {key}"), about(key):
                found = self._read(value, fill, region)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
        if self._follows(key):
            return Followed(found.values, found.place, found.pixel, self.resolution.size)
        return found

    def _in_our_units(self, given: Path | MapFile, key: str) -> Path | MapFile:
        source = given if isinstance(given, MapFile) else MapFile(file=given)
        unit = source.unit
        if key.endswith((".current.east", ".current.north")):
            unit = source.unit or self._stated_unit(source, key)
        elif source.axes and not key.startswith("parameters."):
            text = f"{key}: axes has no effect, since this is no current."
            note(text, code="axes-ignored", subject=key)
        if unit is None:
            return given
        factor, name = conversion(key.split("."), unit, self._time_unit)
        note(
            f"{key}: {source.file.name} is in {unit}, and 1 of that is {factor:.4g} in {name}.",
            Severity.INPUT,
            code="unit-converted",
            subject=key,
        )
        scaled = {"scale": source.scale * factor, "offset": source.offset * factor}
        return source.model_copy(update=scaled)

    def _stated_unit(self, source: MapFile, key: str) -> str | None:
        """The unit that a current's file states."""
        file, stated = source.file.name, self.currents.component(source, key).unit
        if stated is None:
            note(
                f"{key}: {file} states no unit, so its values are taken to be in the scenario's "
                'own. If they are not, add one, such as unit = "m/s".',
                code="current-without-unit",
                subject=key,
            )
            return None
        try:
            conversion(key.split("."), stated, self._time_unit)
        except InputError as error:
            raise InputError(
                f'{error} {file} states that unit. To overrule it, add one, such as unit = "m/s".'
            ) from error
        return stated

    def _read(self, value: Any, fill: float | None, region: Shape) -> Raster:
        if not isinstance(value, Path | MapFile):
            return self._tiles(np.array(value), "the table")
        source = value if isinstance(value, MapFile) else MapFile(file=value)
        reading = Reading(**{name: getattr(source, name) for name in Reading._fields})
        path, raster = source.file, is_raster(source.file)
        shapes = (".gpkg", ".shp", ".geojson", ".fgb", ".kml", ".kmz")
        if path.suffix.lower() == ".zip":
            raise InputError(f"{path.name} is an archive. Unzip it, and name its raster or table.")
        if not raster and path.suffix.lower() in shapes:
            raise InputError(
                f"{path.name} holds shapes, where a raster or a table is needed. Rasterise it; or, "
                "for costs and locks, give the units an attribute."
            )
        layered = is_netcdf(path) or path.suffix.lower() == ".gpkg"
        used = ["column"]
        if raster:
            used = ["band", "variable"] if layered else ["band"]
        for name in ("band", "variable", "column"):
            if getattr(source, name) is not None and name not in used:
                raise InputError(f"{path.name} has no {name} to choose. Use {' or '.join(used)}.")
        if raster:
            return read_raster(path, reading, region, self.projection, self.declared, fill)
        if source.fill is not None:
            raise InputError(f"{path.name} is a table, and has no pixels to fill. Remove fill.")
        if source.axes == "grid":
            raise InputError(f"{path.name} is a table, and has no grid. Remove axes.")
        wanted, needs = ([source.column], NEEDS_COORDINATES) if source.column else ([], "")
        if (given := read_table(path, coordinates, wanted, needs)).headings:
            return scattered(given, source.column, reading, region, self.projection)
        table = matrix_in(given, self.blocks.count if self.blocks else None)
        if reading.missing(table).any():
            raise InputError(f"{path} has cells without data. A matrix needs a value in each.")
        reading.refuse_markers(table, path)
        if not self.blocks:
            refuse_coordinates(table, path, region, self.projection)
            note(
                f"{path.name}: laid its {counted(len(table), 'row')} over the habitat's "
                "bounding box.",
                Severity.INPUT,
                code="matrix-stretched",
                subject=path.name,
            )
        return self._tiles(reading.scaled(table), str(path))

    def _tiles(self, values: Array, name: str) -> Raster:
        if self.blocks is None:
            return stretched(values, self.raw)
        count = self.blocks.count
        if values.shape != (count, count):
            raise InputError(
                f"{name} has {values.shape[0]} rows and {values.shape[1]} columns, but the "
                f"landscape has {count} × {count} blocks. Give one value per block, or set "
                "landscape.blocks and landscape.block_size."
            )
        return self.blocks.tiles(values)


def _within_bound(field: Raster, value: Any, key: str) -> Raster:
    if not allowed(least := field.values.min(), bound := bound_of(key)):
        raise InputError(
            f"{key}: {getattr(value, 'file', value)} gives {least:g}, but its values must be "
            f"{bound or 'finite'}. If that marks missing data, declare it as the map's nodata."
        )
    return field


def _resisting(size: float, habitat: Shape, automatic: bool, field: Field) -> Field:
    if not isinstance(field, Raster):
        return field
    return Diffusivity(field.values, field.place, field.pixel, size, habitat, automatic)


def bound_of(key: str) -> str:
    if declared := flux_key(key):
        return declared.bound
    if key.startswith("parameters."):
        return ANY_SIGN
    moves = key.endswith("diffusivity") and not key.startswith("species.")
    return POSITIVE if moves else NOT_NEGATIVE


def note_simplified(what: str, before: Shape, after: Shape) -> None:
    if np.allclose([before.area, before.length], [after.area, after.length], rtol=1e-9, atol=0):
        return
    old, new = (polygons_of(shape) for shape in (before, after))
    holes = [sum(len(part.interiors) for part in parts) for parts in (old, new)]
    note(
        f"{what}: simplified to suit the mesh, from {shapely.get_num_coordinates(before):,} "
        f"vertices, {counted(len(old), 'part')} and {counted(holes[0], 'hole')} to "
        f"{shapely.get_num_coordinates(after):,}, {len(new)} and {holes[1]}. The area changed by "
        f"{after.area / before.area - 1:+z.2%} and the perimeter by "
        f"{after.length / before.length - 1:+z.1%}. A smaller mesh.size keeps more.",
        Severity.INPUT,
        code="simplified",
        subject=what,
    )
