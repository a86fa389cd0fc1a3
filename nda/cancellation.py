"""How a solve learns that it should give up, or wait."""

import threading
from contextvars import ContextVar


class Halt:
    """A request to end a run early: by the caller's `cancel` event, by Ctrl-C, or for its parent.

    Solves treat it as their deadline, so a halted run keeps all that a time limit would.
    """

    def __init__(self, cancel: threading.Event | None, parent: "Halt | None" = None) -> None:
        self._cancel, self._parent, self._has_signal = cancel, parent, False

    def interrupt(self) -> None:
        """Note a Ctrl-C, which ends the runs that this one is a part of too."""
        self._has_signal = True
        if self._parent is not None:
            self._parent.interrupt()

    @property
    def has_parent(self) -> bool:
        """Whether the run is a part of another."""
        return self._parent is not None

    @property
    def is_interrupted(self) -> bool:
        """Whether Ctrl-C has come."""
        return self._has_signal or (self._parent is not None and self._parent.is_interrupted)

    def is_set(self) -> bool:
        """Whether the run should end."""
        if self._has_signal or (self._cancel is not None and self._cancel.is_set()):
            return True
        return self._parent is not None and self._parent.is_set()


# Present while a run works, in the caller's thread and in nda's own.
HALT: ContextVar[Halt | None] = ContextVar("halt", default=None)
# Present in nda's own threads. It is set when their caller stops waiting.
CANCELLED: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)
# Present in nda's own threads. It is clear while other work has the processor.
RUNNING: ContextVar[threading.Event | None] = ContextVar("running", default=None)


def is_halted() -> bool:
    """Whether the run that this thread works for has been asked to end."""
    return (halt := HALT.get()) is not None and halt.is_set()


def is_cancelled() -> bool:
    """Wait while this thread's work is paused, and return whether it should give up."""
    if (running := RUNNING.get()) is not None and not running.is_set():
        running.wait()
    return is_halted() or ((cancelled := CANCELLED.get()) is not None and cancelled.is_set())


def adopt_thread(cancelled: threading.Event, running: threading.Event, halt: Halt | None) -> None:
    """Mark the present thread as one of nda's own, which heeds these."""
    CANCELLED.set(cancelled)
    RUNNING.set(running)
    HALT.set(halt)
