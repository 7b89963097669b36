"""Two slabs joined by a membrane, and the limit of edge preference.

With k = √(λ/D) on each side, the slowest mode decays at the least λ > 0 for which
γ_out cot(k_R L_R)/k_R + γ_in cot(k_O L_O)/k_O = 1. As both gammas grow the 1 drops out, which is
the condition of Ovaskainen and Cornell: w_R/w_O = D_O γ_in/(D_R γ_out) at all times.
"""

import numpy as np
from checks import INERT, Check, decay_rate, series, show
from scipy.optimize import brentq

D_R, D_O, L_R, L_O = 0.02, 0.05, 0.4, 0.6
SLABS = INERT | {"design.polygons": [[[0, 0], [L_R, 0], [L_R, 1], [0, 1]]]}
SLABS |= {"prey.diffusivity": D_O, "prey.reserve.diffusivity": D_R}
SLABS |= {"prey.initial": 0.0, "prey.reserve.initial": 1.0}
SLABS |= {"time.end": 9, "time.save_every": 3, "time.tolerance": 1e-4}
SLABS |= {"grid.cells": 50, "grid.step": 0.0005}


def slowest_rate(gamma_out: float, gamma_in: float, right_side: float) -> float:
    def mismatch(rate: float) -> float:
        k_r, k_o = np.sqrt(rate / D_R), np.sqrt(rate / D_O)
        return gamma_out / np.tan(k_r * L_R) / k_r + gamma_in / np.tan(k_o * L_O) / k_o - right_side

    first_pole = min(D_R * (np.pi / L_R) ** 2, D_O * (np.pi / L_O) ** 2)
    return brentq(mismatch, 1e-9, first_pole * (1 - 1e-9))


def measure() -> list[Check]:
    checks = []
    for name, gamma, kappa, right_side in (("Membrane", 3, 1, 1), ("Edge preference", 1e6, 2, 0)):
        ratio = D_O * kappa / D_R
        settled = L_R * ratio * L_R / (ratio * L_R + L_O)
        keys = SLABS | {"prey.fence.gamma_out": gamma, "prey.fence.gamma_in": kappa * gamma}
        exact = slowest_rate(gamma, kappa * gamma, right_side)
        for method in ("fem", "grid"):
            run = series(keys, method)
            rate = decay_rate(run["time"], run["prey_reserve"] - settled)
            checks.append(Check(f"{name}, decay rate, {method}", rate, exact, 0.005))
        run = series(keys | {"time.end": 300, "time.save_every": 300, "mesh.size": 0.1})
        jump = run["prey_reserve"][-1] / L_R / (run["prey_outside"][-1] / L_O)
        checks.append(Check(f"{name}, settled w_R/w_O, fem", jump, ratio, 1e-6))
    return checks


if __name__ == "__main__":
    show(measure())
