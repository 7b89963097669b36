"""Reserves that a scenario draws, reads from a file, or names in a mesh."""

from dataclasses import replace

import shapely

from fem_reserves.errors import InputError
from fem_reserves.feedback import listing, note
from fem_reserves.geometry.layout import Feature, Layout, Shape, disc_polygon, extent_of, repaired
from fem_reserves.geometry.simplify import fit_shapes
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.outlines import read_features
from fem_reserves.scenario.ground import Ground
from fem_reserves.scenario.schema import DesignSection


def drawn_reserves(design: DesignSection, ground: Ground) -> Layout:
    """The habitat with the design's discs, polygons, file and mesh groups reserved."""
    drawn, layout = [], ground.layout
    extent = extent_of(ground.habitat)
    side = min(ground.resolution.size, ground.resolution.fence_size or extent)
    for index, disc in enumerate(design.discs or ()):
        if not 1e-5 <= disc[2] / extent <= 100:
            raise InputError(
                f"design.discs[{index}] has radius {disc[2]:g}; on this habitat it must lie "
                f"between {1e-5 * extent:g} and {100 * extent:g}."
            )
        shape = disc_polygon(disc, side, [ground.habitat, *layout.patches])
        drawn.append(_on_habitat(f"disc {index}", shape, f"design.discs[{index}]", ground))
    for index, corners in enumerate(design.polygons or ()):
        key, shape = f"design.polygons[{index}]", shapely.Polygon(corners)
        if not shape.is_valid:
            reason = shapely.is_valid_reason(shape)
            raise InputError(f"{key} is no simple polygon ({reason}). List its corners in order.")
        drawn.append(_on_habitat(f"polygon {index}", shape, key, ground))
    if ground.mesh_file:
        drawn += map(ground.mesh_file.group, design.groups or ())
    shapes = [layout.protected, *(feature.shape for feature in drawn)]
    if design.reserves is not None:
        source = VectorSource(
            "design.reserves",
            design.reserves,
            design.reserves_layer,
            design.reserves_filter,
            design.name_field,
        )
        features, shape = _from_file(source, ground)
        drawn += features
        shapes.append(shape)
    return replace(
        layout,
        protected=repaired(shapely.union_all(shapes)),
        reserves=tuple(drawn),
        discs=design.discs or (),
    )


def _on_habitat(name: str, shape: Shape, key: str, ground: Ground) -> Feature:
    clipped = repaired(shape.intersection(ground.habitat))
    if clipped.is_empty:
        left, bottom, right, top = ground.habitat.bounds
        raise InputError(
            f"{key} lies wholly outside the habitat, which has x from {left:.4g} to {right:.4g} "
            f"and y from {bottom:.4g} to {top:.4g}."
        )
    if clipped.area < (1 - 1e-9) * shape.area:
        note(f"{key}: clipped to the habitat, which cut off {1 - clipped.area / shape.area:.1%}.")
    return Feature(name, clipped)


def _from_file(source: VectorSource, ground: Ground) -> tuple[list[Feature], Shape]:
    features = read_features(source, ground.declared, ground.raw, ground.projection)
    features = [feature for feature in features if not feature.shape.is_empty]
    shapes = [feature.shape for feature in features]
    overlaps = [
        f"{features[i].name} and {features[j].name}"
        for i, j in shapely.STRtree(shapes).query(shapes, "intersects").T
        if i < j and shapes[i].intersection(shapes[j]).area > 1e-9 * shapes[i].area
    ]
    if overlaps:
        note(f"{source}: merged {len(overlaps)} overlapping pairs: {listing(overlaps)}.")
    merged, size = shapely.union_all(shapes), ground.resolution.size
    (fitted,) = fit_shapes([merged], ground.raw, ground.habitat, size, "The reserves")
    if fitted.is_empty:
        raise InputError(f"{source}: every reserve is too small to mesh. Lower mesh.size.")
    lost = []
    for feature in features:
        on_land = feature.shape.intersection(ground.raw)
        kept = on_land.intersection(fitted).area / on_land.area
        if kept < 0.9:
            lost.append(f"{feature.name} ({kept:.0%} kept of {on_land.area:.3g})")
    if lost:
        note(f"{source}: too small or thin for this mesh, in part or whole: {listing(lost)}.")
    return features, fitted
