"""The validated description of a run, and the problem that it poses."""
