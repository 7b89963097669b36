import pytest

from fem_reserves.analysis.manufactured import STUDIES, measure_orders


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[pytest.mark.slow] * k.startswith(("semi", "grid"))) for k in STUDIES],
)
def test_the_order_is_that_of_theory(name):
    orders, _ = measure_orders(4 if name.startswith("grid") else 3, (name,))
    assert orders["order"] == pytest.approx(orders["expected"], abs=0.1)
