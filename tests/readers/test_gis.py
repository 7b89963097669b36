"""Files of the kinds that ecologists have. True areas come from pyproj's geodesics."""

import sys
import zipfile

import numpy as np
import pytest
import shapely
from notes import with_codes
from support import ROOT, landscape, problem, scenario, write_geojson

import fem_reserves
from fem_reserves import InputError
from fem_reserves.solvers.fem.solve import solve_fem

pyogrio, pyproj, rasterio = map(pytest.importorskip, ("pyogrio", "pyproj", "rasterio"))

LAND = shapely.MultiPolygon(
    [
        shapely.box(10, 60, 12, 61) - shapely.box(10.2, 60.2, 10.5, 60.4),
        shapely.box(12.3, 60, 12.6, 60.2),
    ]
)
PARK = shapely.box(11, 60.5, 11.5, 61.2)


def km2(shape):
    dense = shapely.orient_polygons(shapely.segmentize(shape, 0.01))
    return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(dense)[0] / 1e6


def write(path, shapes, crs="EPSG:4326", names=None, **options):
    convert = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    shapes = shapely.transform(shapely.segmentize(shapes, 0.05), convert, interleaved=False)
    names = np.array(names or ["land"] * len(shapes), dtype=object)
    wkb, kind = shapely.to_wkb(shapely.force_3d(shapes, 12.0)), "Unknown"
    options |= {"driver": "KML"} if path.suffix == ".kml" else {}
    pyogrio.raw.write(str(path), wkb, [names], ["Name"], crs=crs, geometry_type=kind, **options)
    return path


def write_raster(path, values, bounds, crs="EPSG:4326", driver="GTiff"):
    transform = rasterio.transform.from_bounds(*bounds, *values.shape[::-1])
    profile = {"count": 1, "dtype": "float64", "crs": crs, "transform": transform, "nodata": -1}
    with rasterio.open(path, "w", driver, *values.shape[::-1], **profile) as raster:
        raster.write(values, 1)
    return path


@pytest.fixture
def land(tmp_path):
    return {"landscape__habitat": write_geojson(tmp_path / "land.geojson", [LAND]), "mesh__size": 8}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("suffix", "crs"),
    [("shp", "EPSG:3857"), ("gpkg", "EPSG:32632"), ("kml", "EPSG:4326"), ("geojson", "EPSG:3035")],
)
def test_every_format_and_system_gives_ground_areas(suffix, crs, zipped, tmp_path):
    path = write(tmp_path / f"land.{suffix}", [LAND], crs)
    if zipped:
        parts, path = list(tmp_path.iterdir()), tmp_path / "land.zip"
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"folder/{part.name}")
    parks = write_geojson(tmp_path / "parks.json", [PARK])
    measures = problem(
        landscape__habitat=path, design__reserves=parks, mesh__size=8
    ).mesh.measures()
    assert measures["area_reserve"] == pytest.approx(km2(PARK & LAND), rel=0.01)
    assert measures["area_outside"] == pytest.approx(km2(LAND - PARK), rel=0.01)


def test_layers_and_filters(land, tmp_path):
    write(tmp_path / "all.gpkg", [LAND], layer="coast")
    write(
        tmp_path / "all.gpkg",
        [PARK, shapely.box(10, 60.7, 10.5, 60.9)],
        names=["A", "B"],
        layer="parks",
    )
    with pytest.raises(InputError, match=r"several layers: coast, parks.*design\.reserves_layer"):
        problem(**land, design__reserves="all.gpkg")
    design = {"reserves": "all.gpkg", "reserves_layer": "parks", "reserves_filter": {"name": "b"}}
    assert [reserve.name for reserve in problem(**land, design=design).layout.reserves] == ["B"]


def test_every_change_to_the_reserves_is_reported(land, tmp_path):
    bow_tie = shapely.Polygon([(10.1, 60.6), (10.6, 60.9), (10.6, 60.6), (10.1, 60.9)])
    shapes = [PARK, shapely.box(11.3, 60.3, 11.8, 60.7), bow_tie, shapely.box(0, 0, 1, 1)]
    names = [{"name": name} for name in ("Coastal", "Twin", "Knot", "Abroad")]
    path = write_geojson(tmp_path / "parks.geojson", shapes, names)
    posed, notes = with_codes(lambda: problem(**land, design__reserves=path))
    assert "Knot" in notes["repaired"] and "Abroad" in notes["outside-habitat"]
    assert "Coastal (28." in notes["clipped"] and "Coastal and Twin" in notes["reserves-merged"]
    expected = km2(shapely.union_all(shapely.make_valid(shapes)) & LAND)
    assert posed.mesh.measures()["area_reserve"] == pytest.approx(expected, rel=0.01)


def test_a_detailed_coast_that_the_reserve_does_not_match(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    waves = np.arange(2, 400)[:, None]

    def coast(seed):
        phases = np.random.default_rng(seed).uniform(0, 7, waves.shape) * (waves > 60) + waves**2
        radius = 1 + 0.12 * (np.sin(waves * angle + phases) / waves).sum(axis=0)
        return shapely.Polygon(
            np.column_stack([20 + radius * np.cos(angle), 5 + radius * np.sin(angle)])
        )

    park = coast(1) & shapely.box(20.3, 0, 30, 10)
    files = {"landscape__habitat": coast(0), "design__reserves": park}
    keys = {key: write_geojson(tmp_path / f"{key}.json", [shape]) for key, shape in files.items()}
    posed = problem(**keys, mesh__size=12, time__end=5, prey__diffusivity=0.5, prey__taxis=2)
    solution = solve_fem(posed)
    assert solution.measures["area_reserve"] == pytest.approx(km2(park & coast(0)), rel=0.01)
    assert np.quantile(posed.mesh.angles(), 0.005) > 20
    assert solution.statistics["min_density"] >= 0
    assert solution.statistics["budget_imbalance"] < 1e-8


@pytest.mark.parametrize(("lost", "message"), [("prj", r"no \.prj"), ("shx", r"lacks its \.shx")])
def test_an_incomplete_shapefile(lost, message, tmp_path):
    write(tmp_path / "land.shp", [LAND], "EPSG:32632").with_suffix(f".{lost}").unlink()
    with pytest.raises(InputError, match=message):
        landscape(landscape__habitat="land.shp")


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([], "is empty"),
        ([PARK.boundary], "only: LineString"),
        ([shapely.box(50, 5, 51, 6)], "wholly outside"),
    ],
)
def test_useless_reserves(shapes, message, land, tmp_path):
    with pytest.raises(InputError, match=message):
        problem(**land, design__reserves=write_geojson(tmp_path / "parks.json", shapes))


def test_plain_coordinates_must_be_declared(tmp_path):
    path = write_geojson(tmp_path / "plot.geojson", [shapely.box(0, 0, 2, 1)])
    with pytest.raises(InputError, match='"planar"'):
        landscape(landscape__habitat=path)
    assert landscape(landscape__habitat=path, landscape__crs="planar").basemap.habitat.area == 2


def test_without_the_extra_the_message_says_what_to_install(land, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r'pip install "\.\[geo\]"'):
        landscape(**land)


@pytest.mark.parametrize(("name", "driver"), [("prey.tif", "GTiff"), ("prey.asc", "AAIGrid")])
def test_rasters_give_densities_and_coefficients(name, driver, land, tmp_path):
    values = np.where(np.arange(40)[:, None] < 20, 0.3, 0.1) * np.ones(80)
    values[10, 30] = -1
    path = write_raster(tmp_path / name, values, (9, 59.5, 13, 61.5), driver=driver)
    keys = {"prey__initial": path, "prey__capacity": path, "prey__growth": "logistic"}
    keys |= {
        "prey__rate": 1.0,
        "prey__diffusivity": 1e-6,
        "predator__present": False,
        "time__end": 1,
    }
    result = fem_reserves.simulate(scenario(**land | {"mesh__size": 3}, **keys, design__cells=[]))
    north = shapely.box(9, 60.5, 13, 62)
    exact = 0.3 * km2(LAND & north) + 0.1 * km2(LAND - north)
    assert result.timeseries["prey_outside"][0] == pytest.approx(exact, rel=0.005)
    assert result.timeseries["prey_outside"][1] == pytest.approx(exact, rel=0.02)
    assert "nodata-filled" in result.summary["codes"]


def test_a_raster_that_misses_the_habitat(land, tmp_path):
    path = write_raster(tmp_path / "prey.tif", np.ones((4, 4)), (10, 60, 11, 61))
    with pytest.raises(InputError, match=r"prey\.initial.*does not cover the habitat"):
        landscape(**land, prey__initial=path)


@pytest.mark.parametrize(("fill", "value"), [("nearest", 0.6), (0.1, 0.2), (None, None)])
def test_a_raster_that_is_mostly_empty_needs_a_fill(land, tmp_path, fill, value):
    values = np.where(np.arange(16).reshape(4, 4) % 4 == 1, 0.3, np.nan)
    path = write_raster(tmp_path / "prey.tif", values, (9, 59, 13, 62))
    given = {"file": str(path), "scale": 2, "fill": fill}
    if fill is None:
        with pytest.raises(InputError, match=r'is nodata.*fill = "nearest"'):
            landscape(**land, prey__rate=given)
        return
    rate = landscape(**land, prey__rate=given).model.parameters[0]["prey.rate"]
    assert rate(np.array([[-50.0, 0.0], [40.0, 0.0]])) == pytest.approx([0.6, value])


def test_each_reserve_can_have_its_own_fence():
    keys = {"design__reserves": "island-reserves.geojson", "time__end": 1, "mesh__size": 2.0}
    rules = [{"name": "north wood", "gamma_out": 0}, {"where": {"edge": "hedged"}, "survival": 0.5}]
    source = ROOT / "meshes" / "island.toml"
    budget = fem_reserves.simulate(scenario(source, **keys, prey__fences=rules)).budget
    rows = np.flatnonzero((budget["time"] == 1) & (budget["species"] == "prey"))
    row = {budget["region"][k].partition(": ")[2]: k for k in rows}
    assert budget["leaving"][row["North Wood"]] == 0
    assert budget["leaving"][row["South Cliffs"]] == pytest.approx(
        2 * budget["lost_leaving"][row["South Cliffs"]]
    )
    assert budget["leaving"][row["South Cliffs"]] > 0
    with pytest.raises(InputError, match="Did you mean 'North Wood'"):
        problem(source, **keys, prey__fences=[{"name": "North Wod", "open": True}])


def test_costs_come_from_an_attribute(land, tmp_path):
    parcels = [shapely.box(11 + k / 4, 60.2, 11.25 + k / 4, 60.6) for k in range(4)]
    path = write_geojson(tmp_path / "parcels.json", parcels, [{"Price": p} for p in (5, 1, 9, 2)])
    design = {"units_file": path, "cost_field": "price", "budget": 6, "size": 2}
    designs = fem_reserves.find_designs(
        scenario(**land, design=design, prey__initial=0.06), simulate=False
    ).designs
    assert designs["cells"].tolist() == [[0, 1], [1, 3]]
    assert designs["shape"][0] > designs["shape"][1] == 0


@pytest.mark.usefixtures("no_figures")
def test_exports_are_in_the_users_system(tmp_path):
    keys = {
        "landscape__habitat": write(tmp_path / "land.gpkg", [LAND], "EPSG:32632"),
        "mesh__size": 8,
    }
    posed = scenario(
        **keys, design__size=1, time__end=0.1, prey__initial=0.06, predator__present=False
    )
    result = fem_reserves.find_designs(posed, out="design", simulate=False)
    area = result.tables["units"]["area"][result.optima["cells"][0, 0]]
    for name in ("designs.geojson", "designs.gpkg"):
        meta, _, wkb, _ = pyogrio.raw.read(tmp_path / "design" / name)
        assert meta["crs"] == "EPSG:32632"
        assert shapely.from_wkb(wkb[0]).area / 1e6 == pytest.approx(area, rel=0.002)
    final = fem_reserves.simulate(posed, out="run").summary["final"]
    with rasterio.open(tmp_path / "run/prey.tif") as raster:
        assert raster.crs == "EPSG:32632"
        total = np.nansum(raster.read(1)) * np.prod(raster.res) / 1e6
    assert total == pytest.approx(final["prey_outside"] + final["prey_reserve"], rel=0.02)


def test_kml_in_a_windows_code_page(land, tmp_path):
    text = write(tmp_path / "parks.kml", [PARK], names=["Forêt"]).read_text(encoding="utf-8")
    (tmp_path / "parks.kml").write_text(text.replace("utf-8", "windows-1252"), encoding="cp1252")
    assert problem(**land, design__reserves="parks.kml").layout.reserves[0].name == "Forêt"
