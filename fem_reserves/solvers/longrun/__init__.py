"""Where the initial data lead: a steady state, a cycle, or neither."""
