"""Currents from the files of ocean models."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from models import species
from notes import with_codes
from scipy.io import netcdf_file
from support import fault, landscape, scenario, write_geojson, write_raster

import fem_reserves
from fem_reserves import InputError
from fem_reserves.geometry.grids import CurvilinearGrid
from fem_reserves.geometry.raster import sampled_means, triangle_means
from fem_reserves.readers.projection import LON_LAT, convert
from fem_reserves.readers.raster_file import opened

pytest.importorskip("rasterio")
pyproj = pytest.importorskip("pyproj")

LON, LAT = np.linspace(-11, -9, 21), np.linspace(59, 61, 21)
KM_A_DAY = 86.4


def speed(lon, lat):
    """In m/s."""
    return 0.2 * (lon + 10) + 0.1 * (lat - 60)


def netcdf(lon=LON, lat=LAT, order=("time", "lat", "lon"), **attributes):
    """Packed as whole numbers."""
    axes = {"lon": (lon, "degrees_east"), "lat": (lat, "degrees_north"), "time": ([0], "days")}
    with netcdf_file("u.nc", "w") as file:
        for name, (values, unit) in axes.items():
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = values, unit
        u = file.createVariable("u", "h", order)
        values = np.round(1e4 * speed((lon + 180) % 360 - 180, lat[:, None]))
        u[:] = values.T if order[0] == "lon" else values
        for name, value in ({"scale_factor": 1e-4, "units": "m s-1"} | attributes).items():
            setattr(u, name, value)
    return {"file": "u.nc"}


def geotiff():
    values = 100 * speed(LON, LAT[::-1, None])
    write_raster(Path("u.tif"), [0 * values, values], -11.05, "EPSG:4326", 0.1, 61.05)
    return {"file": "u.tif", "band": 2, "unit": "cm/s"}


def sea(east, north=0.0, box=(-10.5, 59.5, -9.5, 60.5), **keys):
    habitat = write_geojson(Path("sea.geojson").absolute(), [shapely.box(*box)])
    fish = species(current={"east": east, "north": north})
    return landscape(landscape__habitat=habitat, species={"fish": fish}, time__unit="days", **keys)


def between(start, end):
    """The way between two nearby longitudes and latitudes, in km, as east + i north."""
    azimuth, _, metres = pyproj.Geod(ellps="WGS84").inv(*start.T, *end.T)
    return metres / 1e3 * np.exp(1j * np.radians(90 - azimuth))


def on_the_ground(posed, places):
    """The model's current at these longitudes and latitudes, from where it takes a particle."""
    local = posed.basemap.projection.local
    points = convert(places, LON_LAT, local)
    moved = points + 1e-3 * np.array([x(points) for x in posed.species[0].outside.current]).T
    return between(convert(points, local, LON_LAT), convert(moved, local, LON_LAT)) / 1e-3


@pytest.mark.parametrize(
    "write",
    [
        netcdf,
        lambda: netcdf(order=("lon", "lat")),
        lambda: netcdf(lat=LAT[::-1]),
        lambda: netcdf(lon=LON + 360),
        geotiff,
    ],
)
def test_a_current_has_its_files_speed_at_each_place(write):
    posed, places = sea(write()), np.array([[-10.4, 59.7], [-9.7, 60.4], [-9.6, 59.6]])
    found = on_the_ground(posed, places)
    assert found.real == pytest.approx(KM_A_DAY * speed(*places.T), rel=1e-6)
    assert found.imag == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"standard_name": "northward_sea_water_velocity"}, "Choose the other one"),
        ({"units": "ms-1"}, 'unit = "m/s"'),
        ({"units": "degC"}, 'unit = "m/s"'),
    ],
)
def test_a_file_that_would_be_misread_is_refused(keys, message):
    with pytest.raises(InputError, match=rf"current\.east: .*u\.nc.*{message}"):
        sea(netcdf(**keys))


def test_east_and_north_are_true_all_over_a_wide_habitat():
    """At its ends, north is 9° from the plane's y axis."""
    places = np.array([[-19.9, 59.6], [-10, 60], [-0.1, 60.4]])
    found = on_the_ground(sea(3.0, 4.0, (-20, 59.5, 0, 60.5)), places)
    assert found == pytest.approx(3 + 4j, rel=1e-3)


FLOW = 0.3 - 0.1j
"""In m/s, as east + i north."""
BOX = (-10.1, 59.95, -9.9, 60.05)
PLACES = np.random.default_rng(0).uniform(BOX[:2], BOX[2:], (40, 2))
POLAR = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=70 +datum=WGS84"
ROTATED = {"grid_mapping_name": "rotated_latitude_longitude"}
ROTATED |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -130.0}


def components(to_lon_lat, columns, rows):
    """The longitudes and latitudes of a grid's points, its angle, and the flow along its axes."""
    places = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
    here = to_lon_lat(places)
    angle = np.angle(between(here, to_lon_lat(places + np.array([1e-3, 0]))))
    along = FLOW * np.exp(-1j * angle)
    return np.reshape([*here.T, angle, along.real, along.imag], (5, len(rows), len(columns)))


def save(variables, **attributes):
    """Each variable is its dimensions, its values and its attributes."""
    with netcdf_file("a.nc", "w") as file:
        for name, (dimensions, values, own) in variables.items():
            for dimension, size in zip(dimensions, np.shape(values), strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, "d", dimensions)
            variable.data[...] = values
            for key, value in (own | ({"units": "m/s"} if name in "uv" else {})).items():
                setattr(variable, key, value)
        for key, value in attributes.items():
            setattr(file, key, value)
    return [{"file": "a.nc", "variable": name} for name in "uv"]


def mapped_grid(crs, step):
    middle = convert(np.array([[-10.0, 60.0]]), LON_LAT, crs)[0]
    x, y = middle[:, None] + step * np.arange(-10, 11)
    return x, y, *components(lambda places: convert(places, crs, LON_LAT), x, y)[3:]


def projected(mapping, step, names=("x", "y"), form="{}_sea_water_velocity", order=1):
    x, y, u, v = mapped_grid(pyproj.CRS.from_cf(mapping).to_wkt(), step)
    own = [{"standard_name": form.format(axis), "grid_mapping": "crs"} for axis in "xy"]
    over = names[::-1]
    axes = {names[0]: (names[:1], x, {}), names[1]: (names[1:], y[::order], {})}
    flow = {"u": (over, u[::order], own[0]), "v": (over, v[::order], own[1])}
    return save(axes | flow | {"crs": ((), 0, mapping)})


def polar(**keys):
    return projected({"crs_wkt": pyproj.CRS(POLAR).to_wkt()}, 1e3, **keys)


def polar_tiff(axes="grid", crs=POLAR):
    x, y, u, v = mapped_grid(crs, 1e3)
    write_raster("a.tif", [u[::-1], v[::-1]], x[0] - 500, crs, 1e3, y[-1] + 500)
    return [{"file": "a.tif", "band": k, "unit": "m/s", "axes": axes} for k in (1, 2)]


def bent(turn=2.0, lon=-10, lat=60):
    """A grid of about 1 km whose rows are curved, from its columns and rows."""
    plane = f"+proj=stere +lat_0={lat} +lon_0={lon} +datum=WGS84 +units=km"

    def to_lon_lat(places):
        z = 100 * (np.exp((places @ [1, 1j] - 12 - 12j) / 100) - 1) * np.exp(1j * turn)
        return convert(np.column_stack([z.real, z.imag]), plane, LON_LAT)

    return to_lon_lat


def roms(angle="radians", staggered=True, error=0.0):
    rho, half = np.arange(25.0), np.arange(24) + 0.5
    variables = {}
    for name, axes in {"rho": (rho, rho), "u": (half, rho), "v": (rho, half)}.items():
        lon, lat, turn, u, v = components(bent(), *axes)
        over = f"eta_{name}", f"xi_{name}"
        if staggered or name == "rho":
            variables |= {f"lon_{name}": (over, lon, {}), f"lat_{name}": (over, lat, {})}
        if name != "rho":
            variables[name] = over, {"u": u, "v": v}[name], {}
        elif angle is not None:
            turn = np.degrees(turn) if angle == "degrees" else turn + error
            variables["angle"] = over, turn, {"units": angle}
    return save(variables)


def nemo(grid=None, change=np.array, over=("y", "x"), land=None, form="sea_water_{}_velocity"):
    lon, lat, _, u, v = map(change, components(grid or bent(), np.arange(25.0), np.arange(25.0)))
    if land is not None:
        lon[:8, :9] = lat[:8, :9] = land
    own = [{"standard_name": form.format(axis), "coordinates": "nav_lat nav_lon"} for axis in "xy"]
    places = {"nav_lon": (over, lon, {}), "nav_lat": (over, lat, {})}
    return save(places | {"u": (over, u, own[0]), "v": (over, v, own[1])})


def quarter_turned(places):
    return np.column_stack([-9.76 - 0.02 * places[:, 1], 59.88 + 0.01 * places[:, 0]])


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "write",
    [
        polar_tiff,
        roms,
        slow(lambda: polar(order=-1, form="sea_water_{}_velocity")),
        slow(lambda: projected(ROTATED, 0.01, ("rlon", "rlat"), "{}_wind")),
        slow(lambda: roms("degrees")),
        slow(lambda: roms(None, staggered=False)),
        slow(lambda: nemo(change=np.transpose, over=("x", "y"))),
        lambda: nemo(quarter_turned),
        slow(lambda: nemo(land=0)),
        slow(lambda: nemo(land=np.nan)),
    ],
)
def test_components_along_a_grid_are_turned(write):
    """Within a pixel, the bent grid turns by 0.01 radians."""
    posed, notes = with_codes(lambda: sea(*write(), BOX))
    assert on_the_ground(posed, PLACES) == pytest.approx(KM_A_DAY * FLOW, rel=0.012)
    assert "current-turned" in notes and "angle-contradicts-grid" not in notes
    corners = np.random.default_rng(1).uniform(-5, 5, (5, 3, 2))
    for part in posed.species[0].outside.current:
        assert triangle_means(part, corners) == pytest.approx(sampled_means(part, corners), abs=0.3)


@pytest.mark.slow
def test_a_stated_angle_counts_though_the_grid_contradicts_it():
    posed, notes = with_codes(lambda: sea(*roms(error=np.pi / 2), BOX))
    assert on_the_ground(posed, PLACES) == pytest.approx(KM_A_DAY * FLOW * 1j, rel=0.012)
    assert "angle-contradicts-grid" in notes


def test_eastward_components_on_a_turned_grid_are_not_turned():
    lon, lat, *_ = components(bent(), np.arange(25.0), np.arange(25.0))
    over = "eta_rho", "xi_rho"
    fields = {"lon_rho": (lon, {}), "lat_rho": (lat, {}), "angle": (0 * lon + 2, {})}
    fields["u"] = 0 * lon + FLOW.real, {"long_name": "eastward momentum component at RHO-points"}
    fields["v"] = 0 * lon + FLOW.imag, {"standard_name": "northward_sea_water_velocity"}
    posed = sea(*save({name: (over, *own) for name, own in fields.items()}), BOX)
    assert on_the_ground(posed, PLACES) == pytest.approx(KM_A_DAY * FLOW, rel=1e-4)


@pytest.mark.slow
def test_a_formula_has_the_direction_of_the_component_that_it_reads():
    parameters = dict(zip("uv", polar(), strict=True))
    posed = sea({"formula": "2 * u"}, {"formula": "2 * v"}, BOX, parameters=parameters)
    assert on_the_ground(posed, PLACES) == pytest.approx(2 * FLOW, rel=0.002)
    with pytest.raises(InputError, match="formula mixes components"):
        sea({"formula": "u - v"}, {"formula": "u + v"}, BOX, parameters=parameters)


def regridded():
    axes = {"lon": (["lon"], LON, {}), "lat": (["lat"], LAT, {})}
    values = ("lat", "lon"), np.ones((21, 21))
    flow = {name: (*values, {"long_name": f"{name}-momentum component"}) for name in "uv"}
    return save(axes | flow, history="cdo remapbil,grid.txt roms.nc a.nc")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: polar_tiff(None), 'differ by up to 80.1°. Say which, with axes = "grid"'),
        slow(lambda: nemo(form=""), "Say which"),
        slow(lambda: roms()[::-1], "is the northward or y component"),
        slow(lambda: [polar()[0], 0.0], "Give both from that grid"),
        slow(lambda: nemo(change=np.flipud), "regridded or mirrored"),
        slow(regridded, "regridded or mirrored"),
        slow(lambda: nemo(lambda x: x / 50 + (-10.24, 59.76), form="")[::-1], "are swapped"),
    ],
)
def test_a_doubtful_direction_is_refused(write, message):
    with pytest.raises(InputError, match=message):
        sea(*write(), BOX)


@pytest.mark.slow
def test_a_slight_doubt_gets_a_warning_and_axes_settles_it():
    """North is 0.9° from the y axis of this zone."""
    for axes in (None, "East North"):
        notes = with_codes(lambda axes=axes: sea(*polar_tiff(axes, "EPSG:32629"), BOX))[1]
        assert ("current-axes-assumed" in notes) == (axes is None)
    keys = {"prey__initial": polar_tiff()[0] | {"unit": None, "offset": 1}}
    notes = with_codes(lambda: landscape(landscape__habitat="sea.geojson", **keys))[1]
    assert "axes-ignored" in notes


@pytest.mark.parametrize("seed", range(6))
def test_a_curvilinear_grid_finds_each_places_pixel(seed):
    """Also over the 180th meridian and the pole, and just past its edge."""
    random = np.random.default_rng(seed)
    lon, lat = [(180, -40), (0, 90), random.uniform(-80, 80, 2)][seed % 3]
    to_lon_lat = bent(random.uniform(0, 7), lon, lat)
    centres = to_lon_lat(np.indices((25, 30))[::-1].reshape(2, -1).T + 0.5).reshape(25, 30, 2)
    whole, places = CurvilinearGrid((25, 30), centres), random.uniform(-1, (31, 26), (300, 2))
    assert whole.places(to_lon_lat(places)) == pytest.approx(places, abs=0.05)
    inner = to_lon_lat(places := random.uniform(14, 17, (50, 2)))
    assert whole.near(inner).places(inner) == pytest.approx(places, abs=0.003)
    assert abs(between(whole.coordinates(places), inner)).max() < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "right"), [("current-polar-grid", 800), ("current-roms-turned", 1293.5)]
)
def test_larvae_drift_as_the_closed_form_says(name, right):
    summary = fem_reserves.simulate(scenario(fault(f"inputs/{name}"))).summary
    assert summary["final"]["larva_reserve"] == pytest.approx(right, rel=3e-3)


def test_swapped_x_and_y_are_refused():
    with pytest.raises(InputError, match=r"current\.east: v in ocean\.nc is the northward or y"):
        landscape(fault("inputs/current-xy-swapped"))


def test_bands_are_named_by_depth():
    with pytest.raises(InputError, match=r"1 is .*-0.833333 \(the deepest\).*3 is .*shallowest"):
        landscape(fault("inputs/depth-bands"))


def test_bands_are_named_by_date_in_the_files_calendar():
    days = {"units": "days since 2020-02-01", "calendar": "360_day"}
    axes = {"lon": (LON, {}), "lat": (LAT, {}), "time": (np.arange(30), days)}
    axes["depth"] = [0.5, 10], {"units": "m"}
    values = np.arange(60.0).reshape(30, 2, 1, 1) * np.ones((21, 21))
    over = "time", "depth", "lat", "lon"
    save({name: ([name], *own) for name, own in axes.items()} | {"u": (over, values, {})})
    with pytest.raises(InputError, match=r"60 bands.*; 60 is time 2020-02-30, depth 10 m"):
        sea({"file": "a.nc"})
    posed, notes = with_codes(lambda: sea({"file": "a.nc", "band": 3}))
    assert "u at time 2020-02-02, depth 0.5 m" in notes["band-read"]
    assert abs(on_the_ground(posed, PLACES)) == pytest.approx(2 * KM_A_DAY, rel=1e-5)
    with opened(Path("a.nc"), "u", 1, None) as band:
        assert [date.day for date in band.dimensions[0].dates()] == [*range(1, 31)]
