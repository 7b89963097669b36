"""Choosing over uncertain keys, against `steady` on every design and against closed forms."""

import itertools

import numpy as np
import pytest
from support import scenario

import fem_reserves
from fem_reserves import InputError
from fem_reserves.commands.design.uncertainty import _record, _sentences
from fem_reserves.design.decision import most_decisive, sampled, worth_of_knowing
from fem_reserves.design.goals import Goal
from fem_reserves.design.plan import Measured
from fem_reserves.scenario.loading import parse_override, to_toml
from fem_reserves.scenario.sampling import samples_of

GAMMA = {"prey.fence.gamma_out": {"low": 0.3, "high": 20, "scale": "log"}}
FOUR = {"landscape": {"blocks": 2, "block_size": 0.2, "width": 0.4}, "mesh__size": 0.07}
FOUR |= {"prey__initial": 0.06, "predator__initial": 0.06, "sweep": {"gammas": [], "leaders": 2}}
FOUR |= {"prey__reserve__capacity": [[0.5, 0.3], [0.28, 0.42]]}
FOUR |= {"design": {"size": 2, "samples": 16, "horizon": 1}}


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["mean", "regret"])
def test_the_choice_is_that_of_steady_on_every_design_and_sample(criterion):
    posed = scenario(**FOUR, uncertain=GAMMA, design__robust=criterion)
    result = fem_reserves.find_designs(posed, simulate=True, out="out")
    designs, gammas = (
        list(itertools.combinations(range(4), 2)),
        result.tables["samples"]["prey.fence.gamma_out"],
    )
    runs = (
        scenario(**FOUR, design__cells=d, prey__fence__gamma_out=g) for d in designs for g in gammas
    )
    values = np.reshape(
        [fem_reserves.steady_state(run).summary["final"]["prey_total"] for run in runs], (6, -1)
    )
    regret = values.max(axis=0) - values
    right = (regret.mean(axis=1) if criterion == "mean" else regret.max(axis=1)).argmin()
    table = fem_reserves.load_result("out").tables["robust"]
    assert tuple(result.summary["best"]["cells"]) == designs[right]
    assert len(set(values.argmax(axis=0))) > 1
    found = [table[name][0] for name in ("mean", "worst_regret", "chance_best")]
    assert found == pytest.approx(
        [values[right].mean(), regret[right].max(), (regret[right] == 0).mean()], rel=2e-3
    )
    assert result.tables["information"]["worth"][0] == pytest.approx(
        regret.mean(axis=1).min(), rel=0.01
    )


def test_the_worth_of_knowing_has_its_closed_form():
    ranges = {f"prey.{key}": {"low": 0, "high": 1} for key in ("rate", "taxis", "predation")}
    parts = samples_of(scenario(uncertain=ranges, design__samples=512)).parts
    # A sure 0 against a gamble, of which knowing x saves E max(0, a (x − ½)) = a/8.
    values = np.array([0 * parts[:, 0], (parts - 0.5) @ [4, 1, 0]])
    found = [worth_of_knowing(values, parts, k) for k in range(3)]
    for one, right in zip(found, (0.5, 0.125, 0), strict=True):
        assert one.value == pytest.approx(right, abs=one.error + 1e-3) and one.error < 0.06


def test_the_decisive_key_picks_the_winner_and_not_the_stakes():
    rng = np.random.default_rng(0)
    parts = rng.random((64, 3))
    stakes = 1000 ** parts[:, 0]
    assert most_decisive(stakes * np.array([np.full(64, 1.3), 1 + parts[:, 1]]), parts) == 1
    assert most_decisive(stakes * rng.random((2, 64)), parts) is None


def test_sampling_errors_cover_the_truth():
    hits = 0
    for seed in range(60):
        logs = np.log(
            [
                row["prey.fence.gamma_out"]
                for row in samples_of(scenario(uncertain=GAMMA, search__seed=seed)).overrides
            ]
        )
        mean = sampled(lambda kept, logs=logs: logs[kept].mean(), len(logs))
        hits += abs(mean.value - np.log(0.3 * 20) / 2) <= mean.error
    assert 52 <= hits < 60


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"prey.fence.gama_out": {"low": 1, "high": 3}}, "Did you mean 'prey.fence.gamma_out'"),
        ({"prey.rate": {"low": 3, "high": 1}}, "below high"),
        ({"prey.rate": {"low": 0, "high": 1, "scale": "log"}}, "low above 0"),
        ({"prey.rate": {"low": 0}}, "high is missing"),
        ({"prey.rate": {"low": 0, "high": 1, "mode": 1}}, "mode is not known"),
        ({"prey.rate": [0, 1]}, "a range such as"),
        ({"prey.fence.survival": {"low": 0.5, "high": 1.5}}, "survival the value 1.5.*at most 1"),
        ({"prey.fence.open": {"low": 0, "high": 1}}, "no single number"),
        ({"prey.fences.0.gamma_out": {"low": 0, "high": 1}}, "0 entries"),
        ({"mesh.size": {"low": 0.02, "high": 0.04}}, "all samples must share"),
        (
            {
                "prey.threshold": {"low": 0.05, "high": 0.3},
                "prey.capacity": {"low": 0.1, "high": 0.4},
            },
            "overlap",
        ),
    ],
)
def test_a_bad_range_is_refused_before_any_solve(ranges, message, monkeypatch):
    monkeypatch.delattr("fem_reserves.commands.running.Landscape")
    with pytest.raises(InputError, match=message):
        fem_reserves.find_designs(scenario(uncertain=ranges), simulate=True)


def test_ranges_in_every_spelling(tmp_path):
    (tmp_path / "a.toml").write_text(
        '[uncertain]\nprey.fence.gamma_out = { low = 0.3, high = 9, scale = "LOG" }'
    )
    edited = fem_reserves.load_scenario(
        "a.toml", dict([parse_override('uncertain."prey.fence.gamma_out".high=20')])
    )
    (tmp_path / "b.toml").write_text(to_toml(edited))
    assert edited == fem_reserves.load_scenario("b.toml") == scenario(uncertain=GAMMA)
    with pytest.raises(InputError, match=r"\[uncertain\], which has none"):
        scenario(design__robust="mean")


@pytest.mark.parametrize(("goal", "share"), [("prey_total", True), ("log(prey_total)", False)])
def test_a_loss_is_a_percentage_only_of_an_amount(goal, share):
    record = _record(np.array([[1.0, 2, 3, 4], [2, 1, 1, 1]]), 0)
    told = _sentences(Goal.of(scenario(design__goal=goal)), record, "r", Measured(1, 0), None, 4)
    assert ("40% of its mean" in told[1]) == share and ("its mean" in told[1]) == share
