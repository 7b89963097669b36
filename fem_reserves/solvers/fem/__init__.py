"""The finite-element method."""
