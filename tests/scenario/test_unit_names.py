"""Units that mean one thing are read, and the others refused. Factors are to km and days."""

import pytest
from support import fault, scenario

from fem_reserves import InputError
from fem_reserves.scenario.quantities import conversion


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        *((x, 1e-6) for x in ("square metre", "Square Meters", "sq. m", "sqm", "m squared", "m²")),
        *((x, 86.4) for x in ("m/s", "m s-1", "m.s-1", "meter second-1", "metres per second")),
        *((x, 24 * 1.852) for x in ("knots", "kt", "nautical miles per hour", "nmi/h")),
        *((x, 24) for x in ("km/h", "kph", "KM/hr")),
        ("mph", 24 * 1.609344),
        ("animals per square km per year", 1 / 365.25),
        ("1/Ha/y", 100 / 365.25),
    ],
)
def test_plain_units(unit, factor):
    assert conversion(["parameters", "p"], unit, "days")[0] == pytest.approx(factor)


@pytest.mark.parametrize(
    "unit", ["kmph", "nm", "nm^2/day", "ms-1", "Mm", "mil", "ma", "pm", "1/a", "cycles/year", "dam"]
)
def test_a_name_that_could_mean_two_units(unit):
    with pytest.raises(InputError, match=r"parameters\.p: .* could mean more than one unit"):
        conversion(["parameters", "p"], unit, "days")


def test_what_only_its_place_makes_clear():
    assert conversion(["prey", "diffusivity"], "km^2/a", "years")[0] == pytest.approx(1)
    with pytest.raises(InputError, match="may multiply or divide by year"):
        conversion(["parameters", "p"], "1/ha year", "years")
    with pytest.raises(InputError, match="'nm' could mean"):
        scenario(fault("inputs/units-kmph"))
