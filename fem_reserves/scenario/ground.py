"""The habitat that a scenario describes, and the maps laid over it."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_reserves.arrays import Array
from fem_reserves.errors import InputError
from fem_reserves.feedback import note
from fem_reserves.geometry.blocks import Blocks, Tiles
from fem_reserves.geometry.layout import Layout
from fem_reserves.geometry.meshing import Resolution, estimate_nodes
from fem_reserves.geometry.simplify import simplify_habitat
from fem_reserves.model.species import Field
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.maps import Reading, read_raster, scattered
from fem_reserves.readers.mesh_file import read_mesh
from fem_reserves.readers.outlines import read_habitat
from fem_reserves.readers.raster_file import raster_driver
from fem_reserves.readers.table_file import PointTable, read_table
from fem_reserves.scenario.schema import Scenario
from fem_reserves.scenario.values import MapFile


class Ground:
    """`raw` is the habitat as given, and `habitat` as meshed. `blocks` is None on an outline."""

    def __init__(self, scenario: Scenario) -> None:
        land, mesh = scenario.landscape, scenario.mesh
        self.declared, self._nodata = land.crs, land.nodata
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
            self.habitat = self.mesh_file.outline
        else:
            estimate_nodes(Layout(self.raw.simplify(size)), Resolution(size))
            self.habitat = self.raw if self.blocks else simplify_habitat(self.raw, size)
        self.resolution = Resolution(size, mesh.fence_size, mesh.corner_size, given)
        self.layout = Layout(
            self.habitat,
            patches=self.blocks.patches() if self.blocks else (),
            period=land.width if land.boundary == "periodic" else None,
        )
        self.rough = False
        """Whether a field that was made so far varies within triangles."""

    def _covers(self, outline: Any, tolerance: float) -> bool:
        return bool(outline.symmetric_difference(self.raw).area <= tolerance * self.raw.area)

    def field(self, value: Any, key: str) -> Field:
        """The field that a number, a table of rows or a file stands for."""
        if isinstance(value, float):
            return value
        try:
            field, values = self._read(value, key)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
        positive = key.endswith("diffusivity")
        if values.min() < 0 or (positive and values.min() == 0):
            raise InputError(
                f"{key}: {getattr(value, 'file', value)} gives {values.min():g}, but its values "
                f"must be {'above' if positive else 'at least'} 0. If that marks missing data, "
                "declare it as the map's nodata."
            )
        self.rough |= not (isinstance(field, Tiles) and self.blocks and not self.mesh_file)
        return field

    def _read(self, value: Any, key: str) -> tuple[Field, Array]:
        if not isinstance(value, Path | MapFile):
            return self._tiles(np.array(value), "the table")
        source = value if isinstance(value, MapFile) else MapFile(file=value)
        reading = Reading(**{name: getattr(source, name) for name in Reading._fields})
        path, driver = source.file, raster_driver(source.file)
        used = {None: ["column"], "netCDF": ["band", "variable"]}.get(driver, ["band"])
        for name in ("band", "variable", "column"):
            if getattr(source, name) is not None and name not in used:
                raise InputError(f"{path.name} has no {name} to choose. Use {' or '.join(used)}.")
        if driver:
            fill = self._nodata if key.endswith("initial") else None
            return read_raster(path, reading, self.raw, self.projection, self.declared, fill)
        table = read_table(path, self.blocks.count if self.blocks else None, source.column)
        if isinstance(table, PointTable):
            return scattered(table, path, reading, self.raw, self.projection)
        if reading.missing(table).any():
            raise InputError(f"{path} has cells without data. A matrix needs a value in each.")
        reading.refuse_markers(table, path)
        if not self.blocks:
            note(f"{path.name}: its {len(table)} rows were laid over the habitat's bounding box.")
        return self._tiles(reading.scaled(table), str(path))

    def _tiles(self, values: Array, name: str) -> tuple[Field, Array]:
        if self.blocks is None:
            return Tiles.stretched(values, self.raw), values
        count = self.blocks.count
        if values.shape != (count, count):
            raise InputError(
                f"{name} has {values.shape[0]} rows and {values.shape[1]} columns, but the "
                f"landscape has {count} × {count} blocks. Give one value per block, or set "
                "landscape.blocks and landscape.block_size."
            )
        return self.blocks.tiles(values), values
