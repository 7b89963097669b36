"""Named sets of arrays that outlast an interrupt or a kill."""

import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.feedback import Severity, note
from fem_reserves.runtime.files import atomic

FORMAT_VERSION = 2
"""Raise it when the contents of any checkpoint change. `output.folder` records it with the release,
and discards checkpoints that differ in either, so no code need read an older layout."""
INTERVAL = 1.0
"""The least number of seconds between the saves of a running computation."""


class Checkpoints:
    """A folder of checkpoints. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._next = time.monotonic() + INTERVAL

    def within(self, name: str) -> "Checkpoints":
        """The checkpoints of one part of the work."""
        return Checkpoints(self._folder and self._folder / name)

    def due(self) -> bool:
        """Whether it is time to save. Saving takes at most a twentieth of the run."""
        return self._folder is not None and time.monotonic() >= self._next

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self._folder is None:
            return
        start = time.monotonic()
        with atomic(self._folder / f"{name}.npz") as file:
            np.savez(file, **arrays)
        now = time.monotonic()
        self._next = max(self._next, now + INTERVAL) + 20 * (now - start)

    def load(self, name: str) -> dict[str, Array] | None:
        """What was saved under this name, or None if that work is still to do."""
        path = self._folder and self._folder / f"{name}.npz"
        if path is None or not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file) as data:
                return dict(data)
        except (zipfile.BadZipFile, ValueError, EOFError):
            note(
                f"The checkpoint {path.name} is damaged, so its work is done again.",
                Severity.RECORD,
                code="damaged-checkpoint",
                subject=path.name,
            )
            return None
