"""Which of ε and the corners lowers the order of the steady totals, from `converge --steady`."""

import logging

import numpy as np

import fem_reserves

logging.getLogger("fem_reserves").addHandler(logging.NullHandler())
BLOCKS = {"design.cells": [12, 22, 28, 39]}
BLUNT = {"prey.taxis_epsilon": 0.03, "predator.taxis_epsilon": 0.03}
CASES = {
    "four blocks": BLOCKS,
    "the same, ε = 0.03": BLOCKS | BLUNT,
    "the same, `corner_size = 0.002`": BLOCKS | {"mesh.corner_size": 0.002},
    "a strip, without corners": {"design.polygons": [[[0, 0], [0.12, 0], [0.12, 1], [0, 1]]]},
}
print("| Reserves | Order, last change and error: prey outside | predators |")
for name, keys in CASES.items():
    result = fem_reserves.converge(fem_reserves.load_scenario(None, keys), steady=True)
    cells = []
    for quantity in ("prey_outside", "predator_outside"):
        values = result.tables["runs"][quantity]
        changes, error = np.diff(values) / values[-1], result.summary["errors"][quantity]
        orders = " ".join(f"{x:.2f}" for x in np.log2(abs(changes[:-1] / changes[1:])))
        cells.append(f"{orders}; {changes[-1]:.1e}; {error / values[-1]:.1e}")
    print(f"| {name} | {' | '.join(cells)} |")
