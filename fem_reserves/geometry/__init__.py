"""Landscapes, reserves, planning units and meshes, in the plane."""
