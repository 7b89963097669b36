"""Extinction without reserves, over 100 landscapes. ensemble.png has the trajectories and the
phase plane."""

import numpy as np
from experiment import OUT
from scipy.stats import spearmanr

import fem_reserves
from fem_reserves.geometry.blocks import random_levels

COUNT = 100
keys = {"design.cells": [], "landscape.count": COUNT, "mesh.size": 0.04}
runs = fem_reserves.simulate(fem_reserves.load_scenario(None, keys), out=OUT).tables["ensemble"]
time, prey, predator = (
    runs[k].reshape(COUNT, -1) for k in ("time", "prey_outside", "predator_outside")
)
rates = -np.diff(np.log(prey)) / np.diff(time)


def autocorrelation(seed: int) -> float:
    """Moran's I of the prey, between blocks that share an edge."""
    z = random_levels(seed, 8)[0]
    z = z - z.mean()
    return ((z[1:] * z[:-1]).mean() + (z[:, 1:] * z[:, :-1]).mean()) / 2 / z.var()


clumping = spearmanr([autocorrelation(seed) for seed in range(COUNT)], prey[:, -1])
left = prey[:, -1] / prey[:, 0]
print(f"The prey falls at every save on {(rates > 0).all(axis=1).sum()} of {COUNT} landscapes.")
print(f"At t = 300, {left.min():.2%} to {left.max():.2%} of it is left,")
print(f"and at most {(predator[:, -1] / predator[:, 0]).max():.1e} of the predators.")
print(f"Its rate of decay is {rates[:, 0].mean():.3f} at first and {rates[:, -1].mean():.4f} last.")
print(f"Moran's I against the prey left: ρ = {clumping.statistic:+.2f}, p = {clumping.pvalue:.2f}.")
