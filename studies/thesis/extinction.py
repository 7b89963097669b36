"""Extinction without reserves, over 100 landscapes and both boundaries.

As in the thesis's baseline, half the blocks start with prey at 0.05 and half at 0.07.
"""

import numpy as np
from experiment import BOUNDARIES
from scipy.stats import spearmanr

import fem_reserves
from fem_reserves.geometry.blocks import random_levels
from fem_reserves.runtime.arrays import Array, Table
from fem_reserves.runtime.executor import Executor

SEEDS = range(100)


def initial_prey(seed: int) -> Array:
    return np.where(random_levels(seed, 8)[0] >= 0.05, 0.07, 0.05)


def autocorrelation(seed: int) -> float:
    """Moran's I of the prey, between blocks that share an edge."""
    z = initial_prey(seed) - 0.06
    return ((z[1:] * z[:-1]).mean() + (z[:, 1:] * z[:, :-1]).mean()) / 2 / z.var()


def run(seed: int, boundary: str) -> Table:
    keys = {"landscape.seed": seed, "landscape.boundary": boundary, "mesh.size": 0.04}
    keys |= {"design.cells": [], "prey.initial": initial_prey(seed)}
    return fem_reserves.simulate(fem_reserves.load_scenario(None, keys)).timeseries


for boundary in BOUNDARIES:
    runs = Executor().map(lambda seed, boundary=boundary: run(seed, boundary), SEEDS, boundary)
    time, prey, predator = (
        np.array([series[k] for series in runs])
        for k in ("time", "prey_outside", "predator_outside")
    )
    rates, left = -np.diff(np.log(prey)) / np.diff(time), prey[:, -1] / prey[:, 0]
    clumping = spearmanr(list(map(autocorrelation, SEEDS)), prey[:, -1])
    print(f"{boundary}: the prey falls at every save on {(rates > 0).all(axis=1).sum()} of 100.")
    print(f"At t = 300, {left.min():.2%} to {left.max():.2%} of it is left,")
    print(f"and at most {(predator[:, -1] / predator[:, 0]).max():.1e} of the predators.")
    print(
        f"Its rate of decay is {rates[:, 0].mean():.3f} first and {rates[:, -1].mean():.4f} last."
    )
    print(f"Moran's I against what is left: ρ = {clumping[0]:+.2f}, p = {clumping[1]:.2g}.")
