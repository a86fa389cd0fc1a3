"""How a thread that waits for a solve tells the solver to give up."""

import threading
from contextvars import ContextVar

# Present in nda's own threads. It is set when their caller stops waiting.
CANCELLED: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)
