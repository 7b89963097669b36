"""The `tipping` command."""
