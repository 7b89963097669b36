"""The analyses that belong to the thesis's prey and predator, on top of the general tool."""
