import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COARSE, TINY, scenario

import fem_reserves
from fem_reserves.runtime.arrays import rows_of
from fem_reserves.scenario.populations import ReducedSection
from fem_reserves.thesis import bifurcations, reduction

THESIS = bifurcations.Family(ReducedSection(), 0.07, 0.35)


def test_the_default_analysis():
    result = fem_reserves.analyse_ode()
    assert result.summary["hopf_alpha"] == pytest.approx(0.420448, abs=1e-6)
    assert result.summary["heteroclinic_alpha"] == pytest.approx(0.388288, abs=1e-6)
    assert result.summary["groups"]["delta"] == pytest.approx(4)
    assert "poorly-mixed" in result.summary["codes"]
    rows = {row["equilibrium"]: row for row in rows_of(result.equilibria) if row["alpha"] == 0.5}
    assert [row["stability"] for row in rows.values()] == [
        "stable node",
        "saddle",
        "saddle",
        "stable focus",
    ]
    assert rows["threshold"]["eigenvalue2_real"] == pytest.approx(1.05 * (1 - 0.07 / 0.35))
    assert (
        0.388288
        < result.tables["cycles"]["alpha"].min()
        < result.tables["cycles"]["alpha"].max()
        < 0.420448
    )


def test_the_independent_example():
    terms = ReducedSection(a0=0.5, a1=0, b0=1, b1=0, c0=0, c1=1, beta=1, conversion=1)
    family = bifurcations.Family(terms, 0.5, 1.0)
    assert family.hopf() == pytest.approx(0.75)
    assert family.heteroclinics() == pytest.approx([0.735442], abs=1e-6)


@pytest.mark.parametrize(
    "keys", [{"c0": 0.7, "c1": 0.2}, {"c0": 0.8, "c1": 0}, {"c0": 2.0}, {"c0": 0.01, "c1": 0.1}]
)
def test_no_bifurcation_is_said_plainly(keys):
    result = fem_reserves.analyse_ode(scenario(reduced=keys))
    assert result.summary["hopf_alpha"] is result.summary["heteroclinic_alpha"] is None
    assert "There is no Hopf point" in str(result)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reduced__b1": 0.8}, r"reduced\.b1.*b\(α\)"),
        ({"reduced__a0": -0.1}, r"a\(α\)"),
        ({"prey__threshold": 0.4, "prey__growth": "logistic"}, "threshold.*below.*capacity"),
    ],
)
def test_senseless_coefficients_are_refused(keys, message):
    with pytest.raises(fem_reserves.InputError, match=message):
        fem_reserves.analyse_ode(scenario(**keys))


def test_the_jacobian_is_the_derivative():
    model, point = THESIS.at(0.3), np.array([0.2, 0.6])
    columns = [
        (point + d) * model.rates(*point + d) - (point - d) * model.rates(*point - d)
        for d in 1e-6 * np.eye(2)
    ]
    assert_allclose(model.jacobian(*point), np.transpose(columns) / 2e-6, atol=1e-8)


def test_the_cycle_is_where_orbits_end_up():
    model = THESIS.at(0.4)
    u, v = model.trajectory((0.2, 1.0), np.linspace(0, 1500, 150_001))[:, -3000:]
    cycle = bifurcations.limit_cycle(model)
    assert_allclose(
        [cycle["prey_min"], cycle["prey_max"], cycle["predator_max"]],
        [u.min(), u.max(), v.max()],
        rtol=1e-4,
    )


def test_the_basin_is_that_of_brute_force():
    model, heights = THESIS.at(0.5), []
    for u in 0.07 + 0.28 * (np.arange(14) + 0.5) / 14:
        low, high = 0.0, 3.0
        for _ in range(11):
            v = (low + high) / 2
            survives = model.trajectory((u, v), np.array([0, 100.0]))[0, -1] > 0.07
            low, high = (v, high) if survives else (low, v)
        heights.append(low)
    assert bifurcations.basin_area(model) == pytest.approx(0.28 * np.mean(heights), rel=0.005)
    assert bifurcations.basin_area(THESIS.at(0.3)) == 0


def test_a_fit_recovers_known_coefficients_but_not_from_a_steady_state():
    truth, times = THESIS.at(0.55), np.linspace(0, 30, 61)
    fitted, row = reduction.fit(THESIS.at(0.7), times, truth.trajectory((0.3, 0.5), times))
    assert_allclose([fitted.a, fitted.b, fitted.c], [truth.a, truth.b, truth.c], rtol=1e-4)
    assert row["a_identified"] and row["b_identified"] and row["c_identified"]
    steady = truth.trajectory(truth.equilibria()["coexistence"], times)
    _, row = reduction.fit(THESIS.at(0.7), times, steady)
    assert row["c_identified"] and not row["a_identified"]


@pytest.mark.slow
def test_the_fit_to_the_pde_beats_the_assumed_coefficients():
    keys = COARSE | TINY | {"time__end": 20, "time__save_every": 2}
    table = fem_reserves.analyse_ode(scenario(**keys), fit=True).tables["fit"]
    assert (table["fitted_error"] < table["assumed_error"]).all()


def test_the_ode_method_shows_the_reduced_ode_for_each_alpha():
    result = fem_reserves.simulate(scenario(**COARSE, design__cells=[]), method="ode")
    table = result.tables["reduced"]
    assert len(set(table["alpha"])) == 7
    assert_allclose(table["prey"][table["time"] == 0], result.timeseries["prey_outside"][0])
