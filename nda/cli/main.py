"""The entry point: signals, errors and exit status."""

import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import nda
from nda.cli import commands
from nda.cli.arguments import build_parser
from nda.cli.display import Console, printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    args, console = build_parser().parse_args(argv), Console()
    logger = logging.getLogger("nda.progress")
    logger.addHandler(console)
    try:
        with warnings.catch_warnings(action="always", category=nda.NdaWarning):
            warnings.showwarning = console.warn  # type: ignore[assignment]
            return getattr(commands, args.command)(args, console)
    except BrokenPipeError:
        return 1
    except (nda.NdaError, OSError, MemoryError) as error:
        for line in printable(str(error) or "out of memory").split("\n"):
            print(f"error: {line}", file=sys.stderr)
        return 2 if isinstance(error, nda.InputError | nda.MissingExtraError) else 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(console)


def run() -> NoReturn:
    """The `nda` command."""

    def interrupt(*_: Any) -> None:
        # A second signal must not cut the saving short; a third ends the process.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda received, _: signal.signal(received, signal.SIG_DFL))
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    status = main()
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        os._exit(status)
    if any(thread.name.startswith("nda") for thread in threading.enumerate()):
        os._exit(status)  # Python would wait for a solve that was abandoned
    sys.exit(status)
