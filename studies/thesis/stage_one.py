"""The Stage I ranking. growth.png has its heat map."""

import numpy as np
from experiment import OUT

import fem_reserves

result = fem_reserves.find_designs(out=OUT, simulate=False)
designs = result.designs
at_threshold = (result.tables["units"]["density"][designs["cells"]] == 0.07).sum(axis=1)
for count in range(4, -1, -1):
    growth = designs["growth"][at_threshold == count]
    print(
        f"{count} blocks at 0.07: {len(growth):,} designs, with growth {growth.max():.5f} "
        f"(spread {np.ptp(growth):g}), from rank {(designs['growth'] > growth.max()).sum() + 1:,}"
    )
