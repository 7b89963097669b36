from itertools import combinations

import local_search
import numpy as np
import pytest
from scipy.ndimage import label
from support import landscape, notes_by_code, scenario

import fem_reserves
from fem_reserves.thesis.ranking import rank_designs

COST = np.random.default_rng(0).integers(1, 5, (5, 5)).astype(float)
FIVE = {"landscape__blocks": 5, "prey__initial": 0.06, "design__cost": COST}
RULES = {
    "design__locked_in": [12],
    "design__locked_out": [7],
    "design__budget": 11,
    "design__contiguous": True,
}


def test_constraints_keep_exactly_the_feasible_designs():
    def feasible(cells):
        pieces = label(np.isin(np.arange(25), cells).reshape(5, 5))[1]
        return (
            12 in cells and 7 not in cells and COST.ravel()[list(cells)].sum() <= 11 and pieces == 1
        )

    result = fem_reserves.find_designs(
        scenario(**FIVE, **RULES, design__portfolio=3), simulate=False
    )
    expected = [list(cells) for cells in combinations(range(25), 4) if feasible(cells)]
    assert result.designs["cells"].tolist() == expected
    assert result.tables["portfolio"]["rank"].tolist() == [1, 2, 3] * 7
    assert result.tables["units"]["frequency"][[12, 7]].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("keys", "culprit"),
    [
        ({"design__budget": 3}, r"design\.budget is 3, but the cheapest design costs 4"),
        ({"design__locked_in": [0, 1, 2, 3, 4]}, r"design\.locked_in has 5 units"),
        (
            {"design__locked_in": [3], "design__locked_out": [3]},
            r"locked_in and in design\.locked_out",
        ),
        ({"design__locked_out": list(range(22))}, r"design\.locked_out bars 22"),
        ({"design__candidate_density": 0.5}, r"design\.candidate_density"),
        (
            {"design__locked_in": [0, 24], "design__contiguous": True},
            r"connected.*design\.locked_in",
        ),
        ({"design__locked_in": [25]}, "units run from 0 to 24"),
    ],
)
def test_an_infeasible_problem_names_its_constraint(keys, culprit):
    with pytest.raises(fem_reserves.InputError, match=culprit):
        rank_designs(landscape(**FIVE, **keys))


def test_too_many_designs_are_counted_and_searched():
    keys = {"design__size": 12, "search__restarts": 2, "design__alphas": [0.5]}
    result = fem_reserves.find_designs(scenario(**keys), simulate=False)
    assert "225,792,840" in notes_by_code(result)["scored-by-search"]
    assert "Not proven best" in str(result)
    assert (
        result.optima["cells"]
        == fem_reserves.find_designs(scenario(**keys), simulate=False).optima["cells"]
    ).all()
    with pytest.raises(fem_reserves.InputError, match="225,792,840"):
        fem_reserves.find_designs(scenario(**keys, search__method="exhaustive"), simulate=False)


def test_the_search_keeps_the_constraints():
    found, true = (
        rank_designs(landscape(**FIVE, **RULES, search__method=method, search__restarts=8)).optima()
        for method in ("local", "exhaustive")
    )
    assert found["objective"] == pytest.approx(true["objective"])


@pytest.mark.slow
def test_the_search_usually_finds_the_optimum():
    assert local_search.hit_rate({}, 20) >= 0.95
