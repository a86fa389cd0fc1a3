"""One long job in a process of its own, which reports as it goes and can be paused."""

import contextlib
import ctypes
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from nda.executors import processes
from nda.executors.protocol import WorkerLost, pack

_SET_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG on Linux


class Background:
    """Runs `function(report, *args)`. Raises `Unshippable` if that cannot be sent to a process.

    What it passes to `report` arrives in `news`, followed by its result or by an exception.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        message = pack([(None, None, None, _run, (function, *args))])
        self.news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._worker = processes.ProcessWorker()
        threading.Thread(target=self._listen, args=(message,), daemon=True).start()

    def _listen(self, message: bytes) -> None:
        try:
            answer = pickle.loads(self._worker.call(message, self.news.put))
            self.news.put(answer if isinstance(answer, BaseException) else answer[0][0])
        except WorkerLost as error:
            self.news.put(error)

    def pause(self, paused: bool) -> None:
        """Take the processor from the job, or give it back. On Windows the job runs on."""
        if sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError):
                self._worker.process.send_signal(signal.SIGSTOP if paused else signal.SIGCONT)

    def close(self) -> None:
        """End the job."""
        self._worker.process.kill()  # the listener then closes the pipes
        self._worker.process.wait()


def _run(function: Callable[..., Any], *args: Any) -> Any:
    if sys.platform == "linux":  # a paused process cannot notice that its coordinator was killed
        ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, signal.SIGKILL)
    return function(processes.report, *args)
