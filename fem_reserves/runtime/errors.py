"""The ways in which a command fails or stops."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The input is at fault. The message names the file, key or feature, and the remedy."""


class ComputationError(RuntimeError):
    """The computation failed. `result` holds what was computed up to then, if anything was."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class InstallationError(ComputationError):
    """A library does not load. That says nothing of a design, so nothing may pass over it."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, at a time when there was a `result` to show."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them all if none is near."""
    choices = list(choices)
    near = difflib.get_close_matches(word, choices, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    listed = ", ".join(map(repr, choices[:20])) or "none"
    return f"The choices are: {listed}{', ...' if len(choices) > 20 else '.'}"


def optional_module(name: str, extra: str, purpose: str) -> Any:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {name.partition('.')[0]}, which did not load ({error}). "
            f'In the fem-reserves checkout, run: pip install ".[{extra}]"'
        ) from error
