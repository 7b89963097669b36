"""Following a steady state as one coefficient changes, and finding where it tips."""
