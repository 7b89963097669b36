"""Fits to counts from the grid method, and designs over their draws."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from fit_coverage import posterior
from invented_surveys import FISHERY, surveyed

import fem_reserves
from fem_reserves.cli import main
from fem_reserves.commands.fit import findings as fit_findings
from fem_reserves.inference.calibration import Calibration
from fem_reserves.inference.estimates import learned
from fem_reserves.inference.forward import Forward
from fem_reserves.inference.surrogate import GaussianProcess
from fem_reserves.scenario.loading import to_toml
from fem_reserves.scenario.sampling import check_ranges, overrides_at, samples_of

RANGES = {
    "parameters.K": {"low": 500, "high": 20000, "scale": "log"},
    "parameters.F": {"low": 0, "high": 0.55},
    "parameters.unused": {"low": 0, "high": 1},
}
SMALL = FISHERY | {"parameters.unused": 0.5, "uncertain": RANGES, "fit.draws": 100}
SMALL |= {"species.fish.diffusivity": 0.02, "mesh.size": 0.125, "grid": {"cells": 16, "step": 0.01}}


def counts(scatter, **keys):
    scenario = fem_reserves.load_scenario(None, SMALL | keys)
    return surveyed(scenario, Path("surveys.csv"), np.random.default_rng(0), 12, np.array(scatter))


def test_the_intervals_cover_the_truth():
    scenario = fem_reserves.load_scenario(counts([0, 0, 0.2]), {"surveys.0.groups": None})
    fit = posterior(scenario)
    low, high = (overrides_at(scenario, x) for x in np.quantile(fit.parts, [0.025, 0.975], axis=0))
    assert 3000 < low["parameters.K"] < 4000 < high["parameters.K"] < 5500
    assert 0.3 < low["parameters.F"] < 0.4 < high["parameters.F"] < 0.5
    assert list(map(learned, fit.parts.T)) == ["yes", "yes", "no"]
    assert fit.surrogate_error < 0.2


@pytest.mark.slow
def test_from_counts_to_a_design(capsys, monkeypatch, no_marginal_values):
    keys = {"design.size": 1, "mesh.tolerance": 0.003}
    Path("fishery.toml").write_text(to_toml(counts([0.2, 0.1, 0.2], **keys)))
    solve, solved = Forward.solve, []

    def interrupted(self, parts):
        solved.append(parts)
        if len(solved) == 10:
            raise KeyboardInterrupt
        return solve(self, parts)

    monkeypatch.setattr(Forward, "solve", interrupted)
    command = ["fit", "fishery.toml", "--out", "fit", "--workers", "1"]
    assert (main(command), main(command)) == (130, 0)
    assert "Resuming: 9 of 22 are done" in capsys.readouterr().err
    fit = fem_reserves.load_result("fit")
    assert fit.parameters["learned"].tolist() == ["yes", "yes", "no"]
    assert fit.skill["name"].tolist() == ["model", "site means", "step"]
    assert fit.skill["coverage"][0] > 0.85 and fit.parameters["mesh_shift"].max() < 0.2
    assert fit.predictions["held_out"].tolist() == (fit.predictions["time"] > 2009).tolist()
    assert not fit.summary["converged"] and "effective draws, under 400" in str(fit)
    assert 0 < fit.summary["mesh_error"] < 0.003 and "error in the fish total" in str(fit)
    assert Path("fit/report.html").read_text(encoding="utf-8").count("<img") == 3

    keys = {"design.samples": 16, "species.fish.diffusivity": 1e-6, "mesh.tolerance": None}
    scenario = fem_reserves.load_scenario("fit/fitted.toml", keys)
    design = fem_reserves.find_designs(scenario)
    samples = design.tables["samples"]
    assert np.isin(samples["parameters.K"], fit.posterior["parameters.K"]).all()
    assert design.summary["uncertainty"]["criterion"] == "mean"
    assert scenario.design.add == 1 and len(design.summary["best"]["added"]) == 1
    assert "has not converged" in design.summary["findings"][0]
    # Fish that hardly move gain K F/r on the unit's area. The mesh blurs its edge.
    gains = samples["parameters.K"] * samples["parameters.F"] / 0.6 / 16
    assert samples["gain"] == pytest.approx(gains, rel=0.15)


def test_a_few_draws_far_from_any_solve_are_checked():
    """They may lie in a mode that only the surrogate has."""
    rng = np.random.default_rng(0)
    parts, draws = 0.5 * rng.random((12, 2)), 0.5 * rng.random((3000, 2))
    draws[1234:1240] += 0.5
    solves = np.column_stack([np.sin(5 * parts).sum(axis=1), 5 * np.cos(5 * parts)])[..., None]
    surrogate = GaussianProcess(parts, solves, np.full(12, 1e-3))
    calibration = SimpleNamespace(parts=parts, tails=4, _keys=2)
    chains = SimpleNamespace(draws=draws, posterior=SimpleNamespace(parts=np.asarray))
    assert Calibration._least_known(calibration, surrogate, chains, stretched=False).max() > 0.5


def test_a_model_that_loses_says_so_first():
    skill = {
        "name": np.array(["model", "site means", "step"]),
        "deviance": np.array([2.0, 2.5, 1.9]),
        "log_score": np.array([-1.2, -1.4, -1.1]),
    }
    assert fit_findings.better_rivals(skill) == ["step"]
    skill |= {"coverage": np.full(3, 0.7), "lead_error": np.zeros(3)}
    checks = {"r_hat": 1.2, "effective_draws": 900, "divergent": 0, "surrogate_error": 0}
    checks["ruled_out"] = 0.3
    summary = {"held_out": 80, "hold_out_after": 5, "fits": {"whole": checks}}
    summary |= {"beats_rivals": False, "converged": False}
    row = {"parameter": "parameters.F", "learned": "upper bound", "mesh_shift": 0.01}
    parameters = {
        k: np.array([x]) for k, x in (row | {"estimate": 0.1, "low": 0, "high": 0.3}).items()
    }
    tables = {"skill": skill, "parameters": parameters, "predictions": {}}
    scenario = fem_reserves.load_scenario(None, SMALL)
    found, doubts = fit_findings.findings(scenario, summary, tables, [])
    assert doubts == [found[0], found[1], found[5]]
    assert found[0].startswith("The model does not beat step")
    assert "has not converged: its chains disagree" in found[1]
    assert "surer than it should be" in found[3] and "only bounded: it is under 0.3" in found[4]
    assert "30% of the values that suit the surveys were ruled out" in found[5]


@pytest.mark.parametrize(
    ("key", "verdict", "quantiles", "piled"),
    [
        ("parameters.K", "lower bound", (19300, 16500, 19980), True),
        ("parameters.K", "lower bound", (10000, 4000, 19000), False),
        ("parameters.K", "upper bound", (520, 501, 610), True),
        ("parameters.F", "upper bound", (0.02, 0.001, 0.1), False),
    ],
)
def test_a_range_that_cuts_off_the_posterior(key, verdict, quantiles, piled):
    row = dict(zip(("estimate", "low", "high"), quantiles, strict=True))
    row |= {"parameter": key, "learned": verdict}
    assert bool(fit_findings._of_range(fem_reserves.load_scenario(None, SMALL), row)) == piled


def drawn(text):
    Path("draws.csv").write_text(text)
    keys = {"design.samples_file": "draws.csv", "design.samples": 16}
    check_ranges(scenario := fem_reserves.load_scenario(None, SMALL | keys))
    return samples_of(scenario)


def test_draws_stay_together_and_other_keys_keep_their_ranges():
    samples = drawn("parameters.K,parameters.r\n" + "".join(f"{k},{2 * k}\n" for k in range(1, 33)))
    assert [x["parameters.K"] for x in samples.overrides] == list(range(1, 33, 2))
    assert all(x["parameters.r"] == 2 * x["parameters.K"] for x in samples.overrides)
    assert len({x["parameters.F"] for x in samples.overrides}) == 16
    assert samples.parts[:, 0] == pytest.approx(np.arange(16) / 16)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("parameters.k\n" + "1\n" * 16, "draws.csv: parameters.k names 'k'"),
        ("species.fish.diffusivity\n" + "1\n" * 15 + "-1\n", "has a draw that is not allowed"),
        ("parameters.K\n1\n2\n", "has 2 draws. Give at least 16"),
        ("1,2\n" * 17, "needs a row of headings that are keys"),
    ],
)
def test_faulty_draws(text, message):
    with pytest.raises(fem_reserves.InputError, match=message):
        drawn(text)


def test_a_fit_needs_surveys():
    with pytest.raises(fem_reserves.InputError, match=r"Add a \[\[surveys\]\] table"):
        fem_reserves.fit_surveys()
