"""As diffusion quickens, the two-species PDE approaches the compartment ODE at first order in
δ = a L²/Du. The fences' D γ is held fixed, so that the ODE stays the same."""

import numpy as np
from checks import Check, series, show


def distance(factor: float) -> float:
    keys = {"design.cells": [27, 28, 35, 36], "mesh.size": 0.06}
    keys |= {"time.end": 10, "time.save_every": 10, "time.tolerance": 1e-5}
    for species, diffusivity in (("prey", 0.0025), ("predator", 0.009)):
        keys |= {
            f"{species}.diffusivity": diffusivity * factor,
            f"{species}.fence.gamma_out": 5 / factor,
        }
    pde, ode = series(keys), series(keys, "ode")
    totals = ("prey_reserve", "prey_outside", "predator_outside")
    return max(abs(pde[total][-1] / ode[total][-1] - 1) for total in totals)


def measure() -> list[Check]:
    factors = np.array([20.0, 40.0, 80.0])
    order = np.polyfit(np.log(4 / factors), np.log([distance(f) for f in factors]), 1)[0]
    return [Check("Order in δ of the approach to the well-mixed ODE", order, 1, 0.1)]


if __name__ == "__main__":
    show(measure())
