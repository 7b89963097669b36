"""How often the 95% intervals of `fit` hold the truth, on counts from the grid method.

Each trial draws the true values from the priors. Then a correct fit covers them 95% of the time,
whether or not the counts say much, and the truth's rank among the draws is uniform. The scatter of
the counts is drawn from its priors too, and in every second trial it is cut to a fifth.

    python studies/verification/fit_coverage.py [TRIALS]
"""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from invented_surveys import FISHERY, surveyed
from scipy.stats import kstest

import fem_reserves
from fem_reserves.commands.fit.findings import checks_of
from fem_reserves.inference.calibration import Calibration, Fit
from fem_reserves.inference.estimates import learned
from fem_reserves.inference.forward import Forward
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.sampling import overrides_at
from fem_reserves.scenario.surveys import read_surveys

RANGES = {
    "parameters.r": {"low": 0.2, "high": 2, "scale": "log"},
    "parameters.K": {"low": 500, "high": 20000, "scale": "log"},
    "parameters.F": {"low": 0, "high": 0.8},
    "species.fish.diffusivity": {"low": 0.004, "high": 0.2, "scale": "log"},
    "parameters.unused": {"low": 0, "high": 1},
}


def posterior(scenario: fem_reserves.Scenario) -> Fit:
    """The fit to all records, without the test on held-out ones that `fit` adds."""
    landscape = Landscape(scenario)
    records = read_surveys(scenario, landscape.basemap)
    forward = Forward(landscape.problem(landscape.given_layout()), records)
    calibration = Calibration(landscape, forward, Executor(1), Checkpoints())
    return calibration.fit(np.arange(len(records)), "whole", "", scenario.fit.solves)


def trial(seed: int, folder: Path) -> tuple[Array, Fit]:
    """The part of the draws that lie below each true value, and the fit."""
    rng, keys = np.random.default_rng(seed), {"fit": {"seed": seed, "draws": 250}}
    keys |= {"parameters.unused": 0.5, "uncertain": RANGES}
    scenario, truth = fem_reserves.load_scenario(None, FISHERY | keys), rng.random(len(RANGES))
    true = fem_reserves.load_scenario(scenario, overrides_at(scenario, truth))
    scatter = abs(rng.normal(size=3)) * (0.2 if seed % 2 else 1)
    fit = posterior(surveyed(true, folder / "surveys.csv", rng, 24, scatter))
    return (fit.parts < truth).mean(axis=0), fit


if __name__ == "__main__":
    logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    ranks, verdicts = np.empty((count, len(RANGES))), []
    for seed in range(count):
        with tempfile.TemporaryDirectory() as folder:
            ranks[seed], fit = trial(seed, Path(folder))
        verdicts.append(list(map(learned, fit.parts.T)))
        checks = {name: round(x, 3) for name, x in checks_of(fit).items()}
        print(seed, ranks[seed].round(3), verdicts[-1], checks, flush=True)
    covered = abs(ranks - 0.5) <= 0.475
    for k, key in enumerate(RANGES):
        print(
            f"{key}: covered in {covered[:, k].sum()} of {count}, "
            f"p = {kstest(ranks[:, k], 'uniform').pvalue:.2f} for uniform ranks, "
            f"learned {dict(Counter(own[k] for own in verdicts))}"
        )
    print(f"The keys that the model uses are covered {covered[:, :-1].mean():.1%} of the time.")
