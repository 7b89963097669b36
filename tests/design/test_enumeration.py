"""Listing and counting designs, against plain loops, and refusing too many of them."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array
from support import landscape, scenario

import fem_reserves
from fem_reserves.design import enumeration
from fem_reserves.design.budget.allowed import marks
from fem_reserves.design.budget.proposals import Proposer
from fem_reserves.design.enumeration import affordable, more_sets_than, subsets
from fem_reserves.design.fencing import Fencing
from fem_reserves.design.space import DesignSpace
from fem_reserves.runtime import limits
from fem_reserves.thesis.ranking import rank_designs

EXHAUSTIVE = {"search__method": "exhaustive", "design__candidate_density": 0, "mesh__size": 0.2}


def blocks(count):
    return {"landscape": {"blocks": count, "block_size": 1 / count}}


@pytest.mark.parametrize("size", [None, 0, 1, 3, 8, 10])
def test_subsets_and_their_count_are_those_of_a_plain_loop(size, monkeypatch):
    monkeypatch.setattr(enumeration, "_BLOCK_VALUES", 60)
    rng, sizes = np.random.default_rng(0), range(1, 11) if size is None else [size]
    every = [list(one) for k in sizes for one in itertools.combinations(range(10), k)]
    for cost in np.sort([rng.random(10), rng.integers(0, 3, 10), np.ones(10)]):
        for budget in (0, 1, 3.9, 8, np.inf):
            expected = [one for one in every if cost[one].sum() <= budget]
            assert [row for x in subsets(cost, budget, size) for row in x.tolist()] == expected
            assert more_sets_than(len(expected) - 1, cost, budget, size)
            assert not more_sets_than(len(expected), cost, budget, size)


def test_nearly_full_subsets_are_listed_without_the_half_full_ones():
    assert sum(map(len, subsets(np.zeros(70), 0, 68))) == 70 * 69 // 2
    assert more_sets_than(10**7, np.ones(50_000), np.inf, 25_000)


@pytest.mark.parametrize("contiguous", [False, True])
@pytest.mark.parametrize("keys", [{"design__size": 4}, {"design__add": "budget"}])
def test_listed_designs_are_those_that_keep_the_rules(keys, contiguous):
    rules = {"design__budget": 5.4, "design__contiguous": contiguous, "design__locked_in": [0]}
    cost = np.random.default_rng(1).uniform(0.5, 1.5, (3, 3))
    space = DesignSpace.of(landscape(**blocks(3) | EXHAUSTIVE | rules | keys, design__cost=cost))
    fencing = Fencing(np.full(9, 0.6), csr_array(0.15 * space.units.contact))
    proposer = Proposer.of(replace(space, fencing=fencing), np.zeros(9))
    every = (one for k in range(1, 9) for one in itertools.combinations(range(8), k))
    expected = {frozenset(one) for one in every if proposer.allows(marks(one, 8))}
    rows = affordable(proposer, len(expected))
    assert len(rows) == len(expected) > 3 and set(map(frozenset, rows.tolist())) == expected
    assert affordable(proposer, len(expected) - 1) is None


@pytest.mark.parametrize(
    ("keys", "simulate"),
    [
        ({"design__size": 5}, True),
        ({"design__size": 5, "design__keep": 0.5}, True),
        ({"design__size": 5, "design__budget": 5.5, "design__cost": 1 + np.eye(8)}, True),
        ({"design__size": 6}, False),
        ({"design__add": 9}, True),
        ({"design__add": "budget", "design__budget": 9}, True),
        ({"design__add": "budget", "design__budget": 9, "design__contiguous": True}, True),
    ],
)
def test_an_oversized_search_is_refused_in_little_memory(keys, simulate):
    posed = scenario(**EXHAUSTIVE | keys)
    tracemalloc.start()
    try:
        with pytest.raises(fem_reserves.InputError, match=r"20?,000,000.*search\.method"):
            fem_reserves.find_designs(posed, simulate=simulate)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_only_connected_designs_count_towards_the_limit(monkeypatch):
    """A square of 4 × 4 has 113 tetrominoes, among its 1,820 sets of four."""
    posed = landscape(**blocks(4) | EXHAUSTIVE, design__contiguous=True)
    monkeypatch.setattr(limits, "SIMULATED_DESIGNS", 113)
    assert len(rank_designs(posed, simulated=True).designs["cells"]) == 113
    monkeypatch.setattr(limits, "SIMULATED_DESIGNS", 112)
    with pytest.raises(fem_reserves.InputError, match="over 112 designs"):
        rank_designs(posed, simulated=True)
