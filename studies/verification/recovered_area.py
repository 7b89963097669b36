"""`recovered_area` during the chase, and its error bar, against runs that are fifty times tighter.

None of these scenarios was used to choose the bar's constants.
"""

import numpy as np

import fem_reserves
from fem_reserves.runtime.executor import Executor


def run(seed: int) -> np.ndarray:
    random = np.random.default_rng(200 + seed)
    block = int(random.integers(55))
    near = block + random.choice([0, 1, 8, 9], random.integers(1, 5), replace=False)
    keys = {"landscape.seed": 40 + seed, "design.cells": near.tolist(), "mesh.size": 0.04}
    keys |= {"prey.fence.gamma_out": random.uniform(3, 12), "time.end": 12, "time.save_every": 0.5}
    own, tight = (
        fem_reserves.simulate(fem_reserves.load_scenario(None, keys | more)).timeseries
        for more in ({}, {"time.tolerance": 2e-5})
    )
    gaps = abs(own["recovered_area"] - tight["recovered_area"])
    return np.array([gaps, own["recovered_area_error"]])[:, 1:]


gaps, bars = np.hstack(Executor().map(run, range(24), "Running"))
print(
    f"Of {len(gaps)} saves, {(gaps > 0.01).sum()} are off by over 0.01, at most {gaps.max():.2g}."
)
print(f"The bar covers {((gaps > 0.01) & (bars >= gaps)).sum()} of those.")
print(f"It covers {(bars + 1e-6 >= gaps).sum()} of all, and exceeds 0.01 at {(bars > 0.01).sum()}.")
