"""What the user hears during a run: notes and progress, both on standard error."""

import logging
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

log = logging.getLogger("fem_reserves")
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


@contextmanager
def progress(label: str, total: float, done: float = 0) -> Iterator[Any]:
    """A bar with the time left. It shows when the logger is at INFO, and only the outermost."""
    terminal = sys.stderr.isatty()
    bar = tqdm(
        desc=label,
        total=total,
        initial=done,
        disable=_inside_bar.get() or not log.isEnabledFor(logging.INFO),
        mininterval=0.2 if terminal else 5.0,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left",
    )
    with bar, quiet():
        yield bar


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """For one long call that reports nothing: after two seconds, a line with the time gone."""
    if _inside_bar.get() or not log.isEnabledFor(logging.INFO):
        yield
        return
    done = threading.Event()

    def tick() -> None:
        with tqdm(desc=label, bar_format="{desc}: {elapsed} gone", delay=2, miniters=0) as bar:
            while not done.wait(0.5 if sys.stderr.isatty() else 2.5):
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
