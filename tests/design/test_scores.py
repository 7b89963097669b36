import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from support import landscape, scenario, write_geojson

import fem_reserves
from fem_reserves.thesis.optima import pareto_front
from fem_reserves.thesis.ranking import rank_designs


def counted(prey, cells):
    """The three scores straight from their definitions, in exact arithmetic."""
    places = [divmod(cell, len(prey)) for cell in cells]
    growth = sum(0.35 / (1 + (0.35 / prey[p] - 1) / math.e) for p in places)
    shape = sum(abs(i - k) + abs(j - m) == 1 for i, j in places for k, m in places)
    row, column = (Fraction(sum(p[k] for p in places), len(cells)) for k in (0, 1))
    position = 0.0
    for i, j in np.argwhere(prey >= 0.05).tolist():
        rings = [k for k in range(1, 7) if (i - row) ** 2 + (j - column) ** 2 <= (2 * k) ** 2]
        if rings and (i, j) not in places:
            position += math.exp(-0.35 * (rings[0] - 1))
    return growth, shape, position


def random_prey(seed, blocks, size, share=0.4):
    random = np.random.default_rng(seed)
    prey = np.where(
        random.random((blocks, blocks)) < share, random.choice([0.05, 0.07], (blocks, blocks)), 0.03
    )
    keys = {"landscape__blocks": blocks, "landscape__block_size": 0.05, "design__size": size}
    return prey, keys | {"prey__initial": prey}


@pytest.mark.parametrize(
    ("seed", "blocks", "size", "share"),
    [(0, 8, 4, 0.2), (1, 5, 3, 0.5), (2, 16, 2, 0.1), (3, 4, 7, 0.7), (4, 6, 1, 0.5)],
)
@pytest.mark.parametrize("sense", ["maximise", "minimise"])
def test_scores_and_optima_equal_a_brute_force_count(seed, blocks, size, share, sense):
    prey, keys = random_prey(seed, blocks, size, share)
    result = fem_reserves.find_designs(scenario(**keys, design__sense=sense), simulate=False)
    designs = list(combinations(np.flatnonzero(prey >= 0.05).tolist(), size))
    growth, shape, position = np.transpose([counted(prey, cells) for cells in designs])
    assert list(map(tuple, result.designs["cells"].tolist())) == designs
    assert_allclose(result.designs["growth"], 0.05**2 * growth, rtol=1e-12)
    assert_allclose(result.designs["shape"], shape)
    assert_allclose(result.designs["position"], position, rtol=1e-12)
    sign = 1 if sense == "maximise" else -1
    for alpha, cells in zip(result.optima["alpha"], result.optima["cells"], strict=True):
        merit = sign * (alpha * shape + (1 - alpha) * position)
        assert tuple(cells) == designs[np.argmax(merit > merit.max() - 1e-9)]
    points = set(zip(sign * shape, (sign * position).round(9), strict=True))
    front = {p for p in points if not any(q != p and q[0] >= p[0] and q[1] >= p[1] for q in points)}
    found = result.tables["pareto"]
    assert (
        set(zip(sign * found["shape"], (sign * found["position"]).round(9), strict=True)) == front
    )


def test_the_default_landscape_has_the_thesis_count():
    ranking = rank_designs(landscape())
    assert len(ranking.designs["cells"]) == 35_960
    assert np.unique(ranking.space.density, return_counts=True)[1].tolist() == [16] * 4


def test_the_front_keeps_the_points_that_weighted_sums_miss():
    designs = {"shape": np.array([0, 2, 2, 4]), "position": np.array([10.0, 3, 2, 2])}
    assert pareto_front(designs, 1)["supported"].tolist() == [True, False, True]


def test_stage_one_passes_on_the_best_fraction():
    everything, kept = (rank_designs(landscape(design__keep=k)).designs["growth"] for k in (1, 0.1))
    assert_allclose(np.sort(kept), np.sort(everything)[-3596:])


def test_a_sample_is_seeded_and_falls_short():
    first, again, other = (
        fem_reserves.find_designs(scenario(design__sample=300, search__seed=seed), simulate=False)
        for seed in (0, 0, 1)
    )
    assert len(np.unique(first.designs["cells"], axis=0)) == 300
    assert (first.designs["cells"] == again.designs["cells"]).all()
    assert (first.designs["cells"] != other.designs["cells"]).any()
    assert (
        first.tables["shortfall"]["shortfall"].min()
        >= 0
        < first.tables["shortfall"]["shortfall"].max()
    )


def test_an_ensemble_is_each_seed_in_turn():
    result = fem_reserves.find_designs(
        scenario(landscape__count=3, landscape__seed=5), simulate=False
    )
    ensemble, alone = result.tables["ensemble"], rank_designs(landscape(landscape__seed=7)).optima()
    assert (ensemble["cells"][ensemble["seed"] == 7] == alone["cells"]).all()
    assert result.tables["units"]["ensemble_frequency"].sum() == pytest.approx(4)
    connected = (ensemble["shape"] >= 6).reshape(3, -1).mean(axis=0)
    assert_allclose(result.tables["connectedness"]["connected"], connected)


def test_the_users_own_squares_score_as_the_blocks_do(tmp_path):
    squares = [
        shapely.box(0.12 * j, 0.88 - 0.12 * i, 0.12 * (j + 1), 1 - 0.12 * i)
        for i in range(8)
        for j in range(8)
    ]
    path = write_geojson(tmp_path / "units.geojson", squares)
    own, blocks = (
        rank_designs(landscape(design__size=3, **keys)).designs
        for keys in ({"design__units_file": path}, {})
    )
    for name in blocks:
        assert_allclose(own[name], blocks[name], rtol=1e-8)


def test_hexagons_touch_six_others():
    units = landscape(design__units="hexagon", design__unit_size=0.1).units
    assert units.contact.sum(axis=1).max() == pytest.approx(6)
    assert np.median(units.areas) == pytest.approx(0.01 * np.sqrt(3) / 2)
