"""The user's own planning units, in the order of their ids."""

import numpy as np
import shapely

from fem_reserves.geometry.layout import Feature
from fem_reserves.geometry.units import Units
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.outlines import read_features
from fem_reserves.readers.unit_table import whole_number
from fem_reserves.readers.vector_file import attribute
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, listing, note
from fem_reserves.scenario.basemap import Basemap


def read_units(source: VectorSource, basemap: Basemap) -> Units:
    id_field = source.id_field
    features = read_features(source, basemap.declared, basemap.raw, basemap.projection)
    limits.require(len(features), limits.UNITS, f"units in {source}", "Filter or merge them.")
    ids = _ids(features, id_field, source)
    shapes = np.array([feature.shape for feature in features])
    _check_overlaps(shapes, ids, source)
    areas = shapely.area(shapes)
    spacing = float(np.sqrt(np.median(areas[areas > 0])))

    def unit(k: int) -> Feature:
        own = features[k]
        renamed = id_field and own.name.removeprefix("feature ").isdigit()
        name = f"unit {ids[k]}" if renamed else own.name
        return Feature(name, own.shape, {"unit": ids[k], **own.attributes})

    return Units(tuple(map(unit, np.argsort(ids))), np.sort(ids), spacing, spacing)


def _ids(features: list[Feature], field: str | None, source: VectorSource) -> list[int]:
    ours = list(range(len(features)))
    if field is None:
        ids = [v for f in features for k, v in f.attributes.items() if k.lower() == "id"]
        if ids and ids != ours:
            note(
                f"{source}: units are numbered from 0 in the file's order, and not by its id: "
                f"unit 0 has the id {ids[0]!r}. To use that in every key and output, set "
                'design.id_field = "id".',
                Severity.INPUT,
                code="units-renumbered",
                subject=str(source),
            )
        return ours
    owners: dict[int, str] = {}
    for feature in features:
        value = attribute(feature, field, "design.id_field")
        if (number := whole_number(value)) is None:
            raise InputError(
                f"design.id_field: {feature.name} has {field} = {value!r}. Choose an attribute "
                "that is a whole number from 0 up for every unit."
            )
        if number in owners:
            raise InputError(
                f"design.id_field: {owners[number]} and {feature.name} both have {field} = "
                f"{number}. Merge them, or choose an attribute that no two units share."
            )
        owners[number] = feature.name
    return list(owners)


def _check_overlaps(shapes: Array, ids: list[int], source: VectorSource) -> None:
    """Only pairs whose bounding boxes overlap by more than a hair need to be intersected."""
    first, second = shapely.STRtree(shapes).query(shapes)
    first, second = first[first < second], second[first < second]
    a, b = shapely.bounds(shapes[first]), shapely.bounds(shapes[second])
    boxes = (np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])).prod(axis=1)
    wide = boxes > 1e-3 * shapely.area(shapes[first])
    shared = shapely.area(shapely.intersection(shapes[first[wide]], shapes[second[wide]]))
    if (overlap := min(shared.sum() / shapely.area(shapes).sum(), 1)) > 0.01:
        raise InputError(f"{source}: {overlap:.0%} of the units' area overlaps. Separate them.")
    first, second, areas = first[wide], second[wide], shapely.area(shapes)
    large = shared > 0.1 * np.minimum(areas[first], areas[second])
    if pairs := [
        f"{ids[a]} and {ids[b]}" for a, b in zip(first[large], second[large], strict=True)
    ]:
        note(
            f"{source}: these units overlap, and the smaller gets the ground: {listing(pairs)}.",
            Severity.INPUT,
            code="units-overlap",
            subject=str(source),
        )
