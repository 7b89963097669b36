"""What the user hears during a run: the answer as soon as it is known, notes, and progress."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from tqdm import tqdm

from fem_reserves.runtime.context import setting

log = logging.getLogger("fem_reserves")
_FIRST_LINE = 5.0
"""Off a terminal, the seconds before progress is first logged."""
ALL_NOTES = ""
"""In place of a code, for `for_the_record`."""


class Severity(StrEnum):
    """The most serious comes first."""

    WARNING = "warning"  # It could change the answer.
    INPUT = "input"  # The user's input was changed, or a part of it was not used.
    RECORD = "record"  # It is kept in the summary and the report, and not printed.


class Note(NamedTuple):
    """The `code` names the kind of note, as in "coarse-mesh". The `subject` is the file, key or
    species that it is about, if several could have such a note."""

    text: str
    severity: Severity
    code: str
    subject: str = ""

    @property
    def topic(self) -> tuple[str, str, Severity]:
        """Notes on one topic say the same thing, though their figures may differ, as they do on
        two meshes. Only the first is printed. Results from before 0.4.0 have no codes."""
        return self.code or self.text, self.subject, self.severity


def _rank(one: Note) -> int:
    return list(Severity).index(one.severity)


def ranked(notes: Iterable[Note]) -> list[Note]:
    """Each text once, and the most serious first. A repeat of a topic is only for the record."""
    topics, found = set(), dict[str, Note]()
    for one in sorted(notes, key=_rank):
        repeat = one.topic in topics
        found.setdefault(one.text, one._replace(severity=Severity.RECORD) if repeat else one)
        topics.add(one.topic)
    return sorted(found.values(), key=_rank)


@dataclass
class _Collector:
    notes: list[Note] = field(default_factory=list)
    told: set[object] = field(default_factory=set)

    def tell(self) -> None:
        """Log the notes that the user should hear, and has not yet."""
        for one in ranked(self.notes):
            if one.severity != Severity.RECORD and one.topic not in self.told:
                self.told.add(one.topic)
                log.warning("%s: %s", one.severity.capitalize(), one.text)


_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())
_only_recorded: ContextVar[tuple[str, ...]] = ContextVar("only_recorded", default=())
_about: ContextVar[str] = ContextVar("about", default="")
_inside_bar: ContextVar[bool] = ContextVar("inside_bar", default=False)


def note(text: str, severity: Severity = Severity.WARNING, *, code: str, subject: str = "") -> None:
    """Put a note in the command's summary. It is logged after the answer, or when the command
    ends, so that the most serious can come first. See `Note` for the `code` and `subject`."""
    if {code, ALL_NOTES} & {*_only_recorded.get()}:
        severity = Severity.RECORD
    one = Note(text, severity, code, ": ".join(filter(None, (_about.get(), subject))))
    for collector in _collectors.get():
        if one not in collector.notes:
            collector.notes.append(one)
    if not _collectors.get():
        _Collector([one]).tell()


@contextmanager
def collected_notes() -> Iterator[list[Note]]:
    """Gather every note made inside the block."""
    outer, own = _collectors.get(), _Collector()
    try:
        with setting(_collectors, (*outer, own)):
            yield own.notes
    finally:
        if not outer:
            own.tell()


@contextmanager
def without_notes() -> Iterator[None]:
    """For work on a scenario that is not the one being studied, whose notes would mislead."""
    with setting(_collectors, (_Collector(),)):
        yield


@contextmanager
def for_the_record(*codes: str) -> Iterator[None]:
    """Inside the block, notes with these codes cannot change the answer, so they are kept in the
    summary and not printed. `ALL_NOTES` stands for every code."""
    with setting(_only_recorded, (*_only_recorded.get(), *codes)):
        yield


@contextmanager
def about(key: str) -> Iterator[None]:
    """Inside the block, each note's subject begins with this key of the scenario. A reader knows
    only a file's name, which two keys may share, as with two bands or two folders. Of nested
    blocks, the outermost counts."""
    with setting(_about, _about.get() or key):
        yield


def tell_answer(sentences: Sequence[str]) -> None:
    """Log the answer, and the notes so far, while the command goes on. Each sentence is logged
    once, and marked, so that the command line does not print it again at the end."""
    if not (_collectors.get() and _shown()):
        return
    collector = _collectors.get()[0]
    for text in sentences:
        if text not in collector.told:
            collector.told.add(text)
            log.info("%s", text, extra={"answer": True})
    collector.tell()


def listing(names: Sequence[str], most: int = 60) -> str:
    """Names for a message."""
    shown = ", ".join(names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, thing: str, things: str = "") -> str:
    """As in "1 part" and "1,200 parts". `things` is the plural, if that is not made with an s."""
    return f"{count:,} {thing if count == 1 else things or thing + 's'}"


def _shown() -> bool:
    """Progress shows when the logger is at INFO, and only the outermost."""
    return sys.stderr is not None and not _inside_bar.get() and log.isEnabledFor(logging.INFO)


def announce(text: str) -> None:
    """News of the work, unless it would break into another part's bar."""
    if _shown():
        log.info("%s", text)


class _Bar(tqdm):
    """Without tqdm's monitoring thread and its lock between processes, which would outlast it."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


class _ProgressLog:
    """Stands in for a terminal. It logs a bar's text after five seconds, and ever more rarely."""

    def __init__(self) -> None:
        self._start, self._next = time.monotonic(), _FIRST_LINE

    def write(self, text: str) -> None:
        elapsed = time.monotonic() - self._start
        if text.strip() and elapsed > self._next:
            self._next = 3 * elapsed
            log.info("%s", text.strip())

    def flush(self) -> None:
        pass


def _bar(label: str, form: str, **options: Any) -> _Bar:
    """`form` is tqdm's `bar_format`, whose bar itself is drawn only on a terminal."""
    if shown := _shown():
        options["file"] = sys.stderr
        if not sys.stderr.isatty():
            options["file"], form = _ProgressLog(), form.replace("|{bar}|", ",")
    return _Bar(
        desc=label,
        bar_format=form,
        disable=not shown,
        leave=False,
        position=0,
        miniters=0,
        **options,
    )


@contextmanager
def progress(label: str, total: float, done: float = 0) -> Iterator[_Bar]:
    """A tqdm bar, or off a terminal a few plain lines."""
    form = "{desc}: {percentage:.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"
    with (
        _bar(label, form, total=total, initial=done, mininterval=0.5, smoothing=0.1) as bar,
        quiet(),
    ):
        yield bar


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """For one long call that reports nothing: after two seconds, a line with the time gone."""
    if not _shown():
        yield
        return
    done = threading.Event()

    def tick(bar: _Bar) -> None:
        while not done.wait(0.5):
            bar.update(0)

    with _bar(label, "{desc}: {elapsed} gone", delay=2) as bar, quiet():
        ticker = threading.Thread(target=tick, args=(bar,), daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()


@contextmanager
def quiet() -> Iterator[None]:
    """Show no bars for the work inside the block."""
    with setting(_inside_bar, True):
        yield
