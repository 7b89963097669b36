"""The command line. Each command is one call to a public function, which loads on demand."""

import argparse
import atexit
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import fem_reserves
from fem_reserves.runtime.background import BackgroundTask, call, rare_collections, second_process
from fem_reserves.runtime.errors import ComputationError, InputError, Interrupted

_FLAG = {"action": "store_true"}
_SWEEP: dict[str, dict[str, Any]] = {
    "workers": {"type": int, "metavar": "N", "help": "threads (default: all cores)"},
    "scheduler": {"metavar": "ADDRESS", "help": "spread the work over this Dask scheduler"},
}
_COMMANDS: dict[str, tuple[str, str, dict[str, dict[str, Any]]]] = {
    "study": (
        "run_study",
        "the main job: designs, simulations, checks and a report",
        {"quick": _FLAG | {"help": "a first look, on a coarser mesh"}, **_SWEEP},
    ),
    "simulate": (
        "simulate",
        "solve one design",
        {"method": {"type": str.lower, "choices": ["fem", "grid", "ode"], "default": "fem"}},
    ),
    "steady": ("steady_state", "where one design leads in the long run", {}),
    "sensitivity": ("sensitivity", "how one design's long run depends on each coefficient", {}),
    "risk": ("assess_risk", "one design's chance of extinction under disturbances", _SWEEP),
    "release": ("plan_release", "how many animals to release, and where", _SWEEP),
    "fit": ("fit_surveys", "estimate the uncertain keys from surveys, and test the fit", _SWEEP),
    "design": (
        "find_designs",
        "find the best design, or what to add for a budget",
        {
            "simulate": {
                "action": argparse.BooleanOptionalAction,
                "default": True,
                "help": "rank by the equations (the default), or by the thesis's scores alone",
            },
            **_SWEEP,
        },
    ),
    "tipping": (
        "find_tipping_points",
        "follow one design's steady state as a key changes, and find where it tips",
        {
            "vary": {"required": True, "metavar": "KEY", "help": "as in prey.fence.gamma_out"},
            "to": {"required": True, "type": float, "metavar": "VALUE", "help": "its last value"},
        },
    ),
    "compare": ("compare", "one design by finite elements, grid and ODE", {}),
    "converge": (
        "converge",
        "refine the mesh and the step, and estimate the errors",
        {
            "levels": {"type": int, "default": 4, "metavar": "N", "help": "of each (default: 4)"},
            "manufactured": _FLAG | {"help": "measure the solvers' orders on an exact solution"},
            "steady": _FLAG | {"help": "refine the long run, which has no time error"},
        },
    ),
    "ode": (
        "analyse_ode",
        "analyse the thesis's reduced ODE over alpha",
        {"fit": _FLAG | {"help": "also fit its coefficients to PDE runs"}},
    ),
    "mesh": ("build_mesh", "mesh only, and report the quality", {}),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fem-reserves", description=fem_reserves.__doc__)
    parser.add_argument("--version", action="version", version=fem_reserves.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, purpose, options) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument(
            "scenario", nargs="?", metavar="SCENARIO.toml", help="else the defaults"
        )
        command.add_argument(
            "--out", metavar="DIR", default=f"results/{name}", help="default: %(default)s"
        )
        command.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="as in time.end=30"
        )
        command.add_argument("--force", action="store_true", help="replace other results in DIR")
        command.add_argument("--quiet", action="store_true", help="show warnings but no progress")
        for option, details in options.items():
            command.add_argument(f"--{option}", **details)
    commands.add_parser("init", help="print a commented scenario with every default")
    return parser


class _Printer(logging.StreamHandler[Any]):
    """Findings go to standard output, each once. Notes and progress go to standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "answer", False):
            return super().emit(record)
        with suppress(BrokenPipeError):  # The results are still worth saving.
            self.findings([record.getMessage()])

    def findings(self, sentences: Sequence[str]) -> None:
        for text in [text for text in sentences if text not in self._printed]:
            print(text, flush=True)
        self._printed.update(sentences)


def _run(arguments: argparse.Namespace, printer: _Printer) -> None:
    if arguments.command == "init":
        sys.stdout.write(fem_reserves.scenario_template())
        return
    with second_process(getattr(arguments, "workers", None) != 1), rare_collections():
        draws_soon = arguments.command != "study"
        first = "output.figures.catalogue" if draws_soon else "commands.cold_start"
        BackgroundTask(call, f"fem_reserves.{first}", "load")
        _compute(arguments, printer)


def _compute(arguments: argparse.Namespace, printer: _Printer) -> None:
    from fem_reserves.scenario.loading import parse_override

    function, _, options = _COMMANDS[arguments.command]
    scenario = fem_reserves.load_scenario(
        arguments.scenario, dict(map(parse_override, arguments.set))
    )
    keywords = {name: getattr(arguments, name) for name in (*options, "out", "force")}
    result = getattr(fem_reserves, function)(scenario, **keywords)
    target = (
        os.path.join(arguments.out, "report.html")
        if arguments.command in ("study", "fit")
        else arguments.out
    )
    printer.findings([*result.summary["findings"], f"Saved: {target}"])


@contextmanager
def _terminal(handler: _Printer, quiet: bool) -> Iterator[list[int]]:
    """Log to standard error, and record Ctrl-C, which compiled code may turn into another error."""
    log, interrupts = logging.getLogger("fem_reserves"), []
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")

    def interrupt(number: int, _: Any) -> None:
        interrupts.append(number)
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGINT, interrupt) if in_main else None
    try:
        yield interrupts
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        if before is not None:
            signal.signal(signal.SIGINT, before)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 for success, 1 if the computation failed, 2 for bad input, 130 if interrupted."""
    arguments = _parser().parse_args(argv)
    # The solvers use their own threads, and a BLAS that spins beside them only slows them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # Or Python ends by searching all that it has loaded for cycles.
    with _terminal(printer := _Printer(), getattr(arguments, "quiet", False)) as interrupts:
        try:
            _run(arguments, printer)
        except BaseException as error:
            if interrupts or isinstance(error, KeyboardInterrupt):
                if isinstance(error, Interrupted):
                    print(error.result)
                    if error.result.folder:
                        print(f"Saved: {arguments.out}")
                status = 130
                message = "Interrupted. The same command resumes from the last checkpoint."
            elif isinstance(error, InputError):
                status, message = 2, f"Error: {error}"
            elif isinstance(error, ComputationError):
                saved = f"\nThe results up to then are in {arguments.out}." if error.result else ""
                status, message = 1, f"Failed: {error}{saved}"
            elif isinstance(error, MemoryError):
                status, message = 1, "Failed: out of memory. Raise mesh.size or time.save_every."
            elif isinstance(error, BrokenPipeError):
                return 0
            else:
                raise
            print(message, file=sys.stderr)
            return status
    return 0
