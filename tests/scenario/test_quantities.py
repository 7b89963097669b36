"""Quantities with units of their own."""

import numpy as np
import pytest
from models import BLOCKS, species
from support import problem, scenario

from fem_reserves import InputError
from fem_reserves.runtime.feedback import collected_notes

FISH = BLOCKS | {"species": {"fish": species()}, "time__unit": "years", "design__cells": []}
DAYS, SECONDS = 365.25, 365.25 * 86400


def loaded(key, value, unit, **keys):
    found = scenario(**FISH | keys | {key: {"value": value, "unit": unit}})
    for name in key.split("."):
        found = found[name] if isinstance(found, dict) else getattr(found, name)
    return found


@pytest.mark.parametrize(
    ("key", "value", "unit", "expected"),
    [
        ("species.fish.diffusivity", 250, "m^2/day", 250e-6 * DAYS),
        ("species.fish.diffusivity", 250, "m² per day", 250e-6 * DAYS),
        ("species.fish.current.east", -2, "cm s-1", -2e-5 * SECONDS),
        ("species.fish.current.east", 3, "meters/second", 3e-3 * SECONDS),
        ("species.fish.harvest", 0.01, "1/month", 0.12),
        ("species.fish.initial", 3, "animals per ha", 300),
        ("species.fish.fence.gamma_out", 0.002, "m**-1", 2),
        ("parameters.attack", 1, "ha/day", 0.01 * DAYS),
        ("mesh.size", 250, "m", 0.25),
        ("time.end", 18, "months", 1.5),
    ],
)
def test_a_value_is_converted_to_km_and_the_unit_of_time(key, value, unit, expected):
    with collected_notes() as notes:
        found = loaded(key, value, unit)
    assert found == pytest.approx(expected, rel=1e-10)
    assert [(one.code, one.subject) for one in notes] == [("unit-converted", key)]


@pytest.mark.parametrize(
    ("key", "unit", "keys", "message"),
    [
        ("species.fish.diffusivity", "m/day", {}, "wrong dimension.*km\\^2 years\\^-1"),
        ("species.fish.harvest", "1/day", {"time__unit": None}, "time.unit is not set"),
        ("species.fish.harvest", "1/day", {"time__unit": "generations"}, "no unit of time"),
        ("parameters.K", "kg/ha", {}, "wrong dimension"),
        ("mesh.size", "furlongz", {}, "not a known unit"),
        ("mesh.size", "m^9^9^9^9", {}, "not a unit"),
        ("mesh.size", "100 m", {}, "not a unit"),
        ("design.budget", "m", {}, "takes no unit"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(key, unit, keys, message):
    with pytest.raises(InputError, match=f"{key}: .*{message}"):
        loaded(key, 1, unit, **keys)


@pytest.mark.parametrize(("more", "speed"), [({}, 2e-3), ({"unit": "cm/s", "scale": 0.5}, 1e-5)])
def test_a_current_takes_the_unit_of_its_netcdf_file_unless_told_otherwise(more, speed):
    pytest.importorskip("rasterio")
    from scipy.io import netcdf_file

    with netcdf_file("u.nc", "w") as file:
        for axis in "yx":
            file.createDimension(axis, 4)
            places = file.createVariable(axis, "d", (axis,))
            places[:], places.axis = (np.arange(4) + 0.5) / 4, axis.upper()
            places.standard_name, places.units = f"projection_{axis}_coordinate", "m"
        current = file.createVariable("u", "d", ("y", "x"))
        current[:], current.units = 2.0, "m s-1"
    posed = problem(
        **FISH, species__fish__current__east={"file": "u.nc"} | more, landscape__crs="planar"
    )
    assert posed.species[0].outside.current[0](np.array([[0.3, 0.6]])) == pytest.approx(
        speed * SECONDS
    )
