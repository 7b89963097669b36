"""Moved to `design.planner`."""

from fem_reserves.design.budget.unit_mesh import UnitMesh

__all__ = ["UnitMesh"]
