"""How a thread that waits for a solve tells the solver to give up, or to wait."""

import threading
from contextvars import ContextVar

# Present in nda's own threads. It is set when their caller stops waiting.
CANCELLED: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)
# Present in a dispatcher's threads. It is clear while other work has the processor.
RUNNING: ContextVar[threading.Event | None] = ContextVar("running", default=None)


def is_cancelled() -> bool:
    """Wait while this thread's work is paused, and return whether it should give up."""
    if (running := RUNNING.get()) is not None and not running.is_set():
        running.wait()
    return (cancelled := CANCELLED.get()) is not None and cancelled.is_set()
