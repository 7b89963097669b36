"""The sites at which animals may be released."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from fem_reserves.geometry.layout import extent_of
from fem_reserves.geometry.prepared import prepared
from fem_reserves.geometry.units import Units
from fem_reserves.model.release import Release
from fem_reserves.readers.coordinates import NEEDS_COORDINATES, coordinates, places_in, system_of
from fem_reserves.readers.datasets import VectorSource, is_vector
from fem_reserves.readers.outlines import read_points
from fem_reserves.readers.projection import convert
from fem_reserves.readers.table_file import read_table
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.events import where_the_habitat_is
from fem_reserves.scenario.planning import Planning
from fem_reserves.scenario.schema import Scenario

_NARROWEST = 1e-4
"""The least radius, as a part of the habitat's extent."""
_SHORE = 0.01
"""A site on the coast may be off it by this part of the radius, as rounded coordinates are."""


class Sites(NamedTuple):
    """The `release` has them in the plane of the computation. `ids` are their places in the user's
    list, or else their units' ids, and `given` their coordinates in the habitat file's system."""

    release: Release
    ids: Array
    given: Array


def sites_of(scenario: Scenario, basemap: Basemap, planning: Planning | None) -> Sites:
    """`planning` is needed if the scenario lists none."""
    rules, projection, names = scenario.release, basemap.projection, scenario.names
    if rules.radius is None:
        raise InputError(
            "release.radius is not set. Give the radius within which the animals are spread, as "
            "in [release] radius = 1.5."
        )
    if rules.radius < (least := _NARROWEST * extent_of(basemap.raw)):
        raise InputError(
            f"release.radius = {rules.radius:g} is too small to resolve on this habitat. Raise it "
            f"to {1.05 * least:.2g} or more, or cut landscape.habitat down to the ground near the "
            "sites."
        )
    if rules.sites is None:
        assert planning is not None
        ids, points = _centres(planning.units, basemap)
    else:
        points, labels = _listed(rules.sites, basemap)
        _require_on_habitat(points, labels, _SHORE * rules.radius, basemap)
        ids = np.arange(len(points))
    if rules.count > len(ids):
        raise InputError(
            f"release.count is {rules.count}, but the number of sites is {len(ids)}. Lower it, or "
            "list more in release.sites."
        )
    given = convert(points, projection.local, projection.user) if projection else points
    species = names.species.index(rules.species or names.focal)
    release = Release(species, scenario.release_times, rules.radius, points)
    return Sites(release, ids, np.array(rules.sites) if isinstance(rules.sites, tuple) else given)


def _centres(units: Units, basemap: Basemap) -> tuple[Array, Array]:
    """A unit whose centroid is not on its part of the habitat gets a point that is."""
    (present,), habitat = np.nonzero(units.areas > 0), prepared(basemap.raw)
    shapes, points = units.shapes[present], units.centroids[present]
    astray = ~(
        shapely.intersects_xy(habitat, *points.T)
        & shapely.intersects(shapes, shapely.points(points))
    )
    ground = shapely.intersection(shapes[astray], basemap.raw)
    kept = ~astray
    kept[astray] = ashore = shapely.area(ground) > 0
    points[astray & kept] = shapely.get_coordinates(shapely.point_on_surface(ground[ashore]))
    return units.ids[present[kept]], points[kept]


def _listed(
    source: Path | tuple[tuple[float, float], ...], basemap: Basemap
) -> tuple[Array, list[str]]:
    """The points, and what a message calls each."""
    projection = basemap.projection
    if isinstance(source, Path) and is_vector(source):
        file = VectorSource("release.sites", source)
        points, names = read_points(file, basemap.declared, projection)
        labels = [f"{file}: {name}" for name in names]
    else:
        if isinstance(source, Path):
            table = read_table(source, coordinates, needs=NEEDS_COORDINATES)
            given, system = places_in(table), system_of(table, projection)
            labels = [f"release.sites: {source}, line {line}" for line in table.lines]
        else:
            given, system = np.array(source), projection.user if projection else None
            labels = [f"release.sites[{k}]" for k in range(len(given))]
        points = convert(given, system, projection.local) if projection and system else given
    limits.require(len(points), limits.UNITS, "sites in release.sites", "List fewer.")
    return np.nan_to_num(points, nan=1e9, posinf=1e9), labels


def _require_on_habitat(points: Array, labels: list[str], slack: float, basemap: Basemap) -> None:
    (off,) = np.nonzero(~shapely.dwithin(prepared(basemap.raw), shapely.points(points), slack))
    if len(off):
        others = f", and so do {len(off) - 1:,} more" if len(off) > 1 else ""
        raise InputError(
            f"{labels[off[0]]} lies off the habitat{others}. {where_the_habitat_is(basemap)}"
        )
