"""Ctrl-C takes effect only where a run's cuts and bounds are whole, so that they can be saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_held: list[Callable[[], Any]] | None = None  # the signals that wait; None while they pass


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def held() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM wait for the end of the block, or for an `allowed` one within it.

    A second signal does not wait, so that a plug-in that hangs can still be stopped.
    """
    global _held
    if not _is_main() or _held is not None:
        yield
        return
    handlers = {n: h for n in (signal.SIGINT, signal.SIGTERM) if callable(h := signal.getsignal(n))}

    def hold(number: Any, frame: Any) -> None:
        if _held is None or _held:
            return handlers[number](number, frame)
        _held.append(lambda: handlers[number](number, frame))

    try:
        _held = []
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is hold:  # a handler may have put another in its place
                signal.signal(number, handler)
        waiting, _held = _held or [], None
        for deliver in waiting:
            deliver()


@contextlib.contextmanager
def allowed() -> Iterator[None]:
    """Let signals through, during work that changes nothing of the run."""
    global _held
    if _held is None or not _is_main():
        yield
        return
    waiting = _held
    try:
        _held = None
        for deliver in waiting:
            deliver()
        yield
    finally:
        _held = []
