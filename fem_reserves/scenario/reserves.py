"""Reserves that a scenario draws, reads from a file, or names in a mesh."""

from dataclasses import dataclass, field

import shapely

from fem_reserves.geometry.layout import Disc, Feature, Shape, disc_polygon, extent_of, repaired
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.outlines import read_features
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, listing, note
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.design_keys import DesignSection


@dataclass(frozen=True, eq=False)
class Reserves:
    """`features` are the `drawn` ones, and then those of `source`, whose union is `mapped`."""

    features: tuple[Feature, ...] = ()
    drawn: tuple[Feature, ...] = ()
    discs: tuple[Disc, ...] = ()
    source: VectorSource | None = None
    mapped: Shape = field(default_factory=shapely.Polygon)


def read_reserves(design: DesignSection, basemap: Basemap) -> Reserves:
    """The design's discs, polygons, mesh groups and file."""
    drawn, discs = _drawn(design, basemap), design.discs or ()
    if design.reserves is None:
        return Reserves(drawn, drawn, discs)
    chosen = (design.reserves, design.reserves_layer, design.reserves_filter, design.name_field)
    source = VectorSource("design.reserves", *chosen)
    features = _from_file(source, basemap)
    mapped = shapely.union_all([feature.shape for feature in features])
    return Reserves((*drawn, *features), drawn, discs, source, mapped)


def _drawn(design: DesignSection, basemap: Basemap) -> tuple[Feature, ...]:
    drawn = []
    extent = extent_of(basemap.raw)
    side = min(basemap.resolution.size, basemap.resolution.fence_size or extent)
    for index, disc in enumerate(design.discs or ()):
        if not 1e-5 <= disc[2] / extent <= 100:
            raise InputError(
                f"design.discs[{index}] has radius {disc[2]:g}; on this habitat it must lie "
                f"between {1e-5 * extent:g} and {100 * extent:g}."
            )
        shape = disc_polygon(disc, side, [basemap.habitat, *basemap.layout.patches])
        drawn.append(_on_habitat(f"disc {index}", shape, f"design.discs[{index}]", basemap))
    for index, corners in enumerate(design.polygons or ()):
        key, shape = f"design.polygons[{index}]", shapely.Polygon(corners)
        if not shape.is_valid:
            reason = shapely.is_valid_reason(shape)
            raise InputError(f"{key} is no simple polygon ({reason}). List its corners in order.")
        drawn.append(_on_habitat(f"polygon {index}", shape, key, basemap))
    if basemap.mesh_file:
        drawn += map(basemap.mesh_file.group, design.groups or ())
    return tuple(drawn)


def _on_habitat(name: str, shape: Shape, key: str, basemap: Basemap) -> Feature:
    clipped = repaired(shape.intersection(basemap.habitat))
    if clipped.is_empty:
        left, bottom, right, top = basemap.habitat.bounds
        raise InputError(
            f"{key} lies wholly outside the habitat, which has x from {left:.4g} to {right:.4g} "
            f"and y from {bottom:.4g} to {top:.4g}."
        )
    if clipped.area < (1 - 1e-9) * shape.area:
        note(
            f"{key}: clipped to the habitat, which cut off {1 - clipped.area / shape.area:.1%}.",
            Severity.INPUT,
            code="clipped",
            subject=key,
        )
    return Feature(name, shape)


def _from_file(source: VectorSource, basemap: Basemap) -> list[Feature]:
    features = read_features(source, basemap.declared, basemap.raw, basemap.projection)
    features = [feature for feature in features if not feature.shape.is_empty]
    shapes = [feature.shape for feature in features]
    overlaps = [
        f"{features[i].name} and {features[j].name}"
        for i, j in shapely.STRtree(shapes).query(shapes, "intersects").T
        if i < j and shapes[i].intersection(shapes[j]).area > 1e-9 * shapes[i].area
    ]
    if overlaps:
        note(
            f"{source}: merged {counted(len(overlaps), 'overlapping pair')}: {listing(overlaps)}.",
            Severity.INPUT,
            code="reserves-merged",
            subject=str(source),
        )
    return features
