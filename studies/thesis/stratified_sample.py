"""How far the best of a stratified sample of 300 falls short, over 100 landscapes."""

import numpy as np
from experiment import OUT

import fem_reserves

keys = {"landscape.count": 100, "design.sample": 300}
optima = fem_reserves.find_designs(
    fem_reserves.load_scenario(None, keys), out=OUT, simulate=False
).tables["ensemble"]
gaps, pieces = (optima[key].reshape(100, -1) for key in ("relative_shortfall", "pieces"))
for name, values in {
    "mean shortfall": gaps.mean(axis=0),
    "largest shortfall": gaps.max(axis=0),
    "the sample holds an optimum": np.mean(gaps < 1e-12, axis=0),
    "its best is connected": np.mean(pieces == 1, axis=0),
}.items():
    print(f"| {name} | {' | '.join(f'{value:.0%}' for value in values)} |")
