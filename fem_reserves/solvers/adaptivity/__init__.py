"""Refining the mesh until the error in a goal is within `mesh.tolerance`."""
