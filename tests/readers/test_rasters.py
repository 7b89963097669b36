"""Rasters of every make. Each holds `truth` at its pixels' centres, so a misreading shows."""

import gzip
import warnings
from pathlib import Path

import numpy as np
import pytest
import shapely
from notes import with_codes
from support import fault, landscape, scenario, write_geojson, write_raster

import fem_reserves
from fem_reserves import InputError
from fem_reserves.geometry.raster import shape_means
from fem_reserves.output import gis
from fem_reserves.output.fingerprint import fingerprint
from fem_reserves.readers.maps import Reading, read_raster
from fem_reserves.readers.projection import LON_LAT, Projection, convert, convert_shape

rasterio, pyproj = map(pytest.importorskip, ("rasterio", "pyproj"))
with warnings.catch_warnings(action="ignore"):
    netcdf = pytest.importorskip("netCDF4")
UTM = "EPSG:32632"
X, Y = 500e3 + 1e3 * np.arange(0.5, 6), 5000e3 + 1e3 * np.arange(0.5, 4)
LON, LAT = np.arange(10.05, 10.6, 0.1), np.arange(45.05, 45.4, 0.1)
TRUTH = 1.0 + np.arange(6) + 10 * np.arange(4)[:, None]
"""From the south-west."""
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def read(path, x=LON, y=LAT, crs=LON_LAT, declared=None, **keys):
    """The values at these centres."""
    box = shapely.box(min(x), min(y), max(x), max(y))
    projection = Projection.around(box, crs)
    habitat = convert_shape(box, crs, projection.local)
    field = read_raster(Path(path), Reading(**keys), habitat, projection, declared, None)
    centres = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return field(convert(centres, crs, projection.local)).reshape(len(y), len(x))


def write(own=None, values=TRUTH, over=("lat", "lon"), form="NETCDF4", group=None, **others):
    """Each other variable is its dimensions, its values and its attributes."""
    variables = {"lon": (["lon"], LON, EAST), "lat": (["lat"], LAT, NORTH)} | others
    with netcdf.Dataset("a.nc", "w", format=form) as file:
        for name, variable in (variables | {"v": (over, values, own or {})}).items():
            if variable is None:
                continue
            dimensions, data, attributes = variable[0], np.asarray(variable[1]), dict(variable[2])
            for dimension, size in zip(dimensions, data.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            home = file.createGroup(group) if group and name == "v" else file
            fill = attributes.pop("_FillValue", None)
            made = home.createVariable(name, data.dtype, dimensions, fill_value=fill)
            made[...] = data
            made.setncatts(attributes)
    return "a.nc"


def planar(unit, factor, **more):
    axes = {"x": (["x"], X * factor, {"units": unit}), "y": (["y"], Y * factor, {"units": unit})}
    return {"over": ("y", "x"), "lon": None, "lat": None} | axes | more


@pytest.mark.parametrize(
    "keys",
    [
        {"form": "NETCDF3_CLASSIC"},
        {"group": "ocean"},
        {"lon": (["lon"], np.radians(LON), {"units": "radians"})},
        {"values": TRUTH.T, "over": ("lon", "lat")},
        {"values": TRUTH.T[:, None], "over": ("lon", "time", "lat")},
        {"values": TRUTH[::-1, ::-1], "lon": (["lon"], LON[::-1], EAST)}
        | {"lat": (["lat"], LAT[::-1].astype("f4"), NORTH)},
        {"lon": (["lon"], LON, {"units": "degree_east"}), "lat": (["lat"], LAT, {})},
        {"over": ("j", "i"), "lon": None, "lat": None, "a": (["i"], LON, {"units": "degreesE"})}
        | {"b": (["j"], LAT, {"standard_name": "latitude"})},
        {"over": ("y", "x"), "x": (["x"], np.arange(6), {}), "y": (["y"], np.arange(4), {})}
        | {"lon": (["y", "x"], np.tile(LON, (4, 1)), EAST)}
        | {"lat": (["y", "x"], np.tile(LAT, (6, 1)).T, NORTH)},
        {"values": (2 * TRUTH - 100).astype("i2"), "own": {"scale_factor": 0.5, "add_offset": 50}},
        {"values": (6 * TRUTH).astype("u1").view("i1")}
        | {"own": {"_Unsigned": "true", "scale_factor": 1 / 6}},
    ],
)
def test_netcdf_in_any_arrangement(keys):
    assert read(write(**keys)) == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    ("keys", "declared"),
    [
        (planar("m", 1), UTM),
        (planar("km", 1e-3), UTM),
        (planar("ft", 1 / 0.3048), UTM),
        (planar("100 km", 1e-5), UTM),
        (
            planar("km", 1e-3, crs=([], 0, pyproj.CRS(UTM).to_cf()), own={"grid_mapping": "crs"}),
            None,
        ),
        (planar("meter", 1, crs=([], 0, {"proj4": "+proj=utm +zone=32 +datum=WGS84"})), None),
    ],
)
def test_projected_netcdf(keys, declared):
    assert read(write(**keys), X, Y, UTM, declared) == pytest.approx(TRUTH)


def test_netcdf_across_the_meridian():
    path = write(lon=(["lon"], (LON + 169.7 + 180) % 360 - 180, EAST))
    assert read(path, LON + 169.7) == pytest.approx(TRUTH)


def test_uneven_rows_end_at_their_bounds_or_halfway():
    lat, edges = [45.02, 45.1, 45.3, 45.9], [45, 45.03, 45.12, 45.8, 46]
    assert read(write(lat=(["lat"], lat, NORTH)), y=[45.05, 45.07, 45.59, 45.61]) == pytest.approx(
        TRUTH
    )
    bounds = (["lat", "two"], np.column_stack([edges[:-1], edges[1:]]), {})
    path = write(lat=(["lat"], lat, NORTH | {"bounds": "ends"}), ends=bounds)
    assert read(path, y=[45.025, 45.035, 45.79, 45.81]) == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    ("marker", "own"),
    [
        (250, {"_FillValue": -9999, "missing_value": np.float32(250)}),
        (250.1, {"missing_value": 250.1}),
        (250, {"missing_value": "250"}),
        (250, {"valid_range": np.float32([0, 100])}),
        (250, {"valid_max": 50.1}),
        (-250, {"valid_range": "0, 50"}),
        (250, {"FillValue": 250}),
        (netcdf.default_fillvals["f4"], {}),
    ],
)
def test_all_that_cf_calls_missing(marker, own):
    values = np.where(TRUTH == 13, marker, TRUTH).astype("f4")
    assert read(write(own, values), fill=0) == pytest.approx(np.where(TRUTH == 13, 0, TRUTH))


@pytest.mark.parametrize("marker", [np.int16(177), 88.5])
def test_a_marker_of_packed_or_of_unpacked_values(marker):
    packed = np.where(TRUTH == 13, 177, 2 * TRUTH).astype("i2")
    path = write({"scale_factor": 0.5, "missing_value": marker}, packed)
    assert read(path, fill=0) == pytest.approx(np.where(TRUTH == 13, 0, TRUTH))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lon": None}, "does not say where"),
        ({"lat": (["lat"], LAT[[0, 2, 1, 3]], NORTH)}, "only rise or only fall"),
        ({"values": [TRUTH, TRUTH], "over": ("time", "lat", "lon")}, "2 bands"),
        ({"w": (["lat", "lon"], TRUTH, {})}, "variables w, v"),
        (
            {"over": ("j", "i"), "lon": (["j", "i"], 10 + np.sin(TRUTH**2) / 2, EAST)}
            | {"lat": (["j", "i"], 45 + np.cos(TRUTH**3) / 2, NORTH)},
            "form no grid",
        ),
    ],
)
def test_netcdf_that_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        read(write(**keys))


def test_netcdf_that_is_cut_short_or_too_large():
    path = Path(write(values=np.ones((99, 4, 6)), over=("t", "lat", "lon"), form="NETCDF3_CLASSIC"))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="cut short"):
        read(path, band=99)
    with netcdf.Dataset(path, "w") as file:
        for name, ends in (("lat", LAT), ("lon", LON)):
            file.createDimension(name, 20_000)
            file.createVariable(name, "d", [name])[:] = np.linspace(ends[0], ends[-1], 20_000)
        file.createVariable("v", "f", ["lat", "lon"], zlib=True)
    with pytest.raises(InputError, match=r"pixels in.*the limit"):
        read(path)


def converted(name, driver):
    copy = pytest.importorskip("rasterio.shutil").copy
    copy(
        write_raster("source.tif", TRUTH[::-1].astype("f4"), 500e3, UTM, 1e3, 5004e3), name, driver
    )
    return Path(name)


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        *[("a.img", "HFA"), ("a.grd", "RRASTER"), ("a.dat", "ENVI"), ("a.bil", "EHdr")],
        *[("a.sdat", "SAGA"), ("a.rst", "RST"), ("a.gpkg", "GPKG"), ("a.txt", "GSAG")],
        *[("a.vrt", "VRT"), ("a", "GTiff"), ("a.cdf", "netCDF")],
    ],
)
def test_any_raster_that_gdal_knows(name, driver):
    land = {"habitat": converted(name, driver), "crs": UTM}
    posed = landscape(landscape=land, prey__initial=name, predator__present=False)
    field, habitat = posed.species[0].outside.initial, posed.basemap.raw
    assert shape_means(field, np.array([habitat])) == pytest.approx(TRUTH.mean(), rel=1e-4)
    assert read(name, X, Y, UTM, UTM) == pytest.approx(TRUTH)


def test_the_values_beside_a_header_are_part_of_the_fingerprint():
    posed = scenario(prey__initial=converted("a.grd", "RRASTER"))
    before = fingerprint("simulate", {}, posed)
    Path("a.gri").write_bytes(bytes(4 * TRUTH.size))
    assert fingerprint("simulate", {}, posed) != before


@pytest.mark.parametrize(
    "header",
    [
        "north: 5004000\nsouth: 5000000\neast: 506000\nwest: 500000\nrows: 4\ncols: 6\nnull: *\n",
        "ncols 6\nnrows 4\nxllcorner 500000\nyllcorner 5000000\ncellsize 1000\nNODATA_value NA\n",
    ],
)
def test_a_word_for_no_data_in_an_ascii_grid_is_not_zero(header):
    values, word = TRUTH.astype(str), header.split()[-1]
    values[3, 0], values[1, 1] = word, "0"
    Path("a.txt").write_text(header + "\n".join(map(" ".join, values[::-1])))
    right = np.select([TRUTH == 31, TRUTH == 12], [7, 0], TRUTH)
    assert read("a.txt", X, Y, UTM, UTM, fill=7) == pytest.approx(right)


def test_a_grass_grid_in_degrees_and_minutes():
    header = "north: 45:24N\nsouth: 45N\neast: 10W\nwest: 10:36:00W\nrows: 4\ncols: 6"
    np.savetxt("a.txt", TRUTH[::-1], header=header, comments="")
    assert read("a.txt", -LON[::-1], declared=LON_LAT) == pytest.approx(TRUTH)


@pytest.mark.parametrize("outside", [0, -1, -999.9, 8888])
def test_a_habitat_that_does_not_declare_its_outside(outside):
    path = write_raster("a.tif", np.where(TRUTH > 30, outside, 1).astype("f4"))
    with pytest.raises(InputError, match=f"holds {outside}, which may be a value or a marker"):
        landscape(landscape__habitat=path)


@pytest.mark.parametrize(("rows", "columns"), [([0, 5, 20], 1), ([7, 8, 13, 14], 1), (..., 8)])
def test_points_without_headings_are_no_matrix(rows, columns):
    places = convert(np.stack(np.meshgrid(X, Y), axis=-1).reshape(-1, 2), UTM, LON_LAT)
    np.savetxt("a.txt", np.column_stack([places, *[TRUTH.ravel()] * columns])[rows])
    with pytest.raises(InputError, match="or a list of points"):
        landscape(landscape__habitat=converted("a.tif", "GTiff"), prey__initial="a.txt")


@pytest.mark.parametrize(
    ("name", "message"), [("a.gri", "Name a.grd"), ("a.gz", "Unpack"), ("a.zip", "Unzip")]
)
def test_a_raster_by_the_wrong_file(name, message):
    Path(name).write_bytes(gzip.compress(b"1 2"))
    with pytest.raises(InputError, match=message):
        landscape(prey__initial=name)


def test_a_filter_chooses_the_habitats_pixels():
    posed = landscape(
        fault("habitat-undeclared-nodata"), landscape__habitat_filter={"value": [0.5]}
    )
    assert posed.basemap.raw.area == pytest.approx(30)


@pytest.mark.usefixtures("no_figures")
def test_a_raster_of_labels_with_no_coordinate_system():
    labels = np.array([[7, 7, 3, 3], [5, 5, 3, 7], [5, 5, -1, 7]], np.int16)
    where = {"west": 0, "crs": None, "size": 1, "north": 3}
    write_raster("units.tif", labels, nodata=-1, **where)
    write_raster("cost.tif", np.tile([1.0, 2, 3, 4], (3, 1)), **where)
    write_raster("rival.tif", (labels == 5).astype("u1"), **where)
    design = {"units_file": "units.tif", "id_field": "value", "cost": "cost.tif", "size": 1}
    design |= {"locked_in": [7], "rivals": ["rival.tif"]}
    keys = {"prey__initial": 0.2, "prey__diffusivity": 1, "predator__present": False}
    land = {"habitat": "units.tif", "crs": "planar"}
    posed = scenario(**keys, landscape=land, design=design, mesh__size=1)
    units = fem_reserves.find_designs(posed, out="out", simulate=True).tables["units"]
    assert list(units["unit"]) == [3, 5, 7] and units["area"] == pytest.approx([3, 4, 4])
    assert units["cost"] == pytest.approx([10 / 3, 1.5, 11 / 4])
    with rasterio.open("out/solution.tif") as solution:
        np.testing.assert_array_equal(solution.read(1), np.where(labels < 0, np.nan, labels == 7))
        assert solution.bounds == (0, 0, 4, 3) and not solution.crs


def test_a_picture_with_no_place_serves_on_a_plane():
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open("a.png", "w", "PNG", 3, 2, 1, dtype="uint8", nodata=0) as picture,
    ):
        picture.write(np.array([[[1, 1, 1], [1, 0, 0]]], "u1"))
    posed, notes = with_codes(lambda: landscape(landscape={"habitat": "a.png", "crs": "planar"}))
    assert posed.basemap.raw.equals(shapely.box(0, 1, 3, 2) | shapely.box(0, 0, 1, 1))
    assert "raster-not-placed" in notes


@pytest.mark.parametrize(
    "crs", [UTM, "+proj=eqearth +lon_0=150", "ESRI:54009", "+proj=laea +lat_0=9 +units=km"]
)
def test_an_exported_raster_keeps_its_coordinate_system(crs):
    gis.write_raster(TRUTH, (1, 0, 5, 0, -1, 9), crs, "prey", Path("a.tif"))
    with rasterio.open("a.tif") as raster:
        there = convert(np.array([[500.0, 900.0]]), raster.crs.to_wkt(), crs)
    assert there[0] == pytest.approx([500, 900])


@pytest.mark.parametrize("pole", [1, -1])
def test_rings_round_a_pole(pole):
    """A band between two parallels, whose area is known from a cylindrical equal-area map."""
    rings = [[(x, pole * y) for x in np.arange(-179.5, 180)] for y in (70, 80)]
    path = write_geojson(Path("a.json"), [shapely.Polygon(rings[0], rings[1:])])
    (_, low), (half, high) = convert(np.array([[0.0, 70], [180, 80]]), LON_LAT, "EPSG:6933") / 1e3
    area = landscape(landscape__habitat=path).basemap.raw.area
    assert area == pytest.approx(2 * half * (high - low), rel=1e-4)


def mapped(**attributes):
    return ([], np.int32(0), attributes)


UTM_IN_KM = pyproj.CRS(UTM).to_cf() | {"false_easting": 500.0}
UTM_IN_KM.pop("crs_wkt")
STAGGERED = {"lon": None, "lon_t": (["lon"], LON + 0.2, EAST), "lon_u": (["lon"], LON, EAST)}
CORNERS = np.column_stack([LON - 0.07, LON + 0.03])


@pytest.mark.parametrize(
    "keys",
    [
        STAGGERED | {"own": {"coordinates": "lon_u lat"}},
        {"lon": (["lon"], np.arange(6), {}), "longitude": (["lon"], LON, EAST)},
        {
            "lon": (
                ["lon"],
                np.arange(6),
                {"scale_factor": 0.1, "add_offset": 10.05, "valid_min": 3},
            )
        },
        {"values": (TRUTH * 10).astype("i2"), "own": {"scale_factor": "0.1"}},
        {"values": (TRUTH * 10).astype("i2"), "own": {"scale_factor": 0.1, "valid_max": 40.0}},
        {"lon": (["lon"], LON - 0.07, {"bounds": "b"}), "b": (["n", "lon"], CORNERS.T, {})},
        {"lon": (["lon"], LON - 0.07, {"bounds": "b"})}
        | {"b": (["lon", "n"], CORNERS.astype("f4"), {})},
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_coordinates_and_packing_that_stray_from_the_usual(keys):
    assert read(write(**keys)) == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    "keys",
    [
        planar("km", 1e-3, crs=mapped(**UTM_IN_KM)),
        planar("km", 1e-3, crs=mapped(**UTM_IN_KM | {"false_easting": 500e3})),
        planar("m", 1, projection=mapped(**pyproj.CRS(UTM).to_cf())),
        planar("m", 1, crs=mapped(epsg_code=UTM)),
        planar("m", 1, a=mapped(grid_mapping_name="latitude_longitude"), b=mapped(epsg=32632))
        | {"own": {"grid_mapping": "a: lat lon b: x y"}},
    ],
)
def test_the_files_grid_mapping_goes_before_the_scenarios(keys):
    assert (read(write(**keys), X, Y, UTM, "EPSG:32633") == TRUTH).all()


def test_longitudes_in_two_parts():
    x = np.arange(-0.25, 0.3, 0.1)
    path = write(values=np.roll(TRUTH, 3, axis=1), lon=(["lon"], np.roll(x % 360, 3), EAST))
    assert (read(path, x) == TRUTH).all()
    path = write(lon=(["lon"], x := LON + np.repeat([0, 9], 3), EAST))
    assert (read(path, x[3:]) == TRUTH[:, 3:]).all()
    with pytest.raises(InputError, match="does not cover"):
        read(path, [12, 13])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (STAGGERED, "at lon_t or at lon_u"),
        ({"lon": (["lon"], LON, {"units": "degrees_west"})}, "10.55 may mean -10.55"),
        ({"values": np.where(TRUTH > 35, 9999, np.where(TRUTH > 34, 8888, 1))}, r"\[9999, 8888\]"),
    ],
)
def test_doubtful_netcdf_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        read(write(**keys))


def test_codes_and_factors_that_follow_no_convention():
    path = write({"Slope": 0.01}, np.where(TRUTH > 34, 32726 + TRUTH, 7).astype("i2"))
    notes = with_codes(lambda: read(path))[1]
    assert "Slope = 0.01" in notes["scale-not-applied"]
    assert "nodata = [32762, 32761]" in notes["possible-nodata"]
    keys = scenario(prey__initial={"file": path, "nodata": [32761, 32762]}).prey.initial
    values, notes = with_codes(lambda: read(path, nodata=keys.nodata, scale=0.01))
    assert values == pytest.approx(0.07) and "scale-not-applied" not in notes


def test_the_prj_beside_a_tiff_and_a_dash_in_an_ascii_grid():
    write_raster("a.tif", TRUTH[::-1], 500e3, None, 1e3, 5004e3)
    Path("a.prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    assert (read("a.tif", X, Y, UTM, "EPSG:32633") == TRUTH).all()
    Path("b.asc").write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 90\n1 -\n")
    with pytest.raises(InputError, match="line 6: '-' is not a number"):
        read("b.asc", declared=LON_LAT)


@pytest.mark.parametrize("marker", [-9999, 255, -3.4e38])
def test_a_raster_of_nothing_but_a_marker(marker):
    path = write_raster("a.tif", np.full((4, 6), marker, "f4"), 500e3, UTM, 1e3, 5004e3)
    with pytest.raises(InputError, match="looks like a marker"):
        read(path, X, Y, UTM)
    with pytest.raises(InputError, match="may be a value or a marker"):
        landscape(landscape__habitat=path)
    assert read(path, X, Y, UTM, nodata=False) == pytest.approx(marker)


COAST = {"flag_values": np.int16([3, 42, 43]), "flag_meanings": "open_water lake land"}


@pytest.mark.parametrize(
    ("own", "values", "held"),
    [
        (COAST | {"flag_values": "3, 42, 43"}, np.where(TRUTH > 35, 43, 7), "43"),
        (COAST | {"units": "%"}, np.full((4, 6), 43), "43"),
        (COAST | {"flag_meanings": "sea ice no_data"}, np.where(TRUTH > 35, 43, 3), "43"),
        (
            {"flag_values": np.int8([-2]), "flag_meanings": "land", "_Unsigned": "true"},
            np.where(TRUTH > 35, 254, 100 + TRUTH).astype("u1").view("i1"),
            "254",
        ),
    ],
)
def test_flags_are_not_taken_for_amounts(own, values, held):
    path = write(own, values if values.itemsize == 1 else values.astype("i2"))
    with pytest.raises(InputError, match=f"holds {held}, which its flag_values.*nodata = {held}"):
        read(path)
    with pytest.raises(InputError, match=rf"holds {held} \((land|no_data)\)"):
        landscape(landscape__habitat=path)


def test_flags_that_are_classes_or_are_meant():
    classes = np.where(TRUTH > 30, 43, 3).astype("i2")
    assert (read(write(COAST, classes)) == classes).all()
    path = write(COAST, np.where(TRUTH > 30, 43, TRUTH).astype("i2"))
    values, notes = with_codes(lambda: read(path, nodata=43, fill=0))
    assert (values == np.where(TRUTH > 30, 0, TRUTH)).all()
    assert "open_water" in notes["possible-nodata"]


def test_flags_that_gdal_copied_into_a_tiff():
    write(COAST, np.where(TRUTH > 35, 43, 7).astype("i2"))
    pytest.importorskip("rasterio.shutil").copy("a.nc", "a.tif", "GTiff")
    with pytest.raises(InputError, match="flag_values list as land"):
        read("a.tif", declared=LON_LAT)


POLAR = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": 90.0}
POLAR |= {"straight_vertical_longitude_from_pole": -45.0, "scale_factor_at_projection_origin": 1.0}
SPHERE = "+proj=stere +lat_0=90 +lon_0=-45 +R=6371000"
FAR_X, FAR_Y = X + 1400e3, Y - 5500e3
FAR = np.stack(np.meshgrid(FAR_X, FAR_Y), axis=-1).reshape(-1, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "said",
    [
        {"earth_radius": "6371000"},
        {"earth_radius": 6371.0},
        {"earth_radius": 6371000.0, "horizontal_datum_name": "WGS84"},
        {"semi_major_axis": 6371000.0},
        {"proj4_string": SPHERE},
        {},
    ],
)
def test_a_grid_on_a_sphere(said):
    """With no word of the sphere, the file's latitudes show it. Its rows run from the top."""
    axes = {"x": (["x"], FAR_X, {"units": "m"}), "y": (["y"], FAR_Y[::-1], {"units": "m"})}
    keys = planar("m", 1, crs=mapped(**POLAR | said), values=TRUTH[::-1]) | axes
    if not said:
        lon, lat = convert(FAR, SPHERE, LON_LAT).T.reshape(2, 4, 6)[:, ::-1]
        keys |= {"lon": (["y", "x"], lon, EAST), "lat": (["y", "x"], lat, NORTH)}
    assert (read(write(**keys), FAR_X, FAR_Y, SPHERE) == TRUTH).all()


def test_a_grid_on_a_sphere_lies_where_its_latitudes_say():
    capacity = landscape(fault("inputs/sphere-grid")).model.parameters[0]["prey.capacity"]
    assert capacity(np.zeros((1, 2))) == pytest.approx(72, abs=0.005)


@pytest.mark.slow
def test_an_earth_of_unknown_shape_gets_a_warning():
    path = write(**planar("m", 1, crs=mapped(**POLAR)))
    crs = "+proj=stere +lat_0=90 +lon_0=-45 +datum=WGS84"
    values, notes = with_codes(lambda: read(path, X, Y, crs))
    assert (values == TRUTH).all() and "ellipsoid-assumed" in notes


def test_a_curvilinear_grid_as_the_habitat():
    """A quarter of a ring from 20 to 30 km, across the 180th meridian."""
    plane = "+proj=laea +lat_0=45 +lon_0=180 +datum=WGS84 +units=km"
    ring = np.outer(np.arange(20.5, 30), np.exp(1j * np.radians(np.arange(46, 135, 2)))).ravel()
    lon, lat = convert(np.column_stack([ring.real, ring.imag]), plane, LON_LAT).T.reshape(2, 10, -1)
    places = {"lon": (["j", "i"], lon, EAST), "lat": (["j", "i"], lat, NORTH)}
    path = write(values=np.ones(lon.shape), over=("j", "i"), **places)
    area = landscape(landscape__habitat=path).basemap.raw.area
    assert area == pytest.approx(np.pi / 4 * (30**2 - 20**2), rel=1e-3)
