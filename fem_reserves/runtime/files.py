"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import os
import re
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError
from fem_reserves.runtime.feedback import Severity, note

PATIENCE = 5.0
"""How many seconds to wait for a file that another program has open."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def locate(text: str, folder: Path) -> Path:
    """The absolute path that `text` means, allowing for backslashes and other letter case."""
    exact = folder / os.path.expanduser(text)
    if os.path.exists(exact):
        return Path(os.path.abspath(exact))
    path = Path(os.path.abspath(folder / os.path.expanduser(text.strip().replace("\\", "/"))))
    found = Path(path.anchor)
    for part in path.parts[1:]:
        if not os.path.exists(found / part) and os.path.isdir(found):
            twins = [name for name in os.listdir(found) if name.lower() == part.lower()]
            part = twins[0] if len(twins) == 1 else part
        found /= part
    return found


def require_file(path: Path, limit: int = limits.DATA_FILE_BYTES) -> None:
    """Refuse a path that is not a file of a size that we can read."""
    if os.path.isfile(path / "hdr.adf"):
        raise InputError(f"{path} is the folder of an Esri grid. Name the hdr.adf in it.")
    if os.path.isdir(path) and path.suffix.lower() == ".gdb":
        raise InputError(f"{path} is the folder of a geodatabase. Zip it, and name the zip file.")
    if not os.path.isfile(path):
        problem = "is not a file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{path} {problem}. Paths in a scenario are relative to its folder.")
    limits.require(path.stat().st_size, limit, f"bytes in {path}", "Cut out the part you need.")


def read_text(path: Path) -> str:
    """The `decoded` text of a file, or an error that says what else it is."""
    require_file(path, limits.TEXT_FILE_BYTES)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is an archive or an old workbook. Save a table as CSV or .xlsx.")
    if data.startswith((b"\x1f\x8b", b"7z\xbc\xaf", b"\xfd7zXZ")):
        raise InputError(f"{path} is compressed. Unpack it, and name the file that it holds.")
    return decoded(data, path.name)


def encoding_of(data: bytes) -> str:
    """That of text which does not state it: Unicode if it can be, and else Windows-1252. This is
    the one place where an encoding is guessed."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) / 4:
        return "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decoded(data: bytes, name: str, stated: str | None = None) -> str:
    """The text of the file with this name, with every line ended by a line feed. `stated` is the
    encoding that the file itself names, if any."""
    encoding = stated or encoding_of(data)
    try:
        text = data.decode(encoding)
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(f"{name} is not text in a known encoding. Save it as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as UTF-8 text.")
    if encoding == "cp1252" and not stated:
        note(
            f"{name} is not UTF-8 and was read as Windows-1252. "
            "Its numbers are unaffected; check any accented names.",
            Severity.INPUT,
            code="encoding",
            subject=name,
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def without_mark(path: Path) -> Iterator[Path]:
    """The file, or a plain copy if it is text with a byte-order mark, which GDAL and meshio
    cannot read. Its .prj goes with the copy."""
    with path.open("rb") as file:
        marked = file.read(4).startswith(tuple(mark for mark, _ in _MARKS))
    if not marked:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        for source in filter(Path.exists, (path, path.with_suffix(".prj"))):
            Path(folder, source.name).write_text(read_text(source), encoding="utf-8")
        yield Path(folder, path.name)


def patiently(action: Callable[[Path], object], path: Path) -> None:
    """Windows will not move or remove a file that is open, and a virus scanner opens each new one
    for a moment."""
    deadline, pause = time.monotonic() + PATIENCE, 0.01
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            action(path)
            return
        time.sleep(pause := min(2 * pause, 0.5))
    action(path)


def remove_folder(path: Path) -> None:
    """All of it, or else raise: a file that was left would be taken for part of the next run."""
    if path.exists():
        patiently(shutil.rmtree, path)


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Two threads may save the same checkpoint at once.
    draft = path.with_name(f".{path.name}.{threading.get_ident()}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        patiently(draft.replace, path)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def plainly_named(path: Path) -> Iterator[Path]:
    """The file by a name that GDAL's wrappers do not take for an address or a place in an archive.
    Files beside it that share its stem go with it."""
    if not re.search(r"[!?#;{}]", str(path)):
        yield path
        return
    stem = path.name.partition(".")[0]
    with tempfile.TemporaryDirectory() as folder:
        for source in path.parent.iterdir():
            if source.name.lower().startswith(f"{stem.lower()}.") and source.is_file():
                link = Path(folder, "data" + source.name[len(stem) :])
                try:
                    link.symlink_to(source)
                except OSError:
                    shutil.copyfile(source, link)
        yield Path(folder, "data" + path.name[len(stem) :])
