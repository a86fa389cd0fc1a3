"""One long job beside the run, which reports as it goes and can be paused.

A paused job waits at its next check for cancellation, which a solver makes in its callback.
"""

import pickle
import queue
import threading
from collections.abc import Callable
from typing import Any

from nda.cancellation import RUNNING, adopt_thread
from nda.executors import processes
from nda.executors.protocol import WorkerLost, pack


class Background:
    """Runs `function(report, *args)` in a process. Raises `Unshippable` if it cannot be sent to one.

    What it passes to `report` arrives in `news`, followed by its result or by an exception.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        message = pack([(None, None, None, _run, (function, *args))])
        self.news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._worker, self._is_paused, self._is_listening = processes.ProcessWorker(), False, False
        self._turns = threading.Lock()
        threading.Thread(target=self._listen, args=(message,), daemon=True).start()

    def _listen(self, message: bytes) -> None:
        try:
            answer = pickle.loads(self._worker.call(message, self._hear))
            self.news.put(answer if isinstance(answer, BaseException) else answer[0][0])
        except WorkerLost as error:
            self.news.put(error)

    def _hear(self, news: Any) -> None:
        """The first report says that the job has been read, so that its pipe is free for turns."""
        if self._is_listening:
            return self.news.put(news)
        with self._turns:
            self._is_listening = True
            self._worker.tell(self._is_paused)

    def pause(self, paused: bool) -> None:
        """Take the processor from the job, or give it back."""
        with self._turns:
            if self._is_listening and paused != self._is_paused:
                self._worker.tell(paused)
            self._is_paused = paused

    def close(self) -> None:
        """End the job."""
        self._worker.process.kill()  # the listener then closes the pipes
        self._worker.process.wait()


def _run(function: Callable[..., Any], *args: Any) -> Any:
    RUNNING.set(running := threading.Event())
    threading.Thread(target=processes.take_turns, args=(running,), daemon=True).start()
    processes.report(None)
    running.wait()
    return function(processes.report, *args)


class Threaded:
    """As `Background`, in a thread. It starts at once, and ends only when the job checks."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.news: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._cancelled, self._running = threading.Event(), threading.Event()
        self._running.set()
        threading.Thread(target=self._run, args=(function, *args), name="nda job").start()

    def _run(self, function: Callable[..., Any], *args: Any) -> None:
        adopt_thread(self._cancelled, self._running, None)
        try:
            self.news.put(function(self.news.put, *args))
        except BaseException as error:
            self.news.put(error)

    def pause(self, paused: bool) -> None:
        """Take the processor from the job, or give it back."""
        (self._running.clear if paused and not self._cancelled.is_set() else self._running.set)()

    def close(self) -> None:
        """Ask the job to end. What it then hands in still arrives in `news`."""
        self._cancelled.set()
        self._running.set()
