"""A disc that leaks through its fence decays at the rate D ζ²/R², where ζ J₁(ζ) = γR J₀(ζ)."""

from checks import INERT, Check, decay_rate, series, show
from scipy.optimize import brentq
from scipy.special import j0, j1

D, R, GAMMA = 0.0025, 0.25, 4.0


def measure() -> list[Check]:
    zeta = brentq(lambda z: z * j1(z) - GAMMA * R * j0(z), 0.1, 2.4)
    keys = INERT | {"design.discs": [[0.5, 0.5, R]], "prey.fence.gamma_out": GAMMA}
    keys |= {"prey.initial": 1.0, "time.end": 40, "time.save_every": 20}
    checks = []
    for method, allowed in (("fem", 0.005), ("grid", 0.01)):
        run = series(keys | {"grid.step": 0.005}, method)
        rate = decay_rate(run["time"], run["prey_reserve"])
        checks.append(Check(f"Robin decay on a disc, {method}", rate, D * zeta**2 / R**2, allowed))
    return checks


if __name__ == "__main__":
    show(measure())
