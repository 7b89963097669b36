"""A convergence study as the table that a paper prints."""

import re
import unicodedata
from typing import Any

import numpy as np

from fem_reserves.runtime.arrays import Array, Table, rows_of, select


def _greek(letter: re.Match[str]) -> str:
    """LaTeX has no Greek letters in text without a package."""
    name = unicodedata.name(letter[0]).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name.title() if letter[0].isupper() else name}$"


def escaped(text: str) -> str:
    return re.sub("[α-ξπρσ-ωΓΔΘΛΞΠΣΦΨΩ]", _greek, re.sub(r"([_%&#$])", r"\\\1", text))


def _number(value: float, form: str) -> str:
    if not np.isfinite(value):
        return "--"
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", f"{value:{form}}") + "$"


def _levels(estimate: dict[str, Any], runs: Table) -> tuple[str, Table, Array]:
    """What the errors of one row of `convergence.csv` are measured against, its runs, and those
    errors."""
    runs = select(runs, runs["refinement"] == estimate["refinement"])
    if "error" in runs:
        runs = select(runs, runs["quantity"] == estimate["quantity"])
        return "the exact solution", runs, runs["error"]
    values, limit = runs[estimate["quantity"]], estimate["richardson"]
    if np.isfinite(estimate["order"]):
        return f"the extrapolated {_number(limit, '.8g')}", runs, abs(values - limit)
    errors = np.append(abs(values[:-1] - values[-1]), np.nan)
    return f"the finest level's {_number(values[-1], '.8g')} ({estimate['verdict']})", runs, errors


def convergence_table(estimates: Table, runs: Table) -> str:
    """One tabular, which needs no package. For each quantity and kind of refinement it has a
    heading, and then a row for each level. The size is that of the mesh, or the mean time step."""
    lines = [r"\begin{tabular}{rrrr}", r"\hline", r"size & unknowns & error & order \\"]
    for estimate in rows_of(estimates):
        against, own, errors = _levels(estimate, runs)
        title = escaped(f"{estimate['quantity']}, {estimate['refinement']}")
        lines += [r"\hline", rf"\multicolumn{{4}}{{l}}{{{title}: against {against}}} \\"]
        with np.errstate(all="ignore"):
            orders = np.append(np.nan, np.diff(np.log(errors)) / np.diff(np.log(own["size"])))
        if "error" not in own and not np.isfinite(estimate["order"]):
            orders[:] = np.nan  # Errors against the finest level would overstate it.
        for size, unknowns, error, order in zip(
            own["size"], own["unknowns"], errors, orders, strict=True
        ):
            cells = (
                _number(size, ".4g"),
                str(unknowns),
                _number(error, ".2e"),
                _number(order, ".2f"),
            )
            lines.append(" & ".join(cells) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
