"""What the user hears during a run: notes and progress, both on standard error."""

import logging
import math
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

log = logging.getLogger("fem_reserves")
_FIRST_LINE = 5.0
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_inside_bar: ContextVar[bool] = ContextVar("inside_bar", default=False)


def note(text: str) -> None:
    """Warn the user once per command, and record the warning in the command's summary."""
    collectors = _collectors.get()
    if not collectors or text not in collectors[0]:
        log.warning(text)
    for notes in collectors:
        if text not in notes:
            notes.append(text)


def listing(names: Sequence[str], most: int = 60) -> str:
    """Names for a message."""
    shown = ", ".join(names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Gather every note made inside the block."""
    notes: list[str] = []
    token = _collectors.set((*_collectors.get(), notes))
    try:
        yield notes
    finally:
        _collectors.reset(token)


def _shown() -> bool:
    """Progress shows when the logger is at INFO, and only the outermost."""
    return sys.stderr is not None and not _inside_bar.get() and log.isEnabledFor(logging.INFO)


def announce(text: str) -> None:
    """News of the work, unless it would break into another part's bar."""
    if _shown():
        log.info("%s", text)


class _Lines:
    """Stands for a bar off a terminal: a line after five seconds, and then ever more rarely."""

    def __init__(self, label: str, total: float, done: float, shown: bool) -> None:
        self.total, self.n, self._label, self._first = total, done, label, done
        self._postfix = ""
        self._start, self._wait = time.monotonic(), _FIRST_LINE if shown else math.inf

    def set_postfix_str(self, text: str) -> None:
        self._postfix = f", {text}"

    def update(self, amount: float = 1) -> None:
        self.n += amount
        if (
            gone := time.monotonic() - self._start
        ) > self._wait and self._first < self.n < self.total:
            self._wait, left = 3 * gone, gone * (self.total - self.n) / (self.n - self._first)
            part, clock = self.n / self.total, tqdm.format_interval
            times = f"{clock(gone)} gone, {clock(left)} left"
            log.info("%s: %.0f%%, %s%s", self._label, 100 * part, times, self._postfix)


@contextmanager
def progress(label: str, total: float, done: float = 0) -> Iterator[Any]:
    """A bar with the time left, or off a terminal a few plain lines."""
    shown = _shown()
    with ExitStack() as stack:
        bar: Any = _Lines(label, total, done, shown)
        if shown and sys.stderr.isatty():
            form = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"
            bar = stack.enter_context(
                tqdm(desc=label, total=total, initial=done, mininterval=0.2, bar_format=form)
            )
        with quiet():
            yield bar


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """For one long call that reports nothing: after two seconds, a line with the time gone."""
    if not _shown():
        yield
        return
    done = threading.Event()

    def tick() -> None:
        if not sys.stderr.isatty():
            if not done.wait(2):
                log.info("%s", label)
            return
        with tqdm(desc=label, bar_format="{desc}: {elapsed} gone", delay=2, miniters=0) as bar:
            while not done.wait(0.5):
                bar.update(0)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        with quiet():
            yield
    finally:
        done.set()
        ticker.join()


@contextmanager
def quiet() -> Iterator[None]:
    """Show no bars for the work inside the block."""
    token = _inside_bar.set(True)
    try:
        yield
    finally:
        _inside_bar.reset(token)
