"""Quadratic elements for several species and in the long run, against closed forms."""

import re

import numpy as np
import pytest
from models import UNIFORM, species
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import CASES, HOPF, ROOT, WELL_MIXED, scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.runtime.arrays import rows_of

pytestmark = pytest.mark.usefixtures("no_figures")
CHAIN = CASES / "food-chain.toml"
HALF = {"design__polygons": [[[0, 0], [0.5, 0], [0.5, 1], [0, 1]]], "design__cells": None}
P2 = {"mesh__degree": 2, "mesh__size": 0.125}
FENCE = {"gamma_out": 4, "gamma_in": 0}


def test_the_food_chain_is_the_reference():
    reference = np.genfromtxt(CHAIN.with_suffix(".csv"), delimiter=",", names=True)
    posed = scenario(CHAIN, **P2)
    run, steady = fem_reserves.simulate(posed), fem_reserves.steady_state(posed)
    for name in reference.dtype.names[1:]:
        found = [*run.timeseries[name][1:], steady.summary["final"][name]]
        assert_allclose(found, reference[name], rtol=3e-4, err_msg=name)
    assert run.summary["budget_imbalance"] < 1e-12
    assert run.fields.cells.shape[1] == steady.fields.cells.shape[1] == 6
    assert steady.reserves["grass"].sum() == pytest.approx(steady.summary["final"]["grass_reserve"])


def test_both_steppers_agree_on_stiff_reactions():
    keys = P2 | {"mesh__size": 0.25, "time": {"end": 1, "save_every": 1}}
    keys["species__fox__terms__deaths"] = "-0.06 * fox + 3000 * (0.2 * hare - fox)"
    adaptive = fem_reserves.simulate(scenario(CHAIN, **keys)).summary
    keys["time"] |= {"stepper": "semi-implicit", "step": 0.01}
    lagged = fem_reserves.simulate(scenario(CHAIN, **keys)).summary
    assert 0 < adaptive["imex_steps"] < adaptive["steps"] < 100
    for name in ("hare_reserve", "fox_total"):
        assert adaptive["final"][name] == pytest.approx(lagged["final"][name], rel=3e-3)
    assert max(adaptive["budget_imbalance"], lagged["budget_imbalance"]) < 1e-9


def test_the_steady_state_converges_at_fourth_order_and_the_table_says_so(tmp_path):
    """A fed reserve that leaks through one face: w = 1 − c cosh(x/ℓ), with ℓ = 0.2."""
    fed = species(0.0, 0.04, own="1 - w", fence=FENCE)
    posed = scenario(**UNIFORM | HALF | P2, species={"w": fed})
    result = fem_reserves.converge(posed, steady=True, out=tmp_path)
    exact = 0.5 - 0.2 * np.sinh(2.5) * 4 / (5 * np.sinh(2.5) + 4 * np.cosh(2.5))
    (row,) = (row for row in rows_of(result.convergence) if row["quantity"] == "w_reserve")
    assert row["order"] == pytest.approx(4, abs=0.3)
    assert abs(row["value"] - exact) < row["value_error"] < 1e-4
    table = (tmp_path / "convergence.tex").read_text().partition(r"w\_reserve")[2]
    rows = re.findall(r"\$([\d.]+)\$ & (\d+) & \$([\d.]+)\\times 10\^\{(-\d+)\}\$ & (\S+)", table)
    runs = result.tables["runs"]
    assert [int(cells[1]) for cells in rows[:4]] == runs["unknowns"].tolist()
    errors = [float(f"{cells[2]}e{cells[3]}") for cells in rows[:4]]
    assert_allclose(errors, abs(runs["w_reserve"] - exact), rtol=0.15)
    assert rows[0][4] == "--" and float(rows[2][4].strip("$")) == pytest.approx(4, abs=0.4)


def test_the_eigenvalues_are_those_of_quadratic_elements():
    """Linear elements on the same nodes err by 0.1%."""
    leaky = species(0.1, 0.04, own="-3 * w", reserve={"terms": {"own": "0.1 * w"}}, fence=FENCE)
    summary = fem_reserves.steady_state(
        scenario(**UNIFORM | HALF | P2, species={"w": leaky})
    ).summary
    exact = 0.1 - 0.04 * brentq(lambda k: k * np.tan(k / 2) - 4, 0, 3) ** 2
    assert summary["persists"] == {"w": False}
    assert summary["growth_when_rare"] == pytest.approx(exact, rel=5e-5)
    assert summary["leading_eigenvalue"] == [pytest.approx(exact, rel=5e-5), 0]


def test_a_crashed_population_recovers():
    keys = {"mesh__degree": 2, "prey__taxis": 0, "predator__taxis": 0}
    result = fem_reserves.simulate(scenario(ROOT / "tests/faults/boom-bust.toml", **keys))
    assert result.summary["final"]["prey_outside"] == pytest.approx(0.28970, rel=2e-3)


def test_a_cycle_is_that_of_linear_elements_where_the_density_is_uniform():
    keys = WELL_MIXED | HOPF | {"prey__initial": 0.17}
    linear, quadratic = (
        fem_reserves.steady_state(scenario(**keys, mesh__degree=degree)).summary
        for degree in (1, 2)
    )
    assert quadratic["state"] == "cycle"
    assert quadratic["period"] == pytest.approx(linear["period"], rel=2e-3)


@pytest.mark.parametrize(
    ("command", "keys"),
    [
        *((name, {}) for name in ("sensitivity", "assess_risk", "find_designs", "run_study")),
        *((name, {"mesh__tolerance": 0.01}) for name in ("simulate", "steady_state", "discretise")),
    ],
)
def test_what_has_only_linear_elements_refuses(command, keys):
    with pytest.raises(InputError, match=r"mesh\.degree = 2"):
        getattr(fem_reserves, command)(scenario(CHAIN, **P2, **keys))
