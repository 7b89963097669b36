"""Maps on the 180th meridian."""

import json

import numpy as np
import pytest
import shapely
from support import fault, landscape, scenario, total, write_geojson, write_raster

import fem_reserves

pyogrio, rasterio = map(pytest.importorskip, ("pyogrio", "rasterio"))


@pytest.mark.parametrize("gap", [0, 1e-7, 1e-3])
def test_halves_that_meet_on_the_meridian_to_within_rounding(gap, tmp_path):
    halves = [shapely.box(179.5, -17, 180 - gap, -16), shapely.box(gap - 180, -17, -179.5, -16)]
    habitat = landscape(landscape__habitat=write_geojson(tmp_path / "h.json", halves)).basemap.raw
    assert habitat.geom_type == "Polygon" and not habitat.interiors
    assert habitat.area == pytest.approx(11814.6, rel=1e-4)


def test_a_habitat_and_a_raster_across_the_meridian_and_their_exports(tmp_path):
    ring = shapely.Polygon([(179.5, -17), (-179.5, -17), (-179.5, -16), (179.5, -16)])
    values = np.tile([0.1, 0.3], (2, 1))
    keys = {"landscape__habitat": write_geojson(tmp_path / "h.json", [ring])}
    keys["prey__initial"] = write_raster(tmp_path / "p.tif", values, 179, "EPSG:4326", 1, -15.5)
    assert total("dateline-reserve", **keys) == pytest.approx(0.2 * 11814.6, rel=2e-3)
    posed = scenario(fault("dateline-reserve"), **keys, design={"size": 1, "unit_size": 40})
    fem_reserves.find_designs(posed, out="out", simulate=False)
    features = json.loads((tmp_path / "out/units.geojson").read_text())["features"]
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    widths = np.diff(shapely.bounds(shapely.get_parts(shapes))[:, [0, 2]])
    assert all(shapely.is_valid(shapes)) and widths.max() < 0.5
    assert shapely.area(shapes).sum() == pytest.approx(1, rel=0.01)
    assert abs(shapely.total_bounds(shapes)).max() == 180


def test_a_grid_of_points_across_the_meridian(tmp_path):
    lon, lat = np.meshgrid(179.55 + 0.1 * np.arange(10), -16.95 + 0.1 * np.arange(10))
    table = np.column_stack([(lon.ravel() + 180) % 360 - 180, lat.ravel(), abs(lon.ravel() - 180)])
    np.savetxt("p.csv", table, "%g", ",", header="lon,lat,prey", comments="")
    habitat = write_geojson(tmp_path / "h.json", [shapely.box(179.5, -17, 180.5, -16)])
    found = total("dateline-reserve", landscape__habitat=habitat, prey__initial=tmp_path / "p.csv")
    assert found == pytest.approx(0.25 * 11814.6, rel=5e-3)


@pytest.mark.usefixtures("no_figures")
def test_exports_in_web_mercator_across_the_meridian(tmp_path):
    edge = 20037508.342789244
    halves = [shapely.box(x, -2e6, x + 5e4, -1.9e6) for x in (edge - 5e4, -edge)]
    habitat = write_geojson(tmp_path / "h.json", halves, crs="EPSG:3857")
    posed = scenario(
        fault("dateline-reserve"), landscape__habitat=habitat, design={"size": 1, "unit_size": 32}
    )
    fem_reserves.find_designs(posed, out="out", simulate=False)
    shapes = shapely.from_wkb(pyogrio.raw.read("out/units.gpkg")[2])
    assert shapely.is_valid(shapes).all()
    assert shapely.area(shapes).sum() == pytest.approx(1e10, rel=0.01)
    fem_reserves.simulate(posed, out="run")
    with rasterio.open("run/prey.tif") as raster:
        assert np.isfinite(raster.read(1)).mean() > 0.9
