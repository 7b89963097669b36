"""KML as programs write it, of which GDAL would silently drop some parts."""

import re

from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import note
from fem_reserves.runtime.files import decoded

PLACEMARK = rb"(?s)<(?:\w+:)?Placemark\b.*?</(?:\w+:)?Placemark>"


def check_placemarks(data: bytes, source: object) -> None:
    """Refuse a placemark with several shapes, or a polygon with several outer rings. GDAL would
    silently keep only one."""
    data = re.sub(rb"(?s)<!--.*?-->|<!\[CDATA\[.*?]]>", lambda x: b"\n" * x[0].count(b"\n"), data)

    def count(tag: bytes, text: bytes) -> int:
        return len(re.findall(rb"<(?:\w+:)?(?:%b)\b" % tag, text))

    for found in re.finditer(PLACEMARK, data):
        outer = b"".join(re.findall(rb"(?s)<(?:\w+:)?outerBoundaryIs.*?outerBoundaryIs>", found[0]))
        loose = re.sub(rb"(?s)<((?:\w+:)?Multi\w+).*</\1>", b"<Polygon/>", found[0])
        polygons = count(b"Polygon", found[0])
        if polygons and (
            count(b"Polygon|Point|LineString", loose) > 1 or count(b"LinearRing", outer) > polygons
        ):
            line = data.count(b"\n", 0, found.start()) + 1
            raise InputError(
                f"{source}, line {line}: the placemark has several shapes or outer rings, where "
                "KML allows one. Put each in a <Polygon>, and all in one <MultiGeometry>."
            )
    if count(b"NetworkLink", data):
        note(
            f"{source} links to other files, which were not read. Save their shapes in it.",
            code="kml-links-not-read",
            subject=str(source),
        )


def standard_kml(data: bytes, name: str) -> bytes:
    """The file in UTF-8, with one ring in each innerBoundaryIs. GDAL knows few of the encodings
    that XML may declare, and keeps only one of the rings where Google Earth writes several."""
    declared = re.match(rb"<\?xml[^>]*encoding=.(?!(?i:utf))([\w-]+)", data)
    text = decoded(data, name, declared[1].decode() if declared else None)
    data = re.sub(r"^<\?xml[^>]*>", "", text).encode()

    def one_each(boundary: re.Match[bytes]) -> bytes:
        rings = re.findall(rb"(?s)<(?:\w+:)?LinearRing\b.*?</(?:\w+:)?LinearRing>", boundary[2])
        return b"".join(b"<%b>%b</%b>" % (boundary[1], ring, boundary[1]) for ring in rings)

    return re.sub(rb"(?s)<((?:\w+:)?innerBoundaryIs)\b[^>/]*>(.*?)</\1>", one_each, data)
