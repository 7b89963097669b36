"""When is one large reserve no longer safer than several small ones?

A square stands against four evenly spaced ones of the same area, on a periodic landscape so that no
wall favours either. Catastrophes leave 1% of the prey within their radius. Both designs meet the
same noise and the same catastrophes.
"""

import numpy as np
from experiment import OUT

import fem_reserves
from fem_reserves.commands.risk import risk_of
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.executor import Executor
from fem_reserves.scenario.landscape import Landscape

SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
LARGE = [(0.5 + 0.24 * SQUARE).tolist()]
SMALL = [(centre + 0.12 * SQUARE).tolist() for centre in 0.5 + 0.5 * SQUARE]
KEYS = {"landscape": {"boundary": "periodic", "blocks": 1, "block_size": 1.0}, "mesh.size": 0.06}
KEYS |= {"prey.initial": 0.05, "predator.initial": 0.06, "time.end": 60}
CALM = {"noise": 0.2, "noise_length": 0.2, "catastrophe_survival": 0.01, "floor": 0.2, "runs": 100}
CASES = [(gamma, 0.2, 0.5) for gamma in (2, 5, 8, 11)]
CASES += [(2, 0.1, 2.0), (2, 0.4, 0.125), (2, 0.2, 0.0), (11, 0.2, 0.0)]
"""γ, radius and rate. Each place is struck 0.063 times in a unit of time, or never."""

print("| γ | Radius | Rate | One large | Four small | Difference | Numerical error |")
for gamma, radius, rate in CASES:
    rules = CALM | {"catastrophe_rate": rate, "catastrophe_radius": radius}
    keys = KEYS | {"prey.fence.gamma_out": gamma, "disturbance": rules}
    one, four = (
        Landscape(fem_reserves.load_scenario(None, keys | {"design.polygons": design}))
        for design in (LARGE, SMALL)
    )
    store = Checkpoints(OUT / f"{gamma}-{radius}-{rate}")
    summary = risk_of(one, four.given_layout(), Executor(), store).summary
    final, margin = summary["final"], summary["reduction"]["error"]
    large, small = final["probability"], final["baseline_probability"]
    errors = [final[f"{name}probability_numerical_error"] for name in ("", "baseline_")]
    print(
        f"| {gamma} | {radius} | {rate} | {large:.2f} | {small:.2f} "
        f"| {large - small:+.2f} ± {margin:.2f} | {max(errors):.2f} |",
        flush=True,
    )
