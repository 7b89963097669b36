"""The habitat, the reserves and the units as one map that suits the mesh, and what that changed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from fem_reserves.geometry.coverage import Coverage, cover
from fem_reserves.geometry.layout import Layout, Shape, areas_within, repaired
from fem_reserves.geometry.mesh import Mesh
from fem_reserves.geometry.outlines import Outlines, is_traced
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.true_areas import (
    CLOSE,
    TOLERANCE,
    affordable_snap,
    matched,
    with_coast,
    with_true_areas,
)
from fem_reserves.geometry.units import Units
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, counted, listing, note, waiting
from fem_reserves.scenario.basemap import Basemap, note_simplified
from fem_reserves.scenario.reserves import Reserves

_NO_UNITS = np.empty(0, dtype=object)
_SLIVER = 1.5
_LOSS, _UNIT_CHANGE = 0.005, 0.05
"""The map is drawn more finely if it loses this part of the reserves, or changes the area of over
one inland unit in a hundred by that part."""


def fitted_reserves(reserves: Reserves, basemap: Basemap) -> Layout:
    """The reserves, simplified for meshing. Those from a file are fitted to the coast, while discs,
    polygons and groups stay as they are."""
    snap = _snap(basemap, _NO_UNITS, basemap.snap)
    found = Coverage(basemap.outline(snap), reserves.mapped, _NO_UNITS)
    if not reserves.mapped.is_empty:
        found = _cover(basemap, reserves.mapped, _NO_UNITS, _NO_UNITS, snap)
        _note_losses(reserves, found, basemap)
    layout = _layout(basemap, reserves.mapped, _NO_UNITS, found)
    drawn = [feature.shape.intersection(layout.habitat) for feature in reserves.drawn]
    protected = repaired(shapely.union_all([found.protected, *drawn]))
    return replace(layout, protected=protected, reserves=reserves.features, discs=reserves.discs)


def fitted_units(
    units: Units, reserves: Reserves, basemap: Basemap, named: Sequence[int]
) -> tuple[Units, Layout]:
    """The units, and the layout of the reserves, with which they share every edge. A given mesh
    need follow only the outer edge of the `named` units."""
    if units.lattice is not None:
        return units, fitted_reserves(reserves, basemap)
    protected = shapely.union_all([reserves.mapped, *(one.shape for one in reserves.drawn)])
    snap = _snap(basemap, units.shapes, min(basemap.snap, units.spacing / 8))
    found = _cover(basemap, protected, units.shapes, units.offcuts, snap, named)
    _note_losses(reserves, found, basemap)
    fitted = units.reshaped(found.units)
    _note_units(units, fitted, found.habitat, basemap)
    layout = _layout(basemap, protected, units.shapes, found)
    return fitted, replace(layout, reserves=reserves.features)


def _snap(basemap: Basemap, units: Array, snap: float) -> float:
    """That of the coast and the units."""
    if not basemap.resolution.automatic:
        return snap
    return affordable_snap(np.array([basemap.raw, *units]), snap)


def _layout(basemap: Basemap, protected: Shape, units: Array, found: Coverage) -> Layout:
    given = np.array([basemap.raw, protected, *units])
    fitted = np.array([found.habitat, found.protected, *found.units])
    outlines = (
        None if shapely.equals_exact(given, fitted).all() else Outlines(given, fitted, basemap.snap)
    )
    return replace(basemap.layout_on(found.habitat), protected=found.protected, outlines=outlines)


def _cover(
    basemap: Basemap,
    protected: Shape,
    units: Shape,
    offcuts: Shape,
    snap: float,
    named: Sequence[int] = (),
) -> Coverage:
    """Fit the reserves and units to the habitat. Reserves that are narrow on the whole get a finer
    snapping tolerance, but never so fine that its short edges would limit the time step."""
    if basemap.mesh_file:
        shapes = np.array([*units, protected])
        shapes = _of_triangles(shapes, basemap.mesh_file.mesh, basemap, named)
        return Coverage(basemap.habitat, shapes[-1], shapes[:-1])
    sliver, coast, automatic = _SLIVER * snap, snap, basemap.resolution.automatic
    with waiting("Fitting the map to the mesh"):
        if not protected.is_empty:
            near = basemap.raw.envelope.buffer(8 * snap, join_style="mitre")
            protected = repaired(protected.intersection(near))
            snap = float(np.clip(protected.area / protected.length / 4, snap / 64, snap))
        area = areas_within(np.array([protected]), basemap.raw)[0]
        inland = shapely.contains_properly(basemap.raw, units)
        for halvings in range(3):
            finer = snap / 2**halvings
            if automatic and not len(units) and finer < coast:
                # A small reserve is no reason to draw the whole of a long coast finely.
                beside = protected.buffer(coast, quad_segs=2)
                habitat = with_coast(basemap.outline(coast), basemap.raw, beside, finer)
            else:
                habitat = basemap.outline(finer)
            found = cover(habitat, protected, units, offcuts, finer, sliver)
            change = abs(shapely.area(found.units[inland]) / shapely.area(units[inland]) - 1)
            true = np.count_nonzero(change > _UNIT_CHANGE) <= len(change) / 100
            if true and found.protected.area >= (1 - _LOSS) * area:
                break
        if protected.is_empty:
            return found
        return with_true_areas(found, protected, basemap.raw, finer, sliver, automatic)


def _of_triangles(shapes: Array, mesh: Mesh, basemap: Basemap, together: Sequence[int]) -> Array:
    """Fit shapes to the user's own mesh. A shape that the mesh nearly follows becomes the union of
    its triangles. Any other is only clipped, since its triangles would give it a jagged edge, and
    so a longer fence."""
    clipped, centres = shapely.intersection(shapes, basemap.habitat), shapely.points(mesh.centroids)
    (at_sea,) = np.nonzero(~shapely.contains_xy(prepared(basemap.raw), *mesh.centroids.T))
    centres[at_sea] = shapely.get_point(shapely.shortest_line(centres[at_sea], basemap.raw), 1)
    shape, triangle = shapely.STRtree(centres).query(shapes, "dwithin", basemap.snap / 50)
    triangles, found = shapely.polygons(mesh.corners), clipped.copy()

    def covered(group: Sequence[int]) -> Shape:
        return shapely.coverage_union_all(triangles[np.unique(triangle[np.isin(shape, group)])])

    groups: list[Sequence[int]] = [[k] for k in np.unique(shape)]
    if len(together) > 1:
        groups.append(together)
    for group in groups:
        union, own = covered(group), shapely.union_all(clipped[list(group)])
        if (union ^ own).area < 0.05 * union.area and union.length < 1.02 * own.length:
            for k in group:
                found[k] = covered([k])
    return np.array(list(map(repaired, found)))


def _note_losses(reserves: Reserves, found: Coverage, basemap: Basemap) -> None:
    if reserves.mapped.is_empty:
        return
    if found.protected.is_empty:
        raise InputError(f"{reserves.source}: every reserve is too small to mesh. Lower mesh.size.")
    # Without units, what was drawn is added after the fitting.
    features = reserves.features[0 if len(found.units) else len(reserves.drawn) :]
    shapes = np.array([feature.shape for feature in features])
    given = repaired(shapely.union_all(shapes) & basemap.raw)
    note_simplified("The reserves", given, found.protected)
    tree, wrong, names = shapely.STRtree(shapes), [], []
    for one in matched(given, found.protected):
        owner = features[tree.nearest(one.given.point_on_surface())]
        crumb = one.given.area < TOLERANCE / 100 * owner.shape.area
        if abs(one.error) > TOLERANCE and not crumb:
            wrong.append(one)
            names.append(owner.name)
    if wrong:
        changes = np.array([one.error * one.given.area for one in wrong])
        vanished = sum(one.fitted.is_empty for one in wrong)
        note(
            f"{reserves.source}: too small or thin for this mesh to keep their area within "
            f"{TOLERANCE:.1%}, in part or whole: {listing(list(dict.fromkeys(names)))}. That is "
            f"{counted(len(wrong), 'piece')}, with {vanished:,} left out altogether. The reserves "
            f"lose {abs(changes[changes < 0].sum()):.3g} and gain {changes[changes > 0].sum():.3g} "
            f"of their area of {given.area:,.6g}. A smaller mesh.size keeps more.",
            Severity.WARNING if abs(changes).sum() > CLOSE * given.area else Severity.INPUT,
            code="reserves-too-small",
            subject=str(reserves.source),
        )
    if given.length > 1.01 * found.protected.length and is_traced(given):
        note(
            f"{reserves.source}: the outlines look traced from a raster, so the steps that "
            "simplifying took out do not count as fence.",
            Severity.INPUT,
            code="pixel-steps",
            subject=str(reserves.source),
        )


def _note_units(given: Units, fitted: Units, habitat: Shape, basemap: Basemap) -> None:
    if len(given.offcuts) and (left_out := 1 - fitted.areas.sum() / habitat.area) > 1e-6:
        note(
            f"The {len(given):,} planning units are {given.spacing:g} across. Cells with under a "
            f"quarter of their area on the habitat were left out; they hold {left_out:.1%} of it.",
            Severity.INPUT,
            code="edge-cells-left-out",
        )
    on_land = areas_within(given.shapes, basemap.raw)
    if len(gone := np.flatnonzero((fitted.areas == 0) & (given.areas > 0))):
        lost = on_land[gone]
        matters = (
            lost.max() > _UNIT_CHANGE * np.median(on_land) or lost.sum() > CLOSE * on_land.sum()
        )
        note(
            f"No ground is left to {counted(len(gone), 'planning unit')}, overlapped or too small "
            f"or thin for this mesh: {given.listed(gone)}. That is an area of "
            f"{lost.sum():.3g} in {on_land.sum():,.6g}. Lower mesh.size to keep them.",
            Severity.WARNING if matters else Severity.INPUT,
            code="units-without-ground",
        )
    (changed,) = np.nonzero((abs(fitted.areas - on_land) > 0.1 * on_land) & (fitted.areas > 0))
    if len(changed):
        note(
            f"Fitting the {len(given):,} planning units to the mesh changed the area of "
            f"{len(changed):,} by over a tenth: {given.listed(changed)}. "
            "Their costs are as given. A smaller mesh.size keeps more.",
            Severity.INPUT,
            code="unit-areas-changed",
        )
