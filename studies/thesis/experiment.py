"""What the thesis's experiments share: a folder for their results, and progress bars."""

import logging
import sys
from pathlib import Path

OUT = Path(sys.argv[1] if len(sys.argv) > 1 else f"results/{Path(sys.argv[0]).stem}")
BOUNDARIES = ("neumann", "periodic")

logging.basicConfig(format="%(message)s")
logging.getLogger("fem_reserves").setLevel(logging.INFO)
