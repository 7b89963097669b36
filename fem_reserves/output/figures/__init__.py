"""Figures, drawn from stored results alone. They hold no text of the user's."""
