"""Worker processes on this machine.

They are started as fresh interpreters, not through `multiprocessing`: a forked child hangs once
HiGHS has used threads, and a spawned one would run the user's script again.
"""

import contextlib
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Hashable
from typing import IO, Any

from nda.cancellation import CANCELLED
from nda.errors import check_number
from nda.executors.protocol import WorkerLost, serve

# The pipe is taken off standard output before any import can print to it.
_BOOT = (
    "import os, sys; out = os.dup(1); os.dup2(os.open(os.devnull, os.O_WRONLY), 1); "
    "sys.path[:] = sys.argv[1:]; from nda.executors.processes import work; work(out)"
)


class ProcessExecutor:
    """`count` worker processes, started when first needed and replaced when they die."""

    def __init__(self, count: int) -> None:
        check_number("count", count, 1, whole=True)
        self.count = count
        self._workers: list[ProcessWorker] = []

    def workers(self) -> list["ProcessWorker"]:
        """The live workers."""
        for worker in self._workers:
            if worker.process.poll() is not None:
                worker.close()
        self._workers = [ProcessWorker() if w.closed else w for w in self._workers]
        self._workers += [ProcessWorker() for _ in range(self.count - len(self._workers))]
        return self._workers

    def close(self) -> None:
        """End the processes."""
        while self._workers:
            self._workers.pop().close()


class ProcessWorker:
    """One process, spoken to over its standard input and output."""

    def __init__(self) -> None:
        self.closed = False
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is the coordinator's to handle
        )

    def call(self, message: bytes) -> bytes:
        """Send a message and wait for the answer."""
        try:
            _write(self.process.stdin, message)
            return _read(self.process.stdout)
        except (OSError, EOFError, ValueError):
            self.close()
            raise WorkerLost(f"exit status {self.process.returncode}") from None

    def close(self) -> None:
        """End the process."""
        self.closed = True
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()


def work(output: int) -> None:
    """A worker's life: answer messages until the coordinator goes away."""
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                messages.put(_read(sys.stdin.buffer))
        finally:
            os._exit(0)  # also in the middle of a solve, so that a killed run leaves nothing

    threading.Thread(target=listen, daemon=True).start()
    CANCELLED.set(threading.Event())  # never set, as a process is killed; it marks our own thread
    memory: dict[Hashable, Any] = {}
    with open(output, "wb") as pipe, contextlib.suppress(BrokenPipeError):
        while True:
            _write(pipe, serve(memory, messages.get()))
    os._exit(0)


def _write(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8))
    pipe.write(message)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    header = pipe.read(8)
    size = int.from_bytes(header)
    if len(header) < 8 or len(message := pipe.read(size)) < size:
        raise EOFError
    return message
