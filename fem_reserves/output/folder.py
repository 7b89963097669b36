"""The output folder. Results are built apart in it, and take their place only when complete."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypedDict

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from fem_reserves.output.storage import MANIFEST, Manifest, digest, files_in, read_manifest
from fem_reserves.runtime.checkpoints import FORMAT_VERSION, Checkpoints
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.files import atomic, patiently, remove_folder
from fem_reserves.version import __version__

UNFINISHED = ".unfinished"
_WORK = ("checkpoints", "parts", "result", "replaced")


class _Record(TypedDict, total=False):
    """run.json, which says whose unfinished work the folder holds. `format_version` is that of the
    checkpoints, and `owned` has the digests that each file of ours may have."""

    release: str
    format_version: int
    fingerprint: str
    owned: dict[str, list[str]]


class Folder:
    """`stage` is where the result's files are written. `store` keeps its checkpoints, and `parts`
    the parts of a study that are finished. `identity` is the run's fingerprint. `restarted` is true
    if the folder held this run unfinished, but from another release."""

    def __init__(self, path: Path, identity: str, force: bool) -> None:
        self.path, self.identity, self._force = path, identity, force
        self._work = path / UNFINISHED
        self.stage, self.store = self._work / "result", Checkpoints(self._work / "checkpoints")
        self.parts = self._work / "parts"
        self._record = self._work / "run.json"
        self._owned: dict[str, list[str]] = {}
        self.restarted = False

    def claim(self, expected: tuple[str, ...]) -> None:
        """Refuse now what `publish` would refuse later, and discard work that cannot be resumed."""
        record: _Record = {}
        if self._record.exists():
            record = json.loads(self._record.read_bytes())
        manifest = read_manifest(self.path)
        others: dict[str, _Record | Manifest | None] = {
            "an unfinished run (a checkpoint)": record if self._has_work() else None,
            "the results": manifest,
        }
        for what, other in others.items():
            if other and other.get("fingerprint") != self.identity and not self._force:
                raise InputError(
                    f"{self.path} holds {what} of a different scenario or command. Choose another "
                    "--out, or add --force to replace it."
                )
        self._owned = record.get("owned", {})
        self._own(manifest)
        self._check([*expected, "summary.json", "scenario.toml", MANIFEST, *self._owned])
        same_run = record.get("fingerprint") == self.identity
        writer = record.get("release"), record.get("format_version")
        if not same_run or writer != (__version__, FORMAT_VERSION):
            self.restarted = same_run and self._has_work()
            self._discard()
        self._remember()

    def _own(self, manifest: Manifest | None) -> None:
        if manifest is None:
            return
        for name, content in manifest.get("files", {}).items():
            self._owned.setdefault(name, []).append(content)

    def _has_work(self) -> bool:
        return any((self._work / name).exists() for name in _WORK)

    def _discard(self) -> None:
        for name in _WORK:
            remove_folder(self._work / name)

    def _remember(self) -> None:
        record: _Record = {
            "release": __version__,
            "format_version": FORMAT_VERSION,
            "fingerprint": self.identity,
            "owned": self._owned,
        }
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
        """Set the old results aside, and move the staged files into place, the manifest last. If a
        file will not move, all go back. A kill on the way loses nothing either: the record says
        which files are ours, and the checkpoints are still there."""
        names = [name for name in files_in(self.stage) if name != MANIFEST]
        self._check(names)
        stale = [name for name in self._owned if self._is_ours(name)]
        self._own(read_manifest(self.stage))
        self._remember()
        aside = self._work / "replaced"
        remove_folder(aside)
        old = [
            x for x in dict.fromkeys([MANIFEST, *stale, *names]) if os.path.lexists(self.path / x)
        ]
        _move_all(
            [(self.path / name, aside / name) for name in old]
            + [(self.stage / name, self.path / name) for name in (*names, MANIFEST)]
        )
        for parent in (parent for name in stale for parent in Path(name).parents[:-1]):
            with suppress(OSError):
                (self.path / parent).rmdir()
        with suppress(OSError):  # The results are in place. The next run clears what is left.
            remove_folder(aside)
            if finished:
                self._discard()
                self._record.unlink()

    def tidy(self) -> None:
        """Leave nothing behind unless there is work to resume."""
        half_published = self._record.exists() and self._owned and not read_manifest(self.path)
        if not self._has_work() and not half_published:
            shutil.rmtree(self._work, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Each file to its target, or none of them."""
    for done, (source, target) in enumerate(moves):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            patiently(source.replace, target)
        except OSError:
            for origin, moved in reversed(moves[:done]):
                patiently(moved.replace, origin)
            raise


def _locked(folder: Path) -> BaseFileLock:
    lock: BaseFileLock = FileLock(folder / "lock", timeout=0)
    try:
        lock.acquire()
    except NotImplementedError:  # No flock there. Newer releases of filelock do this themselves.
        (lock := SoftFileLock(folder / "soft-lock", timeout=0)).acquire()
    return lock


@contextmanager
def output_folder(
    path: Path, identity: str, force: bool, expected: tuple[str, ...]
) -> Iterator[Folder]:
    """The folder, locked against other runs. Failures to write become clear errors."""
    folder = Folder(path, identity, force)
    try:
        (path / UNFINISHED).mkdir(parents=True, exist_ok=True)
        lock = _locked(path / UNFINISHED)
    except Timeout as error:
        raise InputError(
            f"Another run is writing to {path}. Wait, or choose another --out. If none is, that "
            f"file system may have no locks: delete {error.lock_file}, or write to another disk."
        ) from None
    except OSError as error:
        reason = "it is a file" if path.is_file() else error.strerror
        raise InputError(f"Cannot write to {path}: {reason}. Choose another --out.") from error
    try:
        folder.claim(expected)
        yield folder
    except OSError as error:
        remedy = "Free some space or allow writing there"
        if isinstance(error, PermissionError):
            remedy = "If a program such as Excel has it open, close it, or else allow writing there"
        raise InputError(
            f"Cannot write {error.filename or f'to {path}'}: {error.strerror or error}. {remedy}, "
            "and run the same command again."
        ) from error
    finally:
        lock.release()
        folder.tidy()
