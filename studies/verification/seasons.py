"""Models that change in time, against closed forms. No numerical key is set."""

import json
import tempfile
from pathlib import Path

import numpy as np
import shapely
from checks import Check, show

import fem_reserves


def strip(
    folder: Path, length: float, width: float, species: dict, **keys: object
) -> fem_reserves.Scenario:
    """Its two ends are open, and its sides are walls."""
    (path := folder / "strip.geojson").write_text(
        shapely.to_geojson(shapely.box(0, 0, length, width))
    )
    ends = [
        json.loads(shapely.to_geojson(shapely.box(x - 1e-6, -1, x + 1e-6, 9).exterior))
        for x in (0, length)
    ]
    land = {"habitat": path, "crs": "planar", "open_boundary": [x["coordinates"] for x in ends]}
    keys = {"landscape": land, "species": {"u": species}, "design.cells": []} | keys
    return fem_reserves.load_scenario(None, keys)


def critical_length(folder: Path, guess: float, species: dict, **keys: object) -> float:
    """Between lethal ends the Floquet exponent is a − b/L², so two lengths give its root."""
    lengths, keys = guess * np.array([0.9, 1.1]), keys | {"time.period": 1}
    runs = (strip(folder, x, x / 20, species | {"boundary_loss": "inf"}, **keys) for x in lengths)
    rates = [fem_reserves.steady_state(one).summary["growth_when_rare"] for one in runs]
    slope, rate = np.polyfit(lengths**-2, rates, 1)
    return float(np.sqrt(-slope / rate))


def seasonal_patch(folder: Path) -> Check:
    """Only the means of the growth rate and of the diffusivity count: L = π √(D/r)."""
    species = {
        "initial": 0.1,
        "diffusivity": {"formula": "0.2 * (1 + 0.8 * cos(2 * pi * t))"},
        "terms": {"growth": "u * (0.5 + 3 * sin(2 * pi * t) - u)"},
    }
    exact = np.pi * np.sqrt(0.2 / 0.5)
    return Check(
        "The critical patch with seasons", critical_length(folder, 2, species), exact, 0.003
    )


def pulsed_patch(folder: Path) -> Check:
    """Lewis and Li (2012): with deaths m and a pulse that multiplies the rare by R, the critical
    length is π √(D/(ln R − m))."""
    species = {"initial": 0.1, "diffusivity": 1.0, "terms": {"deaths": "-0.7 * u - 0.3 * u^2"}}
    events = [{"time": 0.3, "every": 1, "becomes": "4 * u / (1 + u)"}]
    found = critical_length(folder, 3.7, species, events=events)
    return Check("The critical patch with pulses", found, np.pi / np.sqrt(np.log(4) - 0.7), 0.003)


def beverton_holt(folder: Path) -> Check:
    """Just after the pulse R u/(1 + u/c) the density is c (R − e^m), and it falls as e^(−m t)."""
    species = {"initial": 0.01, "diffusivity": 1.0, "terms": {"deaths": "-0.7 * u"}}
    events = [{"time": 0.3, "every": 1, "becomes": "2.2 * u / (1 + u / 50)"}]
    run = fem_reserves.steady_state(
        strip(folder, 2, 0.5, species, events=events, **{"time.period": 1})
    )
    exact = 50 * (2.2 - np.exp(0.7)) * (1 - np.exp(-0.7)) / 0.7
    return Check("Beverton and Holt's mean total", run.summary["final"]["u_total"], exact, 0.001)


def moving_patch(folder: Path) -> Check:
    """Growth is 1 within a patch that moves at a speed of 1, and −1 outside. With D = 1 it holds
    the rare if tan(k L/2) > κ/k, where k² = 1 − 1/4 and κ² = 1 + 1/4."""
    lengths, rates = (2.05, 2.15), []
    for length in lengths:
        growth = f"u * tanh(200 * ({length / 2} - abs(x - 8 - t)))"
        species = {"initial": {"formula": "exp(-(x - 8)^2)"}, "diffusivity": 1.0}
        scenario = strip(
            folder,
            28,
            0.25,
            species | {"terms": {"growth": growth}},
            time={"end": 12, "save_every": 6},
        )
        totals = fem_reserves.simulate(scenario).timeseries["u_total"]
        rates.append(np.log(totals[2] / totals[1]) / 6)
    exact = 2 * np.arctan(np.sqrt(5 / 3)) / np.sqrt(3 / 4)
    return Check(
        "The critical length of a moving patch", np.interp(0, rates, lengths), exact, 0.003
    )


def measure() -> list[Check]:
    with tempfile.TemporaryDirectory() as folder:
        return [
            x(Path(folder)) for x in (seasonal_patch, pulsed_patch, beverton_holt, moving_patch)
        ]


if __name__ == "__main__":
    show(measure())
