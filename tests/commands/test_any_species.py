"""The commands on models that are written under [species]."""

from itertools import combinations

import numpy as np
import pytest
from models import species
from support import CASES, landscape, notes_by_code, scenario

import fem_reserves
from fem_reserves.commands.study import warming

CHAIN = CASES / "food-chain.toml"
THIRDS = {"landscape": {"blocks": 3, "block_size": 1 / 3}, "mesh__size": 0.17}


def final(source=None, **keys):
    return fem_reserves.steady_state(scenario(source, **keys)).summary["final"]


def test_adjoint_sensitivities_of_three_species_are_the_differences_of_steady():
    keys = {"mesh__size": 0.25, "species__fox__taxis": {"hare": 0.02}}
    keys |= {"species__fox__taxis_epsilon": 0.1}
    found = fem_reserves.sensitivity(scenario(CHAIN, **keys))
    table = found.tables["sensitivity"]
    assert found.summary["method"] == "adjoint"
    for key in (
        "parameters.a",
        "parameters.reserve.r",
        "parameters.reserve.b",
        "species.hare.diffusivity",
        "species.hare.fence.gamma_out",
        "species.fox.fence.survival",
        "species.fox.taxis.hare",
    ):
        rows = table["parameter"] == key
        value = table["value"][rows][0]
        high, low = (final(CHAIN, **keys | {key: value * x}) for x in (1.002, 0.998))
        slopes = [(high[name] - low[name]) / (0.004 * value) for name in table["outcome"][rows]]
        assert table["derivative"][rows] == pytest.approx(slopes, rel=0.01), key


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exhaustive", "local"])
def test_the_best_design_for_a_competitor_is_the_best_by_steady(method):
    fence = {"gamma_out": 2}
    own = species(0.2, growth="N * (1 - (N + a * n) / K)", fence=fence)
    keys = THIRDS | {"species": {"N": own, "n": species(growth="0.7 * n * (1 - n - 0.6 * N)")}}
    keys["parameters"] = {"a": 0.8, "K": {"formula": "1 + 0.5 * x + 0.2 * y"}, "reserve": {"a": 0}}
    values = {
        cells: final(**keys, design__cells=list(cells))["N_total"]
        for cells in combinations(range(9), 2)
    }
    posed = scenario(**keys, design__size=2, search={"method": method, "restarts": 4})
    best = fem_reserves.find_designs(posed).summary["best"]
    assert tuple(best["cells"]) == max(values, key=values.get)
    assert best["value"] == pytest.approx(max(values.values()), rel=1e-6)


def test_a_study_warms_only_what_it_will_use():
    def tasks(source=None, **keys):
        return [task.__name__ for task in warming.tasks_for(landscape(source, **keys))]

    assert tasks() == ["elements", "screening", "spillover"]
    assert tasks(CHAIN) == ["elements"]
    assert tasks(CHAIN, design={"size": 6}) == ["elements", "screening"]
    assert tasks(CHAIN, design__judged_at=5) == ["elements"]
    assert tasks(CHAIN, search__method="local") == ["elements"]


def failing(**parameters):
    """The density passes 1, where the root has no value, wherever K is over 1."""
    terms = {"growth": "u * (1 - u / K)", "bad": "0.01 * u * sqrt(1 - u)"}
    keys = {"landscape": {"blocks": 2, "block_size": 0.5}, "mesh__size": 0.25, "design__size": 1}
    return keys | {"species": {"u": species(**terms)}, "parameters": parameters}


@pytest.mark.parametrize("keys", [{}, {"search__method": "local"}, {"design__judged_at": 5}])
def test_a_design_that_fails_everywhere_names_the_term(keys):
    with pytest.raises(fem_reserves.ComputationError, match=r"'bad' of u .* at t = \S+ at \("):
        fem_reserves.find_designs(scenario(**failing(K=2) | keys))


def test_designs_that_fail_are_not_left_out_in_silence():
    keys = failing(K=0.5, reserve={"K": [[0.6, 0.6], [0.6, 3]]})
    text = notes_by_code(fem_reserves.find_designs(scenario(**keys)))["failed-designs"]
    assert "1 of the 4" in text and "'bad' of u" in text


def test_a_change_that_wipes_a_species_out_has_no_derivative():
    """Without any terms, the least loss at the fence takes all in the end."""
    keys = THIRDS | {"design__cells": [4], "species": {"u": species(fence={"gamma_out": 1})}}
    found = fem_reserves.sensitivity(scenario(**keys))
    table = found.tables["sensitivity"]
    assert np.isnan(table["derivative"][table["parameter"] == "species.u.fence.survival"]).all()
    assert "does not move with any coefficient" in str(found)


def test_a_fence_for_another_species_is_not_hidden():
    keys = THIRDS | {"design__cells": [4], "species": {"u": species(0.5, 0.1, growth="1 - u")}}
    keys["species"]["v"] = species(0.5, 0.1, growth="1 - v") | {"fence": {"gamma_out": 1}}
    assert "(a fence for the v, but none for the u)" in str(
        fem_reserves.steady_state(scenario(**keys))
    )


def test_an_unfenced_reserve_in_good_habitat_is_not_called_too_small():
    keys = THIRDS | {"design__cells": [4], "parameters": {"K": 1}}
    keys["species"] = {"u": species(0.5, 0.1, growth="u * (1 - u / K)")}
    text = str(fem_reserves.steady_state(scenario(**keys)))
    assert "unit 4 (no fence for the u)" in text
    assert "too small" not in text


@pytest.mark.parametrize(
    "quota", ["-H", "-H * (1 + u)", "-max(0, 1 - ((x - 0.5)^2 + (y - 0.5)^2) / 1e-4)"]
)
def test_a_fixed_quota_from_one_small_place_is_refused(quota):
    pixels, blocks = np.zeros((50, 50)), {"blocks": 50, "block_size": 0.02}
    pixels[24, 24] = 2.0
    fish = species(growth="u * (1 - u)", quota=quota)
    with pytest.raises(fem_reserves.InputError, match=r"terms\.quota takes u away"):
        final(landscape=blocks, parameters={"H": pixels}, species={"u": fish})


def test_minimising_the_scores_does_not_silently_maximise_a_goal():
    keys = {"species": {"weed": species(growth="weed * (1 - weed)", harvest=0.5)}}
    keys |= {"landscape": {"blocks": 2, "block_size": 0.5}, "mesh__size": 0.25}
    summary = fem_reserves.find_designs(
        scenario(**keys, design={"size": 1, "sense": "minimise"})
    ).summary
    assert 'design.goal = "-(weed_total)"' in summary["notes"][0]
    assert summary["severities"][0] == "warning"
