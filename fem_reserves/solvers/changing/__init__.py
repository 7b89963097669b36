"""Following a model that changes in time."""
