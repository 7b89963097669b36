"""The optimum for each α over 100 landscapes, in both senses, with raw and normalised scores.

Each folder's ensemble.png shows how often it is connected, and frequency.png how often each block
is chosen.
"""

from itertools import product

from experiment import OUT

import fem_reserves

for sense, normalise in product(("maximise", "minimise"), (False, True)):
    keys = {"landscape.count": 100, "design.sense": sense, "design.normalise": normalise}
    name = sense + "-normalised" * normalise
    result = fem_reserves.find_designs(
        fem_reserves.load_scenario(None, keys), out=OUT / name, simulate=False
    )
    table, chosen = result.tables["connectedness"], result.tables["units"]["ensemble_frequency"]
    for column in ("connected", "switches_to_connected"):
        print(f"| {name}, {column} | {' | '.join(f'{share:.0%}' for share in table[column])} |")
    print(
        f"Blocks are chosen in {chosen.min():.1%} to {chosen.max():.1%} of the optima; "
        f"the most often, block {chosen.argmax()}."
    )
