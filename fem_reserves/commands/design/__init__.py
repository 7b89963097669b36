"""The `design` command."""
