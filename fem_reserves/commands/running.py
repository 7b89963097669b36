"""What all commands share: loading the scenario, gathering notes, and saving the result."""

import os
import platform
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import TypeVar, cast

from fem_reserves.commands import cold_start
from fem_reserves.commands.unused import note_unused_keys
from fem_reserves.output import exports, storage
from fem_reserves.output.fingerprint import fingerprint
from fem_reserves.output.folder import Folder, output_folder
from fem_reserves.output.results import Result, notes_of, plain
from fem_reserves.output.summaries import Options, Placement, Summary
from fem_reserves.output.views import unit_names
from fem_reserves.runtime import memory
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError, InputError, Interrupted
from fem_reserves.runtime.feedback import (
    Note,
    Severity,
    collected_notes,
    note,
    progress,
    ranked,
    tell_answer,
)
from fem_reserves.runtime.files import remove_folder
from fem_reserves.scenario.landscape import Landscape
from fem_reserves.scenario.loading import Source, load_scenario
from fem_reserves.scenario.sampling import check_ranges
from fem_reserves.scenario.schema import Scenario
from fem_reserves.version import __version__

Out = str | os.PathLike[str] | None
R = TypeVar("R", bound=Result)
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-fem", "gmsh", "pygmsh", "meshio", "shapely")
_QUADRATIC = ("simulate", "steady", "converge", "compare", "ode", "mesh")
"""The commands that take mesh.degree = 2."""
_MAIN_FILES = {
    "simulate": ("timeseries.csv", "budget.csv", "fields.pvd"),
    "steady": ("reserves.csv", "fields.pvd"),
    "design": ("designs.csv", "optima.csv", "designs.geojson"),
    "tipping": ("branch.csv", "points.csv", "fields.pvd"),
    "sensitivity": ("sensitivity.csv",),
    "risk": ("risk.csv", "runs.csv"),
    "release": ("sites.csv", "sites.geojson"),
    "fit": ("parameters.csv", "posterior.csv", "fitted.toml", "report.html"),
    "compare": ("comparison.csv",),
    "converge": ("convergence.csv",),
    "ode": ("equilibria.csv",),
    "mesh": ("mesh.vtu", "mesh.msh"),
    "study": ("report.html",),
}
"""Checked for clashes before the work starts. The rest are checked when it ends."""


@dataclass(frozen=True)
class SavedWork:
    """Where a command keeps what it has done so far, if anywhere. If a study's search stops early,
    its checks go in `subfolder`, since a rerun may find another design."""

    folder: Folder | None = None
    subfolder: str = ""
    _drawings: dict[Result, list[exports.Drawing]] = field(default_factory=dict)

    @property
    def store(self) -> Checkpoints:
        return self.folder.store if self.folder else Checkpoints()

    def part(self, name: str, options: Options, compute: Callable[[Checkpoints], R]) -> R:
        """One part of a study, which is not computed again once it is saved."""
        path = self.folder and self.folder.parts / self.subfolder / name
        home = self.folder.path / name if self.folder else Path()
        saved = storage.load_staged(path, home) if path and storage.read_manifest(path) else None
        if saved and is_final(saved):
            result = cast(R, saved)
            for one in notes_of(result):
                note(one.text, one.severity, code=one.code, subject=one.subject)
            self._drawings[result] = exports.start_figures(result)
            return result
        store = self.store.within(self.subfolder).within(name)
        result = _recorded(lambda: compute(store), options)
        memory.release()
        if path:
            self._drawings[result] = exports.start_figures(result)
            identity = fingerprint(result.command, options, result.scenario)
            _save(result, path, home, identity, drawings=[])
        return result

    def add_figures(self) -> None:
        """Write the parts' figures. Each part is first saved without them, so that they can be
        drawn while the study goes on."""
        with progress("Drawing", len(self._drawings)) as bar:
            for result, drawings in reversed(self._drawings.items()):
                assert result.folder is not None
                exports.write_figures(drawings, result.folder)
                record = storage.read_manifest(result.folder)
                assert record is not None
                storage.seal(result, result.folder, record["fingerprint"])
                bar.update()


def execute(
    command: str,
    source: Source,
    options: Options,
    out: Out,
    force: bool,
    compute: Callable[[Landscape, SavedWork], R],
) -> R:
    """Run a command. A failed computation is saved as far as it got, and then raised."""
    scenario = load_scenario(source)
    _require_a_supported_degree(command, options, scenario)
    if scenario.has_animals:
        cold_start.start_if_cold(command in ("design", "study") and scenario.design.spends)
    elif command not in ("design", "study"):
        raise InputError(
            f"The scenario has features and no animals, so `{command}` has nothing to solve. Use "
            "`design`, or add a [species]."
        )
    if scenario.is_uncertain:
        check_ranges(scenario)

    def run(work: SavedWork) -> R:
        if work.folder and work.folder.restarted:
            note(
                f"{work.folder.path.name} held this run unfinished, from another release of "
                "fem-reserves. It was begun again, so that all its numbers come from one release.",
                Severity.INPUT,
                code="restarted",
            )
        landscape = Landscape(scenario)
        note_unused_keys(command, options, landscape.scenario)
        result = compute(landscape, work)
        result.summary["findings"] += unit_names(result).sentences()
        if not result.summary.get("failure"):
            tell_answer(result.summary["findings"])  # Drawing the figures takes a while.
        return result

    if out is None:
        result = _recorded(lambda: run(SavedWork()), options)
    else:
        path, identity = Path(os.path.abspath(out)), fingerprint(command, options, scenario)
        with output_folder(path, identity, force, _MAIN_FILES[command]) as folder:
            try:
                result = _recorded(lambda: run(SavedWork(folder)), options)
            except Interrupted as stop:
                if stop.result.command == command:
                    _save(stop.result, folder.stage, path, identity)
                    folder.publish(finished=False)
                    stop.result.folder = path
                raise
            _save(result, folder.stage, path, identity)
            folder.publish(finished=is_final(result))
        result.folder = path
        for name, part in result.parts.items():
            part.folder = path / name
    if failure := result.summary.get("failure"):
        raise ComputationError(failure, result)
    return result


def _require_a_supported_degree(command: str, options: Options, scenario: Scenario) -> None:
    scores_alone = command == "design" and not options["simulate"]
    if scenario.mesh.degree == 2 and command not in _QUADRATIC and not scores_alone:
        raise InputError(
            f"`{command}` has only linear elements, so it cannot take mesh.degree = 2. Remove that "
            "key; half the mesh.size gives as many nodes."
        )


def is_final(result: Result) -> bool:
    """False if a search stopped early, in which case its checkpoints are kept for a rerun."""
    return not any(one.summary.get("interrupted") for one in (result, *result.parts.values()))


def placement(landscape: Landscape) -> Placement:
    """What a summary says of the landscape's place on the Earth."""
    projection = landscape.basemap.projection
    return {
        "projection": {"local": projection.local, "user": projection.user} if projection else None
    }


def _recorded(compute: Callable[[], R], options: Options) -> R:
    with collected_notes() as notes:
        try:
            return _stamped(compute(), options, notes)
        except Interrupted as stop:
            if "versions" not in stop.result.summary:
                _stamped(stop.result, options, notes)
            raise


def _stamped(result: R, options: Options, notes: list[Note]) -> R:
    versions = {"fem-reserves": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    header: Summary = {
        "format_version": storage.FORMAT_VERSION,
        "command": result.command,
        "options": options,
        "findings": result.summary["findings"],
    }
    # Parts run side by side, and the order of their notes must not depend on which was first.
    of_parts = [one for part in result.parts.values() for one in notes_of(part)]
    texts = {one.text for one in of_parts}
    notes = ranked([*(one for one in notes if one.text not in texts), *of_parts])
    told = {
        "notes": [one.text for one in notes],
        "severities": [one.severity.value for one in notes],
        "codes": [one.code for one in notes],
        "subjects": [one.subject for one in notes],
    }
    result.summary = plain({**header, **result.summary, **told, "versions": versions})
    return result


def _save(
    result: Result,
    path: Path,
    home: Path,
    identity: str,
    drawings: list[exports.Drawing] | None = None,
) -> None:
    drawings = exports.start_figures(result) if drawings is None else drawings
    remove_folder(path)
    storage.write_data(result, path, home)
    if result.command == "fit":  # Its report, which is an export, shows its figures.
        exports.write_figures(drawings, path)
        exports.write_exports(result, path, home)
    else:  # The second process goes on drawing while the exports are written.
        exports.write_exports(result, path, home)
        exports.write_figures(drawings, path)
    for name, part in result.parts.items():
        assert part.folder is not None
        shutil.copytree(part.folder, path / name, copy_function=_link_or_copy)
    storage.seal(result, path, identity)
    result.folder = path


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
