"""The command ``nx-bridges``: files in, maps and tables out, for those who write no Python.

`arguments` declares every option. `commands` runs ``solve`` and ``traffic``, which read, check,
solve, write and report. `outputs` checks and writes the files of ``-o``. `wording` puts the
library's messages in the words of the command. `demo` holds the paper's example.

Start with `main`, below, which turns whatever goes wrong into one line and an exit status. Then
read `commands`.
"""

import io
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .._utils.errors import ConvergenceError, InfeasibleError, InputError, require
from .arguments import DEMO_FOLDER, parser
from .commands import solve, traffic
from .demo import run_demo
from .wording import Wording, printable

_FAILED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
_STATUSES = {InputError: _BAD_INPUT, InfeasibleError: 3, ConvergenceError: 4}
"""Totals that disagree are both of the first two, and count as bad input."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``nx-bridges`` with these arguments, and return its exit status."""
    debug = False
    wording = Wording({})
    try:
        args = parser().parse_args(argv)
        debug = args.debug
        wording = Wording(args.flags)
        with _console(wording):
            if args.command == "demo":
                _demo(args)
            elif args.command == "traffic":
                traffic(args)
            else:
                solve(args, wording)
            sys.stdout.flush()
    except SystemExit as done:  # It comes from --help, --version or a signal.
        return int(done.code or 0)
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:  # Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        if debug:
            raise
        status, message = _explained(error, wording)
        _say(f"error: {message}")
        return status
    return 0


def _demo(args: Namespace) -> None:
    if args.output is not None:  # Figures that were asked for must not be left out.
        require("matplotlib", "plot")
    run_demo(None if args.no_figures else args.output or DEMO_FOLDER)


def _explained(error: Exception, wording: Wording) -> tuple[int, str]:
    """Return the exit status for an error, and its message in the words of the command."""
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return status, wording.describe(error)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return _BAD_INPUT if where else _FAILED, f"{where}{error.strerror or error}."
    if isinstance(error, ImportError):
        return _FAILED, str(error)
    if isinstance(error, MemoryError):
        return _FAILED, "Out of memory. Use fewer steps or commodities, or a smaller network."
    return _FAILED, f"Unexpected {type(error).__name__}: {error}. --debug shows where."


def _say(message: str) -> None:
    print(f"nx-bridges: {printable(message)}", file=sys.stderr)


@contextmanager
def _console(wording: Wording) -> Iterator[None]:
    """Set up the console while a command runs.

    Each warning takes one line, and any name can be printed. SIGTERM becomes an exception, so that
    half-written files are removed.
    """

    def warn(message: Any, *_: Any, **__: Any) -> None:
        _say(f"warning: {wording.describe(message)}")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    is_main = threading.current_thread() is threading.main_thread()
    old_handler = signal.signal(signal.SIGTERM, lambda n, _: sys.exit(128 + n)) if is_main else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            yield
    finally:
        if old_handler is not None:
            signal.signal(signal.SIGTERM, old_handler)
