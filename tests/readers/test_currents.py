"""Currents from the files of ocean models."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from models import species
from scipy.io import netcdf_file
from support import landscape, with_notes, write_geojson, write_raster

from fem_reserves import InputError
from fem_reserves.readers.projection import convert

pytest.importorskip("rasterio")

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


def sea(east, box=(-10.5, 59.5, -9.5, 60.5)):
    habitat = write_geojson(Path("sea.geojson").absolute(), [shapely.box(*box)])
    fish = species(current={"east": east})
    return landscape(landscape__habitat=habitat, species={"fish": fish}, time__unit="days")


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
    points = convert(places, "EPSG:4326", posed.basemap.projection.local)
    found = posed.species[0].outside.current[0](points)
    assert found == pytest.approx(KM_A_DAY * speed(*places.T), rel=1e-6)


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


def test_a_wide_habitat_says_how_far_north_turns():
    """Meridians converge by their difference in longitude times the sine of the latitude."""
    assert "by up to 9°" in with_notes(lambda: sea(1.0, (-20, 59.5, 0, 60.5)))[1]
    assert "turns" not in with_notes(lambda: sea(1.0))[1]
