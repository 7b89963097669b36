import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1
from support import ROOT, SQUARE, TINY, problem, scenario

import fem_reserves
from fem_reserves.cli import main
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.solve import MeshedProblem

D, GAMMA = 0.0025, 5.0
CYCLE = {"predator__mortality": 0.17, "prey__rate": 0.3, "prey__fence__gamma_out": 1}


def rectangle(*sides):
    roots = [
        brentq(lambda mu, L=L: mu * np.tan(mu * L / 2) - GAMMA, 0, np.pi / L - 1e-9) for L in sides
    ]
    return 1 - D * sum(mu**2 for mu in roots)


def growth_when_rare(**keys):
    return Invasion(MeshedProblem(problem(predator__present=False, **keys)).discrete).of_landscape()


def test_each_reserve_grows_at_the_rate_of_its_rectangle():
    cells = [9, 12, 13, 20, 21, 41, 42, 43, 44]
    result = fem_reserves.steady_state(scenario(design__cells=cells, mesh__size=0.02))
    table, order = result.reserves, np.lexsort([result.reserves["fence_length"]])
    exact = [rectangle(0.12, 0.12), rectangle(0.24, 0.24), rectangle(0.12, 0.48)]
    assert exact == pytest.approx([0.621853, 0.827390, 0.774362], abs=1e-6)
    assert table["growth_when_rare"][order] == pytest.approx(exact, rel=1e-3)
    assert table["fence_length"][order] == pytest.approx([0.48, 0.96, 1.2])
    assert table["area"][order] == pytest.approx(0.0144 * np.array([1, 4, 4]))
    assert result.summary["growth_when_rare"] == pytest.approx(exact[1], rel=1e-3)
    assert table["prey"].sum() == pytest.approx(result.summary["final"]["prey_reserve"])


def test_a_disc_grows_at_its_bessel_rate_and_has_a_least_radius():
    radius = 0.24 / np.sqrt(np.pi)
    mu = brentq(lambda mu: mu * j1(mu * radius) - GAMMA * j0(mu * radius), 0, 2.4 / radius)
    found = growth_when_rare(design__discs=[[0.5, 0.5, radius]], mesh__size=0.04)
    assert found == pytest.approx(1 - D * mu**2, rel=1e-3)
    least = brentq(lambda R: 20 * j1(20 * R) - GAMMA * j0(20 * R), 0, 0.1)
    rates = [
        growth_when_rare(design__discs=[[0.5, 0.5, k * least]], mesh__size=0.06)
        for k in (0.995, 1.005)
    ]
    assert rates[0] < 0 < rates[1]


def test_an_open_strip_lives_on_the_animals_that_return():
    """The outside is not wide here, so its walls enter the closed form."""
    k, decay = 20, 2

    def mismatch(L):
        return k * np.tan(k * L / 2) - decay * np.tanh(decay * (1 - L) / 2)

    keys = {"prey__fence__open": True, "mesh__size": 0.05, "predator__present": False}
    rates = []
    for width in brentq(mismatch, 0, 0.1) * np.array([0.99, 1.01]):
        left, right = 0.5 - width / 2, 0.5 + width / 2
        strip = [[[left, 0], [right, 0], [right, 1], [left, 1]]]
        result = fem_reserves.steady_state(scenario(**keys, design__polygons=strip))
        rates.append(result.summary["growth_when_rare"])
    assert rates[0] < 0 < rates[1]
    assert result.reserves["growth_when_rare"][0] < 0


def test_the_reference_design_is_saved_and_loads_back(capsys):
    assert (
        main(
            [
                "steady",
                "--set",
                "design.cells=[14,15,22,23]",
                "--set=mesh.size=0.02",
                "--out",
                "out",
            ]
        )
        == 0
    )
    assert "coarse mesh" in capsys.readouterr().out
    result = fem_reserves.load_result("out")
    summary, names = result.summary, ("prey_total", "prey_outside", "predator_outside")
    assert [summary["final"][k] for k in names] == pytest.approx([0.06216, 0.04573, 0.05682], 1e-4)
    assert summary["leading_eigenvalue"] == pytest.approx([-0.026, 0.045], abs=1e-3)
    assert (summary["state"], summary["period"]) == ("steady", None)
    assert summary["persists"] == {"prey": True, "predator": True}
    assert {"fields.pvd", "reserves.csv", "fields.png"} <= {p.name for p in result.folder.iterdir()}
    assert result.fields.prey.shape == (1, summary["nodes"])


def test_extinction_is_said_first_and_names_the_reserves():
    keys = {"design__cells": [12, 28], "prey__fence__gamma_out": 20, "mesh__size": 0.06}
    result = fem_reserves.steady_state(scenario(**keys, time__end=5))
    assert str(result).startswith("The prey dies out")
    assert "2 are too small" in str(result)
    assert result.summary["final"]["prey_total"] == 0
    assert result.summary["leading_eigenvalue"] == pytest.approx([-0.01, 0])
    assert "`steady` does not use time.end." in result.notes


@pytest.mark.slow
def test_a_cycle_has_means_and_a_period_of_fields():
    keys = CYCLE | {"design__cells": [14, 15, 22, 23], "mesh__size": 0.08}
    result = fem_reserves.steady_state(scenario(**keys), out="out")
    summary, times = result.summary, result.fields.times
    assert (summary["state"], summary["leading_eigenvalue"]) == ("cycle", None)
    assert np.diff(times).mean() * len(times) == pytest.approx(summary["period"])
    assert result.reserves["prey"][0] == pytest.approx(summary["final"]["prey_reserve"], rel=1e-3)
    assert "from 0.022" in str(result) and "to 0.35" in str(result)


@pytest.mark.usefixtures("no_figures")
def test_a_blow_up_has_no_long_run(capsys):
    keys = TINY | {"prey__growth": "allee", "predator__present": False, "design__cells": [5]}
    with pytest.raises(fem_reserves.ComputationError, match="Blow-up"):
        fem_reserves.steady_state(scenario(**keys), out="out")
    summary = fem_reserves.load_result("out").summary
    assert (summary["state"], summary["final"]["prey_total"]) == ("unsettled", None)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "keys", [{"design__cells": []}, {"design__cells": SQUARE, "mesh__degree": 2}]
)
def test_no_reserve_and_quadratic_elements(keys):
    posed = scenario(**keys, mesh__size=0.12, predator__present=False, prey__initial=0.1)
    fem_reserves.steady_state(posed, out="out")
    marched = fem_reserves.simulate(posed, out="marched", method="fem").summary["final"]
    final = fem_reserves.load_result("out").summary["final"]
    assert final["prey_outside"] == pytest.approx(marched["prey_outside"], rel=0.01)


@pytest.mark.slow
def test_the_island_with_its_reserves():
    pytest.importorskip("pyogrio")
    posed = scenario(ROOT / "meshes/island.toml", design__reserves="island-reserves.geojson")
    final = fem_reserves.steady_state(posed).summary["final"]
    longer = fem_reserves.load_scenario(posed, {"time.end": 1500, "time.save_every": 100})
    marched = fem_reserves.simulate(longer).summary["final"]
    for name in ("prey_reserve", "prey_outside", "predator_outside"):
        assert final[name] == pytest.approx(marched[name], rel=1e-3)


def test_it_says_when_a_reserve_starts_empty_or_rounding_decides():
    empty = scenario(**TINY, design__cells=[5], prey__reserve__initial=0)
    assert "starts without prey" in str(fem_reserves.steady_state(empty))
    keys = {"design__cells": [], "predator__present": False, "prey__initial": 0.07}
    poised = fem_reserves.steady_state(scenario(**TINY | keys))
    assert poised.summary["state"] == "unsettled" or "rounding decided" in poised.notes[-1]
