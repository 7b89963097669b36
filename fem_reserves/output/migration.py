"""Results of earlier releases, brought to today's form as they are loaded.

Keys and columns are only added, and the files are not changed. No other module need know what an
earlier release left out.
"""

from typing import Any

from fem_reserves.runtime.arrays import Table

_ROLES = ("best", "pick", "baseline")


def migrate(summary: dict[str, Any], tables: dict[str, Table]) -> None:
    """In place."""
    if summary["versions"]["fem-reserves"] == "0.1.0" and summary["command"] in ("design", "study"):
        _name_the_goal(summary, tables)
    if spread := summary.get("uncertainty"):  # These came with 0.3.0.
        spread.setdefault("most_decisive", None)
        spread.setdefault("doubts", [])
    count = len(summary["notes"])
    summary.setdefault("severities", ["warning"] * count)  # These came with 0.3.0,
    summary.setdefault("codes", [""] * count)  # and these with 0.4.0.
    summary.setdefault("subjects", [""] * count)


def _name_the_goal(summary: dict[str, Any], tables: dict[str, Table]) -> None:
    """Release 0.1.0 had one goal, the spillover, and called its value prey_outside."""
    if summary.get("best"):
        summary["goal"] = "spillover"
    designs = [summary.get(role) for role in _ROLES]
    designs += [tables.get(name) for name in ("designs", "best", "leaders", "optima")]
    for record in filter(None, designs):
        for old, new in (("prey_outside", "value"), ("prey_outside_error", "value_error")):
            if old in record:
                record[new] = record[old]
