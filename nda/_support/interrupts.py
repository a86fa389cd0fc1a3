"""Ctrl-C as a request to end a run, so that it never lands in the middle of a change."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from nda.cancellation import HALT, Halt


@contextlib.contextmanager
def heeding(halt: Halt) -> Iterator[None]:
    """Meanwhile solves heed `halt`, and a signal that would raise KeyboardInterrupt sets it instead.

    A second signal does raise, so that a plug-in that hangs can still be stopped.
    """
    handlers: dict[int, Any] = {}
    if HALT.get() is None and threading.current_thread() is threading.main_thread():
        numbers = signal.SIGINT, signal.SIGTERM
        handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}

    def catch(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except KeyboardInterrupt:
            if halt.is_interrupted:
                raise
            halt.interrupt()

    token = HALT.set(halt)
    try:
        for number in handlers:
            signal.signal(number, catch)
        yield
    finally:
        HALT.reset(token)
        for number, handler in handlers.items():
            if signal.getsignal(number) is catch:  # a handler may have put another in its place
                signal.signal(number, handler)
