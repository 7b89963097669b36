"""The output folder. Results are built apart in it, and take their place only when complete."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from fem_reserves.checkpoints import Checkpoints
from fem_reserves.design.goals import Goal
from fem_reserves.errors import InputError
from fem_reserves.files import atomic
from fem_reserves.output.storage import MANIFEST, digest, files_in, read_manifest
from fem_reserves.scenario.loading import as_data, input_files
from fem_reserves.scenario.schema import Scenario

UNFINISHED = ".unfinished"
_WORK = ("checkpoints", "parts", "result")
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")


class Fingerprint(NamedTuple):
    """`goalless` is what release 0.1.0 gave the same run, when there was but one goal."""

    own: str
    goalless: str


def fingerprint(command: str, options: dict[str, Any], scenario: Scenario) -> Fingerprint:
    """Equal for runs that give the same numbers. Input files count by content, not by name.

    Keys at their default are left out, so that a release which adds one can still resume.
    """

    def changed(data: Any, default: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(default, dict):
            return data
        return {k: changed(v, default.get(k)) for k, v in data.items() if v != default.get(k)}

    data = as_data(scenario)
    for key, path in input_files(scenario):
        *tables, last = (int(name) if name.isdigit() else name for name in key.split("."))
        table = data
        for name in tables:
            table = table[name]
        beside = [p for p in sorted(path.parent.iterdir()) if p.stem.lower() == path.stem.lower()]
        table[last] = [digest(p) for p in beside if p == path or p.suffix.lower() in _SIDECARS]
    options = {key: value for key, value in options.items() if value}
    del data["format_version"]
    run = [command, options, changed(data, as_data(Scenario()))]
    goal = [Goal.of(scenario).name] if command == "study" or options.get("simulate") else []
    texts = (json.dumps(parts, sort_keys=True) for parts in (run + goal, run))
    return Fingerprint(*(hashlib.sha256(text.encode()).hexdigest() for text in texts))


class Folder:
    """`stage` is where the result's files are written. `store` keeps its checkpoints, and `parts`
    the parts of a study that are finished."""

    def __init__(self, path: Path, identity: Fingerprint, force: bool) -> None:
        self.path, self.identity, self._force = path, identity, force
        self._work = path / UNFINISHED
        self.stage, self.store = self._work / "result", Checkpoints(self._work / "checkpoints")
        self.parts = self._work / "parts"
        self._record = self._work / "run.json"
        self._owned: dict[str, list[str]] = {}

    def claim(self, expected: tuple[str, ...]) -> None:
        """Refuse now what `publish` would refuse later, and drop another run's work if forced."""
        record = json.loads(self._record.read_bytes()) if self._record.exists() else {}
        manifest = read_manifest(self.path) or {}
        others = {
            "an unfinished run (a checkpoint)": record
            and self._has_work()
            and record["fingerprint"],
            "the results": manifest.get("fingerprint"),
        }
        for what, identity in others.items():
            if identity and identity not in self.identity and not self._force:
                raise InputError(
                    f"{self.path} holds {what} of a different scenario or command. Choose another "
                    "--out, or add --force to replace it."
                )
        self._owned = record.get("owned", {})
        self._own(manifest)
        self._check([*expected, "summary.json", "scenario.toml", MANIFEST, *self._owned])
        if record.get("fingerprint") not in self.identity:
            self._discard()
        self._remember()

    def _own(self, manifest: dict[str, Any]) -> None:
        for name, content in manifest.get("files", {}).items():
            self._owned.setdefault(name, []).append(content)

    def _has_work(self) -> bool:
        return any((self._work / name).exists() for name in _WORK)

    def _discard(self) -> None:
        for name in _WORK:
            shutil.rmtree(self._work / name, ignore_errors=True)

    def _remember(self) -> None:
        record = {"fingerprint": self.identity.own, "owned": self._owned}
        with atomic(self._record) as file:
            file.write(json.dumps(record).encode())

    def _is_ours(self, name: str) -> bool:
        path = self.path / name
        if name == MANIFEST:
            return read_manifest(self.path) is not None
        inside = path.resolve().is_relative_to(self.path.resolve())
        return inside and path.is_file() and digest(path) in self._owned.get(name, ())

    def _check(self, names: list[str]) -> None:
        for name in names:
            path = self.path / name
            blocked = next((p for p in path.parents if p.exists() and not p.is_dir()), None)
            if blocked or path.is_dir():
                raise InputError(
                    f"{blocked or path} is in the way. Move it, or choose another --out."
                )
            if os.path.lexists(path) and not self._force and not self._is_ours(name):
                raise InputError(
                    f"{path} would be overwritten, and it is not a file as fem-reserves wrote it. "
                    "Move it, choose another --out, or add --force."
                )

    def publish(self, finished: bool = True) -> None:
        """Move the staged files into place, the manifest last. A kill on the way loses nothing:
        the record says which files are ours, and the checkpoints are still there."""
        names = [name for name in files_in(self.stage) if name != MANIFEST]
        self._check(names)
        stale = [name for name in self._owned if self._is_ours(name)]
        self._own(read_manifest(self.stage) or {})
        self._remember()
        (self.stage / MANIFEST).replace(self._work / MANIFEST)
        for name in (MANIFEST, *stale):
            (self.path / name).unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):
                    (self.path / parent).rmdir()
        for name in names:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.stage / name).replace(self.path / name)
        (self._work / MANIFEST).replace(self.path / MANIFEST)
        if finished:
            self._discard()
            self._record.unlink()

    def tidy(self) -> None:
        """Leave nothing behind unless there is work to resume."""
        half_published = self._record.exists() and self._owned and not read_manifest(self.path)
        if not self._has_work() and not half_published:
            shutil.rmtree(self._work, ignore_errors=True)


@contextmanager
def output_folder(
    path: Path, identity: Fingerprint, force: bool, expected: tuple[str, ...]
) -> Iterator[Folder]:
    """The folder, locked against other runs. Failures to write become clear errors."""
    folder, lock = Folder(path, identity, force), FileLock(path / UNFINISHED / "lock", timeout=0)
    try:
        (path / UNFINISHED).mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is writing to {path}. Wait, or choose another --out."
        ) from None
    except OSError as error:
        reason = "it is a file" if path.is_file() else error.strerror
        raise InputError(f"Cannot write to {path}: {reason}. Choose another --out.") from error
    try:
        folder.claim(expected)
        yield folder
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or f'to {path}'}: {error.strerror or error}. Free some "
            "space or allow writing there, and run the same command again."
        ) from error
    finally:
        lock.release()
        folder.tidy()
