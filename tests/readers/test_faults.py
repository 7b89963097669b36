"""Files as planners have them, and their neighbours. Areas are in km², and totals are at t = 0."""

import json
import zipfile
from pathlib import Path

import meshio
import numpy as np
import pytest
import shapely
from notes import with_codes
from support import (
    fault,
    landscape,
    problem,
    scenario,
    total,
    with_notes,
    write_geojson,
    write_raster,
)

import fem_reserves
from fem_reserves import InputError
from fem_reserves.design.space import DesignSpace
from fem_reserves.geometry.raster import shape_means
from fem_reserves.readers.datasets import VectorSource
from fem_reserves.readers.mesh_file import read_mesh
from fem_reserves.readers.vector_file import read_layer
from fem_reserves.scenario.rivals import read_rivals

pyogrio, rasterio = map(pytest.importorskip, ("pyogrio", "rasterio"))
SQUARES = [shapely.box(10 + k, 50, 11 + k, 51) for k in range(3)]


@pytest.mark.parametrize(
    ("name", "keys", "right"),
    [
        ("csv-headings", {}, 40.03),
        ("asc-as-txt", {}, 40.03),
        ("netcdf-message", {}, 40.03),
        ("netcdf-message", {"prey__initial__variable": "Band1"}, 40.03),
        ("nc-plain-x-y", {}, 147.31),
        ("nc-missing-value", {}, 4169.5),
        ("grass-ascii-grid", {}, 100),
        ("raster-erdas-img", {}, 28),
        ("raster-r-grd", {}, 28),
        ("raster-0-360", {}, 1154.8),
        ("multi-band", {"prey__initial__band": 2}, 80.06),
        (
            "multi-band",
            {"prey__initial": {"file": "features.tif", "band": 2, "scale": 0.5, "offset": 0.1}},
            80.06,
        ),
    ],
)
def test_totals(name, keys, right):
    assert total(name, **keys) == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "measures"),
    [
        ("dateline-reserve", {"area_reserve": 472.6, "fence_length": 86.97}),
        ("kml-holes-lost", {"area_outside": 312.4}),
        ("wdpa-gdb", {"area_reserve": 25.02}),
        ("raster-habitat", {"area_outside": 400.3}),
        ("msh41-two-groups", {"area_reserve": 0.13}),
        ("geojson-feature-no-type", {"area_reserve": 16}),
        *(
            (name, {"area_reserve": 0.5, "area_outside": 1.5})
            for name in (
                "msh41-partitioned",
                "msh41-parametric",
                "pygmsh-vtu-sets",
                "vtk-cell-array",
            )
        ),
        ("msh-element-data", {"area_reserve": 0.25, "fence_length": 1}),
    ],
)
def test_areas(name, measures):
    found = problem(fault(name)).mesh.measures()
    assert {key: found[key] for key in measures} == pytest.approx(measures, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("habitat-undeclared-nodata", {}, "-9999.*nodata.*habitat_filter"),
        ("xyz-no-headings", {}, "matrix.*or a list of points.*headings"),
        ("pygmsh-vtu-sets", {"design__groups": ["park-farm"]}, "groups are: park, farm"),
        ("mesh-overlap-crash", {}, "overlap"),
        ("mesh-pygmsh-write", {}, "ANSYS.*pygmsh"),
        ("multi-band", {}, "3 bands.*band = 1"),
        ("multi-band", {"prey__initial__band": 4}, "from 1 to 3"),
        ("multi-band", {"prey__initial__band": 0}, "a number from 1"),
        ("multi-band", {"prey__initial__column": "x"}, "no column to choose"),
        ("multi-band", {"prey__initial": {"file": "features.tif", "bnad": 1}}, "mean 'band'"),
        ("multi-band", {"prey__initial": {"band": 1}}, "needs as its file"),
        ("netcdf-message", {"prey__initial__variable": "prey"}, "no variable 'prey'"),
    ],
)
def test_refusals_say_what_to_do(name, keys, message):
    with pytest.raises(InputError, match=message):
        problem(fault(name), **keys)


@pytest.mark.parametrize(
    ("name", "right"),
    [("nc-uneven-latitudes", 3631), ("nc-lon-lat-order", 315_298), ("ring-round-pole", 15.66e6)],
)
def test_totals_on_the_outline_as_given(name, right):
    """Simplifying these few long, curved edges moves the totals by up to 0.3%."""
    posed = landscape(fault(name))
    raw = posed.basemap.raw
    left, bottom, east, top = raw.bounds
    x, y = np.linspace(left, east, 13), np.linspace(bottom, top, 13)[:, None]
    pieces = shapely.intersection(shapely.box(x[:-1], y[:-1], x[1:], y[1:]).ravel(), raw)
    means = shape_means(posed.species[0].outside.initial, pieces)
    assert means @ shapely.area(pieces) == pytest.approx(right, rel=3e-4)


def test_costs_of_traced_units_and_of_single_precision():
    assert landscape(fault("traced-units-cost-map")).terms.cost[0] == pytest.approx(1.257, abs=5e-4)
    assert landscape(fault("float32-cost")).terms.cost.min() == 0.1


def test_a_rival_that_is_numbered_differently():
    with pytest.raises(InputError, match="id 6, which matches no unit"):
        read_rivals(landscape(fault("rival-numbered-from-1")))


def test_a_unit_in_two_pieces_joins_nothing():
    space, notes = with_notes(lambda: DesignSpace.of(landscape(fault("contiguous-two-part-unit"))))
    assert space.units.numbers(space.free) == [1, 3, 4, 5, 6] and "[2] are in separate" in notes


def test_the_only_set_of_a_vtu_file_is_not_its_opposite():
    points, triangles = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 3, 0]], [[0, 1, 2], [0, 2, 3]]
    meshio.Mesh(points, [("triangle", triangles)], cell_sets={"park": [[0]]}).write("a.vtu")
    assert read_mesh(Path("a.vtu")).group("park").shape.area == 0.5


def test_flatgeobuf_and_the_name_of_a_kmls_layer():
    options = {"geometry_type": "Polygon", "crs": "EPSG:4326"}
    pyogrio.raw.write("p.fgb", shapely.to_wkb(SQUARES), [np.float32([0.1] * 3)], ["a"], **options)
    features = read_layer(VectorSource("design.reserves", Path("p.fgb"))).features
    assert [(f.shape.area, f.attributes["a"]) for f in features] == [(1, 0.1)] * 3
    ring = "<LinearRing><coordinates>10,50 11,50 11,51 10,50</coordinates></LinearRing>"
    shape = f"<Placemark><Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon></Placemark>"
    Path("parks.kml").write_text(f"<kml><Document>{shape}</Document></kml>")
    with pytest.raises(InputError, match=r"choices are: '(parks|Layer #0)'"):
        read_layer(VectorSource("design.reserves", Path("parks.kml"), "other"))


def area_of(data):
    Path("p.json").write_text(json.dumps(data))
    features = read_layer(VectorSource("design.reserves", Path("p.json"))).features
    return sum(feature.shape.area for feature in features)


def test_no_part_of_a_geojson_file_vanishes():
    a, b, c = map(shapely.geometry.mapping, SQUARES)
    inner = {"type": "FeatureCollection", "features": [{"geometry": b}, {"Geometry": c}]}
    assert area_of({"features": [a, inner]}) == area_of([a, b, c]) == 3
    assert area_of({"geometry": a}) == 1
    for faulty in (
        b | {"type": "MultiPolygon"},
        b | {"type": "Polygon."},
        {"type": "GeometryCollection", "geometries": [b, {"coordinates": c["coordinates"]}]},
    ):
        with pytest.raises(InputError, match="geometry of feature 1"):
            area_of([a, {"geometry": faulty}])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"MshFileVersion": 2.2, "SaveParametric": 1}),
        ("a.msh", {"MshFileVersion": 2.2, "Binary": 1, "PartitionCreateGhostCells": 1}),
        ("a.msh", {"MshFileVersion": 4.0}),
        ("a.unv", {}),
    ],
)
def test_gmsh_reads_what_meshio_cannot(name, options):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 0.5, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 7, "park")
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(2)
        if "Binary" in options:
            gmsh.model.mesh.partition(3)
        gmsh.write(name)
    finally:
        gmsh.finalize()
    assert read_mesh(Path(name)).group("park").shape.area == pytest.approx(0.5)


def test_a_mesh_with_mixed_ends_of_lines():
    text = fault("msh41-parametric").with_name("land.msh").read_bytes()
    Path("a.msh").write_bytes(text.replace(b"\n$", b" \r\n$").replace(b"Nodes", b"Nodes "))
    assert read_mesh(Path("a.msh")).outline.area == pytest.approx(2)


def test_a_surface_in_two_groups_of_a_binary_mesh(tmp_path):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(fault("msh41-two-groups").with_name("mesh.msh")))
        gmsh.option.setNumber("Mesh.Binary", 1)
        gmsh.write("binary.msh")
    finally:
        gmsh.finalize()
    mesh = problem(mesh__file="binary.msh", design__groups=[3]).mesh
    assert mesh.measures()["area_reserve"] == pytest.approx(0.13)


@pytest.mark.usefixtures("no_figures")
def test_a_map_with_keys_is_saved_and_fingerprinted(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.full((2, 11, 11), 0.1) * [[[1]], [[3]]])
    posed = scenario(fault("multi-band"), prey__initial={"file": path, "band": "Grass"})
    result = fem_reserves.simulate(posed, out="out")
    assert result.timeseries["prey_outside"][0] == pytest.approx(3 * 40.032, rel=1e-4)
    assert fem_reserves.load_result("out").scenario == posed
    write_raster(path, np.full((2, 11, 11), 0.2))
    with pytest.raises(InputError, match="different scenario"):
        fem_reserves.simulate(posed, out="out")


@pytest.mark.parametrize("marker", [9999, -9999, 255, 3.4e38])
def test_an_undeclared_marker_is_refused_by_name(marker, tmp_path):
    values = np.full((11, 11), 0.1, np.float32)
    values[5, 5] = marker
    path = write_raster(tmp_path / "a.tif", values)
    with pytest.raises(InputError, match=f"nodata = {marker:g}".replace("+", r"\+")):
        total("multi-band", prey__initial=path)
    declared = {"file": path, "nodata": marker}
    assert total("multi-band", prey__initial=declared) == pytest.approx(40.03, rel=1e-4)
    if marker == 255:
        assert total("multi-band", prey__initial={"file": path, "nodata": False}) > 900


@pytest.mark.parametrize(
    "text",
    [
        "gbifID\tspecies\tdecimalLatitude\tdecimalLongitude\tdensity\n"
        "11\tA b\t-42.4\t147.0\t0.1\n12\tA b\t-42.3\t147.2\t0.1\n",
        "FID;Easting (m);Northing (m);Dichte\r\n1;500000;5300000;0,1\r\n2;520000;5320000;0,1\r\n",
        '"","coords.x1","coords.x2","prey"\n"1",500000,5300000,0.1\n"2",520000,5320000,0.1\n',
    ],
)
def test_points_under_other_headings(text, tmp_path):
    (tmp_path / "p.csv").write_text(text, encoding="utf-8-sig")
    assert total("csv-headings", prey__initial=tmp_path / "p.csv") == pytest.approx(40.03, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,y,prey\n1,500000,5300000,0.1\n2,520000,5320000,NA\n", "line 3: prey is missing"),
        ("rechts,hoch,dichte\n500000,5300000,0.1\n520000,5320000,0.1\n", "list of points"),
        ("".join(f"5{k}0000,5300000,0.1\n" for k in range(5)), "list of points"),
        (
            "x,y,prey,year\n500000,5300000,0.1,2020\n520000,5320000,0.1,2021\n",
            "prey, year.*column =",
        ),
        (
            "x,y,prey\n"
            + "".join(f"50{k}000,5300000,0.1\n" for k in range(4))
            + "560000,5e6,0.1\n",
            r"does not cover.*\(560000, 5e\+06\)",
        ),
    ],
)
def test_doubtful_points_are_refused(text, message, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        total("csv-headings", prey__initial=tmp_path / "p.csv")


@pytest.mark.parametrize(("growth", "capacity"), [("logistic", 0), ("allee-logistic", 0.02)])
def test_the_prey_declines_on_unsuitable_ground(growth, capacity):
    keys = {"landscape": {"blocks": 1, "block_size": 1}, "mesh__size": 0.5, "design__cells": []}
    keys |= {"prey": {"growth": growth, "capacity": [[capacity]], "initial": 0.14, "rate": 1.0}}
    result = fem_reserves.simulate(scenario(**keys, predator__present=False, time__end=0.002))
    # Both laws have the per-capita rate −a at this density: −a, and a (2 − 1)(1 − 2).
    assert result.timeseries["prey_outside"][-1] / 0.14 - 1 == pytest.approx(-0.002, rel=0.01)
    assert any("unsuitable" in text for text in result.notes)


def test_a_map_of_capacity_may_hold_zero():
    assert any("unsuitable" in text for text in fem_reserves.simulate(fault("capacity-zero")).notes)


def test_every_ring_of_a_zipped_kml(tmp_path):
    with zipfile.ZipFile("h.kmz", "w") as archive:
        archive.write(fault("kml-holes-lost").with_name("habitat.kml"), "doc.kml")
    assert len(landscape(landscape__habitat="h.kmz").basemap.raw.interiors) == 3


def test_geojson_keeps_its_order_and_its_attributes(tmp_path):
    rows = [
        {"id": 2**53 + 1, "code": "10-11-12", "tags": ["a", "b"]},
        {"id": None, "code": "1-2-3", "tags": []},
        {"id": 12, "code": None},
    ]
    path = write_geojson(tmp_path / "u.json", SQUARES, rows)
    features = read_layer(VectorSource("design.units_file", path)).features
    assert [feature.shape.bounds[0] for feature in features] == [10, 11, 12]
    assert features[0].attributes == {"id": 2**53 + 1, "code": "10-11-12", "tags": '["a", "b"]'}
    assert [repr(feature.attributes["id"]) for feature in features[1:]] == ["None", "12"]


def test_a_null_leaves_a_geopackages_integers_whole(tmp_path):
    ids, nulls = np.array([2**53 + 1, 0, 2**53]), np.array([False, True, False])
    options = {"geometry_type": "Polygon", "crs": "EPSG:4326", "field_mask": [nulls]}
    pyogrio.raw.write("u.gpkg", shapely.to_wkb(SQUARES), [ids], ["wdpa"], **options)
    features = read_layer(VectorSource("design.reserves", tmp_path / "u.gpkg")).features
    assert [feature.attributes["wdpa"] for feature in features] == [2**53 + 1, None, 2**53]


@pytest.mark.parametrize("encoding", ["UTF-8", "ISO-8859-1"])
def test_a_shapefile_that_names_no_encoding(encoding, tmp_path):
    names = np.array(["Doñana", "Ordesa", "Teide"], dtype=object)
    options = {"geometry_type": "Polygon", "crs": "EPSG:4326", "encoding": encoding}
    pyogrio.raw.write("p.shp", shapely.to_wkb(SQUARES), [names], ["NAME"], **options)
    (tmp_path / "p.cpg").unlink()
    source = VectorSource(
        "design.reserves", tmp_path / "p.shp", where={"NAME": ["Doñana", "Tiede"]}
    )
    layer, notes = with_codes(lambda: read_layer(source))
    assert [feature.name for feature in layer.features] == ["Doñana"]
    assert "'Teide'" in notes["unmatched-filter"]


@pytest.mark.parametrize(
    ("name", "text"), [("existing-reserves-ignored", "design.add"), ("unit-ids", "not by its id")]
)
def test_a_design_warns_of_what_it_does_not_use(name, text):
    assert any(
        text in note for note in fem_reserves.find_designs(fault(name), simulate=False).notes
    )


def test_a_locked_out_unit_needs_no_cost():
    assert (
        len(fem_reserves.find_designs(fault("na-cost-locked-out"), simulate=False).designs["cells"])
        == 6
    )


def test_geojson_that_scripts_have_nested_or_cut():
    a, b, c = map(shapely.geometry.mapping, SQUARES)
    crs = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}}
    assert area_of([[a], {"geometry": {"geometry": b}}, crs | {"features": [c]}]) == 3
    parts = {"type": "MultiPolygon", "coordinates": [a["coordinates"], b["coordinates"]]}
    for _ in range(2):
        parts = {"type": "GeometryCollection", "geometries": [parts]}
    assert area_of(parts) == 2
    area, notes = with_codes(lambda: area_of({"features": [a], "exceededTransferLimit": True}))
    assert area == 1 and "incomplete-download" in notes
    spoilt = [[[12, 50], [13, 50], ["13", 51], [12, 50]]]
    with pytest.raises(InputError, match="geometry of feature 0"):
        area_of({"type": "MultiPolygon", "coordinates": [a["coordinates"], spoilt]})
    with pytest.raises(InputError, match="EPSG:3857 for only some"):
        area_of([a, b | {"crs": {"properties": {"name": "EPSG:3857"}}}])
    Path("p.json").write_text(f'[{{"geometry": {json.dumps(a)}, "geometry": {json.dumps(b)}}}]')
    with pytest.raises(InputError, match='"geometry" twice'):
        read_layer(VectorSource("design.reserves", Path("p.json")))


def test_rings_in_any_order():
    rings = [list(shapely.box(10 - k, 50 - k, 10 + k, 50 + k).exterior.coords) for k in (1, 2, 3)]
    for listed in (rings, rings[::-1]):
        assert area_of({"type": "Polygon", "coordinates": listed}) == 36 - 16 + 4


def test_shapes_that_gdal_would_pass_over():
    ring = "<LinearRing><coordinates>10,50 11,50 11,51 10,50</coordinates></LinearRing>"
    shape = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    Path("p.kml").write_text(f"<kml>\n<Placemark>{shape * 2}</Placemark></kml>")
    with pytest.raises(InputError, match=r"line 2.*MultiGeometry"):
        read_layer(VectorSource("design.reserves", Path("p.kml")))
    options = {"geometry_type": "Polygon", "crs": "EPSG:4326"}
    for n in (2, 3):
        pyogrio.raw.write(f"{n}.shp", shapely.to_wkb(SQUARES[:n]), [np.arange(n)], ["a"], **options)
    Path("2.dbf").replace("3.dbf")
    Path("2.shp").write_bytes(Path("2.shp").read_bytes()[:-40])
    for name, message in (("3.shp", "3 shapes, but 2 rows"), ("2.shp", "cut short")):
        with pytest.raises(InputError, match=message):
            read_layer(VectorSource("design.reserves", Path(name)))


@pytest.mark.parametrize(
    "text",
    [
        "*ELEMENT, TYPE=CPS3\n2,1,3,4\n3,3,5,4\n*Element, type=CPE3, elset=park\n1,1,2,3\n",
        "*ELEMENT, TYPE=S3\n1,1,2,3\n2,1,3,4\n** last\n3,3,5,4\n*ELSET, ELSET=a, GENERATE\n1,1\n"
        "*ELSET, ELSET=park\nA\n*ELSET, ELSET=PARK\n",
    ],
)
def test_the_sets_of_an_abaqus_file(text):
    Path("nodes.inp").write_text("*NODE\n1,0,0\n2,1,0\n3,1,1\n*NODE\n4,0,3\n5,1,3\n")
    Path("a.inp").write_text("*INCLUDE, INPUT=nodes.inp\n" + text)
    mesh = read_mesh(Path("a.inp"))
    assert (mesh.outline.area, mesh.group("park").shape.area) == (3, 0.5)


def test_a_vtu_file_with_no_outside_or_with_lost_cells():
    points, triangles = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 3, 0]], [[0, 1, 2], [0, 2, 3]]
    meshio.Mesh(points, [("triangle", triangles)], cell_data={"zone": [[1, 2]]}).write("a.vtu")
    with pytest.raises(InputError, match="groups are: 1, 2"):
        read_mesh(Path("a.vtu")).group("zone")
    text = Path("a.vtu").read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid")]
    Path("a.vtu").write_text(text.replace(piece, piece * 2))
    with pytest.raises(InputError, match="only 2 of the 4 cells"):
        read_mesh(Path("a.vtu"))


def test_rivals_and_costs_that_only_look_right():
    def rival(file):
        return read_rivals(landscape(fault("rival-numbered-from-1"), design__rivals=[file]))[0]

    Path("s.csv").write_text("id,solution\n1,0\n2,1\n")
    with pytest.raises(InputError, match="lacks unit 0 or numbers the units from 1"):
        rival(Path("s.csv").absolute())
    with rasterio.open(fault("rival-numbered-from-1").with_name("cost.tif")) as grid:
        place = grid.bounds.left, grid.crs, grid.res[0], grid.bounds.top
        ranks = np.arange(1, 7).reshape(grid.shape) / 6
    path = write_raster(Path("s.tif").absolute(), ranks, *place)
    with pytest.raises(InputError, match="A ranking"):
        rival(path)
    assert rival({"file": path, "offset": -0.8}).cells.tolist() == [4, 5]
    write_raster(path, np.full(ranks.shape, np.float32(0.1), float), *place)
    assert (landscape(fault("rival-numbered-from-1"), design__cost=path).terms.cost == 0.1).all()
