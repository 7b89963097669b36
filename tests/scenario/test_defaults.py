"""Two defaults that must not mislead: the ranking of designs, and the ε of taxis."""

from pathlib import Path

import numpy as np
import pytest
from support import THREE, fault, landscape, scenario, with_codes

import fem_reserves
from fem_reserves.cli import main
from fem_reserves.scenario.loading import to_toml

ELK = fault("defaults/taxis-epsilon")
SLOPE = "(0.002 + 0.006 * x / 300)"
FLED = 90_000 * np.expm1(-1) / np.expm1(-3)
"""The elk in the reserve. Fleeing up to a wall at the speed k, they settle to exp(−k x/D)."""


def wolves(initial, term=None):
    wolf = {"initial": {"formula": initial}, "diffusivity": 0}
    return {"species__wolf": wolf | ({"terms": {"change": term}} if term else {})}


def epsilon(source=ELK, **keys):
    return landscape(source, **keys).species[0].outside.taxis_epsilon


@pytest.mark.usefixtures("no_figures", "no_marginal_values")
@pytest.mark.parametrize(
    ("words", "ranked"), [([], True), (["--simulate"], True), (["--no-simulate"], False)]
)
def test_designs_are_ranked_by_the_equations_unless_told_not_to(words, ranked):
    keys = THREE | {"predator__present": False, "design__locked_out": [*range(2, 9)]}
    Path("two.toml").write_text(to_toml(scenario(**keys)))
    assert main(["design", "two.toml", *words, "--out", "out"]) == 0
    assert ("value" in fem_reserves.load_result("out").designs) == ranked


@pytest.mark.slow
@pytest.mark.usefixtures("no_marginal_values")
def test_a_great_many_designs_are_searched_by_the_equations():
    """The scores pick designs that keep 35 and 37 prey."""
    posed = scenario(fault("defaults/design-without-simulate"), mesh__size=3, search__restarts=4)
    summary = fem_reserves.find_designs(posed).summary
    assert summary["best"]["value"] >= 50.8 and not summary["exhaustive"]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        wolves(f"1e9 * {SLOPE}"),
        wolves("1 + 0.01 * x / 300"),
        *(wolves(f"{x} * {SLOPE}", f"{SLOPE} - wolf") for x in (0, 1e-6, 1e6)),
    ],
    ids=["as given", "other units", "nearly flat", "empty", "rare", "abundant"],
)
def test_animals_flee_at_their_stated_speed(keys):
    posed = scenario(ELK, **keys, mesh__size=50, time__end=2000, time__save_every=2000)
    sharper = scenario(posed, species__elk__taxis_epsilon=epsilon(posed) / 100)
    found, limit = (
        fem_reserves.simulate(x).summary["final"]["elk_reserve"] for x in (posed, sharper)
    )
    assert found == pytest.approx(limit, rel=1e-3)
    assert found == pytest.approx(FLED, rel=0.01)


def test_the_default_follows_the_units_of_length_and_density():
    def in_units(length, density):
        land = {"width": length, "block_size": 0.12 * length}
        prey = {key: x * density for key, x in (("initial", 0.1), ("capacity", 0.35))}
        prey |= {"threshold": 0.07 * density, "predation": 1 / density}
        predator = {"initial": 0.06 * density, "conversion": 1 / density}
        predator["reserve"] = {"initial": 1e-6 * density}
        return epsilon(None, landscape=land, prey=prey, predator=predator) * length / density

    assert in_units(1, 1) == 1e-5
    others = [in_units(*units) for units in ((10, 1), (1e3, 1e-6), (1, 1e-4), (0.1, 1e5))]
    assert others == pytest.approx([others[0]] * 4) and 1e-6 <= others[0] <= 1e-4


def test_barren_ground_and_small_sources_count_by_their_area():
    def with_map(formula, term):
        return epsilon(**wolves("0.01", term), parameters__K={"formula": formula})

    whole = with_map("0.01", "wolf * (1 - wolf / K)")
    assert whole / 10 <= with_map("max(1e-9, 0.02 * sin(x / 9))", "wolf * (1 - wolf / K)") <= whole
    den = "6 * exp(-((x - 111)^2 + (y - 57)^2) / 7^2)"
    assert whole / 10 <= with_map(den, "K - wolf") <= whole


def test_a_species_that_is_never_there_or_dies_out_leaves_a_usable_default():
    assert 0 < epsilon(**wolves("0")) < np.inf
    assert epsilon() / 101 < epsilon(**wolves(SLOPE, "-wolf")) < epsilon()


@pytest.mark.parametrize(("given", "warned"), [(1e-5, True), (1e-8, False), (1e-13, True)])
def test_a_given_value_is_kept_and_checked(given, warned):
    found, codes = with_codes(lambda: epsilon(species__elk__taxis_epsilon=given))
    assert (found, "taxis-epsilon" in codes) == (given, warned)


def test_a_saved_scenario_leaves_the_default_unset_and_the_reserves_follow_it():
    assert "taxis_epsilon" not in to_toml(scenario(ELK))
    elk = landscape(ELK, species__elk__reserve__taxis_epsilon=3e-9).species[0]
    assert (elk.outside.taxis_epsilon, elk.reserve.taxis_epsilon) == (epsilon(), 3e-9)
    assert landscape(ELK).species[0].reserve.taxis_epsilon == epsilon()


@pytest.mark.slow
@pytest.mark.usefixtures("no_marginal_values")
def test_the_default_can_be_varied():
    """Slow births and deaths give the elk one steady state."""
    keys = wolves(SLOPE, f"{SLOPE} - wolf") | {"mesh__size": 50}
    posed, key = (
        scenario(ELK, **keys, species__elk__terms={"turnover": "1e-5 * (1 - elk)"}),
        "species.elk.taxis_epsilon",
    )
    table = fem_reserves.sensitivity(posed).tables["sensitivity"]
    assert set(table["value"][table["parameter"] == key]) == {epsilon(posed)}
    branch = fem_reserves.find_tipping_points(posed, vary=key, to=2e-5).tables["branch"]
    blunt = fem_reserves.steady_state(scenario(posed, **{key: 2e-5})).summary["final"]
    assert branch["elk_reserve"][0] == pytest.approx(FLED, rel=0.01)
    assert branch["elk_reserve"][-1] == pytest.approx(blunt["elk_reserve"], rel=0.01)
    ranges = {key: {"low": 1e-9, "high": 1e-8}}
    unsure = scenario(posed, uncertain=ranges, design={"size": 1, "unit_size": 150, "samples": 16})
    assert "uncertainty" in fem_reserves.find_designs(unsure).summary
